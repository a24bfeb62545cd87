"""Finding each parameter's two ends: from the linear moments first, and then by inverting the shares there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.inference import specification_test
from pcdemand.estimators.smc.inference.confidence_bounds import SIGNS, ConfidenceBounds, Endpoint, critical_value
from pcdemand.estimators.smc.inference.linearised import Linearisation, SupportBound, support_bound
from pcdemand.estimators.smc.inference.moment_evaluator import SETS, MomentDraws, MomentEvaluator
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.runtime.arrays import Floats, Integers

LEVEL = 0.95  # at which the moments' curvature is measured
PROBES = 1.5, 4.0, np.inf  # multiples of the linear end at which to look, until the moments rule one out
INVERSIONS = 128  # for a probe of every end, though each has from two to SETS sets of draws
LEAST_RISE = 1e-3  # of what was expected; keeps an end finite, though far outside the box
DEEP = 2 / 3  # of an end's reach; if the identified set takes more, the estimate is deep inside it
MOST_EDGES = 8  # ends that get a second look; any others stay too far out
FAMILIES = 8


class EndpointSearch(NamedTuple):
    end: Endpoint
    linear: float  #: its reach at ``LEVEL``, before it was moved out
    overshoots: bool
    weights: Floats


def find_confidence_bounds(
    target: QuasiPosterior, cloud: Particles, median: bool, rng: np.random.Generator
) -> ConfidenceBounds | None:
    """None if the moments cannot be evaluated at the estimate."""
    particles = cloud.position.theta
    problem = target.engine.problem
    gauge = MomentEvaluator(target, median, particles, rng)
    fine = gauge.read_finely(rng)
    if np.isnan(gauge.centre.xi).any() or np.isnan(fine.xi).any():
        return None
    model = gauge.linearise(fine)
    size = particles.shape[1]
    critical = critical_value(LEVEL, problem.n_markets - 1)
    piled = target.box.is_piled(particles)
    stops_at_zero = np.array([entry.is_deviation for entry in problem.parameters.free]) & (model.lower == 0)
    percentiles = SIGNS * (np.quantile(particles, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0) - model.theta)
    if target.focus is not None:
        percentiles = np.maximum(percentiles, (SIGNS[..., None] * (target.focus.minima - model.theta)).max(axis=1))

    ends = []
    stretches = np.ones((2, size))
    weights = np.zeros((2, size, len(model.values)))
    edges = 0
    for side, k in np.ndindex(2, size):
        room = float(model.room[side, k])
        natural = stops_at_zero[k] and not side
        end, linear, overshoots, weights[side, k] = _trace(gauge, model, gauge.centre, side, k)
        if piled[side, k] and not natural:
            end = end._replace(distance=max(end.distance, room))
        elif not natural and (overshoots or end.reach(critical) >= room) and edges < MOST_EDGES:
            end = _from_edge(gauge, particles, side, k) or end
            edges = edges + 1
        # No interval leaves out more of the particles than its level allows, or a minimum that fits as well.
        ends.append(end.stretched(max(float(percentiles[side, k]) / max(end.reach(critical), 1e-300), 1)))
        stretches[side, k] = max(min(ends[-1].reach(critical), room) / max(linear, 1e-3 * float(model.spread[k])), 1)

    distances = np.reshape([end.distance for end in ends], (2, size))
    errors = np.reshape([end.errors for end in ends], (2, size, -1))
    rays = np.reshape([end.ray for end in ends], (2, size, size))
    by_set = np.array([gauge.moments(gauge.centre, slice(n, n + 1)) for n in range(len(gauge.centre.xi))])
    own_error = _monte_carlo_error(particles, cloud.seeds, by_set @ (weights[0] - weights[1]).T / 2)
    scatter = (particles - model.theta) / model.spread
    test = specification_test.test(model, rng)
    correlation = scatter.T @ scatter / len(scatter)
    return ConfidenceBounds(model, distances, errors, rays, stretches, stops_at_zero, correlation, own_error, *test)


def _trace(gauge: MomentEvaluator, model: Linearisation, start: MomentDraws, side: int, k: int) -> EndpointSearch:
    """Bound one parameter on one side, and move the end out if few markets or the moments' curvature call for it."""
    axis = np.arange(len(model.theta)) == k
    room = float(model.room[side, k])
    n_markets = gauge.problem.n_markets
    # The parameter's own bounds are set aside, so that its error is measured even where they would be tighter.
    margin = (model.upper - model.lower) * axis
    found = support_bound(replace(model, lower=model.lower - margin, upper=model.upper + margin), SIGNS[side] * axis)
    end = Endpoint(max(found.distance, 0), found.errors, found.ray)
    critical = critical_value(LEVEL, n_markets - 1)
    linear = end.reach(critical)
    freedom = gauge.freedom(found.weights)
    if n_markets < 2 or freedom < 1 or not end.errors.any():
        return EndpointSearch(end._replace(distance=max(end.distance, room)), linear, False, found.weights)
    end = end._replace(errors=end.errors * max(critical_value(LEVEL, freedom) / critical, 1))
    reach = end.reach(critical)
    stretch = _probe(gauge, model, start, found, SIGNS[side] * axis, reach) if reach < room else 1.0
    return EndpointSearch(
        end.stretched(max(stretch, 1)), linear, stretch < 1 and end.distance > DEEP * reach, found.weights
    )


def _probe(
    gauge: MomentEvaluator,
    model: Linearisation,
    start: MomentDraws,
    found: SupportBound,
    direction: Floats,
    reach: float,
) -> float:
    """The multiple of ``reach`` at which the actual weighted moments have risen as much as the linear ones at 1.

    To first order they rise one for one in the direction and ignore all others, so a rough ray does no harm.
    """
    n = int(np.clip(INVERSIONS // (2 * len(direction)), 2, SETS))
    room = model.room[int(direction.sum() > 0)]
    base = gauge.moments(start, slice(n))
    rest = direction - found.weights @ model.slopes
    moves = [0.0]
    rises = [0.0]
    wall = float(room @ np.abs(direction))
    while rises[-1] < reach and moves[-1] < wall:
        moves.append(min(PROBES[len(moves) - 1] * reach, wall))
        reading = gauge.read(np.clip(model.theta + moves[-1] * found.ray, model.lower, model.upper), n)
        rise = found.weights @ (gauge.moments(reading) - base) + rest @ (reading.theta - model.theta)
        rises.append(float(np.nan_to_num(rise)))
    if rises[-1] < reach:
        return wall / max(rises[-1], LEAST_RISE * reach)
    return float(np.interp(reach, rises[-2:], moves[-2:]) / reach)


def _from_edge(gauge: MomentEvaluator, particles: Floats, side: int, k: int) -> Endpoint | None:
    """Deep inside a wide set the moments are flat, and say little of where it ends. So look again from the last
    particle on that side."""
    moves = particles - gauge.centre.theta
    box = gauge.target.box
    offset = np.max(SIGNS[side] * moves[:, k])
    if not offset > 0:
        return None
    ray = SIGNS[side] * (moves[:, k] @ moves) / (moves[:, k] @ moves[:, k])
    edge = gauge.read(np.clip(gauge.centre.theta + offset * ray, box.lower, box.upper), SETS)
    if np.isnan(edge.xi).any():
        return None
    end = _trace(gauge, gauge.linearise(edge), edge, side, k).end
    return Endpoint(offset + end.distance, end.errors, ray)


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
