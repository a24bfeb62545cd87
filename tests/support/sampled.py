"""Logit data whose zeros come from sampling few consumers, made with NumPy alone."""

import numpy as np
import pandas as pd

import pcdemand as pcd

TRUTH = pd.Series({"beta[1]": -8.0, "beta[hit]": 5.0, "beta[x]": 1.0, "beta[prices]": -1.0, "sigma[v]": 0.8})
INSTRUMENTED = pcd.Model("1 + hit + x + prices", shock="logit", instruments="w")
EXOGENOUS = pcd.Model("1 + hit + x + prices", shock="logit", endogenous=[])


def sampled_products(n_markets=100, n_products=20, n_consumers=10_000, sigma=0.0, graded=False, seed=0):
    """Three products in ten are hits, with about a hundred buyers. The rest have about one.

    If ``graded``, ``hit`` is uniform on [-1, 1] instead. The rows are shuffled.
    """
    rng, n = np.random.default_rng(seed), n_markets * n_products
    hit, x, v, w = rng.random(n) < 0.3, rng.uniform(-1, 1, n), rng.normal(size=n), rng.random(n)
    hit = rng.uniform(-1, 1, n) if graded else hit
    xi = rng.normal(0, 0.5, n)
    prices = 0.5 + 2 * w + 0.5 * xi
    delta = np.column_stack([np.ones(n), hit, x, prices]) @ TRUTH.to_numpy()[:4] + xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    odds = np.exp(delta[:, None] + sigma * np.outer(v, nodes)).reshape(n_markets, n_products, -1)
    chances = odds / (1 + odds.sum(axis=1, keepdims=True)) @ weights / weights.sum()
    counts = rng.multinomial(n_consumers, np.column_stack([chances, 1 - chances.sum(axis=1)]))[:, :-1]
    ids = {"market_ids": np.arange(n) // n_products, "product_ids": np.arange(n) % n_products}
    terms = {"hit": hit * 1.0, "x": x, "v": v, "w": w, "prices": prices}
    products = pd.DataFrame(ids | terms | {"shares": counts.ravel() / n_consumers, "market_size": n_consumers})
    return products.sample(frac=1, random_state=0)


def odds(products):
    return (products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum"))).to_numpy()


def misses(fit):
    """The estimates' errors, in standard errors."""
    return ((fit.params - TRUTH) / fit.std_errors).dropna()
