"""``SMC``: the quasi-Bayes estimator of Lima (2024)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd
from tqdm import tqdm

from pcdemand.errors import InputError, check_choice, check_count
from pcdemand.estimators import diagnostics
from pcdemand.estimators.box import make_box
from pcdemand.estimators.chart import Chart
from pcdemand.estimators.confidence.search import find_limits
from pcdemand.estimators.criteria import Criterion
from pcdemand.estimators.estimate import Estimate, Sample
from pcdemand.estimators.external import load_package, temper_externally
from pcdemand.estimators.target import Cloud, Target
from pcdemand.estimators.tempering import Stage, temper
from pcdemand.model.draws import default_draws, is_random
from pcdemand.model.instruments import make_instrument_functions
from pcdemand.model.parameters import Bounds, check_bounds
from pcdemand.model.problem import Problem
from pcdemand.pure.engine import Engine

MAX_STAGES = 500
GROWTH = 1.7  # of the exponent in a typical stage, for the estimate of the time left
FINAL_DRAWS = 32  # sets of draws over which delta is averaged at the estimate


@dataclass(frozen=True)
class SMC:
    """The mean of ``exp(-criterion)`` over parameters and simulation draws, by sequential Monte Carlo.

    Parameters
    ----------
    particles
        By default 16 for each free parameter, and at least 128.
    draws
        Simulated consumers in each market. By default from 256 up, according to the markets' size and thinnest shares.
    bounds
        ``{name: (lower, upper)}``. Whatever is left out, or ``None``, gets a default scaled to the data.
    seed
        One seed gives one result, whatever the number of threads.
    moments
        ``"median"`` for the two median inequalities, or ``"mean"`` if no share is zero.
    criterion
        ``"squared"`` for half the sum of squared, studentised violations; ``"paper"`` for the sum of violations.
    instrument_functions
        ``"boxes"``, the paper's ``"kernels"``, or your own non-negative functions, as a formula or a table.
    redraw
        ``"metropolis"`` proposes new draws and tests them; ``"paper"`` replaces them untested.
    engine
        ``"native"``, or ``"particles"`` to sample the same target with that package.
    progress
        Whether to show a progress bar.
    """

    particles: int | None = None
    draws: int | None = None
    bounds: Bounds = field(default_factory=dict)
    seed: int = 0
    moments: str = field(default="median", kw_only=True)
    criterion: str = field(default="squared", kw_only=True)
    instrument_functions: str | pd.DataFrame | np.ndarray = field(default="boxes", kw_only=True)
    redraw: str = field(default="metropolis", kw_only=True)
    engine: str = field(default="native", kw_only=True)
    progress: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        for argument, least in (("particles", 8), ("draws", 2)):
            if getattr(self, argument) is not None:
                check_count(argument, getattr(self, argument), least)
        check_count("seed", self.seed, 0)
        check_choice("moments", self.moments, ("median", "mean"))
        check_choice("criterion", self.criterion, ("squared", "paper"))
        check_choice("redraw", self.redraw, ("metropolis", "paper"))
        check_choice("engine", self.engine, ("native", "particles"))
        object.__setattr__(self, "bounds", check_bounds(self.bounds))


def make_target(settings: SMC, problem: Problem, rng: np.random.Generator) -> Target:
    """Set up the draws, the criterion and the box."""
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
    functions = make_instrument_functions(settings.instrument_functions, problem)
    n_draws = settings.draws or default_draws(problem.shares, problem.products.offsets, problem.model.shock)
    engine = Engine(problem, int(n_draws), rng)
    errors = problem.micro.errors(engine.draws.effective_counts)
    criterion = Criterion(problem, functions, settings.moments, settings.criterion, errors)
    return Target(engine, criterion, Chart(problem, make_box(engine, settings.bounds, rng)))


def estimate(settings: SMC, problem: Problem) -> Estimate:
    """Run the sampler."""
    if settings.engine == "particles":
        load_package()
    rng = np.random.default_rng(settings.seed)
    target = make_target(settings, problem, rng)
    cloud = target.draw(settings.particles or max(128, 16 * len(problem.parameters.free)), rng)
    stages = (temper if settings.engine == "native" else temper_externally)(
        target, cloud, settings.redraw != "paper", rng
    )
    cloud, path = _follow(stages, settings.progress)
    return _conclude(settings, target, cloud, path, rng)


def _follow(stages: Iterator[tuple[Cloud, Stage]], progress: bool) -> tuple[Cloud, list[Stage]]:
    path = []
    layout = "Sampling: {percentage:3.0f}%|{bar}| {elapsed} spent, about {remaining} left{postfix}"
    with tqdm(total=15, bar_format=layout, disable=not progress, leave=False, smoothing=0.2) as bar:
        for cloud, stage in islice(stages, MAX_STAGES):  # noqa: B007
            path.append(stage)
            # The last stage takes twice as long.
            bar.total = len(path) + (stage.exponent < 1) + math.ceil(-math.log(stage.exponent, GROWTH))
            bar.set_postfix_str(f"stage {len(path)}, exponent {stage.exponent:.2g}", refresh=False)
            bar.update()
    return cloud, path


def _conclude(settings: SMC, target: Target, cloud: Cloud, path: list[Stage], rng: np.random.Generator) -> Estimate:
    """Evaluate the particles' mean, with fresh draws, and say what is doubtful about it."""
    problem, criterion, draws = target.engine.problem, target.criterion, target.engine.draws
    particles = cloud.position.theta
    theta, n = particles.mean(axis=0), FINAL_DRAWS if is_random(problem.utility) else 1
    solution = target.engine.blank(n)
    target.engine.invert(np.tile(theta, (n, 1)), target.fresh_seeds(n, rng), solution)
    delta, slots = solution.delta.mean(axis=0, keepdims=True), solution.slots.mean(axis=0, keepdims=True)
    beta = problem.parameters.unpack(theta[None]).beta
    moments = criterion.given(delta)(beta)

    functions, micro = criterion.functions, problem.micro
    inequalities = pd.DataFrame(
        {
            "rows": functions.matrix.count_nonzero(axis=0),
            "uncensored": functions.average(~problem.censored),
            "xi_too_low": moments[0][0, 0],
            "xi_too_high": moments[0][0, 1],
        },
        pd.Index(functions.names, name="function"),
    )
    limits = find_limits(target, cloud, settings.moments == "median", rng)
    failed = tuple(diagnostics.failures(particles, path, bool(solution.solved.all())))
    doubts = (
        *diagnostics.at_bounds(target, particles),
        *diagnostics.censoring(problem, functions),
        *diagnostics.simulation(target, path[-1]),
        *diagnostics.inference(problem, limits),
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
        Sample(particles, target.box.lower, target.box.upper, stages, inequalities, limits),
    )
