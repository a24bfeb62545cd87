"""CountMLE's likelihood in markets of three products, against brute-force integration over their utilities.

Each replication draws the mean utilities, from 5 to 50 buyers, and their choices. The brute force shares no code with
the package: it sums the multinomial probability over a fine grid of all three utilities.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from count_designs import choice_probabilities
from runner import Study, by_case, markdown
from scipy import special, stats

import pcdemand as pcd
from pcdemand.engines.pure.counts.engine import CountEngine
from pcdemand.model.problem import Problem

CHARACTERISTIC = np.array([-1.0, 0.3, 1.0])
GRID = np.linspace(-4.5, 4.5, 31)  # of each xi, in standard deviations
#: The shock, the taste's deviation, the centre of the mean utilities, and xi's deviation.
CASES = {
    "logit": ("logit", 0.0, -2.0, 0.7),
    "logit_taste": ("logit", 1.0, -2.0, 0.7),
    "triangular": ("triangular", 0.0, -0.9, 0.3),
    "triangular_taste": ("triangular", 0.4, -0.9, 0.3),
}


class Market(NamedTuple):
    shock: str
    sigma: float
    means: np.ndarray
    deviation: float
    counts: np.ndarray  #: the outside option's first


def market_shares(shock: str, sigma: float, delta: np.ndarray) -> np.ndarray:
    """For rows of mean utilities, with the outside option first."""
    nodes, weights = special.roots_hermitenorm(7 if sigma else 1)
    total = np.zeros((len(delta), 4))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * choice_probabilities(shock, delta + sigma * node * CHARACTERISTIC, 24)
    return total


def brute_force(market: Market) -> tuple[float, np.ndarray]:
    """The log likelihood, and the posterior means of the utilities."""
    errors = np.stack(np.meshgrid(GRID, GRID, GRID), axis=-1).reshape(-1, 3)
    delta = market.means + market.deviation * errors
    shares = market_shares(market.shock, market.sigma, delta)
    ways = special.gammaln(market.counts.sum() + 1) - special.gammaln(market.counts + 1).sum()
    logs = ways + special.xlogy(market.counts, shares).sum(axis=1)
    logs += special.log_softmax(stats.norm.logpdf(errors).sum(axis=1))
    return float(special.logsumexp(logs)), special.softmax(logs) @ delta


def propagate(market: Market) -> tuple[float, np.ndarray]:
    """The same from the package, with the reference shares renewed as a fit renews them."""
    model = pcd.Model("1", "0 + x" if market.sigma else None, shock=market.shock)
    table = pd.DataFrame({"market_ids": 0, "product_ids": range(3), "x": CHARACTERISTIC, "shares": 0.1})
    engine = CountEngine(
        Problem.of(model, pcd.Markets(table), estimating=False),
        64,
        np.random.default_rng(0),
        rows=np.ones(3, bool),
        quantities=market.counts[1:].astype(float),
        buyers=np.array([float(market.counts.sum())]),
        smoothing=1.0,
    )
    tastes = np.array([market.sigma] if market.sigma else [])
    shares = engine.first_shares()
    for _ in range(3):
        posterior = engine.integrate(engine.expand(tastes, shares), market.means, market.deviation, None)
        shares = engine.mean_shares(posterior)
    return posterior.log_likelihoods[0] + engine.saturated, market.means + market.deviation**2 * posterior.scores


def replicate(case: str, seed: int) -> pd.DataFrame:
    shock, sigma, centre, deviation = CASES[case]
    rng = np.random.default_rng(seed)
    means = centre + deviation * rng.normal(size=3)
    shares = market_shares(shock, sigma, means + deviation * rng.normal(size=(1, 3)))[0]
    market = Market(shock, sigma, means, deviation, rng.multinomial(rng.integers(5, 51), shares))
    exact, exact_means = brute_force(market)
    found, found_means = propagate(market)
    row = {"zeros": np.mean(market.counts[1:] == 0), "exact": exact, "found": found}
    return pd.DataFrame([row | {"mean_error": np.abs(found_means - exact_means).max() / deviation}])


def report(rows: pd.DataFrame) -> str:
    table = []
    for case, markets in by_case(rows).items():
        errors = (markets["found"] - markets["exact"]).abs()
        table.append(
            {
                "Case": case,
                "Zeros": f"{markets['zeros'].mean():.0%}",
                "Mean log likelihood": f"{markets['exact'].mean():.2f}",
                "Its mean error": f"{errors.mean():.3f}",
                "Its largest": f"{errors.max():.3f}",
                "Largest error in a utility, in deviations of xi": f"{markets['mean_error'].max():.3f}",
            }
        )
    return markdown(table)


STUDY = Study("count_likelihood", list(CASES), 20, replicate, report)

if __name__ == "__main__":
    STUDY.main()
