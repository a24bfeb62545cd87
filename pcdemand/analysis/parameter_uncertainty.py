"""The uncertainty in functions of the parameters: by draws, or for the sampler from its calibrated limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.smc.inference.confidence_bounds import SIGNS, ConfidenceBounds
from pcdemand.model.parameters import Parameters
from pcdemand.runtime.arrays import Floats, Integers


def draw_parameters(estimate: Estimate, parameters: Parameters, n: int, rng: np.random.Generator) -> Floats:
    """Normal draws. With chains, the linear parameters are normal given the chains' draws."""
    if not len(estimate.theta) or not np.isfinite(estimate.covariance).all():
        raise InputError("This fit has no standard errors, so its parameters cannot be drawn. Use one that has.")
    errors = np.sqrt(np.abs(np.diag(estimate.covariance))) + 1e-300
    correlation = estimate.covariance / np.outer(errors, errors)
    eigenvalues, axes = np.linalg.eigh(correlation)
    scores = rng.normal(size=(n, len(errors))) * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T
    if (chains := estimate.chains) is not None:
        own = chains.sampled
        flat = chains.draws.reshape(-1, chains.draws.shape[-1])
        wanted = (flat[rng.integers(len(flat), size=n)] - estimate.theta[own]) / errors[own]
        scores += (wanted - scores[:, own]) @ np.linalg.lstsq(correlation[np.ix_(own, own)], correlation[own])[0]
    is_rho = [entry.block == "rho" for entry in parameters.free]
    return np.minimum(estimate.theta + errors * scores, np.where(is_rho, 0.999, np.inf))


class Intervals(NamedTuple):
    """For each of a function's values."""

    ends: Floats  #: lower and upper, on the first axis
    errors: Floats  #: the mean of the two ends' standard errors
    asked: Integers
    answered: Integers


def function_intervals(
    limits: ConfidenceBounds, function: Callable[[Floats], Floats], centre: Floats, level: float
) -> Intervals:
    """``function`` takes rows of free parameters to rows of values, and ``centre`` is its row at the estimate.

    Its values at points around the estimate give each value a gradient, and the moments bound that direction just as
    they bound a parameter. If the values are few, the function is asked again at their ends, to follow its curvature.
    """
    critical = limits.critical(level)
    theta = limits.linear.theta
    spread = limits.linear.spread
    points = np.array([limits.point(limits.end(direction), critical) for direction in limits.oblique])
    changes = function(points) - centre
    known = np.isfinite(changes)
    moves = (points - theta) / spread
    ends = np.full((2, len(centre)), np.nan)
    errors = np.full(len(centre), np.nan)
    asked = np.full(len(centre), len(points))
    answered = known.sum(axis=0)
    varies = np.any(known & (np.abs(changes) > 1e-12 * np.abs(centre)), axis=0)
    for j in range(len(centre)):
        slopes, _, rank, _ = np.linalg.lstsq(moves[known[:, j]], changes[known[:, j], j])
        if rank < len(theta) and not (known[:, j].all() and not varies[j]):
            continue
        seen = np.append(changes[known[:, j], j], 0) * varies[j]
        ends[:, j] = (centre[j] + seen.min(), centre[j] + seen.max())
        errors[j] = 0
        for side, sign in enumerate(SIGNS[:, 0] if varies[j] and slopes.any() else ()):
            direction = sign * slopes / spread
            end = limits.end(direction)
            reach = end.margin(critical)
            point = limits.point(end, critical)
            if varies.sum() <= 2 * len(theta):
                change = function(point[None])[0, j] - centre[j]
                asked[j], answered[j] = asked[j] + 1, answered[j] + np.isfinite(change)
                # The box may have stopped the point short, and then the gradient covers the rest of the way.
                reach += np.nan_to_num(sign * change - direction @ (point - theta), posinf=np.inf)
            if limits.is_open(direction, end, critical):
                ends[side, j], errors[j] = sign * np.inf, np.inf
                continue
            ends[side, j] = centre[j] + sign * max(reach, sign * (ends[side, j] - centre[j]))
            errors[j] += np.linalg.norm(end.errors) / 2
    return Intervals(ends, errors, asked, answered)
