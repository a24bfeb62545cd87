"""Two Metropolis moves on the quasi-posterior itself, which make the most of each inversion. Both work in place."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.moves import metropolis_test, overwrite, propose_tastes
from pcdemand.estimators.smc.quasi_posterior import Particles, ParticleValues, QuasiPosterior
from pcdemand.runtime.arrays import Floats, Integers

PAIRS_PER_TASTE = 4  # of inversions, from which the slopes are measured


class Slopes(NamedTuple):
    """How an inversion's results change with each taste, which is their first axis, while its draws are held."""

    delta: Floats
    micro_sums: Floats

    def extrapolate(self, delta: Floats, micro_sums: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """Both results, after these changes in the tastes."""
        return delta + changes @ self.delta, micro_sums + changes @ self.micro_sums


class TasteMove(NamedTuple):
    """What became of the proposals, as fractions of the particles."""

    inverted: float
    accepted: float


def measure_slopes(posterior: QuasiPosterior, particles: Particles, rng: np.random.Generator) -> Slopes:
    """Invert a few particles' draws at other particles' tastes, and regress the differences on those in the tastes."""
    is_taste = ~posterior.problem.parameters.is_linear
    theta = particles.values.theta
    own, other = rng.integers(len(theta), size=(2, PAIRS_PER_TASTE * is_taste.sum()))
    solution = Inversions(particles.delta[other], particles.micro_sums[other], np.ones_like(particles.seeds[own], bool))
    solved = np.ones(len(own), bool)
    if posterior.is_random:  # otherwise the other particles' own inversions are the ones that are needed
        solved = posterior.invert(theta[other], particles.seeds[own], solution)
    changes = (theta[other] - theta[own])[:, is_taste] * solved[:, None]
    scales = np.maximum(theta[:, is_taste].std(axis=0), 1e-100)
    solver = np.linalg.pinv(changes / scales, 1e-4) / scales[:, None]
    return Slopes(
        delta=solver @ (solution.delta - particles.delta[own]),
        micro_sums=solver @ np.nan_to_num(solution.micro_sums - particles.micro_sums[own]),
    )


def move_tastes(
    posterior: QuasiPosterior, particles: Particles, slopes: Slopes, scale: float, rng: np.random.Generator
) -> TasteMove:
    """One step in the tastes, by delayed acceptance (Christen and Fox 2005).

    A proposal is first tested with ``delta`` extrapolated along the slopes. Only if it passes are the shares inverted.
    A second test then corrects for the first, by also asking how the first would treat the way back.
    """
    is_taste = ~posterior.problem.parameters.is_linear
    proposal = propose_tastes(posterior, particles.values, scale, rng)
    new_theta = posterior.reparameterisation.theta_for_inversion(proposal.points)
    changes = (np.clip(new_theta, posterior.bounds.lower, posterior.bounds.upper) - particles.values.theta)[:, is_taste]
    delta, micro_sums = slopes.extrapolate(particles.delta, particles.micro_sums, changes)
    guessed = posterior.values_given_delta(delta, micro_sums)(proposal.points)
    passed = np.flatnonzero(metropolis_test(particles.values, guessed, 1.0, proposal.log_ratio, rng))
    if not len(passed):
        return TasteMove(0.0, 0.0)

    old = particles.take(passed)
    start = posterior.engine.empty_solution(len(passed), delta[passed])
    new = posterior.evaluate(proposal.points[passed], old.seeds, start)
    way_back = slopes.extrapolate(new.delta, new.micro_sums, -changes[passed])
    guessed_back = posterior.values_given_delta(*way_back)(old.values.coordinates)

    log_ratio = proposal.log_ratio[passed]
    with np.errstate(invalid="ignore"):  # a failed inversion gives NaN, which no test accepts
        forward = _log_chance(old.values, ParticleValues._make(array[passed] for array in guessed), log_ratio)
        backward = _log_chance(new.values, guessed_back, -log_ratio)
        accepted = metropolis_test(old.values, new.values, 1.0, log_ratio + backward - forward, rng)
    for array, proposed in zip(particles.arrays, new.arrays, strict=True):
        array[passed[accepted]] = proposed[accepted]
    n = len(particles.seeds)
    return TasteMove(inverted=len(passed) / n, accepted=int(accepted.sum()) / n)


def _log_chance(old: ParticleValues, new: ParticleValues, log_ratio: Floats) -> Floats:
    """Of Metropolis's test accepting a move."""
    return np.minimum(new.log_density(1.0) - old.log_density(1.0) + log_ratio, 0)


def redraw_markets(
    posterior: QuasiPosterior, particles: Particles, markets: Integers, rng: np.random.Generator
) -> float:
    """Propose new simulation draws for these markets, and test each market by itself. Returns the acceptance rate.

    One market changes the criterion far less than many do together, so far more are accepted. The moments are sums
    over markets, and so a test costs only that market's part.
    """
    problem = posterior.problem
    criterion = posterior.criterion
    micro = problem.micro
    theta = particles.values.theta
    n = len(theta)
    is_redrawn = np.isin(np.arange(problem.n_markets), markets)
    seeds = np.where(is_redrawn, posterior.fresh_seeds(n, rng), particles.seeds)
    fresh = Inversions(particles.delta.copy(), particles.micro_sums.copy(), solved=np.tile(~is_redrawn, (n, 1)))
    posterior.invert(theta, seeds, fresh, is_redrawn)

    index = problem.parameters.unpack(theta).beta @ problem.utility.linear.matrix.T
    totals = criterion.totals(particles.delta - index, slice(None))
    parts = micro.parts(particles.micro_sums)
    value = criterion.value_of_totals(totals, parts)
    n_accepted = 0
    for market in markets:
        rows = slice(*problem.products.offsets[market : market + 2])
        slots = np.flatnonzero(micro.slot_market == market)
        solved = fresh.solved[:, market]
        new_delta = np.where(solved[:, None], fresh.delta[:, rows], particles.delta[:, rows])
        both = criterion.totals(
            np.vstack([new_delta, particles.delta[:, rows]]) - np.tile(index[:, rows], (2, 1)), rows
        )
        new_totals = totals + (both[:n] - both[n:])
        new_parts = parts.copy()
        new_parts[:, micro.slot_part[slots]] += fresh.micro_sums[:, slots] - particles.micro_sums[:, slots]
        new_value = criterion.value_of_totals(new_totals, new_parts)

        accepted = solved & (new_value - value < rng.exponential(size=n))
        overwrite(
            (totals, parts, value, particles.seeds[:, market], particles.delta[:, rows]),
            (new_totals, new_parts, new_value, seeds[:, market], new_delta),
            accepted,
        )
        particles.micro_sums[np.ix_(accepted, slots)] = fresh.micro_sums[np.ix_(accepted, slots)]
        n_accepted += int(accepted.sum())

    overwrite(particles.values, posterior.values_at(theta, particles.delta, particles.micro_sums), np.ones(n, bool))
    return n_accepted / (n * len(markets))
