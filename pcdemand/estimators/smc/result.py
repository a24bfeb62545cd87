"""From the final particles to an ``Estimate``: their mean, its intervals, and what is doubtful about it."""

import numpy as np
import pandas as pd

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.estimate import Estimate, SMCOutput
from pcdemand.estimators.smc import diagnostics
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.effects import effects_in_every_row
from pcdemand.estimators.smc.emulated.design import FEWEST_FINAL_POINTS, GROUP
from pcdemand.estimators.smc.emulated.sweeps import SweepState
from pcdemand.estimators.smc.engines import NetEngine, local_engine
from pcdemand.estimators.smc.inference.endpoints import find_confidence_bounds
from pcdemand.estimators.smc.node_check import node_warnings
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.settings import SMC
from pcdemand.estimators.smc.tempering import SMCState
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.progress import Progress

FINAL_DRAWS = 32  # sets of draws over which delta is averaged at the estimate


def build_estimate(
    settings: SMC, posterior: QuasiPosterior, state: SMCState | SweepState, rng: np.random.Generator
) -> Estimate:
    """Evaluate the particles' mean on every row, with fresh draws."""
    criterion = (posterior.full_sample or posterior).criterion
    problem = criterion.problem
    particles = state.particles.values.theta
    theta = particles.mean(axis=0)

    solution = _invert_every_row(posterior, state.particles, rng)
    delta = solution.delta.mean(axis=0)
    micro_sums = solution.micro_sums.mean(axis=0, keepdims=True)
    beta = problem.parameters.unpack(theta[None]).beta
    index = problem.utility.linear.matrix @ beta[0]
    xi = delta - index
    if problem.model.absorb and posterior.full_sample is not None:
        xi -= effects_in_every_row(problem, posterior.full_sample.selected, xi)
    moments = criterion.moments_given_delta(np.where(np.isfinite(xi), xi + index, 0)[None])(beta)

    # The emulator was fitted to so many sets of draws, and so all the particles share their noise.
    shared_noise = GROUP / FEWEST_FINAL_POINTS if isinstance(state, SweepState) else 0.0
    with Progress("Intervals", 2 * len(theta), show=settings.progress, is_minor=True) as progress:
        confidence = find_confidence_bounds(posterior, state.particles, shared_noise, rng, progress)
    covariance = np.full((len(theta), len(theta)), np.nan) if confidence is None else confidence.covariance
    failures = tuple(diagnostics.failures(particles, state.path, bool(solution.solved.all())))
    seeds_agree, seed_warnings = diagnostics.judge_steadiness(posterior, state, confidence)
    warnings = (
        *seed_warnings,
        *diagnostics.bound_warnings(posterior, particles),
        *diagnostics.search_warnings(posterior),
        *diagnostics.censoring_warnings(problem, criterion.functions),
        *diagnostics.effect_warnings(posterior),
        *diagnostics.simulation_warnings(posterior, state.path[-1]),
        *node_warnings(posterior, theta),
        *diagnostics.inference_warnings(problem, confidence),
    )
    output = SMCOutput(
        theta=particles,
        lower=posterior.bounds.lower,
        upper=posterior.bounds.upper,
        path=pd.DataFrame(list(state.path), pd.RangeIndex(1, len(state.path) + 1, name="stage")),
        inequalities=_inequality_table(criterion, moments.studentised[0]),
        limits=confidence,
    )
    return Estimate(
        method="SMC" if settings.engine == "native" else "SMC (particles package)",
        theta=theta,
        covariance=covariance,
        columns={"delta": delta, "xi": xi, "censored": problem.censored},
        objective=float(criterion.value(moments, micro_sums)[0]),
        converged=not failures,
        warnings=failures + warnings,
        facts=_summary_rows(settings, posterior, state) | {"Another seed": seeds_agree},
        micro=problem.micro.table(problem.micro.predict(micro_sums)[0], criterion.micro_errors),
        sample=output,
    )


def _invert_every_row(posterior: QuasiPosterior, particles: Particles, rng: np.random.Generator) -> Inversions:
    """At the particles' mean, under several sets of draws. ``delta`` includes any absorbed effects."""
    theta = particles.values.theta.mean(axis=0, keepdims=True)
    start = particles.delta.mean(axis=0, keepdims=True)
    engine = posterior.engine
    if isinstance(engine, NetEngine):
        start = start + engine.effects(theta)
    if posterior.full_sample is not None:
        engine = posterior.full_sample.engine
        start = posterior.full_sample.start_from(start, posterior.problem)
    n_sets = FINAL_DRAWS if posterior.is_random else 1
    solution = engine.empty_solution(n_sets, start.repeat(n_sets, axis=0))
    engine.invert(theta.repeat(n_sets, axis=0), posterior.fresh_seeds(n_sets, rng), solution)
    return solution


def _inequality_table(criterion: Criterion, studentised: Floats) -> pd.DataFrame:
    """``Fit.inequalities``: each instrument function's size, and its two studentised moments."""
    functions = criterion.functions
    columns = {
        "rows": functions.matrix.count_nonzero(axis=0),
        "uncensored": functions.average(~criterion.problem.censored),
        "xi_too_low": studentised[0],
        "xi_too_high": studentised[1],
    }
    return pd.DataFrame(columns, pd.Index(functions.names, name="function"))


def _summary_rows(settings: SMC, posterior: QuasiPosterior, state: SMCState | SweepState) -> dict[str, str]:
    """The sampler's lines in ``Fit.summary``."""
    criterion = (posterior.full_sample or posterior).criterion
    n_functions = len(criterion.functions.names)
    n_micro = len(criterion.problem.micro.moments)
    moments = f"{settings.moments}, {n_functions:,} instrument functions, {settings.criterion} criterion"
    if n_micro:
        moments += f"; {n_micro:,} micro"
    rows = {"Moments": moments}
    if posterior.effects is not None and posterior.effects.selected.sum() < len(criterion.problem.shares):
        rows["Rows kept"] = f"{posterior.effects.selected.sum():,} give moments, being unlikely to be zeros"

    steps = f"{len(state.path)} stages"
    if isinstance(state, SweepState):
        steps += f", {state.n_sweeps} exact sweeps"
    rows["Sampler"] = f"{len(state.particles.seeds):,} particles, {steps}, seed {settings.seed}"
    consumers = local_engine(posterior.engine).draws.counts
    consumer_range = " to ".join(f"{count:,}" for count in sorted({consumers.min(), consumers.max()}))
    at_nodes = ", at Gauss nodes" if settings.integration == "product" and consumers.max() > 1 else ""
    return rows | {"Consumers": f"{consumer_range} in each market{at_nodes}"}
