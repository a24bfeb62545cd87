"""The designs on which ``censored_regressions.py`` measures Tobit and CensoredQuantile. Each maps a seed to a case.

The first three meet Tobit's assumptions, and the others each break one.
"""

from dataclasses import replace
from typing import NamedTuple

import coverage_designs
import numpy as np
import pandas as pd
from scipy import stats

import pcdemand as pcd

XI_DEVIATION = 0.3
N_MARKETS = 100
N_PRODUCTS = 12
BUYERS = 20_000


class Case(NamedTuple):
    model: pcd.Model
    markets: pcd.Markets
    truth: pd.Series
    quantile: float  #: for ``CensoredQuantile``
    xi_quantile: float  #: that quantile of ``xi``, which its intercept includes. Tobit's includes the mean, zero.


def zeros(seed: int) -> Case:
    """``pcd.simulate``'s own design: 200 markets of 12 products, no shock, four random tastes and 23% zeros."""
    simulation = pcd.simulate(seed=seed)
    return Case(simulation.model, simulation.markets, simulation.truth, 0.5, 0.0)


def sparse(seed: int) -> Case:
    """The sampler's design with 70% zeros: 60 markets of 15 products, a uniform shock and one random taste."""
    case = coverage_designs.sparse(seed)
    return Case(case.model, case.markets, case.truth, 0.5, 0.0)


def gravity(seed: int) -> Case:
    """Flows among 100 places, with origin and destination effects, a triangular shock and 92% zeros."""
    rng = np.random.default_rng([3, seed])
    n = 100
    positions = rng.random((n, 2))
    origin, destination = np.nonzero(~np.eye(n, dtype=bool))
    distance = np.log(np.linalg.norm(positions[origin] - positions[destination], axis=1) + 0.02)
    language = rng.integers(5, size=n)
    same_language = 1.0 * (language[origin] == language[destination])
    effects = rng.normal(-1.5, 0.12, n)[origin] + rng.normal(-1.24, 0.12, n)[destination]
    delta = effects - 0.4 * distance + 0.2 * same_language + rng.normal(0, XI_DEVIATION, len(origin))
    movers = [rng.multinomial(BUYERS, _triangular_shares(own))[1:] for own in delta.reshape(n, n - 1)]
    flows = {"market_ids": origin, "product_ids": destination, "distance": distance, "language": same_language}
    table = pd.DataFrame(flows).assign(quantities=np.concatenate(movers), market_size=BUYERS)
    model = pcd.Model("0 + distance + language", shock="triangular", absorb=["market_ids", "product_ids"])
    truth = pd.Series({"beta[distance]": -0.4, "beta[language]": 0.2})
    return Case(model, pcd.Markets(table), truth, 0.9, np.nan)


def _triangular_shares(delta: np.ndarray) -> np.ndarray:
    """With the outside option's first, by summing over a fine grid of the best utility."""
    delta = np.append(0.0, delta)
    best = delta.max() + np.linspace(-1, 1, 402)[1:-1]
    shocks = np.clip(best - delta[:, None], -1, 1)
    density = 1 - np.abs(shocks)
    below = np.where(shocks < 0, density**2 / 2, 1 - density**2 / 2)
    shares = density / below @ below.prod(axis=0)
    return shares / shares.sum()


def _variant(seed: int, make_xi: str) -> Case:
    """The zeros design with 100 markets, and another ``xi``."""
    rng = np.random.default_rng([4, seed])
    n = N_MARKETS * N_PRODUCTS
    table = pd.DataFrame({"market_ids": np.arange(n) // N_PRODUCTS, "w": rng.random(n)})
    table[["x1", "x2", "x3"]] = rng.uniform(-1, 1, (n, 3))
    skewed = stats.gamma(2, loc=-(2**0.5), scale=2**-0.5)
    normal = rng.normal(size=n)
    standard = {
        "skewed": skewed.rvs(n, rng),
        "heteroskedastic": normal * np.exp(0.6 * table["x1"] + 0.6 * (2 * table["w"] - 1) - 0.24),
        "correlated": (normal + rng.normal(size=N_MARKETS)[table["market_ids"]]) / 2**0.5,
    }
    table["xi"] = XI_DEVIATION * standard[make_xi]
    table["prices"] = 1 + table["w"] + 0.5 * table["xi"] + rng.normal(0, 0.1, n)
    simulation = pcd.simulate(products=table, n_consumers=BUYERS, seed=seed)
    median = XI_DEVIATION * skewed.median() if make_xi == "skewed" else 0.0
    return Case(simulation.model, simulation.markets, simulation.truth, 0.5, median)


def skewed(seed: int) -> Case:
    """``xi`` has a gamma distribution, with a skewness of 1.4."""
    return _variant(seed, "skewed")


def heteroskedastic(seed: int) -> Case:
    """The standard deviation of ``xi`` varies elevenfold with a characteristic and the cost shifter."""
    return _variant(seed, "heteroskedastic")


def correlated(seed: int) -> Case:
    """Half the variance of ``xi`` is common to a market."""
    return _variant(seed, "correlated")


def bertrand(seed: int) -> Case:
    """Three firms set prices under mixed logit demand, and shares below 0.5% are not reported: about 26% of them."""
    rng = np.random.default_rng([5, seed])
    n = N_MARKETS * N_PRODUCTS
    table = pd.DataFrame({"market_ids": np.arange(n) // N_PRODUCTS, "firm_ids": np.arange(n) % N_PRODUCTS // 4})
    table = table.assign(x1=rng.uniform(-1, 1, n), w=rng.random(n), xi=rng.normal(0, 1, n))
    table["omega"] = 0.1 * table["xi"] + rng.normal(0, 0.1, n)
    model = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w")
    truth = {"beta[1]": 2.5, "beta[x1]": 2.0, "beta[prices]": -2.0, "sigma[x1]": 1.5}
    costs = {"gamma[1]": 1.5, "gamma[w]": 2.0}
    table = pcd.simulate(replace(model, costs="1 + w"), truth | costs, table, n_consumers=256, seed=seed).products
    table = table.assign(shares=table["shares"].where(table["shares"] > 0.005, 0), share_limit=0.005)
    return Case(model, pcd.Markets(table.drop(columns="costs")), pd.Series(truth), 0.5, 0.0)


DESIGNS = {
    design.__name__: design for design in (zeros, sparse, gravity, skewed, heteroskedastic, correlated, bertrand)
}
