"""Intervals for functions of the parameters, from the sampler's confidence bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.inference.confidence_bounds import ConfidenceBounds
from pcdemand.runtime.arrays import Floats, Integers


class Intervals(NamedTuple):
    """For each of a function's values."""

    ends: Floats  #: lower and upper, on the first axis
    errors: Floats  #: the mean of the two ends' standard errors
    asked: Integers  #: at how many points
    answered: Integers  #: and how many of those gave a finite value


def function_intervals(
    bounds: ConfidenceBounds, function: Callable[[Floats], Floats], centre: Floats, level: float
) -> Intervals:
    """``function`` takes rows of free parameters to rows of values, and ``centre`` is its row at the estimate.

    Its values at points around the estimate give each value a gradient, and the moments bound that direction just as
    they bound a parameter. If the values are few, the function is asked again at their ends, to follow its curvature.
    """
    critical = bounds.critical(level)
    theta = bounds.linear.theta
    scales = bounds.linear.spread
    points = np.array([bounds.point(bounds.end(direction), critical) for direction in bounds.oblique])
    moves = (points - theta) / scales
    changes = function(points) - centre
    known = np.isfinite(changes)
    varies = np.any(known & (np.abs(changes) > 1e-12 * np.abs(centre)), axis=0)
    follow_curvature = varies.sum() <= 2 * len(theta)
    ends = np.full((2, len(centre)), np.nan)
    errors = np.full(len(centre), np.nan)
    asked = np.full(len(centre), len(points))
    answered = known.sum(axis=0)
    for j in range(len(centre)):
        seen = changes[known[:, j], j]
        slopes, _, rank, _ = np.linalg.lstsq(moves[known[:, j]], seen)
        is_constant = known[:, j].all() and not varies[j]
        if rank < len(theta) and not is_constant:
            continue  # too few answers to give a gradient
        errors[j] = 0
        ends[:, j] = centre[j]
        if not varies[j]:
            continue
        ends[:, j] += seen.min(initial=0), seen.max(initial=0)
        if not slopes.any():
            continue
        for side, sign in enumerate((-1.0, 1.0)):
            direction = sign * slopes / scales
            end = bounds.end(direction)
            margin = end.margin(critical)
            if follow_curvature:
                point = bounds.point(end, critical)
                change = function(point[None])[0, j] - centre[j]
                asked[j] += 1
                answered[j] += np.isfinite(change)
                # The box may have stopped the point short, and then the gradient covers the rest of the way.
                margin += np.nan_to_num(sign * change - direction @ (point - theta), posinf=np.inf)
            if bounds.is_open(direction, end, critical):
                ends[side, j] = sign * np.inf
                errors[j] = np.inf
            else:
                ends[side, j] = centre[j] + sign * max(margin, sign * (ends[side, j] - centre[j]))
                errors[j] += np.linalg.norm(end.errors) / 2
    return Intervals(ends, errors, asked, answered)
