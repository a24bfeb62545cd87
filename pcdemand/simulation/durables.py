"""``pcd.simulate_durables``.

The value of waiting is found with splines on a wide grid, in NumPy, which makes the data a check on ``DynamicMLE``.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import optimize
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.special import softmax

from pcdemand.errors import InputError, check_count, is_number
from pcdemand.estimators.likelihood.settings import DynamicMLE
from pcdemand.runtime import size_limits

INTERCEPTS = np.array([4.0, 3.0])
# Each price is CONSTANT + PERSISTENCE * its last value + a shock.
CONSTANT = 0.2
PERSISTENCE = 0.8
CORRELATION = 0.5  # of that shock with xi; both have unit variance
MOST_TYPES = 100  # each needs its own Bellman equation solved


def simulate_durables(
    discount: float,
    types: Mapping[float, float] | None = None,
    *,
    n_regions: int = 20,
    n_periods: int = 50,
    seed: int = 0,
) -> pd.DataFrame:
    """Products from the durable-good design of Dubé, Fox and Su (2012), with the true ``xi`` and ``waiting``.

    Two products have intercepts of 4 and 3. Each price is 0.2 plus 0.8 times its last value plus a shock, and starts
    from its stationary distribution. The shock and ``xi`` are standard normal, with a correlation of 0.5.

    Parameters
    ----------
    discount
        The consumers' discount factor.
    types
        ``{price coefficient: weight in the first period}``, by default ``{-1: 1}``.
    n_regions, n_periods
        Each region in each period is a market. Those who buy leave their region's market for good.
    seed
        For prices and ``xi``.

    Returns
    -------
    pandas.DataFrame
        The products, with ``region`` and ``period``, the true ``xi``, and ``waiting``, the mean value of not buying.

    Examples
    --------
    >>> products = pcd.simulate_durables(0.5, n_regions=2, n_periods=3)
    >>> products.columns.tolist()
    ['market_ids', 'region', 'period', 'product_ids', 'prices', 'xi', 'shares', 'waiting']
    >>> len(products)
    12
    """
    DynamicMLE(discount, "period")  # which checks the discount factor
    check_count("n_regions", n_regions, 1)
    check_count("n_periods", n_periods, 1)
    check_count("seed", seed, 0)
    types = {-1.0: 1.0} if types is None else types
    _check_types(types)
    _check_size(int(n_regions), int(n_periods), len(types))

    # Arrays are by region, period and product, after a first axis over the types where they depend on it.
    shocks, noise = np.random.default_rng(seed).normal(size=(2, n_regions, n_periods, 2))
    xi = CORRELATION * shocks + np.sqrt(1 - CORRELATION**2) * noise
    prices = np.empty_like(shocks)
    prices[:, 0] = CONSTANT / (1 - PERSISTENCE) + shocks[:, 0] / np.sqrt(1 - PERSISTENCE**2)
    for t in range(1, n_periods):
        prices[:, t] = CONSTANT + PERSISTENCE * prices[:, t - 1] + shocks[:, t]

    waiting = np.array([_waiting(discount, slope)(prices[..., 0], prices[..., 1], grid=False) for slope in types])
    buying = INTERCEPTS + np.multiply.outer(list(types), prices) + xi
    probabilities = softmax(np.concatenate([waiting[..., None], buying], axis=-1), axis=-1)
    # A type's weight in a period is its first one times the chance of having waited in every earlier period.
    first_weights = np.array(list(types.values()))
    log_waiting = np.log(probabilities[..., 0])
    weights = softmax(np.log(first_weights)[:, None, None] + np.cumsum(log_waiting, axis=2) - log_waiting, axis=0)
    region, period, product = np.indices(prices.shape)
    columns = {
        "market_ids": region * n_periods + period,
        "region": region,
        "period": period,
        "product_ids": np.array(["a", "b"])[product],
        "prices": prices,
        "xi": xi,
        "shares": np.sum(weights[..., None] * probabilities[..., 1:], axis=0),
        "waiting": np.tensordot(first_weights, waiting, 1)[region, period],
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _check_types(types: Mapping[float, float]) -> None:
    is_sound = (
        isinstance(types, Mapping)
        and all(is_number(slope) and -3 <= slope <= 0 for slope in types)
        and all(is_number(weight) and weight > 0 for weight in types.values())
        and np.isclose(sum(types.values()), 1)
    )
    if not is_sound:
        raise InputError(f"types is {types!r}. Map price coefficients from -3 to 0 to weights that sum to 1.")


def _check_size(n_regions: int, n_periods: int, n_types: int) -> None:
    size_limits.check_limit(n_types, MOST_TYPES, f"There are {n_types:,} types", "Use fewer.")
    n_rows = len(INTERCEPTS) * n_regions * n_periods
    fact = f"{n_regions:,} regions and {n_periods:,} periods make {n_rows:,} rows"
    remedy = "Lower n_regions or n_periods."
    size_limits.check_limit(n_rows, size_limits.MOST_ROWS, fact, remedy)
    size_limits.check_memory(size_limits.FLOAT_BYTES * n_rows * (25 + 10 * n_types), f"{fact}, which", remedy)


@functools.lru_cache(16)
def _waiting(discount: float, slope: float) -> RectBivariateSpline:
    """The value of waiting ``v``, as a function of the two prices, for a consumer with this price coefficient.

    It solves the Bellman equation ``v(p) = discount * E[log(exp(v(p')) + sum_j exp(u_j')) | p]``, where primes mark the
    next period. The expectation is by Gauss-Hermite quadrature over each product's price shock, and the part of its
    ``xi`` that is independent of that. The grid of prices is wide enough that no node leaves it, and densest where
    prices mostly are.
    """
    grid = CONSTANT / (1 - PERSISTENCE) + 19 * np.sinh(np.linspace(-2.2, 2.2, 31)) / np.sinh(2.2)
    nodes, weights = hermegauss(7)
    weights = weights / weights.sum()
    next_prices = CONSTANT + PERSISTENCE * grid[:, None] + nodes  # by grid point and price shock
    interpolate = CubicSpline(grid, np.eye(len(grid)))(next_prices.ravel())
    # exp(u) without the intercept, by next price and the independent part of xi; then summed over both products.
    from_the_shock = (slope * next_prices + CORRELATION * nodes).reshape(-1, 1)
    odds = np.exp(from_the_shock + np.sqrt(1 - CORRELATION**2) * nodes)
    inside = np.exp(INTERCEPTS[0]) * odds[:, None, :, None] + np.exp(INTERCEPTS[1]) * odds[None, :, None, :]
    over_shocks = np.kron(np.eye(len(grid)), weights)
    over_xi = np.kron(weights, weights)

    def residual(values: np.ndarray) -> np.ndarray:
        next_values = interpolate @ values @ interpolate.T
        log_sums = np.log(np.exp(next_values)[..., None, None] + inside)
        given_prices = log_sums.reshape(*log_sums.shape[:2], -1) @ over_xi
        return discount * over_shocks @ given_prices @ over_shocks.T - values

    start = residual(np.zeros((len(grid), len(grid))))
    solve: Any = optimize.anderson
    values = solve(residual, start, alpha=1, M=20, w0=1e-4, f_tol=1e-7, line_search=None, maxiter=2000)
    return RectBivariateSpline(grid, grid, values)
