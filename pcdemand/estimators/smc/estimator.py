"""``SMC``: the quasi-Bayes estimator of Lima (2024), from a problem to its estimate.

A fit sets up the quasi-posterior, draws particles from a reference distribution, and advances them until they are a
sample of the quasi-posterior. By default they are tempered on an emulator of the inversion, and then make exact sweeps.
Lima's own tempering inverts at every step. It serves ``redraw="paper"``, the checkpoints that it wrote, and the models
that the emulator cannot follow.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.smc import tempering
from pcdemand.estimators.smc.checkpoint import Checkpoint, State
from pcdemand.estimators.smc.distributed import on_cluster
from pcdemand.estimators.smc.emulated import sweeps
from pcdemand.estimators.smc.emulated import tempering as emulated_tempering
from pcdemand.estimators.smc.emulated.surrogate import RowBlocks
from pcdemand.estimators.smc.emulated.sweeps import SweepState
from pcdemand.estimators.smc.emulated.tempering import EmulatedState
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.mode_search import find_mode, has_many_tastes
from pcdemand.estimators.smc.particles_package import PackageSampler, load_package
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.resampling import resample
from pcdemand.estimators.smc.result import build_estimate
from pcdemand.estimators.smc.settings import SMC, count_particles
from pcdemand.estimators.smc.setup import make_posterior
from pcdemand.estimators.smc.tempering import SMCState
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags
from pcdemand.runtime.progress import Progress

MAX_STAGES = 500
MISLED = 2.0  # times the criterion that the emulator and the noise of the draws account for
TYPICAL_STAGES = 15  # this and the next two serve only to estimate the time left
TYPICAL_GROWTH = 1.7  # of the exponent, in one stage
STAGES_PER_SWEEP = 5  # an exact sweep takes about as long as so many emulated stages


def estimate(settings: SMC, problem: Problem) -> Estimate:
    """Run the sampler, or what its checkpoint has left to run."""
    if settings.engine == "particles":
        load_package()  # so that its absence is reported before any work
    checkpoint = Checkpoint(settings.checkpoint, settings, problem)
    result = checkpoint.result()
    if result is None:
        result = _sample(settings, problem, checkpoint)
        checkpoint.finish(result)
    return result


def _sample(settings: SMC, problem: Problem, checkpoint: Checkpoint) -> Estimate:
    """Sample once, and again for as long as instrument functions that were screened out turn out to matter."""
    rng = np.random.default_rng(settings.seed)
    restored: Flags | bool = False
    has_categories = checkpoint.has_categories
    while True:
        posterior = make_posterior(settings, problem, rng, restored, has_categories)
        with on_cluster(local_engine(posterior.engine), settings.client) as engine:
            posterior, state = _temper(settings, replace(posterior, engine=engine), checkpoint, rng)
            if posterior.full_sample is None or not posterior.full_sample.screened_out.any():
                return build_estimate(settings, posterior, state, rng)
            theta = state.particles.values.theta
            omitted = posterior.full_sample.omitted_criterion(theta, state.particles.delta, posterior.problem, rng)
            if omitted.is_small:
                survivors = resample(omitted.weights, len(omitted.weights), rng)
                state = state._replace(particles=state.particles.take(survivors))
                return build_estimate(settings, posterior, state, rng)
        restored = omitted.violated | ~posterior.full_sample.screened_out
        checkpoint = Checkpoint(None, settings, problem)  # the file describes the first run only
        del posterior, state, engine  # the next run needs their memory


def _temper(
    settings: SMC, posterior: QuasiPosterior, checkpoint: Checkpoint, rng: np.random.Generator
) -> tuple[QuasiPosterior, SMCState | SweepState]:
    """The sampler's loop. Returns the posterior, now with its reference and any effects, and the last state."""
    state: State
    if checkpoint.exists:
        posterior, state = checkpoint.resume(posterior, rng)
    else:
        is_emulated = _tries_emulator(settings, posterior)
        if is_emulated or _needs_pilot(settings, posterior):
            posterior = replace(posterior, mode=find_mode(posterior, settings.start, rng, settings.progress))
        if is_emulated:
            n_particles = count_particles(settings, posterior.problem)
            state = emulated_tempering.start(posterior, n_particles, bool(settings.start), rng)
        else:
            posterior, state = _start_exactly(settings, posterior, rng)
        checkpoint.keep(posterior, state, rng)

    advance = _choose_step(settings, posterior, state, rng)
    done, total = _count_work(state)
    with Progress("Sampling", total, show=settings.progress, done=done) as progress:
        while isinstance(state, EmulatedState) or not _is_finished(state):
            previous = state
            state = advance(state)
            if posterior.effects is None and _emulator_misled(posterior, previous, state):
                posterior, state = _start_exactly(settings, posterior, rng)
                advance = _choose_step(settings, posterior, state, rng)
            checkpoint.keep(posterior, state, rng)
            done_before = done
            done, total = _count_work(state)
            progress.advance(max(done - done_before, 0), total=total, note=_describe(state))
    if isinstance(state, SweepState):
        posterior = sweeps.with_effects(posterior, state.effects, state.median_gaps)
    return posterior, state


def _tries_emulator(settings: SMC, posterior: QuasiPosterior) -> bool:
    """Under a lognormal taste, utilities span too many orders of magnitude for it. Only it can absorb effects."""
    if settings.engine != "native" or settings.redraw != "metropolis":
        return False
    return posterior.effects is not None or not any(posterior.problem.utility.lognormal)


def _needs_pilot(settings: SMC, posterior: QuasiPosterior) -> bool:
    """Whether exact tempering starts from the pilot search, and not from the wide reference."""
    return bool(settings.start) or has_many_tastes(posterior.problem)


def _start_exactly(
    settings: SMC, posterior: QuasiPosterior, rng: np.random.Generator
) -> tuple[QuasiPosterior, SMCState]:
    if not _needs_pilot(settings, posterior):
        posterior = replace(posterior, mode=None)
    return posterior, SMCState(posterior.draw(count_particles(settings, posterior.problem), rng))


def _emulator_misled(posterior: QuasiPosterior, before: State, after: State) -> bool:
    """Whether the first exact inversions fit far worse than the emulator promised, and than their noise explains."""
    if not (isinstance(before, EmulatedState) and isinstance(after, SweepState)):
        return False
    promised = min(island.criterion for island in before.islands)
    noise = (len(posterior.criterion.functions.names) + len(posterior.problem.micro.moments)) / 2
    return bool(np.median(after.particles.values.criterion) > MISLED * (promised + noise))


def _choose_step(
    settings: SMC, posterior: QuasiPosterior, first: State, rng: np.random.Generator
) -> Callable[[State], State]:
    """The function that makes the next stage or sweep, whichever kind of state it is given."""
    metropolis_redraw = settings.redraw == "metropolis"
    blocks = RowBlocks(posterior.criterion) if isinstance(first, EmulatedState) else None
    package = None
    if settings.engine == "particles" and isinstance(first, SMCState):
        package = PackageSampler(posterior, first.particles, metropolis_redraw, rng)

    def advance(state: State) -> State:
        if isinstance(state, SweepState):
            return sweeps.step(posterior, state, rng)
        if isinstance(state, SMCState):
            return package.step(state) if package else tempering.step(posterior, state, metropolis_redraw, rng)
        if blocks is None or _is_tempered(state):
            return sweeps.start(posterior, state, count_particles(settings, posterior.problem), rng)
        return emulated_tempering.step(posterior, blocks, state, rng)

    return advance


def _is_tempered(state: SMCState | EmulatedState) -> bool:
    return state.exponent == 1 or len(state.path) >= MAX_STAGES


def _is_finished(state: SMCState | SweepState) -> bool:
    return state.is_finished if isinstance(state, SweepState) else _is_tempered(state)


def _count_work(state: State) -> tuple[int, int]:
    """The stages that are done, and how many are expected in all. The last takes twice as long as the others."""
    done = len(state.path)
    if isinstance(state, SweepState):
        done += STAGES_PER_SWEEP * (1 + state.n_sweeps)
        sweeps_left = 0 if state.is_finished else max(sweeps.FEWEST_SWEEPS - state.n_sweeps, 1)
        return done, done + STAGES_PER_SWEEP * sweeps_left
    left = 0
    if state.exponent < 1:
        left = math.ceil(-math.log(state.exponent, TYPICAL_GROWTH)) + 1 if state.path else TYPICAL_STAGES
    if isinstance(state, EmulatedState):
        left += STAGES_PER_SWEEP * (1 + sweeps.FEWEST_SWEEPS)
    return done, done + left


def _describe(state: State) -> str:
    if isinstance(state, SweepState):
        return f"exact sweep {state.n_sweeps}"
    return f"stage {len(state.path)}, exponent {state.exponent:.2g}"
