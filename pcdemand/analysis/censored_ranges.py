"""The range of some outcomes over censored utilities.

Each censored utility is given a *level* from 0, where its product is absent, to 1, where it is at its upper bound.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from pcdemand.analysis.dense_limits import check_recomputed
from pcdemand.runtime.arrays import Floats

MOST_POLISHED = 3  # censored utilities, for a local search inside the cube


def range_over_censored(outcomes: Callable[[Floats], Floats], n: int, cheap: bool) -> Floats:
    """The least and greatest of each outcome, over the unit cube of ``n`` levels.

    A share rises with its own utility and falls with the others', so at given prices its ends are among the corners
    tried here. For outcomes that are not monotone the inside is searched too, more finely if evaluation is ``cheap``.
    """
    if not n:
        return np.array([outcomes(np.empty(0))] * 2)
    check_recomputed(n, "A range over the utilities of zeros")
    corners = np.unique(np.vstack([np.zeros(n), np.ones(n), np.eye(n), 1 - np.eye(n)]), axis=0)
    points = np.vstack([corners, _inner_points(n, cheap)])
    found = [outcomes(point) for point in points]
    table = np.array(found)

    def record(point: Floats, k: int, sign: int) -> float:
        found.append(outcomes(np.clip(point, 0, 1)))
        return float(sign * found[-1][k])

    if cheap and n <= MOST_POLISHED:
        for k, sign in itertools.product(range(table.shape[1]), (1, -1)):
            column = sign * table[:, k]
            inside_beats_corners = column.min() < column[: len(corners)].min() - 1e-7 * np.abs(column).max()
            if inside_beats_corners:
                start = points[column.argmin()]
                options = {"xtol": 1e-3, "maxfev": 30 * n}
                optimize.minimize(record, start, (k, sign), "Powell", bounds=[(0, 1)] * n, options=options)  # type: ignore[call-overload]
    return np.array([np.min(found, axis=0), np.max(found, axis=0)])


def _inner_points(n: int, cheap: bool) -> Floats:
    """A grid without its corners in one or two dimensions, and Sobol points in more."""
    if n > 2:
        return qmc.Sobol(n, rng=0).random(16 if cheap else 4)
    points_per_side = {1: 17, 2: 6} if cheap else {1: 7, 2: 3}
    levels = np.linspace(0, 1, points_per_side[n])
    return np.array([point for point in itertools.product(levels, repeat=n) if set(point) - {0, 1}])
