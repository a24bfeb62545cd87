"""``MLE``: the likelihood of shares and prices (section S3 of the supplement to Dubé, Fox and Su 2012).

The density of shares is that of ``xi`` divided by ``|det ds/dxi|``. The supplement displays that matrix as a factor,
and so written the density would not integrate to one.
"""

from dataclasses import replace

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.share_constraints import share_equations
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.gmm.standard_errors import describe_consumers
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Likelihood, maximise
from pcdemand.estimators.likelihood.settings import MLE
from pcdemand.estimators.likelihood.standard_errors import build_estimate
from pcdemand.estimators.logit_common.refusals import check_constrained, check_logit, check_nothing_to_draw
from pcdemand.estimators.logit_common.search_space import make_bounds, place_start, two_stage_least_squares
from pcdemand.model.formulas import INTERCEPT, DesignMatrix, find
from pcdemand.model.integration import integrate
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.program import Program


def estimate(settings: MLE, problem: Problem) -> Estimate:
    """Maximise the likelihood over ``theta``, the price equation and the errors' covariance."""
    check_logit("MLE", problem)
    check_nothing_to_draw(problem, settings.integration, settings.draws)
    check_model("MLE", problem)
    bounds, searched = make_bounds(problem, settings.bounds, settings.integration)
    consumers = integrate(problem.utility, settings.integration, settings.draws, np.random.default_rng(settings.seed))
    engine = LogitEngine(problem, searched, consumers)
    likelihood = formulate(engine, bounds)
    theta = place_start(problem, np.zeros(len(problem.regressors)), settings.start, bounds)
    maximum = maximise(settings, problem, likelihood, theta, bounds)

    shifters = likelihood.density.shifters
    shifter_names = () if shifters is None else shifters.names
    included = np.array([find(name, (INTERCEPT, *problem.utility.linear.names)) is not None for name in shifter_names])
    constant = log_odds_volume(problem, np.add.reduceat(consumers.weights, consumers.offsets[:-1])).sum()
    result = build_estimate("maximum likelihood", problem, likelihood.density, maximum, constant, included)
    return replace(result, facts=describe_consumers(engine, settings.integration) | result.facts)


def formulate(engine: LogitEngine, bounds: Floats) -> Likelihood:
    """The likelihood as a program, whose unknowns are ``delta`` and whose constraints are the share equations."""
    problem = engine.problem
    n_theta = len(engine.searched)
    shifters = _price_shifters(problem)
    density = ErrorDensity(problem, np.arange(len(problem.shares)), shifters)
    check_rows(problem, density)

    def solve_unknowns(x: Floats) -> Floats | None:
        outcome = engine.solve(x[:n_theta].copy())
        return np.append(x[: density.n_parameters], outcome.delta) if outcome.matched.all() else None

    def complete_start(theta: Floats) -> Floats | None:
        """``beta`` is two-stage least squares, whatever its start."""
        x = solve_unknowns(np.concatenate([theta, density.fit_price_equation(), np.ones(len(density.root))]))
        if x is None:
            return None
        instruments = problem.regressors if shifters is None else shifters
        xi = density.errors(x)[:, 0]
        beta = np.flatnonzero(problem.parameters.is_linear)
        x[beta] += two_stage_least_squares(problem.regressors.matrix, instruments.matrix, xi)
        x[:n_theta] = np.clip(x[:n_theta], *bounds)
        x[density.root] = density.fit_root(x)
        return x

    shares = share_equations(engine, density.delta.start, density.shape, with_determinant=True)
    return Likelihood(Program([shares, density]), density, solve_unknowns, complete_start)


def log_odds_volume(problem: Problem, totals: Floats | float) -> Floats:
    """By market, the log determinant of the shares' Jacobian in their log odds, for weights that sum to ``totals``.

    The program's share equations are in log odds, so this turns their determinant into that of the shares.
    """
    products = problem.products
    return products.totals(np.log(problem.shares)) + np.log1p(-products.totals(problem.shares) / totals)


def check_model(name: str, problem: Problem) -> None:
    """Refuse what has no place in a density of shares and prices."""
    check_constrained(name, problem)
    model = problem.model
    table = problem.products.table
    terms = problem.utility.linear.join(problem.utility.random)
    if model.absorb:
        column = model.absorb[0]
        raise InputError(
            f"{name} cannot absorb {column!r}. If it has few values, put C({column}) in linear; else use pcd.GMM() or "
            "pcd.Tobit()."
        )
    prices = table.aliases("prices")
    outcomes = table.aliases("shares") | table.aliases("quantities")
    declared = model.endogenous or ()
    for term, used in zip(terms.names, terms.variables, strict=True):
        declared_without_prices = find(term, declared) is not None and not used & prices
        has_other_endogenous_variable = bool((used - prices) & set(declared) or used & outcomes)
        if declared_without_prices or has_other_endogenous_variable:
            raise InputError(
                f"The term {term!r} is endogenous other than through prices, the only variable that {name} has an "
                "equation for. If it is the price, say so with Markets' columns={'prices': ...}; else use pcd.GMM()."
            )
        if problem.endogenous and used & prices and term not in problem.endogenous:
            raise InputError(
                f"The term {term!r} is exogenous, but other terms in prices are not. Add it to endogenous."
            )


def check_rows(problem: Problem, density: ErrorDensity) -> None:
    """Refuse too few rows, and a price equation that is collinear or fits exactly."""
    if len(density.rows) <= density.n_parameters:
        raise InputError(
            f"The likelihood has {len(density.rows)} rows for {density.n_parameters} parameters. Add markets."
        )
    if density.shifters is None:
        return
    names = density.shifters.names
    prices = problem.products.numbers("prices")[density.rows]
    if collinear := first_collinear_column(np.column_stack([density.shifters.matrix, prices])):
        column, earlier = collinear
        others = ", ".join(repr(names[k]) for k in earlier)
        if column == len(names):
            raise InputError(f"Prices are an exact combination of {others}, so they have no density. Check the data.")
        fault = f"is collinear with {others}" if others else "is zero in every row"
        raise InputError(f"In the price equation, {names[column]!r} {fault}. Remove it, or check the data.")


def _price_shifters(problem: Problem) -> DesignMatrix | None:
    """The price equation's terms: the exogenous terms and the instruments, with an intercept unless they span one."""
    if not problem.endogenous:
        return None
    ones = np.ones((len(problem.shares), 1))
    if first_collinear_column(np.hstack([problem.exogenous.matrix, ones])):
        return problem.exogenous
    return DesignMatrix((INTERCEPT,), ones, (frozenset(),)).join(problem.exogenous)
