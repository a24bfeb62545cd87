"""``SMC``: the quasi-Bayes estimator of Lima (2024)."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from pcdemand.engines.pure.draws import default_draws, is_random
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, SMCOutput
from pcdemand.estimators.smc import diagnostics
from pcdemand.estimators.smc.checkpoint import Checkpoint
from pcdemand.estimators.smc.coordinates import Reparameterisation
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.distributed import on_cluster
from pcdemand.estimators.smc.inference.endpoints import find_confidence_bounds
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions
from pcdemand.estimators.smc.micro_errors import micro_errors
from pcdemand.estimators.smc.mode_search import find_mode
from pcdemand.estimators.smc.particles_package import load_package, temper_externally
from pcdemand.estimators.smc.prior_bounds import default_bounds
from pcdemand.estimators.smc.quasi_posterior import Particles, QuasiPosterior
from pcdemand.estimators.smc.resampling import KEPT, effective_sample_size, resample
from pcdemand.estimators.smc.screening import FullSample, screen
from pcdemand.estimators.smc.settings import SMC
from pcdemand.estimators.smc.tempering import SMCState, Stage, run_stages
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags
from pcdemand.runtime.progress import Progress

MAX_STAGES = 500
GROWTH = 1.7  # of the exponent in a typical stage, for the estimate of the time left
FINAL_DRAWS = 32  # sets of draws over which delta is averaged at the estimate


def make_target(
    settings: SMC, problem: Problem, rng: np.random.Generator, woken: Flags | bool = False
) -> QuasiPosterior:
    """Set up the draws, the criterion and the box. ``woken`` functions are kept, however many zeros they cover."""
    agents = problem.utility.agents
    for argument in filter(lambda name: getattr(problem.model, name), ("absorb", "nests", "costs")):
        raise InputError(
            f"The sampler cannot fit a model with {argument}. With a logit shock and no zeros use pcd.GMM(); "
            "otherwise remove it. A few fixed effects can go in linear, as C(column)."
        )
    for row in np.flatnonzero(agents.weights < 0)[:1]:
        market = problem.market_ids.tolist()[np.searchsorted(agents.offsets, row, side="right") - 1]
        raise InputError(
            f"An agent in market {market!r} has weight {agents.weights[row]:g}. The sampler treats agents as "
            "consumers, so give weights of 0 or more, not a sparse grid's."
        )
    for moment in filter(lambda moment: moment.std_error is None, problem.micro.moments):
        raise InputError(f"The sampler weights the micro moment {moment.name!r} by its std_error. Give one.")
    functions = make_instrument_functions(settings.instrument_functions, problem, settings.omit)
    n_draws = settings.draws or default_draws(problem.shares, problem.products.offsets, problem.model.shock)
    part, awake, asleep = screen(problem, functions, woken)
    engine = PureEngine(part, int(n_draws), rng)
    chart = Reparameterisation(part, default_bounds(engine, settings.bounds, rng))
    errors = micro_errors(engine, chart, rng)
    target = QuasiPosterior(engine, Criterion(part, awake, settings.moments, settings.criterion, errors), chart)
    if asleep.any():
        criterion = Criterion(problem, functions, settings.moments, settings.criterion, errors)
        target.whole = FullSample(PureEngine(problem, int(n_draws), rng), criterion, asleep)
    return target


def estimate(settings: SMC, problem: Problem) -> Estimate:
    """Run the sampler, or what its checkpoint has left to run."""
    if settings.engine == "particles":
        load_package()
    checkpoint = Checkpoint(settings.checkpoint, settings, problem)
    if (result := checkpoint.result()) is not None:
        return result
    result = _run(settings, problem, checkpoint, False, np.random.default_rng(settings.seed))
    checkpoint.finish(result)
    return result


def _run(
    settings: SMC, problem: Problem, checkpoint: Checkpoint, woken: Flags | bool, rng: np.random.Generator
) -> Estimate:
    """If the functions that slept turn out to matter to most particles, sample again with them."""
    target = make_target(settings, problem, rng, woken)
    path = list[Stage]()
    with on_cluster(target.engine, settings.client) as target.engine:
        cloud = _with_progress(_sample(settings, target, checkpoint, path, rng), path, settings.progress)
        if target.whole is None:
            return _build_estimate(settings, target, cloud, path, rng)
        added, violated = target.whole.check(cloud.position.theta, rng)
        weights = np.exp(added.min() - added) if np.isfinite(added).any() else np.ones(len(added))
        if not violated.any() or (added.min() == 0 and effective_sample_size(weights) >= KEPT * len(weights)):
            cloud = cloud.take(resample(weights, len(weights), rng))
            return _build_estimate(settings, target, cloud, path, rng)
    woken = violated | ~target.whole.asleep
    del target, cloud
    return _run(settings, problem, Checkpoint(None, settings, problem), woken, rng)


def _sample(
    settings: SMC, target: QuasiPosterior, checkpoint: Checkpoint, path: list[Stage], rng: np.random.Generator
) -> Iterator[Particles]:
    """The particles at the start and after each stage, which is added to ``path``."""
    state = checkpoint.resume(target, path, rng)
    if state is None:
        n_free = len(target.engine.problem.parameters.free)
        target.focus = find_mode(target, rng)
        state = SMCState(target.draw(settings.particles or max(128, 16 * n_free), rng))
        checkpoint.keep(target, state, path, rng)
    yield state.cloud
    stages = (run_stages if settings.engine == "native" else _proceed_externally)(
        target, state, settings.redraw != "paper", rng
    )
    for state, stage in islice(stages, MAX_STAGES - len(path)):
        path.append(stage)
        checkpoint.keep(target, state, path, rng)
        yield state.cloud


def _proceed_externally(
    target: QuasiPosterior, state: SMCState, tested: bool, rng: np.random.Generator
) -> Iterator[tuple[SMCState, Stage]]:
    for cloud, stage in temper_externally(target, state.cloud, tested, rng):
        yield SMCState(cloud, stage.exponent), stage


def _with_progress(steps: Iterator[Particles], path: list[Stage], progress: bool) -> Particles:
    """The last of the particles, with a progress bar."""
    cloud = next(steps)
    with Progress("Sampling", len(path) + 15, show=progress, done=len(path)) as report:
        for cloud in steps:  # noqa: B007
            exponent = path[-1].exponent
            # The last stage takes twice as long.
            total = len(path) + (exponent < 1) + math.ceil(-math.log(exponent, GROWTH))
            report.advance(total=total, note=f"stage {len(path)}, exponent {exponent:.2g}")
    return cloud


def _build_estimate(
    settings: SMC, target: QuasiPosterior, cloud: Particles, path: list[Stage], rng: np.random.Generator
) -> Estimate:
    """Evaluate the particles' mean on every row, with fresh draws, and say what is doubtful about it."""
    whole = target.whole or target
    particles = cloud.position.theta
    engine = whole.engine
    problem = whole.engine.problem
    criterion = whole.criterion
    draws = whole.engine.draws
    theta = particles.mean(axis=0)
    n = FINAL_DRAWS if is_random(problem.utility) else 1
    solution = engine.empty_solution(n)
    engine.invert(np.tile(theta, (n, 1)), target.fresh_seeds(n, rng), solution)
    delta = solution.delta.mean(axis=0, keepdims=True)
    slots = solution.slots.mean(axis=0, keepdims=True)
    beta = problem.parameters.unpack(theta[None]).beta
    moments = criterion.given(delta)(beta)

    functions = criterion.functions
    micro = problem.micro
    inequalities = pd.DataFrame(
        {
            "rows": functions.matrix.count_nonzero(axis=0),
            "uncensored": functions.average(~problem.censored),
            "xi_too_low": moments[0][0, 0],
            "xi_too_high": moments[0][0, 1],
        },
        pd.Index(functions.names, name="function"),
    )
    limits = find_confidence_bounds(target, cloud, settings.moments == "median", rng)
    failed = tuple(diagnostics.failures(particles, path, bool(solution.solved.all())))
    doubts = (
        *diagnostics.at_bounds(target, particles),
        *diagnostics.search_warnings(target),
        *diagnostics.censoring_warnings(problem, functions),
        *diagnostics.simulation_warnings(target, path[-1]),
        *diagnostics.inference_warnings(problem, limits),
    )
    counts = " to ".join(f"{count:,}" for count in sorted({draws.counts.min(), draws.counts.max()}))
    facts = {
        "Moments": f"{settings.moments}, {len(functions.names):,} instrument functions, {settings.criterion} criterion"
        + (f"; {len(micro.moments):,} micro" if micro.moments else ""),
        "Sampler": f"{len(particles):,} particles, {len(path)} stages, seed {settings.seed}",
        "Consumers": f"{counts} in each market",
    }
    stages = pd.DataFrame(path, pd.RangeIndex(1, len(path) + 1, name="stage"))
    return Estimate(
        "SMC" if settings.engine == "native" else "SMC (particles package)",
        theta,
        np.full((len(theta),) * 2, np.nan) if limits is None else limits.covariance,
        {"delta": delta[0], "xi": delta[0] - problem.utility.linear.matrix @ beta[0], "censored": problem.censored},
        float(criterion.value(moments, slots)[0]),
        not failed,
        failed + doubts,
        facts,
        micro.table(micro.predict(slots)[0], criterion.micro_errors),
        SMCOutput(particles, target.box.lower, target.box.upper, stages, inequalities, limits),
    )
