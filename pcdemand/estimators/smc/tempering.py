"""Sequential Monte Carlo with adaptive tempering, as a state and a step. The estimator owns the loop."""

from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.moves import adapt_scale, move_linear, move_tastes, redraw
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.resampling import effective_sample_size, next_exponent, resample

MAX_SWEEPS = 8  # in a stage; twice as many in the last
LINEAR_JUMP = 0.5  # the distance that a sweep counts for in a model with no tastes to move, so that two suffice


class Stage(NamedTuple):
    """One row of ``Fit.path``. Acceptance rates are NaN for a move that the model has no use for."""

    exponent: float
    criterion: float  #: its mean over the particles
    ess: float  #: effective sample size before resampling
    sweeps: int
    accepted_tastes: float
    accepted_linear: float
    accepted_draws: float


class SMCState(NamedTuple):
    """The sampler between two stages. With the random generator, it determines the rest of the run."""

    particles: Particles  #: equally weighted
    path: tuple[Stage, ...] = ()  #: the stages so far
    taste_scale: float = 1.0  #: of the steps in the nonlinear parameters
    linear_scale: float = 1.0  #: of the steps in ``beta``

    @property
    def exponent(self) -> float:
        """The particles are a sample of the tempered distribution at this exponent."""
        return self.path[-1].exponent if self.path else 0.0


def step(posterior: QuasiPosterior, state: SMCState, metropolis_redraw: bool, rng: np.random.Generator) -> SMCState:
    """One stage: raise the exponent, resample, and move the particles so that the copies part.

    A *sweep* makes each kind of move once. Sweeps go on until the mean squared jumps in the tastes add up to the
    particles' variance, or to twice that in the last stage. ``metropolis_redraw`` is as for ``redraw``.
    """
    exponent, weights = next_exponent(state.particles.values.potential, state.exponent)
    particles = state.particles.take(resample(weights, len(weights), rng))

    is_linear = posterior.problem.parameters.is_linear
    has_draws = posterior.is_random
    taste_scale = state.taste_scale
    linear_scale = state.linear_scale
    taste_rate = linear_rate = draw_rate = np.nan
    rates: list[tuple[float, float, float]] = []  # of acceptance, in each sweep
    distance = 0.0
    distance_needed = 2 if exponent == 1 else 1
    while distance < distance_needed and len(rates) < MAX_SWEEPS * distance_needed:
        is_first_sweep = not rates
        if has_draws and (metropolis_redraw or is_first_sweep):
            draw_rate = redraw(posterior, particles, exponent, metropolis_redraw, rng)
        if is_linear.all():
            distance += LINEAR_JUMP
        else:
            taste_rate, jump = move_tastes(posterior, particles, exponent, taste_scale, rng)
            taste_scale = adapt_scale(taste_scale, taste_rate)
            distance += jump
        if is_linear.any():
            linear_rate, linear_scale = move_linear(posterior, particles, exponent, linear_scale, rng)
        rates.append((taste_rate, linear_rate, draw_rate))

    accepted_tastes, accepted_linear, accepted_draws = np.mean(rates, axis=0)
    stage = Stage(
        exponent=exponent,
        criterion=float(particles.values.criterion.mean()),
        ess=effective_sample_size(weights),
        sweeps=len(rates),
        accepted_tastes=accepted_tastes,
        accepted_linear=accepted_linear,
        accepted_draws=accepted_draws,
    )
    return SMCState(particles, (*state.path, stage), taste_scale, linear_scale)
