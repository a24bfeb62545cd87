"""Small simulated data sets and quiet fits."""

import warnings

import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand.estimators.estimate import GMMSetup
from pcdemand.estimators.gmm.estimator import prepare
from pcdemand.estimators.gmm.objective import concentrated
from pcdemand.estimators.gmm.starting_values import make_start
from pcdemand.model.problem import Problem

SMALL_MODEL = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock="none", tastes="uniform", instruments="w")
SMALL_TRUTH = {"beta[1]": 0.4, "beta[x1]": 0.5, "beta[prices]": -1, "sigma[x1]": 2, "sigma[x2]": 1.5}

PLAIN = pcd.Model("1 + x1 + prices", shock="logit", instruments="w + x2 + I(w**2)")
MIXED = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w + I(x1**2) + I(w * x1)")
TRUTH = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2}


def logit_products(n_markets=100, seed=0):
    """Data from ``MIXED``, shuffled."""
    products = pcd.simulate(MIXED, TRUTH, n_markets=n_markets, n_products=20, seed=seed).products
    return products.assign(firm_ids=products["product_ids"] % 4).sample(frac=1, random_state=0)


def matrices(products):
    """The outcome, terms and instruments of ``PLAIN``."""
    y = np.log(products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum"))).to_numpy()
    table = products.assign(one=1.0, w2=products["w"] ** 2)
    return y, table[["one", "x1", "prices"]].to_numpy(), table[["one", "x1", "w", "x2", "w2"]].to_numpy()


def small_simulation(n_markets=60, seed=0):
    return pcd.simulate(SMALL_MODEL, SMALL_TRUTH, n_markets=n_markets, n_products=4, n_consumers=20_000, seed=seed)


def quiet_fit(model, markets, **settings):
    with warnings.catch_warnings(action="ignore", category=pcd.FitWarning):
        return pcd.fit(model, markets, pcd.SMC(**{"progress": False, **settings}))


def quick_fit(model, markets, **settings):
    return quiet_fit(model, markets, **{"particles": 32, "draws": 64, **settings})


def prepared(model, markets, settings):
    """GMM's setup, its moments with their covariance, and its start."""
    setup = GMMSetup(Problem.of(model, markets), settings, None)
    covariance, bounds = prepare(setup)
    return setup, covariance, make_start(covariance.moments, bounds)


def at_start(model, markets, settings):
    """The moments, and their value at the start under two-stage least squares."""
    _, covariance, theta = prepared(model, markets, settings)
    return covariance.moments, concentrated(covariance.moments, covariance.two_stage_weighting()).evaluate(theta)


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


def make_agents(market_ids, n, seed=0):
    """Agents with unequal weights, an income and an indicator."""
    rng = np.random.default_rng(seed)
    size = n * len(market_ids)
    return pd.DataFrame(
        {
            "market_ids": np.repeat(market_ids, n),
            "weights": rng.dirichlet(np.full(n, 5), len(market_ids)).ravel(),
            "income": rng.normal(size=size),
            "child": rng.integers(2, size=size),
        }
    )
