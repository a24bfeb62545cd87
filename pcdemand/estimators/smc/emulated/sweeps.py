"""The exact sweeps, which take the particles from the surrogate to the quasi-posterior itself.

Each particle gets simulation draws of its own, and becomes a Markov chain whose moves leave the quasi-posterior
unchanged. None is resampled, so they stay nearly independent. The sweeps end when the particles have stopped drifting.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.emulated.exact_moves import Slopes, measure_slopes, move_tastes, redraw_markets
from pcdemand.estimators.smc.emulated.islands import choose_islands
from pcdemand.estimators.smc.emulated.tempering import EmulatedState, emulator_near
from pcdemand.estimators.smc.engines import NetEngine
from pcdemand.estimators.smc.moves import adapt_scale, move_linear
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior, check_enough
from pcdemand.estimators.smc.resampling import resample
from pcdemand.estimators.smc.tempering import Stage
from pcdemand.runtime.arrays import Floats

FEWEST_SWEEPS = 4
MOST_SWEEPS = 16
INVERTED = 0.6  # of the particles; a sweep proposes tastes until so many proposals have passed the first test
MOST_PROPOSALS = 6  # of tastes, for each particle in a sweep
SIGNIFICANT = 3.0  # standard errors of a drift


class SweepState(NamedTuple):
    """The sampler between two sweeps. With the random generator, it determines the rest of the run."""

    particles: Particles  #: those from one island are side by side
    path: tuple[Stage, ...]  #: the stages of tempering, of which the last gives the sweeps' rates so far
    slopes: Slopes
    effects: Floats  #: the ``coefficients`` of the ``NetEngine``; empty if no effects are absorbed
    history: Floats  #: (sweeps + 1, particles, parameters): where they began, and were after each sweep
    island_gaps: Floats  #: by parameter, as ``choose_islands`` gives them
    median_gaps: Floats  #: by row, the effects less those of least squares; empty unless each inversion refits them
    taste_scale: float = 1.0  #: of the steps in the nonlinear parameters
    linear_scale: float = 1.0  #: of the steps in ``beta``

    @property
    def n_sweeps(self) -> int:
        return len(self.history) - 1

    @property
    def is_settled(self) -> bool:
        """Whether the last two sweeps left each parameter's mean and variance as they were.

        Changes are measured in Monte Carlo errors, so more particles ask for a closer approach to the target.
        """
        if self.n_sweeps < FEWEST_SWEEPS:
            return False
        pair = self.history[[-3, -1]]
        squares = (pair - pair.mean(axis=1, keepdims=True)) ** 2
        before, after = np.concatenate([pair, squares], axis=2)
        errors = np.maximum((after - before).std(axis=0), after.std(axis=0)) / math.sqrt(len(after))
        return bool((np.abs((after - before).mean(axis=0)) <= SIGNIFICANT * errors).all())

    @property
    def is_finished(self) -> bool:
        return self.is_settled or self.n_sweeps >= MOST_SWEEPS


def with_effects(posterior: QuasiPosterior, effects: Floats, median_gaps: Floats) -> QuasiPosterior:
    """The posterior whose ``delta`` is net of a state's effects."""
    if posterior.effects is None:
        return posterior
    refit = partial(posterior.effects.refit, median_gaps=median_gaps) if len(median_gaps) else None
    is_taste = ~posterior.problem.parameters.is_linear
    return replace(posterior, engine=NetEngine(posterior.engine, effects, is_taste, refit))


def start(posterior: QuasiPosterior, tempered: EmulatedState, n: int, rng: np.random.Generator) -> SweepState:
    """Choose ``n`` of the tempered particles, give them draws, and invert."""
    problem = posterior.problem
    is_taste = ~problem.parameters.is_linear
    islands, island_gaps = choose_islands(tempered.islands)
    pooled = np.vstack([rng.permutation(island.theta) for island in islands])
    theta = pooled[np.arange(n) * len(pooled) // n]

    emulator = emulator_near(posterior, tempered.design, pooled)
    guess = emulator.predict(theta[:, is_taste])
    effects = np.empty((0, 0))
    median_gaps = np.empty(0)
    if posterior.effects is not None:
        index = problem.utility.linear.matrix @ problem.parameters.at(pooled.mean(axis=0)).beta
        net = emulator._replace(delta=posterior.effects.net_prediction(emulator.delta, index))
        effects = emulator._replace(delta=emulator.delta - net.delta).linear_part()
        guess = net.predict(theta[:, is_taste])
        if not posterior.is_random:  # new draws are tested market by market, which a refit would tie together
            median_gaps = posterior.effects.net(emulator.delta[:1])[0] - net.delta[0]
    posterior = with_effects(posterior, effects, median_gaps)

    seeds = posterior.fresh_seeds(n, rng)
    solution = posterior.engine.empty_solution(n, guess)
    solved = posterior.invert(theta, seeds, solution)
    values = posterior.values_at(theta, solution.delta, solution.micro_sums)
    valid = solved & np.isfinite(values.potential)
    check_enough(valid)
    survivors = resample(valid.astype(float), n, rng)
    particles = Particles(values, seeds, solution.delta, solution.micro_sums).take(survivors)
    return SweepState(
        particles=particles,
        path=tempered.path,
        slopes=measure_slopes(posterior, particles, rng),
        effects=effects,
        history=particles.values.theta[None].copy(),
        island_gaps=island_gaps,
        median_gaps=median_gaps,
    )


def step(posterior: QuasiPosterior, state: SweepState, rng: np.random.Generator) -> SweepState:
    """One sweep: steps in ``beta`` and in the tastes, and then new draws for half the markets, taken in turn."""
    posterior = with_effects(posterior, state.effects, state.median_gaps)
    problem = posterior.problem
    is_linear = problem.parameters.is_linear
    particles = state.particles.take(np.arange(len(state.particles.seeds)))
    taste_scale = state.taste_scale
    linear_scale = state.linear_scale
    taste_rate = linear_rate = draw_rate = np.nan
    if is_linear.any():
        linear_rate, linear_scale = move_linear(posterior, particles, 1.0, linear_scale, rng)
    if not is_linear.all():
        taste_rate, taste_scale = _move_tastes(posterior, particles, state.slopes, taste_scale, rng)
    if posterior.is_random:
        markets = np.arange(min(state.n_sweeps % 2, problem.n_markets - 1), problem.n_markets, 2)
        draw_rate = redraw_markets(posterior, particles, markets, rng)

    last = state.path[-1]
    rates = np.array([taste_rate, linear_rate, draw_rate])
    if state.n_sweeps:
        earlier = np.array([last.accepted_tastes, last.accepted_linear, last.accepted_draws])
        rates = (state.n_sweeps * earlier + rates) / (state.n_sweeps + 1)
    last = last._replace(
        criterion=float(particles.values.criterion.mean()),
        sweeps=state.n_sweeps + 1,
        accepted_tastes=float(rates[0]),
        accepted_linear=float(rates[1]),
        accepted_draws=float(rates[2]),
    )
    return state._replace(
        particles=particles,
        path=(*state.path[:-1], last),
        history=np.concatenate([state.history, particles.values.theta[None]]),
        taste_scale=taste_scale,
        linear_scale=linear_scale,
    )


def _move_tastes(
    posterior: QuasiPosterior, particles: Particles, slopes: Slopes, scale: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Returns the acceptance rate and the adapted scale."""
    inverted = 0.0
    rates: list[float] = []
    while inverted < INVERTED and len(rates) < MOST_PROPOSALS:
        move = move_tastes(posterior, particles, slopes, scale, rng)
        inverted += move.inverted
        rates.append(move.accepted)
        scale = adapt_scale(scale, move.inverted)
    return float(np.mean(rates)), scale
