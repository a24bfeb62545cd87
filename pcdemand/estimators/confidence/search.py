"""Finding each parameter's two ends: from the linear moments first, and then by inverting the shares there."""

from dataclasses import replace

import numpy as np

from pcdemand.arrays import Floats, Integers
from pcdemand.estimators.confidence import specification
from pcdemand.estimators.confidence.gauge import SETS, Gauge, Reading
from pcdemand.estimators.confidence.limits import SIGNS, End, Limits, critical_value
from pcdemand.estimators.confidence.linear import Linearisation, bound
from pcdemand.estimators.target import Cloud, Target

LEVEL = 0.95  # at which the moments' curvature is measured
PROBES = 1.5, 4.0, np.inf  # multiples of the linear end at which to look, until the moments rule one out
INVERSIONS = 128  # for a probe of every end, though each has from two to SETS sets of draws
FAR = 1e3  # a multiple of the box's width that stands for no limit
FAMILIES = 8


def find_limits(target: Target, cloud: Cloud, median: bool, rng: np.random.Generator) -> Limits | None:
    """None if the moments cannot be evaluated at the estimate."""
    particles, problem = cloud.position.theta, target.engine.problem
    gauge = Gauge(target, median, particles, rng)
    fine = gauge.read_finely(rng)
    if np.isnan(gauge.centre.xi).any() or np.isnan(fine.xi).any():
        return None
    model, size = gauge.linearise(fine), particles.shape[1]
    critical, piled = critical_value(LEVEL, problem.n_markets), target.box.is_piled(particles)
    stops_at_zero = np.array([entry.is_deviation for entry in problem.parameters.free]) & (model.lower == 0)
    percentiles = SIGNS * (np.quantile(particles, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0) - model.theta)

    ends, stretches, weights = [], np.ones((2, size)), np.zeros((2, size, len(model.values)))
    for side, k in np.ndindex(2, size):
        room, natural = float(model.room[side, k]), stops_at_zero[k] and not side
        end, stretch, weights[side, k] = _trace(gauge, model, gauge.centre, side, k, critical)
        linear = end.reach(critical)
        end = end.stretched(max(stretch, 1))
        if problem.n_markets < 2 or not end.errors.any() or (piled[side, k] and not natural):
            end = end._replace(distance=max(end.distance, room))
        if not (piled[side, k] or natural) and problem.n_markets > 1 and (stretch < 0.5 or end.reach(critical) >= room):
            end = _from_edge(gauge, particles, side, k, critical) or end
        ends.append(end.stretched(max(float(percentiles[side, k]) / max(end.reach(critical), 1e-300), 1)))
        stretches[side, k] = max(min(ends[-1].reach(critical), room) / max(linear, 1e-3 * model.spread[k]), 1)

    distances = np.reshape([end.distance for end in ends], (2, size))
    errors = np.reshape([end.errors for end in ends], (2, size, -1))
    rays = np.reshape([end.ray for end in ends], (2, size, size))
    by_set = np.array([gauge.moments(gauge.centre, slice(n, n + 1)) for n in range(len(gauge.centre.xi))])
    own_error = _monte_carlo_error(particles, cloud.seeds, by_set @ (weights[0] - weights[1]).T / 2)
    scatter, test = (particles - model.theta) / model.spread, specification.test(model, rng)
    correlation = scatter.T @ scatter / len(scatter)
    return Limits(model, distances, errors, rays, stretches, stops_at_zero, correlation, own_error, *test)


def _trace(
    gauge: Gauge, model: Linearisation, start: Reading, side: int, k: int, critical: float
) -> tuple[End, float, Floats]:
    """One end by the linear moments, the factor by which the actual ones would move it, and its weights."""
    axis, room = np.arange(len(model.theta)) == k, model.room[side, k]
    # The parameter's own bounds are set aside, so that its error is measured even where they would be tighter.
    margin = FAR * (model.upper - model.lower) * axis
    found = bound(replace(model, lower=model.lower - margin, upper=model.upper + margin), SIGNS[side] * axis)
    end = End(max(found.distance, 0), found.errors, found.ray)
    reach, n = end.reach(critical), int(np.clip(INVERSIONS // (2 * len(axis)), 2, SETS))
    if not 0 < reach < room:
        return end, 1.0, found.weights

    # To first order the weighted moments rise one for one with this parameter, and ignore all the others.
    base, rest = gauge.moments(start, slice(n)), SIGNS[side] * axis - found.weights @ model.slopes
    moves, rises = [0.0], [0.0]
    for multiple in PROBES:
        moves.append(min(multiple * reach, room))
        reading = gauge.read(np.clip(model.theta + moves[-1] * found.ray, model.lower, model.upper), n)
        rise = found.weights @ (gauge.moments(reading) - base) + rest @ (reading.theta - model.theta)
        rises.append(np.nan_to_num(rise))
        if rises[-1] >= reach:
            return end, float(np.interp(reach, rises[-2:], moves[-2:]) / reach), found.weights
        if moves[-1] == room:
            break
    return end, room / max(rises[-1], reach / FAR), found.weights


def _from_edge(gauge: Gauge, particles: Floats, side: int, k: int, critical: float) -> End | None:
    """Deep inside a wide set the moments are flat, and say little of where it ends. So look again from the last
    particle on that side."""
    moves, box = particles - gauge.centre.theta, gauge.target.box
    offset = np.max(SIGNS[side] * moves[:, k])
    if not offset > 0:
        return None
    ray = SIGNS[side] * (moves[:, k] @ moves) / (moves[:, k] @ moves[:, k])
    edge = gauge.read(np.clip(gauge.centre.theta + offset * ray, box.lower, box.upper), SETS)
    if np.isnan(edge.xi).any():
        return None
    end, stretch, _ = _trace(gauge, gauge.linearise(edge), edge, side, k, critical)
    end = end.stretched(max(stretch, 1))
    return End(offset + end.distance, end.errors, ray) if end.errors.any() else None


def _monte_carlo_error(particles: Floats, seeds: Integers, shifts: Floats) -> Floats:
    """The standard error of the particles' mean, over the sampler's seeds.

    Resampling leaves relatives side by side, so the means of consecutive blocks show what they have in common. They
    miss the simulation draws that all particles share. ``shifts`` is what each of some sets of draws does to the
    estimate, and counts as far as the particles' ``seeds`` coincide.
    """
    blocks = np.array([block.mean(axis=0) for block in np.array_split(particles, FAMILIES)])
    variance = np.maximum(blocks.var(axis=0, ddof=1) / FAMILIES, particles.var(axis=0) / len(particles))
    shared = np.mean([np.sum((np.unique(column, return_counts=True)[1] / len(column)) ** 2) for column in seeds.T])
    return np.sqrt(variance + (shared * shifts.var(axis=0, ddof=1) if len(shifts) > 1 else 0))
