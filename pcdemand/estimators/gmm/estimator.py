"""Estimation by ``GMM``, ``CUE``, ``NUTS`` and ``MPEC``, step by step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcdemand.engines.logit.choice_probabilities import LARGE
from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.importance_sampling import sample_buyers
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMSetup
from pcdemand.estimators.gmm import optimal_instruments
from pcdemand.estimators.gmm.convergence import check_search
from pcdemand.estimators.gmm.covariance import Covariance, weighting_root
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import OptimisationResult, concentrated, continuously_updated
from pcdemand.estimators.gmm.settings import CUE, GMM, MPEC, NUTS
from pcdemand.estimators.gmm.sigma_near_zero import away_from_zero, search
from pcdemand.estimators.gmm.standard_errors import build_estimate
from pcdemand.estimators.gmm.starting_values import check_start, make_bounds, make_start, random_start
from pcdemand.model.integration import DRAWS, LEVELS, Consumers, bootstrap, drawn_terms, integrate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats


def draw_consumers(setup: GMMSetup, rng: np.random.Generator | None = None) -> Consumers:
    """With no generator, those of the fit."""
    problem, settings, pilot = setup
    rng = rng or np.random.default_rng(settings.seed)
    if settings.integration != "importance":
        return integrate(problem.utility, settings.integration, settings.draws, rng)
    if pilot is None or not drawn_terms(problem.utility).size:
        return integrate(problem.utility, "sobol", settings.draws, rng)
    return sample_buyers(problem, *pilot, settings.draws or DRAWS, rng)


def prepare(setup: GMMSetup) -> tuple[Covariance, Floats]:
    """The moments with their covariance, and the bounds."""
    problem, settings, _ = setup

    def redraw(rng: np.random.Generator) -> Consumers:
        return draw_consumers(setup, rng) if drawn_terms(problem.utility).size else bootstrap(consumers, rng)

    consumers = draw_consumers(setup)
    bounds, searched = make_bounds(settings, problem)
    return Covariance(Moments(LogitEngine(problem, searched, consumers, settings.inversion), settings), redraw), bounds


def estimate(settings: GMM, problem: Problem) -> Estimate:
    check_suitable(settings, problem)
    if isinstance(settings, MPEC):
        check_constrained("MPEC", problem)
    for moment in problem.model.micro_moments[: settings.optimizer == "newton"]:
        raise InputError(
            f"optimizer is 'newton', and the micro moment {moment.name!r} has no exact Hessian. Use 'gauss-newton'."
        )
    setup = GMMSetup(problem, settings, None)
    doubts = []
    covariance, bounds = prepare(setup)
    if isinstance(settings, NUTS) and not covariance.moments.engine.searched.any():
        raise InputError("Every parameter of this model is concentrated out, so NUTS has none to sample. Use CUE.")
    steps, reached = _take_steps(covariance, make_start(covariance.moments, bounds), bounds)
    if settings.integration == "importance" or settings.optimal_instruments:
        point = steps[-1].best.point
        if check_search(covariance, steps).failures:
            doubts.append("The first fit, which guides the draws or instruments, did not converge. Try another start.")
        if settings.optimal_instruments:
            point = steps[-1].objective.evaluate(np.clip(away_from_zero(problem, point.theta), *bounds)).point
            setup = setup._replace(problem=optimal_instruments.with_optimal_instruments(covariance.moments, point))
        setup = setup._replace(pilot=(point.theta, point.outcome.values[0]))
        covariance, bounds = prepare(setup)
        steps, reached = _take_steps(covariance, point.theta, bounds)
    if isinstance(settings, CUE):
        point = steps[-1].best.point
        steps.append(search(covariance.moments, continuously_updated(covariance, point), point.theta, bounds))

    result = build_estimate(setup, covariance, steps[-1].best)
    verdict = check_search(covariance, steps)
    facts = {"Starts": f"{reached} of {settings.starts} reached this minimum"} if settings.starts > 1 else {}
    result = replace(
        result,
        converged=result.converged and not verdict.failures,
        warnings=(*verdict.failures, *result.warnings, *verdict.warnings, *doubts),
        facts=result.facts | verdict.summary_rows | facts,
    )
    if isinstance(settings, NUTS) and np.isfinite(result.covariance).all():
        from pcdemand.estimators.gmm import nuts  # loads blackjax

        return nuts.estimate(settings, setup, covariance, steps[-1].best, bounds, tuple(doubts))
    return result


def _take_steps(covariance: Covariance, start: Floats, bounds: Floats) -> tuple[list[OptimisationResult], int]:
    """Each step's best result, and how many starts led to the last. Every start is carried through every step."""
    moments = covariance.moments
    settings = covariance.moments.settings
    objective = concentrated(moments, covariance.two_stage_weighting())
    point = objective.evaluate(start).point
    rng = np.random.default_rng([settings.seed, 2])
    check_start(moments.problem, point)
    starts = [point.theta, *(random_start(moments.problem, start, bounds, rng) for _ in range(settings.starts - 1))]
    steps = []
    results = []
    for step in range(settings.steps):
        if step or settings.initial_update or moments.problem.micro.moments:
            objective = concentrated(moments, weighting_root(covariance.at(point), moments.n))
        results = [
            search(moments, objective, theta, bounds)
            for theta in starts
            if len(starts) == 1 or np.isfinite(objective.evaluate(theta).objective)
        ]
        steps.append(min(results, key=lambda found: np.nan_to_num(found.best.objective, nan=np.inf)))
        point = steps[-1].best.point
        starts = [found.best.point.theta for found in results]
    return steps, sum(found.best.objective <= steps[-1].best.objective * (1 + 1e-6) + 1e-9 for found in results)


def check_constrained(name: str, problem: Problem) -> None:
    """Refuse what the share equations alone, with a dense block for each market, cannot hold."""
    model = problem.model
    sizes = np.diff(problem.products.offsets)
    if model.costs is not None:
        raise InputError(f"{name} fits demand alone, and costs is {model.costs!r}. Remove it, or use pcd.GMM().")
    for moment in model.micro_moments[:1]:
        raise InputError(f"{name} cannot use the micro moment {moment.name!r}. Remove it, or use pcd.GMM().")
    if sizes.max() > LARGE:
        raise InputError(
            f"Market {problem.market_ids.tolist()[sizes.argmax()]!r} has {sizes.max():,} products, and {name} takes at "
            f"most {LARGE}. Use pcd.GMM(), which needs no product-by-product matrix."
        )


def check_suitable(settings: GMM, problem: Problem, name: str | None = None) -> None:
    """``name`` is that of an estimator that borrows these settings."""
    model = problem.model
    products = problem.products
    agents = problem.utility.agents
    name = name or type(settings).__name__
    if model.shock != "logit":
        raise InputError(f"{name} fits logit demand, and shock is {model.shock!r}. Use pcd.SMC().")
    remedy = f"{name} needs every xi, and a share_limit only bounds it. Use pcd.SMC(), which handles such bounds."
    products.table.refuse(
        products.to_input_order(problem.censored), "shares", remedy, products.to_input_order(problem.shares)
    )
    totals = np.add.reduceat(agents.weights, agents.offsets[:-1])
    shares = products.totals(problem.shares)
    for m in np.flatnonzero(totals <= shares)[:1]:
        raise InputError(
            f"In market {problem.market_ids.tolist()[m]!r} the agents' weights sum to {totals[m]:.4g} and the shares "
            f"to {shares[m]:.4g}. {name} uses weights as given, so rescale them to sum to about 1."
        )
    if (nests := problem.utility.nests) is not None:
        crowded = nests[pd.DataFrame({"market": products.market, "nest": nests}).duplicated()]
        for entry in (entry for entry in problem.parameters.free if entry.block == "rho"):
            if not (entry.position[0] in crowded if model.rho_by_nest else crowded.size):
                raise InputError(f"{entry.name} is not identified: no market has two products in that nest. Fix it.")
    if agents.nodes.shape[1] and (settings.draws or settings.integration != "sobol"):
        raise InputError(
            "The agents have nodes, which leave nothing for integration or draws. Remove one or the other."
        )
    if settings.simulation_error and (agents.weights < 0).any():
        raise InputError("Some agents have negative weights, so they are not a sample. Remove simulation_error.")
    for moment in filter(lambda moment: moment.std_error == 0, model.micro_moments):
        if not settings.simulation_error:
            way = "" if settings.integration in LEVELS else ", or set simulation_error=True"
            raise InputError(f"The micro moment {moment.name!r} has a std_error of 0, so no weight. Give one{way}.")
