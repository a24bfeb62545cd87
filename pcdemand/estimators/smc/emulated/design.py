"""Keeping the emulator's design near the particles: adding inversions there, and forgetting those left behind."""

import math
from collections.abc import Sequence

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.estimators.smc.emulated.emulator import Design, Neighbourhood, fit_emulator
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.quasi_posterior import FEWEST_VALID, QuasiPosterior
from pcdemand.runtime.arrays import Flags, Floats

POINTS_PER_FEATURE = 2.0  # of the design, counted by their weights
FINAL_POINTS_PER_FEATURE = 4.0  # the same, in the last stage
GROUP = 3  # points that share their draws
FEWEST_FINAL_POINTS = 48.0
TYPICAL_WEIGHT = 0.65  # of a point that is drawn from the particles
NEGLIGIBLE = 0.01  # a point with less weight than this on every island is forgotten
MORE_UNDER_QUADRATURE = 2  # times the points; the emulator's error is then most of what a seed changes
TANGENT_STEP = 0.3  # standard deviations of the particles


def forget_distant(posterior: QuasiPosterior, design: Design, islands: Sequence[Floats]) -> Design:
    """Keep the points that count for something on some island. An island is given by its particles' parameters."""
    is_taste = ~posterior.problem.parameters.is_linear
    is_kept = np.zeros(len(design.tastes), bool)
    for theta in islands:
        weights = Neighbourhood.of(theta[:, is_taste]).weights(design.tastes)
        is_kept |= weights >= NEGLIGIBLE * weights.max()
    return Design._make(array[is_kept] for array in design)


def top_up(
    posterior: QuasiPosterior, design: Design, theta: Floats, is_final: bool, rng: np.random.Generator
) -> Design:
    """If too few points lie near these particles, invert at some of them, under fresh draws.

    A point at which that fails is left out.
    """
    is_taste = ~posterior.problem.parameters.is_linear
    neighbourhood = Neighbourhood.of(theta[:, is_taste])
    wanted = FEWEST_VALID + POINTS_PER_FEATURE * neighbourhood.n_features
    if is_final:
        wanted = max(FEWEST_FINAL_POINTS, FINAL_POINTS_PER_FEATURE * neighbourhood.n_features)
    weight = neighbourhood.weights(design.tastes).sum()
    engine = local_engine(posterior.engine)
    group_size = GROUP if is_taste.any() else 1
    if isinstance(engine, QuadratureEngine):
        group_size = 1 + int(is_taste.sum())
        wanted *= MORE_UNDER_QUADRATURE if is_taste.any() else 1
    n_groups = math.ceil((wanted - weight) / TYPICAL_WEIGHT / group_size)
    if n_groups <= 0:
        return design

    n = n_groups * group_size
    seeds = posterior.fresh_seeds(n_groups, rng).repeat(group_size, axis=0)
    points = theta[np.resize(rng.permutation(len(theta)), n)]
    if isinstance(engine, QuadratureEngine):
        points = _with_neighbours(points[:n_groups], neighbourhood, is_taste)
    guess = fit_emulator(design, neighbourhood).predict(points[:, is_taste]) if weight > wanted / 4 else None
    solution = posterior.engine.empty_solution(n, guess)
    if isinstance(engine, QuadratureEngine):
        _invert_groups(engine, points, solution, group_size)
        solved = solution.solved.all(axis=1)
        posterior.counts.add(solution.solved[::group_size])
    else:
        solved = posterior.invert(points, seeds, solution)
    micro_gaps = posterior.criterion.micro_gaps(solution.micro_sums)
    usable = solved & np.isfinite(micro_gaps).all(axis=1)
    return design.join(
        Design(points[usable][:, is_taste], solution.delta[usable], micro_gaps[usable], seeds[usable, 0])
    )


def _with_neighbours(theta: Floats, neighbourhood: Neighbourhood, is_taste: Flags) -> Floats:
    """Each row of parameters, followed by a short step from it along each of the neighbourhood's axes."""
    steps = np.zeros((1 + is_taste.sum(), theta.shape[1]))
    steps[1:, is_taste] = TANGENT_STEP * np.linalg.inv(neighbourhood.axes)
    return (theta[:, None] + steps).reshape(-1, theta.shape[1])


def _invert_groups(engine: QuadratureEngine, points: Floats, solution: Inversions, group_size: int) -> None:
    """Quadrature gives derivatives, so one inversion serves a whole group. It works in place."""
    for first in range(0, len(points), group_size):
        start = solution.delta[first]
        if first > 0 and np.isnan(start).all():
            start = solution.delta[first - 1]
        group = slice(first, first + group_size)
        for array, found in zip(solution, engine.invert_nearby(points[group], start), strict=True):
            array[group] = found
