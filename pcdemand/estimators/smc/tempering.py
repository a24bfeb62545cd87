"""Sequential Monte Carlo with adaptive tempering, as a state and a step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.draws import is_random
from pcdemand.estimators.smc.moves import adapt, move_linear, move_tastes, redraw
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.resampling import effective_sample_size, next_exponent, resample

MAX_SWEEPS = 8  # in a stage; twice as many in the last


class Stage(NamedTuple):
    """One row of the tempering path. Acceptance rates are NaN for a move that the model has no use for."""

    exponent: float
    criterion: float  #: its mean over the particles
    ess: float  #: effective sample size before resampling
    sweeps: int
    accepted_tastes: float
    accepted_linear: float
    accepted_draws: float


class SMCState(NamedTuple):
    cloud: Particles  #: equally weighted
    exponent: float = 0.0
    taste_scale: float = 1.0  #: of the steps
    linear_scale: float = 1.0


def step(target: QuasiPosterior, state: SMCState, tested: bool, rng: np.random.Generator) -> tuple[SMCState, Stage]:
    """Raise the exponent, resample, and move the particles until they have travelled about one variance of the cloud.

    ``tested`` is as for ``redraw``.
    """
    cloud, exponent, taste_scale, linear_scale = state
    exponent, weights = next_exponent(cloud.position.value, exponent)
    cloud = cloud.take(resample(weights, len(weights), rng))
    needed = 2 if exponent == 1 else 1
    rates: list[tuple[float, float, float]] = []
    travelled = 0.0
    tastes = np.nan
    linear = np.nan
    draws = np.nan
    while travelled < needed and len(rates) < MAX_SWEEPS * needed:
        if is_random(target.engine.problem.utility) and (tested or not rates):
            draws = redraw(target, cloud, exponent, tested, rng)
        jump = 0.5  # with only cheap moves to make, two sweeps do
        if not target.chart.linear.all():
            tastes, jump = move_tastes(target, cloud, exponent, taste_scale, rng)
            taste_scale = adapt(taste_scale, tastes)
        if target.chart.linear.any():
            linear, linear_scale = move_linear(target, cloud, exponent, linear_scale, rng)
        rates.append((tastes, linear, draws))
        travelled += jump
    criterion = float(cloud.position.criterion.mean())
    stage = Stage(exponent, criterion, effective_sample_size(weights), len(rates), *np.mean(rates, axis=0))
    return SMCState(cloud, exponent, taste_scale, linear_scale), stage


def run_stages(
    target: QuasiPosterior, state: SMCState, tested: bool, rng: np.random.Generator
) -> Iterator[tuple[SMCState, Stage]]:
    """The stages that remain. Between two, the run is all in ``state``, ``rng`` and the target's counts."""
    while state.exponent < 1:
        state, stage = step(target, state, tested, rng)
        yield state, stage


def temper(
    target: QuasiPosterior, cloud: Particles, tested: bool, rng: np.random.Generator
) -> Iterator[tuple[Particles, Stage]]:
    """The stages from exponent 0 to 1."""
    return ((state.cloud, stage) for state, stage in run_stages(target, SMCState(cloud), tested, rng))
