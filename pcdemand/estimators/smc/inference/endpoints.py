"""Finding the two ends of each parameter's interval: from the linear moments, and then by inverting the shares there.

A ``side`` is 0 for the lower end and 1 for the upper, and ``k`` numbers the free parameters.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.inference.confidence_bounds import SIGNS, ConfidenceBounds, Endpoint, critical_value
from pcdemand.estimators.smc.inference.linearised import support_bound
from pcdemand.estimators.smc.inference.moment_evaluator import SETS, MomentEvaluator
from pcdemand.estimators.smc.inference.probes import Probes
from pcdemand.estimators.smc.inference.specification_test import specification_test
from pcdemand.estimators.smc.mode_search import has_many_tastes
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.progress import Progress

LEVEL = 0.95  # at which the moments' curvature is measured
FAR_BEYOND = 1.5  # times a taste's margin, which is about three standard errors
BY_THE_BOX = 20.0  # standard errors; an end that the other parameters' bounds alone put further out is unbounded
DEEP = 2 / 3  # of an end's margin; if the identified set takes more, the estimate is deep inside it
MOST_SECOND_SEARCHES = 8  # ends that are searched for again, from the edge; any others stay too far out
FAMILIES = 8  # blocks of particles, for the Monte Carlo error


class EndpointSearch(NamedTuple):
    """One end, and what the search for it showed."""

    end: Endpoint
    linear_margin: float  #: its margin at ``LEVEL`` by the linear moments alone, before it was moved out
    overshoots: bool  #: whether it is too far out, because the moments are flatter at the estimate than at the edge
    weights: Floats  #: on the moments
    to_edge: float  #: the distance to the linear moments' edge, which is negative if the estimate lies beyond it


def find_confidence_bounds(
    posterior: QuasiPosterior, particles: Particles, shared_noise: float, rng: np.random.Generator, progress: Progress
) -> ConfidenceBounds | None:
    """Every parameter's two ends, and the specification test. None if the moments fail at the estimate.

    ``shared_noise`` is as for ``_monte_carlo_error``. ``progress`` is advanced once for each end.
    """
    problem = posterior.problem
    theta = particles.values.theta
    size = theta.shape[1]
    evaluator = MomentEvaluator(posterior, particles, rng)
    at_estimate = evaluator.evaluate_with_more_draws(rng)
    if np.isnan(evaluator.centre.xi).any() or np.isnan(at_estimate.xi).any():
        return None
    linearised = evaluator.linearise(at_estimate)
    critical = critical_value(LEVEL, problem.n_markets - 1)
    piled = posterior.bounds.is_piled(theta)
    stops_at_zero = np.array([entry.is_deviation for entry in problem.parameters.free]) & (linearised.lower == 0)
    least_margins = _least_margins(posterior, theta, linearised.theta)

    probes = Probes(evaluator, linearised, evaluator.centre)
    ends = {}
    ruled_out = np.full((2, size), np.inf)
    stretches = np.ones((2, size))
    weights = np.zeros((2, size, len(linearised.values)))
    set_widths = np.zeros(size)
    second_searches = 0
    is_linear = problem.parameters.is_linear
    for k, side in product(np.argsort(is_linear, kind="stable"), range(2)):  # the tastes come first
        known = ruled_out if is_linear[k] else np.full((2, size), np.inf)
        search = _search_endpoint(probes, side, k, known)
        end = search.end
        to_bound = float(linearised.distance_to_bounds[side, k])
        bound_is_arbitrary = side == 1 or not stops_at_zero[k]
        too_far = search.overshoots or end.margin(critical) >= to_bound
        if bound_is_arbitrary and piled[side, k]:
            end = end._replace(distance=max(end.distance, to_bound))
        elif bound_is_arbitrary and too_far and second_searches < MOST_SECOND_SEARCHES:
            end = _search_from_edge(evaluator, theta, side, k, known) or end
            second_searches += 1
        shortfall = float(least_margins[side, k]) / max(end.margin(critical), 1e-300)
        end = end.stretched(max(shortfall, 1))

        ends[side, k] = end
        if not is_linear[k] and end.margin(critical) < to_bound:
            ruled_out[side, k] = FAR_BEYOND * end.margin(critical)
        linear_margin = max(search.linear_margin, 1e-3 * float(linearised.spread[k]))
        stretches[side, k] = max(min(end.margin(critical), to_bound) / linear_margin, 1)
        weights[side, k] = search.weights
        set_widths[k] += search.to_edge
        progress.advance()

    statistic, p_value = specification_test(linearised, rng)
    in_order = [ends[key] for key in sorted(ends)]
    standardised = (theta - linearised.theta) / linearised.spread
    return ConfidenceBounds(
        linear=linearised,
        distances=np.reshape([end.distance for end in in_order], (2, size)),
        errors=np.reshape([end.errors for end in in_order], (2, size, -1)),
        rays=np.reshape([end.ray for end in in_order], (2, size, size)),
        stretches=stretches,
        stops_at_zero=stops_at_zero,
        correlation=standardised.T @ standardised / len(standardised),
        monte_carlo=_monte_carlo_error(evaluator, particles, weights, shared_noise),
        statistic=statistic,
        p_value=p_value,
        set_widths=np.maximum(set_widths, 0),
    )


def _least_margins(posterior: QuasiPosterior, theta: Floats, estimate: Floats) -> Floats:
    """By end. No interval leaves out more of the particles than its level allows.

    With many tastes the criterion has many minima, and no interval leaves out one that fits as well.
    """
    quantiles = np.quantile(theta, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    margins = SIGNS * (quantiles - estimate)
    if posterior.mode is None or not has_many_tastes(posterior.problem):
        return margins
    to_minima = SIGNS[..., None] * (posterior.mode.minima - estimate)
    return np.maximum(margins, to_minima.max(axis=1, initial=-np.inf))


def _search_endpoint(probes: Probes, side: int, k: int, ruled_out: Floats) -> EndpointSearch:
    """Bound one parameter on one side, and move the end out if few markets or the moments' curvature call for it.

    ``ruled_out`` has, by end, a displacement of each other parameter that is known to be too large.
    """
    evaluator = probes.evaluator
    linearised = probes.linearised
    axis = np.arange(len(linearised.theta)) == k
    direction = SIGNS[side] * axis
    to_bound = float(linearised.distance_to_bounds[side, k])
    n_markets = evaluator.problem.n_markets
    critical = critical_value(LEVEL, n_markets - 1)

    # The parameter's own bounds are set aside, so that its error is measured even where they would be tighter.
    widening = (linearised.upper - linearised.lower) * axis
    widened = replace(linearised, lower=linearised.lower - widening, upper=linearised.upper + widening)
    support = support_bound(widened, direction)
    end = Endpoint(max(support.distance, 0), support.errors, support.ray)
    linear_margin = end.margin(critical)

    degrees_of_freedom = evaluator.degrees_of_freedom(support.weights)
    from_others = min(support.from_bounds[~axis].sum(), support.distance)
    is_held_by_the_box = from_others > BY_THE_BOX * np.linalg.norm(support.errors)
    if is_held_by_the_box or n_markets < 2 or degrees_of_freedom < 1 or not end.errors.any():
        unbounded = end._replace(distance=max(end.distance, to_bound))
        return EndpointSearch(unbounded, linear_margin, False, support.weights, support.distance)
    end = end._replace(errors=end.errors * max(critical_value(LEVEL, degrees_of_freedom) / critical, 1))

    margin = end.margin(critical)
    stretch = probes.stretch(support, direction, margin, ruled_out) if margin < to_bound else 1.0
    overshoots = stretch < 1 and end.distance > DEEP * margin
    return EndpointSearch(end.stretched(max(stretch, 1)), linear_margin, overshoots, support.weights, support.distance)


def _search_from_edge(
    evaluator: MomentEvaluator, theta: Floats, side: int, k: int, ruled_out: Floats
) -> Endpoint | None:
    """Search again from as far out as the last particle on that side, if the shares can be inverted there.

    Deep inside a wide identified set the moments are flat, and say little of where it ends.
    """
    estimate = evaluator.centre.theta
    displacements = theta - estimate
    own = displacements[:, k]
    offset = np.max(SIGNS[side] * own)
    if not offset > 0:
        return None
    ray = SIGNS[side] * (own @ displacements) / (own @ own)  # the other parameters follow their regression on this one
    edge = evaluator.evaluate(np.clip(estimate + offset * ray, evaluator.bounds.lower, evaluator.bounds.upper), SETS)
    if np.isnan(edge.xi).any():
        return None
    from_edge = np.maximum(ruled_out - SIGNS * (edge.theta - estimate), 0)
    end = _search_endpoint(Probes(evaluator, evaluator.linearise(edge), edge), side, k, from_edge).end
    return Endpoint(offset + end.distance, end.errors, ray)


def _monte_carlo_error(
    evaluator: MomentEvaluator, particles: Particles, weights: Floats, shared_noise: float
) -> Floats:
    """The standard error of the particles' mean, over the sampler's seeds. ``weights`` are each end's on the moments.

    Relatives, and particles from one island, are side by side. So the means of consecutive blocks show what they have
    in common. They miss the simulation draws that all particles share. So the variance of the estimate over sets of
    draws is added, times ``shared_noise`` plus the chance that two particles have the same seed in a market.
    """
    theta = particles.values.theta
    block_means = np.array([block.mean(axis=0) for block in np.array_split(theta, FAMILIES)])
    between_halves = np.subtract(*block_means.reshape(2, FAMILIES // 2, -1).mean(axis=1)) ** 2 / 4
    variance = np.max([block_means.var(axis=0, ddof=1) / FAMILIES, between_halves, theta.var(axis=0) / len(theta)], 0)
    n_sets = len(evaluator.centre.xi)
    if n_sets == 1:
        return np.sqrt(variance)

    moments = np.array([evaluator.moments(evaluator.centre, slice(n, n + 1)) for n in range(n_sets)])
    shifts = moments @ (weights[0] - weights[1]).T / 2  # of the middle of each interval, under each set of draws
    same_seed = []
    for seeds in particles.seeds.T:
        frequencies = np.unique(seeds, return_counts=True)[1] / len(seeds)
        same_seed.append(np.sum(frequencies**2))
    return np.sqrt(variance + (shared_noise + np.mean(same_seed)) * shifts.var(axis=0, ddof=1))
