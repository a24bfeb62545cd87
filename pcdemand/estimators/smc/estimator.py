"""``SMC``: the quasi-Bayes estimator of Lima (2024), from a problem to its estimate.

A fit sets up the quasi-posterior, draws particles from a reference distribution, and repeats ``tempering.step`` until
they are a sample of the quasi-posterior. The estimate is their mean.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pcdemand.engines.pure.draws import default_draws, is_random
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, SMCOutput
from pcdemand.estimators.pure_refusals import check_pure_model
from pcdemand.estimators.smc import diagnostics, tempering
from pcdemand.estimators.smc.checkpoint import Checkpoint
from pcdemand.estimators.smc.coordinates import Reparameterisation
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.distributed import local_engine, on_cluster
from pcdemand.estimators.smc.inference.endpoints import find_confidence_bounds
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions
from pcdemand.estimators.smc.micro_errors import micro_errors
from pcdemand.estimators.smc.mode_search import find_mode
from pcdemand.estimators.smc.particles_package import PackageSampler, load_package
from pcdemand.estimators.smc.prior_bounds import default_bounds
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.resampling import resample
from pcdemand.estimators.smc.screening import FullSample, screen
from pcdemand.estimators.smc.settings import SMC, count_particles
from pcdemand.estimators.smc.tempering import SMCState
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.runtime.progress import Progress

MAX_STAGES = 500
TYPICAL_STAGES = 15  # this and the next serve only to estimate the time left
TYPICAL_GROWTH = 1.7  # of the exponent, in one stage
FINAL_DRAWS = 32  # sets of draws over which delta is averaged at the estimate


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
    while True:
        posterior = make_posterior(settings, problem, rng, restored)
        with on_cluster(posterior.engine, settings.client) as engine:
            posterior, state = _temper(settings, replace(posterior, engine=engine), checkpoint, rng)
            if posterior.full_sample is None:
                return _build_estimate(settings, posterior, state, rng)
            omitted = posterior.full_sample.omitted_criterion(state.particles.values.theta, rng)
            if omitted.is_small:
                survivors = resample(omitted.weights, len(omitted.weights), rng)
                state = state._replace(particles=state.particles.take(survivors))
                return _build_estimate(settings, posterior, state, rng)
        restored = omitted.violated | ~posterior.full_sample.screened_out
        checkpoint = Checkpoint(None, settings, problem)  # the file describes the first run only
        del posterior, state, engine  # the next run needs their memory


def make_posterior(
    settings: SMC, problem: Problem, rng: np.random.Generator, restored: Flags | bool = False
) -> QuasiPosterior:
    """Set up the draws, the criterion and the prior's bounds. ``restored`` functions are never screened out."""
    _check_model(problem)
    functions = make_instrument_functions(settings.instrument_functions, problem, settings.omit)
    n_draws = int(settings.draws or default_draws(problem.shares, problem.products.offsets, problem.model.shock))
    kept_problem, kept_functions, screened_out = screen(problem, functions, restored)
    engine = PureEngine(kept_problem, n_draws, rng)
    reparameterisation = Reparameterisation(kept_problem, default_bounds(engine, settings.bounds, rng))
    errors = micro_errors(engine, reparameterisation, rng)
    criterion = Criterion(kept_problem, kept_functions, settings.moments, settings.criterion, errors)
    full_sample = None
    if screened_out.any():
        full_criterion = Criterion(problem, functions, settings.moments, settings.criterion, errors)
        full_sample = FullSample(PureEngine(problem, n_draws, rng), full_criterion, screened_out)
    return QuasiPosterior(
        problem=kept_problem,
        engine=engine,
        criterion=criterion,
        reparameterisation=reparameterisation,
        full_sample=full_sample,
    )


def _check_model(problem: Problem) -> None:
    """Refuse what the sampler cannot fit."""
    if problem.model.absorb:
        raise InputError(
            "The sampler cannot fit a model with absorb. For absorbed effects with zero shares, use pcd.Tobit() or "
            "pcd.CensoredQuantile(); with a logit shock and no zeros, use pcd.GMM(). To keep the sampler, put a few "
            "fixed effects in linear, as C(column)."
        )
    check_pure_model("The sampler", problem)


def _temper(
    settings: SMC, posterior: QuasiPosterior, checkpoint: Checkpoint, rng: np.random.Generator
) -> tuple[QuasiPosterior, SMCState]:
    """The sampler's loop. Returns the posterior, now with its reference distribution, and the last state."""
    if checkpoint.exists:
        posterior, state = checkpoint.resume(posterior, rng)
    else:
        posterior = replace(posterior, mode=find_mode(posterior, rng))
        state = SMCState(posterior.draw(count_particles(settings, posterior.problem), rng))
        checkpoint.keep(posterior, state, rng)

    step = _choose_step(settings, posterior, state, rng)
    done = len(state.path)
    with Progress("Sampling", done + TYPICAL_STAGES, show=settings.progress, done=done) as progress:
        while state.exponent < 1 and len(state.path) < MAX_STAGES:
            state = step(state)
            checkpoint.keep(posterior, state, rng)
            note = f"stage {len(state.path)}, exponent {state.exponent:.2g}"
            progress.advance(total=_expected_stages(state), note=note)
    return posterior, state


def _choose_step(
    settings: SMC, posterior: QuasiPosterior, start: SMCState, rng: np.random.Generator
) -> Callable[[SMCState], SMCState]:
    """One stage of tempering, by our own sampler or by the ``particles`` package."""
    metropolis_redraw = settings.redraw == "metropolis"
    if settings.engine == "particles":
        return PackageSampler(posterior, start.particles, metropolis_redraw, rng).step
    return partial(tempering.step, posterior, metropolis_redraw=metropolis_redraw, rng=rng)


def _expected_stages(state: SMCState) -> int:
    """How many there will be in all. The last takes twice as long as the others, and so counts twice."""
    if state.exponent == 1:
        return len(state.path)
    return len(state.path) + math.ceil(-math.log(state.exponent, TYPICAL_GROWTH)) + 1


def _build_estimate(settings: SMC, posterior: QuasiPosterior, state: SMCState, rng: np.random.Generator) -> Estimate:
    """Evaluate the particles' mean on every row, with fresh draws, and say what is doubtful about it."""
    all_rows = posterior.full_sample or posterior
    engine = all_rows.engine
    criterion = all_rows.criterion
    problem = criterion.problem
    particles = state.particles.values.theta
    theta = particles.mean(axis=0)

    n_sets = FINAL_DRAWS if is_random(problem.utility) else 1
    solution = engine.empty_solution(n_sets)
    engine.invert(np.tile(theta, (n_sets, 1)), posterior.fresh_seeds(n_sets, rng), solution)
    delta = solution.delta.mean(axis=0, keepdims=True)
    micro_sums = solution.micro_sums.mean(axis=0, keepdims=True)
    beta = problem.parameters.unpack(theta[None]).beta
    xi = delta[0] - problem.utility.linear.matrix @ beta[0]
    moments = criterion.moments_given_delta(delta)(beta)

    confidence = find_confidence_bounds(posterior, state.particles, rng)
    covariance = np.full((len(theta), len(theta)), np.nan) if confidence is None else confidence.covariance
    failures = tuple(diagnostics.failures(particles, state.path, bool(solution.solved.all())))
    warnings = (
        *diagnostics.bound_warnings(posterior, particles),
        *diagnostics.search_warnings(posterior),
        *diagnostics.censoring_warnings(problem, criterion.functions),
        *diagnostics.simulation_warnings(posterior, state.path[-1]),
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
        columns={"delta": delta[0], "xi": xi, "censored": problem.censored},
        objective=float(criterion.value(moments, micro_sums)[0]),
        converged=not failures,
        warnings=failures + warnings,
        facts=_summary_rows(settings, criterion, state, local_engine(engine).draws.counts),
        micro=problem.micro.table(problem.micro.predict(micro_sums)[0], criterion.micro_errors),
        sample=output,
    )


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


def _summary_rows(settings: SMC, criterion: Criterion, state: SMCState, consumers: np.ndarray) -> dict[str, str]:
    """The sampler's lines in ``Fit.summary``. ``consumers`` counts those simulated in each market."""
    n_functions = len(criterion.functions.names)
    n_micro = len(criterion.problem.micro.moments)
    moments = f"{settings.moments}, {n_functions:,} instrument functions, {settings.criterion} criterion"
    if n_micro:
        moments += f"; {n_micro:,} micro"
    consumer_range = " to ".join(f"{count:,}" for count in sorted({consumers.min(), consumers.max()}))
    return {
        "Moments": moments,
        "Sampler": f"{len(state.particles.seeds):,} particles, {len(state.path)} stages, seed {settings.seed}",
        "Consumers": f"{consumer_range} in each market",
    }
