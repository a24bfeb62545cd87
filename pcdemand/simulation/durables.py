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

INTERCEPTS = np.array([4.0, 3.0])
CONSTANT, PERSISTENCE, CORRELATION = 0.2, 0.8, 0.5  # of prices, and of their shocks with xi; both have unit variance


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
    types
        ``{price coefficient: weight in the first period}``, by default ``{-1: 1}``.
    """
    DynamicMLE(discount, "period")
    for argument, value, least in (("n_regions", n_regions, 1), ("n_periods", n_periods, 1), ("seed", seed, 0)):
        check_count(argument, value, least)
    types = {-1.0: 1.0} if types is None else types
    sound = isinstance(types, Mapping) and all(is_number(a) and is_number(b) and b > 0 for a, b in types.items())
    if not sound or not np.isclose(sum(types.values()), 1) or not all(-3 <= slope <= 0 for slope in types):
        raise InputError(f"types is {types!r}. Map price coefficients from -3 to 0 to weights that sum to 1.")
    shocks, noise = np.random.default_rng(seed).normal(size=(2, n_regions, n_periods, 2))
    xi = CORRELATION * shocks + np.sqrt(1 - CORRELATION**2) * noise
    prices = np.empty_like(shocks)
    prices[:, 0] = CONSTANT / (1 - PERSISTENCE) + shocks[:, 0] / np.sqrt(1 - PERSISTENCE**2)
    for t in range(1, n_periods):
        prices[:, t] = CONSTANT + PERSISTENCE * prices[:, t - 1] + shocks[:, t]

    waiting = np.array([_waiting(discount, slope)(prices[..., 0], prices[..., 1], grid=False) for slope in types])
    buying = INTERCEPTS + np.multiply.outer(list(types), prices) + xi
    chances = softmax(np.concatenate([waiting[..., None], buying], axis=-1), axis=-1)
    weights = np.array(list(types.values()))
    staying = np.log(chances[..., 0])
    left = softmax(np.log(weights)[:, None, None] + np.cumsum(staying, axis=2) - staying, axis=0)
    region, period, product = np.indices(prices.shape)
    columns = {"market_ids": region * n_periods + period, "region": region, "period": period}
    columns |= {"product_ids": np.array(["a", "b"])[product], "prices": prices, "xi": xi}
    columns["shares"] = np.sum(left[..., None] * chances[..., 1:], axis=0)
    columns["waiting"] = np.tensordot(weights, waiting, 1)[region, period]
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@functools.lru_cache(16)
def _waiting(discount: float, slope: float) -> RectBivariateSpline:
    """The grid is wide enough that no quadrature node leaves it, and densest where prices mostly are."""
    grid = CONSTANT / (1 - PERSISTENCE) + 19 * np.sinh(np.linspace(-2.2, 2.2, 31)) / np.sinh(2.2)
    shocks, first = hermegauss(7)
    noise, second = hermegauss(7)
    first = first / first.sum()
    second = second / second.sum()
    later = CONSTANT + PERSISTENCE * grid[:, None] + shocks
    onward = CubicSpline(grid, np.eye(len(grid)))(later.ravel())
    odds = np.exp((slope * later + CORRELATION * shocks).reshape(-1, 1) + np.sqrt(1 - CORRELATION**2) * noise)
    inside = np.exp(INTERCEPTS[0]) * odds[:, None, :, None] + np.exp(INTERCEPTS[1]) * odds[None, :, None, :]
    mean = np.kron(np.eye(len(grid)), first)

    def error(values: np.ndarray) -> np.ndarray:
        sums = np.log(np.exp(onward @ values @ onward.T)[..., None, None] + inside)
        return discount * mean @ (sums.reshape(*sums.shape[:2], -1) @ np.kron(second, second)) @ mean.T - values

    start = error(np.zeros((len(grid), len(grid))))
    solve: Any = optimize.anderson
    return RectBivariateSpline(
        grid, grid, solve(error, start, alpha=1, M=20, w0=1e-4, f_tol=1e-7, line_search=None, maxiter=2000)
    )
