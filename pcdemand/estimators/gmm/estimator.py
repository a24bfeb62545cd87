"""Estimation by ``GMM``, ``CUE``, ``NUTS`` and ``MPEC``.

All four take GMM's steps. With optimal instruments or importance sampling, that is a first fit, which builds the
instruments or picks the consumers for a second. ``CUE`` then continues from the estimate, and ``NUTS`` from ``CUE``'s.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.importance_sampling import sample_buyers
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMSetup
from pcdemand.estimators.gmm.convergence import check_search
from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import OptimisationResult, concentrated, continuously_updated
from pcdemand.estimators.gmm.optimal_instruments import with_optimal_instruments
from pcdemand.estimators.gmm.settings import CUE, GMM, MPEC, NUTS
from pcdemand.estimators.gmm.sigma_near_zero import away_from_zero, search
from pcdemand.estimators.gmm.standard_errors import build_estimate
from pcdemand.estimators.gmm.starting_values import check_start, make_start
from pcdemand.estimators.logit_common.refusals import check_constrained, check_logit, check_nothing_to_draw
from pcdemand.estimators.logit_common.search_space import make_bounds, random_start
from pcdemand.model.integration import DRAWS, LEVELS, Consumers, bootstrap, drawn_terms, integrate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats


class _Steps(NamedTuple):
    results: list[OptimisationResult]  #: each step's best, over all starts
    n_agreeing: int  #: how many starts led to the last step's minimum


def estimate(settings: GMM, problem: Problem) -> Estimate:
    """Fit ``problem`` by the estimator that the class of ``settings`` names."""
    check_suitable(settings, problem)
    setup = GMMSetup(problem, settings, None)
    covariance, bounds = prepare(setup)
    if isinstance(settings, NUTS) and not covariance.moments.engine.searched.any():
        raise InputError("Every parameter of this model is concentrated out, so NUTS has none to sample. Use CUE.")
    steps, n_agreeing = _take_steps(covariance, make_start(covariance.moments, bounds), bounds)

    first_fit_warnings = []
    if settings.integration == "importance" or settings.optimal_instruments:
        if check_search(covariance, steps).failures:
            first_fit_warnings.append(
                "The first fit, which guides the draws or instruments, did not converge. Try another start."
            )
        setup, start = _setup_second_fit(covariance.moments, steps[-1], bounds)
        covariance, bounds = prepare(setup)
        steps, n_agreeing = _take_steps(covariance, start, bounds)
    if isinstance(settings, CUE):
        point = steps[-1].best.point
        steps.append(search(covariance.moments, continuously_updated(covariance, point), point.theta, bounds))

    result = build_estimate(setup, covariance, steps[-1].best)
    report = check_search(covariance, steps)
    if settings.starts > 1:
        report.summary_rows["Starts"] = f"{n_agreeing} of {settings.starts} reached this minimum"
    result = replace(
        result,
        converged=result.converged and not report.failures,
        warnings=(*report.failures, *result.warnings, *report.warnings),
        facts=result.facts | report.summary_rows,
    )
    if isinstance(settings, NUTS) and np.isfinite(result.covariance).all():
        from pcdemand.estimators.gmm import nuts  # loads blackjax

        result = nuts.estimate(settings, setup, covariance, steps[-1].best, bounds)
    return replace(result, warnings=(*result.warnings, *first_fit_warnings))


def prepare(setup: GMMSetup) -> tuple[Covariance, Floats]:
    """The moments with their covariance, and the bounds. The same setup always gives the same moments."""
    problem, settings, _ = setup
    consumers = draw_consumers(setup)

    def redraw(rng: np.random.Generator) -> Consumers:
        if drawn_terms(problem.utility).size:
            return draw_consumers(setup, rng)
        return bootstrap(consumers, rng)

    bounds, searched = make_bounds(problem, settings.bounds, settings.integration)
    engine = LogitEngine(problem, searched, consumers, settings.inversion)
    return Covariance(Moments(engine, settings), redraw), bounds


def draw_consumers(setup: GMMSetup, rng: np.random.Generator | None = None) -> Consumers:
    """The consumers that shares are integrated over. With no generator they are the fit's own."""
    problem, settings, first_fit = setup
    rng = rng or np.random.default_rng(settings.seed)
    if settings.integration != "importance":
        return integrate(problem.utility, settings.integration, settings.draws, rng)
    if first_fit is None or not drawn_terms(problem.utility).size:
        return integrate(problem.utility, "sobol", settings.draws, rng)
    theta, delta = first_fit
    return sample_buyers(problem, theta, delta, settings.draws or DRAWS, rng)


def _setup_second_fit(moments: Moments, first: OptimisationResult, bounds: Floats) -> tuple[GMMSetup, Floats]:
    """The setup that the first fit leads to, with any optimal instruments, and the second fit's start."""
    problem = moments.problem
    point = first.best.point
    if moments.settings.optimal_instruments:
        theta = np.clip(away_from_zero(problem, point.theta), *bounds)
        point = first.objective.evaluate(theta).point
        problem = with_optimal_instruments(moments, point)
    return GMMSetup(problem, moments.settings, (point.theta, point.outcome.delta)), point.theta


def _take_steps(covariance: Covariance, start: Floats, bounds: Floats) -> _Steps:
    """Minimise once for each step, weighting by the last step's best estimate. Every start goes through every step."""
    moments = covariance.moments
    problem = moments.problem
    settings = moments.settings
    updates_first = settings.initial_update or bool(problem.micro.moments)
    if updates_first or settings.steps > 1 or isinstance(settings, CUE):
        _check_enough_clusters(covariance)

    objective = concentrated(moments, covariance.two_stage_weighting())
    point = objective.evaluate(start).point
    check_start(problem, point)
    rng = np.random.default_rng([settings.seed, 2])
    starts = [point.theta, *(random_start(problem, start, bounds, rng) for _ in range(settings.starts - 1))]
    steps: list[OptimisationResult] = []
    for _ in range(settings.steps):
        if steps or updates_first:
            objective = concentrated(moments, covariance.efficient_weighting(point))
        results = [
            search(moments, objective, theta, bounds)
            for theta in starts
            if len(starts) == 1 or np.isfinite(objective.evaluate(theta).objective)
        ]
        steps.append(min(results, key=lambda result: np.nan_to_num(result.best.objective, nan=np.inf)))
        point = steps[-1].best.point
        starts = [result.best.point.theta for result in results]
    same_minimum = steps[-1].best.objective * (1 + 1e-6) + 1e-9
    return _Steps(steps, sum(result.best.objective <= same_minimum for result in results))


def _check_enough_clusters(covariance: Covariance) -> None:
    """Refuse to weight by a covariance that few clusters make singular, unless the weights do not matter."""
    moments = covariance.moments
    fewest = covariance.fewest_clusters()
    weights_matter = moments.n_overidentifying > 0 or isinstance(moments.settings, CUE)
    if fewest is None or not weights_matter:
        return
    name, count = fewest
    remedy = "Use fewer instruments, absorb any dummies, or use more clusters."
    if not moments.problem.micro.moments:
        without = " without initial_update" if moments.settings.initial_update else ""
        remedy += f" Or use pcd.GMM(steps=1){without}, which clusters only the standard errors."
    raise InputError(
        f"There are {count} clusters in {name!r} for {moments.n_aggregate} moments, too few to weight the moments by "
        f"their covariance. {remedy}"
    )


def check_suitable(settings: GMM, problem: Problem) -> None:
    """Refuse a problem that these settings cannot fit, before any work is done."""
    name = type(settings).__name__
    micro_moments = problem.model.micro_moments
    check_logit(name, problem)
    check_nothing_to_draw(problem, settings.integration, settings.draws)
    if settings.simulation_error and (problem.utility.agents.weights < 0).any():
        raise InputError("Some agents have negative weights, so they are not a sample. Remove simulation_error.")
    for moment in micro_moments:
        if moment.std_error == 0 and not settings.simulation_error:
            otherwise = "" if settings.integration in LEVELS else ", or set simulation_error=True"
            raise InputError(
                f"The micro moment {moment.name!r} has a std_error of 0, so no weight. Give one{otherwise}."
            )
    if isinstance(settings, MPEC):
        check_constrained(name, problem)
    if micro_moments and settings.optimizer == "newton":
        raise InputError(
            f"optimizer is 'newton', and the micro moment {micro_moments[0].name!r} has no exact Hessian. Use "
            "'gauss-newton'."
        )
