"""Tempering on the surrogate, as a state and a step.

The particles live on two *islands*, which share their inversions and nothing else. The first starts around the pilot
search's minimum, which is quick and repeatable. The second starts from the wide reference, and so can find what the
pilot missed. With many tastes or a lognormal one it could not, and both start from the pilot. So they
do if the user gives a start, which asks for the minimum near it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.errors import InputError
from pcdemand.estimators.smc.coordinates import CANDIDATES, BetaCentre
from pcdemand.estimators.smc.emulated.design import forget_distant, top_up
from pcdemand.estimators.smc.emulated.emulator import Design, Emulator, Neighbourhood, fit_emulator
from pcdemand.estimators.smc.emulated.surrogate import RowBlocks, Surrogate
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.mode_search import has_many_tastes
from pcdemand.estimators.smc.moves import LONGEST_JUMP, adapt_scale, metropolis_test, overwrite, propose
from pcdemand.estimators.smc.quasi_posterior import FEWEST_VALID, NOT_INVERTIBLE, ParticleValues, QuasiPosterior
from pcdemand.estimators.smc.resampling import effective_sample_size, next_exponent, resample
from pcdemand.estimators.smc.tempering import Stage
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.threads import run_batches

FEWEST_PARTICLES = 128  # on an island
FEWEST_UNDER_QUADRATURE = 512  # since they cost little beside its inversions
PARTICLES_PER_PARAMETER = 8  # on an island, at least
FEWEST_STEPS = 8  # a stage may make so many, and the next for each parameter
STEPS_PER_PARAMETER = 3


class Island(NamedTuple):
    """Equally weighted particles, as a sample of the surrogate at an exponent of their own."""

    theta: Floats
    is_wide: bool  #: whether they started from the wide reference
    exponent: float = 0.0
    criterion: float = np.nan  #: the surrogate's, averaged over the particles
    scale: float = 1.0  #: of the Metropolis steps


class EmulatedState(NamedTuple):
    """The sampler between two stages. With the random generator, it determines the rest of the run."""

    islands: tuple[Island, ...]
    design: Design
    path: tuple[Stage, ...] = ()  #: the stages so far, of the island that was furthest behind

    @property
    def exponent(self) -> float:
        return min(island.exponent for island in self.islands)


def start(posterior: QuasiPosterior, n_particles: int, has_start: bool, rng: np.random.Generator) -> EmulatedState:
    """Islands of at least ``n_particles`` from their reference distributions, and a first design among them."""
    problem = posterior.problem
    is_quadrature = isinstance(local_engine(posterior.engine), QuadratureEngine)
    fewest = FEWEST_UNDER_QUADRATURE if is_quadrature else FEWEST_PARTICLES
    size = max(fewest, PARTICLES_PER_PARAMETER * len(problem.parameters.free), n_particles)
    n_tastes = int((~problem.parameters.is_linear).sum())
    design = Design(
        tastes=np.empty((0, n_tastes)),
        delta=np.empty((0, len(problem.shares))),
        micro_gaps=np.empty((0, len(problem.micro.moments))),
        groups=np.empty(0, np.int64),
    )
    islands = []
    explores = not (has_start or has_many_tastes(problem) or any(problem.utility.lognormal))
    for is_wide in (posterior.mode is None, posterior.mode is None or explores):
        theta, design = _draw_island(_with_reference(posterior, is_wide), design, size, rng)
        islands.append(Island(theta, is_wide))
    return EmulatedState(tuple(islands), design)


def step(posterior: QuasiPosterior, blocks: RowBlocks, state: EmulatedState, rng: np.random.Generator) -> EmulatedState:
    """One stage: bring the emulator up to date, and advance each island that has not finished.

    Once they all have, the design is enlarged, and they move again.
    """
    unfinished = [k for k, island in enumerate(state.islands) if island.exponent < 1]
    state, stages = _advance(posterior, blocks, state, unfinished, rng)
    stage = min(stages, key=lambda stage: stage.exponent)
    if state.exponent == 1:
        state, _ = _advance(posterior, blocks, state, list(range(len(state.islands))), rng)
    return state._replace(path=(*state.path, stage))


def emulator_near(posterior: QuasiPosterior, design: Design, theta: Floats) -> Emulator:
    """The emulator for these particles."""
    return fit_emulator(design, Neighbourhood.of(theta[:, ~posterior.problem.parameters.is_linear]))


def _with_reference(posterior: QuasiPosterior, is_wide: bool) -> QuasiPosterior:
    return replace(posterior, mode=None) if is_wide else posterior


def _draw_island(
    posterior: QuasiPosterior, design: Design, size: int, rng: np.random.Generator
) -> tuple[Floats, Design]:
    """Parameters from the reference, and the design with points among them, which place ``beta``."""
    reparameterisation = posterior.reparameterisation
    is_taste = ~posterior.problem.parameters.is_linear
    if posterior.mode is None:
        coordinates = reparameterisation.draw_tastes(size, rng)
    else:
        coordinates = posterior.mode.draw(size, reparameterisation.coordinate_bounds, rng)
    theta = reparameterisation.theta_for_inversion(coordinates)
    design = top_up(posterior, design, theta, is_final=False, rng=rng)
    if len(design.delta) < FEWEST_VALID:
        raise InputError(NOT_INVERTIBLE)

    emulator = emulator_near(posterior, design, theta)
    prediction = emulator.delta if posterior.effects is None else posterior.effects.net(emulator.delta)
    features = emulator.neighbourhood.features(theta[:, is_taste])
    beta_centre = reparameterisation.beta_centre_of_features(prediction)(features)
    if posterior.mode is None:
        candidates, log_weights = reparameterisation.draw_beta(coordinates, beta_centre, rng)
        centres = BetaCentre._make(np.repeat(array, CANDIDATES, axis=0) for array in beta_centre)
        theta = reparameterisation.theta(candidates, centres)
        weights = np.exp(log_weights - log_weights.max())
    else:
        theta = reparameterisation.theta(coordinates, beta_centre)
        weights = posterior.bounds.contains(theta).astype(float)
        if weights.sum() < FEWEST_VALID:  # the user's bounds on beta cut off the pilot's minimum
            return _draw_island(_with_reference(posterior, True), design, size, rng)
    return theta[rng.permutation(resample(weights, size, rng))], design


def _advance(
    posterior: QuasiPosterior, blocks: RowBlocks, state: EmulatedState, which: list[int], rng: np.random.Generator
) -> tuple[EmulatedState, list[Stage]]:
    """Advance some of the islands side by side, each with a generator of its own."""
    design = state.design
    for k in which:
        design = top_up(posterior, design, state.islands[k].theta, state.exponent == 1, rng)
    design = forget_distant(posterior, design, [island.theta for island in state.islands])
    seeds = rng.integers(2**63, size=len(state.islands))
    islands = list(state.islands)
    stages = {}

    def advance(batch: slice) -> None:
        for k in which[batch]:
            own = _with_reference(posterior, islands[k].is_wide)
            surrogate = Surrogate(own, blocks, emulator_near(own, design, islands[k].theta), islands[k].theta)
            islands[k], stages[k] = _advance_island(own, surrogate, islands[k], np.random.default_rng(seeds[k]))

    run_batches(advance, len(which), work=islands[0].theta.size * design.delta.shape[1])
    return state._replace(islands=tuple(islands), design=design), [stages[k] for k in which]


def _advance_island(
    posterior: QuasiPosterior, surrogate: Surrogate, island: Island, rng: np.random.Generator
) -> tuple[Island, Stage]:
    """Raise the exponent, resample, and make Metropolis steps in all the parameters at once.

    The steps go on until the mean squared jumps add up to the particles' variance, or to twice that at the end.
    """
    values = surrogate.values(surrogate.coordinates(island.theta))
    if island.exponent < 1:
        exponent, weights = next_exponent(values.potential, island.exponent)
    else:
        exponent = 1.0
        weights = np.isfinite(values.potential).astype(float)
    survivors = resample(weights, len(weights), rng)
    values = ParticleValues._make(array[survivors] for array in values)

    is_linear = posterior.problem.parameters.is_linear
    distance_needed = 2 if exponent == 1 else 1
    most_steps = distance_needed * (FEWEST_STEPS + STEPS_PER_PARAMETER * len(is_linear))
    scale = island.scale
    rates: list[float] = []
    distance = 0.0
    while distance < distance_needed and len(rates) < most_steps:
        proposal = propose(values.coordinates, scale, rng)
        proposed = surrogate.values(proposal.points)
        accepted = metropolis_test(values, proposed, exponent, proposal.log_ratio, rng)
        overwrite(values, proposed, accepted)
        rates.append(float(accepted.mean()))
        scale = adapt_scale(scale, rates[-1])
        distance += float(np.mean(accepted * np.minimum(proposal.jumps, LONGEST_JUMP)))

    stage = Stage(
        exponent=exponent,
        criterion=float(values.criterion.mean()),
        ess=effective_sample_size(weights),
        sweeps=len(rates),
        accepted_tastes=np.nan if is_linear.all() else float(np.mean(rates)),
        accepted_linear=float(np.mean(rates)) if is_linear.any() else np.nan,
        accepted_draws=np.nan,
    )
    return Island(values.theta, island.is_wide, exponent, stage.criterion, scale), stage
