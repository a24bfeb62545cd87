"""The range of some outcomes over censored utilities."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from pcdemand.runtime.arrays import Floats


def range_over_censored(outcomes: Callable[[Floats], Floats], n: int, cheap: bool) -> Floats:
    """The least and greatest of each outcome over the unit cube, in which 0 means absent and 1 at the upper bound.

    A share rises with its own utility and falls with the others', so at given prices its ends are among the corners
    tried here. For outcomes that are not monotone the inside is searched too, more finely if evaluation is ``cheap``.
    """
    corners = (
        np.unique(np.vstack([np.zeros(n), np.ones(n), np.eye(n), 1 - np.eye(n)]), axis=0) if n else np.empty((1, 0))
    )
    if n in (1, 2):
        levels = np.linspace(0, 1, ((17, 6) if cheap else (7, 3))[n - 1])
        inside = np.array([point for point in itertools.product(levels, repeat=n) if set(point) - {0, 1}])
    else:
        inside = qmc.Sobol(n, rng=0).random(16 if cheap else 4) if n else corners[:0]
    points = np.vstack([corners, inside])
    found = [outcomes(point) for point in points]
    table = np.array(found)

    def record(point: Floats, k: int, sign: int) -> float:
        found.append(outcomes(np.clip(point, 0, 1)))
        return float(sign * found[-1][k])

    for k, sign in itertools.product(range(table.shape[1] if cheap and 0 < n <= 3 else 0), (1, -1)):
        column = sign * table[:, k]
        if column.min() < column[: len(corners)].min() - 1e-7 * np.abs(column).max():
            options = {"xtol": 1e-3, "maxfev": 30 * n}
            optimize.minimize(
                record, points[column.argmin()], (k, sign), "Powell", bounds=[(0, 1)] * n, options=options
            )  # type: ignore[call-overload]
    return np.array([np.min(found, axis=0), np.max(found, axis=0)])
