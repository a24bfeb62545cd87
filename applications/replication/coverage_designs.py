"""The designs on which ``interval_coverage.py`` measures the sampler's intervals. Each maps a seed to a case."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pcdemand as pcd


class Case(NamedTuple):
    model: pcd.Model
    markets: pcd.Markets
    estimator: pcd.SMC
    truth: pd.Series


def _case(simulation: pcd.Simulation, seed: int, draws: int, **settings: str) -> Case:
    estimator = pcd.SMC(64, draws, seed=seed, progress=False, **settings)
    return Case(simulation.model, simulation.markets, estimator, simulation.truth)


def _products(n_markets: int, n_products: int, shared: float, seed: int) -> pd.DataFrame:
    """The zeros design's variables. A market's rows have ``shared`` of the variance of ``xi`` and ``w`` in common."""
    rng = np.random.default_rng([1, seed])
    market = np.repeat(np.arange(n_markets), n_products)

    def normal() -> np.ndarray:
        return shared**0.5 * rng.normal(size=n_markets)[market] + (1 - shared) ** 0.5 * rng.normal(size=len(market))

    x1, x2 = rng.uniform(-1, 1, (2, len(market)))
    xi = 0.3 * normal()
    w = 0.5 + 0.3 * normal()
    prices = 1 + w + 0.5 * xi + rng.normal(0, 0.1, len(market))
    return pd.DataFrame({"market_ids": market, "x1": x1, "x2": x2, "w": w, "xi": xi, "prices": prices})


def zeros(seed: int) -> Case:
    """``pcd.simulate``'s own design, with 60 markets."""
    return _case(pcd.simulate(n_markets=60, n_consumers=20_000, seed=seed), seed, 128)


def sparse(seed: int) -> Case:
    """About 70% zeros, under a bounded shock."""
    model = pcd.Model("1 + x1 + x2 + prices", "0 + x1", tastes="triangular", shock="uniform", instruments="w")
    truth = {"beta[1]": -1.5, "beta[x1]": 1.0, "beta[x2]": 2.0, "beta[prices]": -1.0, "sigma[x1]": 1.0}
    return _case(pcd.simulate(model, truth, _products(60, 15, 0, seed), n_consumers=5000, seed=seed), seed, 128)


def _mostly_zeros(seed: int, intercept: float) -> Case:
    """Markets of 60 products, of which only those with a high ``x2`` are likely to sell."""
    model = pcd.Model("1 + x1 + x2 + prices", "0 + x1", tastes="triangular", shock="uniform", instruments="w")
    truth = {"beta[1]": intercept, "beta[x1]": 1.0, "beta[x2]": 4.0, "beta[prices]": -1.0, "sigma[x1]": 1.0}
    return _case(pcd.simulate(model, truth, _products(60, 60, 0, seed), n_consumers=5000, seed=seed), seed, 128)


def zeros_90(seed: int) -> Case:
    return _mostly_zeros(seed, -3.85)


def zeros_95(seed: int) -> Case:
    return _mostly_zeros(seed, -4.5)


def gravity(seed: int) -> Case:
    """Flows among 40 places, with both effects absorbed. ``xi`` is skewed, with a median of zero."""
    rng = np.random.default_rng([3, seed])
    n = 40
    origin, destination = np.nonzero(~np.eye(n, dtype=bool))
    places = rng.random((n, 2))
    distance = np.log(np.linalg.norm(places[origin] - places[destination], axis=1) + 0.05) + 1
    language = rng.integers(4, size=n)
    errors = stats.gamma(6, scale=0.15 / 6**0.5)
    # Remote places have the higher effects, so leaving the effects out would bias the coefficient on distance.
    remoteness = np.linalg.norm(places - 0.5, axis=1)
    effects = rng.normal(-1.2, 0.15, n)[origin] + rng.normal(0.5 * remoteness, 0.2)[destination]
    products = pd.DataFrame(
        {
            "market_ids": origin,
            "product_ids": destination,
            "distance": distance,
            "language": 1.0 * (language[origin] == language[destination]),
            "xi": effects + errors.rvs(len(origin), rng) - errors.median(),
        }
    )
    model = pcd.Model("0 + distance + language", "0 + distance", tastes="triangular", shock="triangular")
    truth = {"beta[distance]": -0.5, "beta[language]": 0.2, "sigma[distance]": 0.6}
    case = _case(pcd.simulate(model, truth, products, n_consumers=50_000, seed=seed), seed, 128)
    return case._replace(model=replace(model, absorb=["market_ids", "product_ids"]))


def dummies(seed: int) -> Case:
    """Six products with dummies. Prices differ more between products than within, and the base product sells least."""
    rng = np.random.default_rng([4, seed])
    market, product = np.divmod(np.arange(150 * 6), 6)
    usual_prices = np.array([2.0, 1.0, 1.2, 2.0, 2.5, 3.0])
    products = pd.DataFrame(
        {
            "market_ids": market,
            "product_ids": product,
            "prices": usual_prices[product] * rng.uniform(0.7, 1.1, len(market)),
            "xi": rng.normal(0, 0.3, len(market)),
        }
    )
    model = pcd.Model("1 + prices + C(product_ids)", "0 + prices", shock="triangular", endogenous=[])
    truth = {"beta[1]": 0.2, "beta[prices]": -1.0, "sigma[prices]": 0.2}
    truth |= {f"beta[C(product_ids)[T.{k}]]": value for k, value in enumerate([-0.4, -0.3, 0.3, 0.6, 0.8], 1)}
    return _case(pcd.simulate(model, truth, products, n_consumers=2000, seed=seed), seed, 128)


def clustered(seed: int, moments: str = "median") -> Case:
    """No zeros. Half the variance of ``xi``, and of the instrument, is common to a market."""
    model = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w")
    truth = {"beta[1]": 0.0, "beta[x1]": 1.0, "beta[prices]": -2.0, "sigma[x1]": 2.0}
    return _case(pcd.simulate(model, truth, _products(60, 8, 0.5, seed), seed=seed), seed, 64, moments=moments)


def mean(seed: int) -> Case:
    """``clustered``, by mean moments."""
    return clustered(seed, "mean")


def homogeneous(seed: int) -> Case:
    """The random coefficient does not vary, so the truth is on the box, where the moments are flat."""
    case = clustered(seed)
    truth = dict(case.truth) | {"sigma[x1]": 0.0}
    return _case(pcd.simulate(case.model, truth, _products(60, 8, 0.5, seed), seed=seed), seed, 64)


def suppressed(seed: int) -> Case:
    """A wide identified set with the truth at a corner: shares are hidden where ``xi`` is low, under a loose limit."""
    model = pcd.Model("1 + x1 + prices", shock="logit", instruments="w")
    truth = {"beta[1]": -9.0, "beta[x1]": 1.0, "beta[prices]": -1.0}
    simulation = pcd.simulate(model, truth, _products(60, 20, 0.25, seed), seed=seed)
    shares = simulation.products["shares"].where(simulation.products["xi"] > -0.25, 0)
    return _case(replace(simulation, products=simulation.products.assign(shares=shares, share_limit=0.01)), seed, 64)


def micro(seed: int) -> Case:
    """A taste that varies with income, which only a micro moment with a sampling error reveals."""
    model = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w", demographics={"x1": "income"})
    truth = {"beta[1]": 0.0, "beta[x1]": 1.0, "beta[prices]": -2.0, "sigma[x1]": 1.5, "pi[x1,income]": 1.0}
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(60), 2), "income": [-1.0, 1.0] * 60})
    products = _products(60, 8, 0.5, seed)
    poor, rich = (
        pcd.simulate(model, truth, products, agents[agents["income"] == income], seed=seed).products["shares"]
        for income in (-1, 1)
    )
    value = (rich - poor) @ products["x1"] / (rich + poor).sum() + np.random.default_rng([2, seed]).normal(0, 0.02)
    model = replace(model, micro_moments=[pcd.MicroMoment("income", value, 0.02, characteristic="x1")])
    return _case(pcd.Simulation(model, pd.Series(truth), products.assign(shares=(rich + poor) / 2), agents), seed, 64)


def unbounded(seed: int) -> Case:
    """Most shares are zero under every instrument function, so nothing bounds the intercept from below."""
    model = pcd.Model("1", shock="triangular")
    return _case(pcd.simulate(model, {"beta[1]": -2.1}, n_markets=50, n_consumers=5000, seed=seed), seed, 64)


def wrong(seed: int) -> Case:
    """``clustered``, fitted without its random coefficient."""
    case = clustered(seed)
    return case._replace(model=replace(case.model, random=None))


DESIGNS = {
    design.__name__: design
    for design in (
        zeros,
        sparse,
        zeros_90,
        zeros_95,
        gravity,
        dummies,
        clustered,
        mean,
        homogeneous,
        suppressed,
        micro,
        unbounded,
        wrong,
    )
}
