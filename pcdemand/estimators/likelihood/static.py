"""``MLE``: the likelihood of shares and prices (section S3 of the supplement to Dubé, Fox and Su 2012).

The density of shares is that of ``xi`` divided by ``|det ds/dxi|``. The supplement displays that matrix as a factor,
and so written the density would not integrate to one.
"""

from dataclasses import replace

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.share_constraints import share_equations
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate, GMMSetup
from pcdemand.estimators.gmm.estimator import check_constrained, check_suitable, draw_consumers
from pcdemand.estimators.gmm.standard_errors import describe_consumers
from pcdemand.estimators.gmm.starting_values import make_bounds, place_start, two_stage
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Likelihood, maximise
from pcdemand.estimators.likelihood.settings import MLE
from pcdemand.estimators.likelihood.standard_errors import describe
from pcdemand.model.formulas import INTERCEPT, DesignMatrix, find
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Program


def estimate(settings: MLE, problem: Problem) -> Estimate:
    check_suitable(settings._gmm, problem, "MLE")
    check_model("MLE", problem)
    bounds, searched = make_bounds(settings._gmm, problem)
    engine = LogitEngine(problem, searched, draw_consumers(GMMSetup(problem, settings._gmm, None)))
    likelihood = formulate(engine, bounds)
    theta = place_start(problem, np.zeros(len(problem.regressors)), settings.start, bounds)
    maximum = maximise(settings, problem, likelihood, theta, bounds)
    shifters = likelihood.normal.shifters
    names = () if shifters is None else shifters.names
    terms = (INTERCEPT, *problem.utility.linear.names)
    included = np.array([find(name, terms) is not None for name in names])
    totals = np.add.reduceat(engine.consumers.weights, engine.consumers.offsets[:-1])
    constant = log_odds_volume(problem, totals).sum()
    result = describe("maximum likelihood", problem, likelihood.normal, maximum, constant, included)
    return replace(result, facts=describe_consumers(engine, settings.integration) | result.facts)


def formulate(engine: LogitEngine, bounds: Floats) -> Likelihood:
    problem = engine.problem
    size = len(engine.searched)
    shifters = _shifters(problem)
    linear = np.flatnonzero(problem.parameters.is_linear)
    normal = ErrorDensity(problem, np.arange(len(problem.shares)), shifters)
    check_rows(problem, normal)

    def settle(x: Floats) -> Floats | None:
        outcome = engine.solve(x[:size].copy())
        return np.append(x[: normal.size], outcome.values[0]) if outcome.matched.all() else None

    def begin(theta: Floats) -> Floats | None:
        """``beta`` is two-stage least squares, whatever its start."""
        if (x := settle(np.concatenate([theta, normal.fit_prices(), np.ones(len(normal.roots))]))) is None:
            return None
        instruments = (problem.regressors if shifters is None else shifters).matrix
        x[linear] += two_stage(problem.regressors.matrix, instruments, normal.errors(x)[:, 0])
        x[:size] = np.clip(x[:size], *bounds)
        x[normal.roots] = normal.fit_root(x)
        return x

    return Likelihood(
        Program([share_equations(engine, normal.size, normal.shape, True), normal]), normal, settle, begin
    )


def log_odds_volume(problem: Problem, totals: Floats | float) -> Floats:
    """By market, the log determinant of the shares in their log odds, for consumers of this total weight."""
    products = problem.products
    return products.totals(np.log(problem.shares)) + np.log1p(-products.totals(problem.shares) / totals)


def check_model(name: str, problem: Problem) -> None:
    """Refuse what has no place in a density of shares and prices."""
    check_constrained(name, problem)
    model = problem.model
    table = problem.products.table
    terms = problem.utility.linear.join(problem.utility.random)
    for column in model.absorb[:1]:
        raise InputError(
            f"{name} cannot absorb {column!r}. If it has few values, put C({column}) in linear; else use pcd.GMM()."
        )
    prices = table.aliases("prices")
    outcomes = table.aliases("shares") | table.aliases("quantities")
    for term, used in zip(terms.names, terms.variables, strict=True):
        named = find(term, model.endogenous or ()) is not None or used & set(model.endogenous or ())
        if used & outcomes or (named and not used & prices) or (used - prices) & set(model.endogenous or ()):
            raise InputError(
                f"The term {term!r} is endogenous other than through prices, the only variable that {name} has an "
                "equation for. If it is the price, say so with Markets' columns={'prices': ...}; else use pcd.GMM()."
            )
        if problem.endogenous and used & prices and term not in problem.endogenous:
            raise InputError(
                f"The term {term!r} is exogenous, but other terms in prices are not. Add it to endogenous."
            )


def check_rows(problem: Problem, normal: ErrorDensity) -> None:
    if len(normal.rows) <= normal.size:
        raise InputError(f"The likelihood has {len(normal.rows)} rows for {normal.size} parameters. Add markets.")
    if normal.shifters is None:
        return
    names = normal.shifters.names
    prices = problem.products.numbers("prices")[normal.rows]
    if found := first_collinear_column(np.column_stack([normal.shifters.matrix, prices])):
        others = ", ".join(repr(names[k]) for k in found[1])
        if found[0] == len(names):
            raise InputError(f"Prices are an exact combination of {others}, so they have no density. Check the data.")
        fault = f"is collinear with {others}" if others else "is zero in every row"
        raise InputError(f"In the price equation, {names[found[0]]!r} {fault}. Remove it, or check the data.")


def _shifters(problem: Problem) -> DesignMatrix | None:
    """The exogenous terms and the instruments, with an intercept unless they span one."""
    if not problem.endogenous:
        return None
    ones = np.ones((len(problem.shares), 1))
    if first_collinear_column(np.hstack([problem.exogenous.matrix, ones])):
        return problem.exogenous
    return DesignMatrix((INTERCEPT,), ones, (frozenset(),)).join(problem.exogenous)
