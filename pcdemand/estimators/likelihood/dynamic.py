"""``DynamicMLE``: the likelihood of shares and prices for a durable good, given each region's first period."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.bellman import Durable, bellman_equations, sales_equations
from pcdemand.engines.logit.chebyshev import Grid
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.gmm.estimator import check_suitable
from pcdemand.estimators.gmm.starting_values import make_bounds, place_start, two_stage
from pcdemand.estimators.likelihood import standard_errors
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Likelihood, Maximum, maximise
from pcdemand.estimators.likelihood.panel import Panel, read_panel, read_types
from pcdemand.estimators.likelihood.settings import DynamicMLE
from pcdemand.estimators.likelihood.static import check_model, check_rows, log_odds_volume
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.nested_fixed_point import eliminate, find_root
from pcdemand.solvers.program import Program

SIZES = {1: (12, 7), 2: (8, 5), 3: (6, 3)}  # the degree and the nodes, by the number of products
MOST_WORK = 3e9  # types, times coefficients squared, times nodes of all the shocks
COARSE = 0.25  # standard errors that a finer approximation may move an estimate


class Approximation(NamedTuple):
    degree: int
    nodes: int
    reach: float  #: how many standard deviations of forecast prices the polynomials span

    def finer(self) -> "Approximation":
        return Approximation(self.degree + 4, self.nodes + 2, self.reach + 1)


def estimate(settings: DynamicMLE, problem: Problem) -> Estimate:
    _check(settings, problem)
    panel = read_panel(settings, problem)
    utility = problem.utility
    lines = panel.lines(utility.linear, "linear"), panel.lines(utility.random, "random")
    good = Durable(settings.discount, *read_types(settings, problem), *lines)
    degree, nodes = SIZES[len(panel.products)]
    size = Approximation(settings.degree or degree, settings.nodes or nodes, 3.0)
    if len(good.weights) * ((size.degree + 1.0) * size.nodes) ** (2 * len(panel.products)) > MOST_WORK:
        raise InputError(
            f"A degree of {size.degree} with {size.nodes} nodes is too much work for {len(panel.products)} products "
            f"and {len(good.weights)} types. Lower degree or nodes."
        )
    likelihood, grid = formulate(problem, panel, good, size)
    bounds = make_bounds(settings._gmm, problem)[0]
    theta = place_start(problem, _guess_beta(problem, panel, good.discount), settings.start, bounds)
    maximum = maximise(settings, problem, likelihood, theta, bounds)
    normal = likelihood.normal
    constant = log_odds_volume(problem, 1.0)[panel.pairs[1]].sum()
    constants = np.arange(len(normal.pricing)) % (1 + len(panel.products)) == 0
    result = standard_errors.describe("dynamic maximum likelihood", problem, normal, maximum, constant, constants)

    facts = {
        "Dynamics": f"{len(panel.markets):,} regions of up to {panel.markets.shape[1]:,} periods, discount factor "
        f"{good.discount:g}; shares are of those yet to buy",
        "Consumers": f"{len(good.weights)} type{'s' * (len(good.weights) > 1)}",
        "Waiting": f"degree {size.degree}, {size.nodes} nodes",
    }
    doubts = []
    if result.converged:
        shift = _shift(maximum, grid, *formulate(problem, panel, good, size.finer()))
        facts["Waiting"] += f"; a finer approximation moves the estimates {shift:.2g} standard errors"
        doubts = list(_doubts(shift, panel, normal, maximum.at.x))
    values = maximum.at.x[normal.delta.stop :].reshape(len(good.weights), -1)
    waiting = np.repeat(grid.basis(panel.prices) @ (good.weights @ values), len(panel.products))
    columns = result.columns | {"waiting": waiting}
    warnings = (*result.warnings, *doubts)
    return replace(result, columns=columns, warnings=warnings, facts=facts | result.facts, dynamic=True)


def formulate(problem: Problem, panel: Panel, good: Durable, size: Approximation) -> tuple[Likelihood, Grid]:
    """After ``delta`` come the Chebyshev coefficients of each type's value of waiting."""
    n = len(problem.shares)
    count = len(good.weights) * (size.degree + 1) ** len(panel.products)
    normal = ErrorDensity(problem, panel.rows(panel.pairs[1]).ravel(), panel.lags(), count)
    check_rows(problem, normal)
    pricing = normal.fit_prices()
    values = slice(normal.delta.stop, None)
    grid = Grid(size.degree, *_span(panel, pricing, good.discount, size.reach))
    bellman = bellman_equations(problem, good, grid, size.nodes, normal.size, normal.shape)
    sales = sales_equations(problem, good, grid.basis(panel.prices), panel.markets, normal.size, normal.shape)

    def settle(x: Floats) -> Floats | None:
        return find_root(sales, find_root(bellman, x, values, slice(1 + n, None)), normal.delta, slice(1, 1 + n))

    def begin(theta: Floats) -> Floats | None:
        """The errors' covariance and the values depend on each other, so they are found in turn."""
        x: Floats | None = np.concatenate([theta, pricing, np.zeros(len(normal.roots) + n + count)])
        for turn in range(3):
            if x is not None:
                x[normal.roots] = normal.fit_root(x) if turn else [1, 0, normal.errors(x)[:, 1].std()]
                x = settle(x)
        return x

    return Likelihood(Program([bellman, sales, normal]), normal, settle, begin), grid


def _span(panel: Panel, pricing: Floats, discount: float, reach: float) -> tuple[Floats, Floats]:
    """The lowest and highest prices that were seen, or that are forecast for as long as the future weighs a tenth."""
    coefficients = pricing.reshape(len(panel.products), -1)
    constants = coefficients[:, 0]
    matrix = coefficients[:, 1:]
    errors = panel.prices[panel.pairs[1]] - constants - panel.prices[panel.pairs[0]] @ matrix.T
    shocks = np.eye(len(matrix)) * np.mean(errors**2)
    means = panel.prices
    lower = means.min(axis=0)
    upper = means.max(axis=0)
    variance = 0 * shocks
    for _ in range(min(1 + int(np.log(0.1) / np.log(max(discount, 0.01))), panel.markets.shape[1])):
        means = constants + means @ matrix.T
        variance = matrix @ variance @ matrix.T + shocks
        margin = reach * np.sqrt(np.diag(variance))
        lower = np.minimum(lower, means.min(axis=0) - margin)
        upper = np.maximum(upper, means.max(axis=0) + margin)
    return lower, upper


def _guess_beta(problem: Problem, panel: Panel, discount: float) -> Floats:
    """With one type, ``log(s / s0) - discount log(s') = (X - discount X') beta``, primes marking the next period, plus
    an error that last period's prices do not predict. That needs no value of waiting."""
    shares = problem.shares
    linear = problem.utility.linear.matrix
    middle = panel.pairs[1]
    following = np.full(problem.n_markets, -1)
    following[panel.pairs[0]] = middle
    now = panel.rows(middle).ravel()
    later = panel.rows(following[middle]).ravel()
    kept = later >= 0
    parameters = problem.parameters
    odds = np.log(shares / (1 - problem.products.totals(shares))[problem.products.market])
    terms = (linear[now] - discount * linear[later])[kept]
    fixed = terms @ parameters.at(np.zeros(len(parameters.free))).beta
    outcome = (odds[now] - discount * np.log(shares[later]))[kept] - fixed
    return two_stage(terms[:, parameters.is_free[: linear.shape[1]]], panel.lags().matrix[kept], outcome)


def _shift(maximum: Maximum, grid: Grid, finer: Likelihood, finer_grid: Grid) -> float:
    """How many standard errors a Newton step on the finer likelihood would go."""
    known, values = np.split(maximum.at.x, [finer.normal.delta.stop])
    points = finer_grid.nodes()
    basis = grid.basis(np.clip(points, grid.lower, grid.upper))
    x = np.append(known, np.linalg.solve(finer_grid.basis(points), basis @ values.reshape(-1, basis.shape[1]).T).T)
    if (at := eliminate(finer.program, finer.settle(x), curved=False)) is None:
        return np.inf
    return standard_errors.newton_distance(standard_errors.covariance_at(maximum, finer.normal.names)[0], at.gradient)


def _doubts(shift: float, panel: Panel, normal: ErrorDensity, x: Floats) -> Iterator[str]:
    if shift > COARSE:
        effect = f"moves the estimates {shift:.2g} standard errors" if np.isfinite(shift) else "could not be solved"
        yield f"The value of waiting is not accurate enough: a finer approximation {effect}. Raise degree and nodes."
    matrix = x[normal.pricing].reshape(len(panel.products), -1)[:, 1:]
    if (root := np.abs(np.linalg.eigvals(matrix)).max()) >= 1:
        yield (
            f"The price process has a root of {root:.3f}, so forecasts leave every range over which the value of "
            "waiting is approximated. Check that prices are deflated."
        )
    errors = np.full((panel.prices.size, 2), np.nan)
    errors[normal.rows] = normal.errors(x) / np.sqrt(np.mean(normal.errors(x) ** 2, axis=0))
    before, after = (errors[panel.rows(markets).ravel()] for markets in panel.pairs)
    for name, own in zip(standard_errors.ERRORS, (before * after).T, strict=True):
        yield from standard_errors.doubt_independence(
            name, "with its last value", np.nanmean(own), np.isfinite(own).sum()
        )


def _check(settings: DynamicMLE, problem: Problem) -> None:
    model = problem.model
    regressors = problem.regressors
    if model.nests is not None:
        raise InputError(f"DynamicMLE has no nests, and nests is {model.nests!r}. Remove it.")
    check_suitable(replace(settings._gmm, integration="sobol"), problem, "DynamicMLE")
    check_model("DynamicMLE", problem)
    if model.instruments is not None:
        raise InputError(f"instruments is {model.instruments!r}, but DynamicMLE uses last period's prices. Remove it.")
    if not problem.endogenous:
        raise InputError(
            "No endogenous term involves prices, and DynamicMLE always lets their shocks be correlated with xi. Put "
            "prices in the model, and remove endogenous."
        )
    if not problem.parameters.free:
        raise InputError("Every parameter is fixed, so there is no demand to estimate. Remove one from fixed.")
    if found := first_collinear_column(regressors.matrix):
        raise InputError(f"The term {regressors.names[found[0]]!r} of linear is zero or collinear. Remove it.")
