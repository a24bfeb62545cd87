"""``DynamicMLE``: the likelihood of shares and prices for a durable good, given each region's first period.

``engines.logit.bellman`` states the model. The price equation is an autoregression, so last period's prices play the
part of instruments.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.bellman import Durable, bellman_equations, sales_equations
from pcdemand.engines.logit.chebyshev import Grid
from pcdemand.errors import InputError
from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.likelihood.error_density import ErrorDensity
from pcdemand.estimators.likelihood.maximise import Likelihood, Maximum, maximise
from pcdemand.estimators.likelihood.panel import Panel, read_panel, read_types
from pcdemand.estimators.likelihood.settings import DynamicMLE
from pcdemand.estimators.likelihood.standard_errors import (
    ERROR_NAMES,
    build_estimate,
    covariance_at,
    independence_warnings,
    newton_distance,
    standardise,
)
from pcdemand.estimators.likelihood.static import check_model, check_rows, log_odds_volume
from pcdemand.estimators.logit_common.refusals import check_logit, check_nothing_to_draw
from pcdemand.estimators.logit_common.search_space import make_bounds, place_start, two_stage_least_squares
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.nested_fixed_point import eliminate, find_root
from pcdemand.solvers.program import Program

DEFAULT_SIZES = {1: (12, 7), 2: (8, 5), 3: (6, 3)}  # the degree and the nodes, by the number of products
MOST_WORK = 3e9  # types, times coefficients squared, times nodes of all the shocks
COARSE = 0.25  # standard errors that a finer approximation may move an estimate


class Approximation(NamedTuple):
    """How finely the value of waiting is computed."""

    degree: int  #: of the Chebyshev polynomial in each price
    nodes: int  #: of the Gauss-Hermite rule for each shock
    reach: float  #: how many standard deviations of forecast prices the polynomials span

    def finer(self) -> "Approximation":
        return Approximation(self.degree + 4, self.nodes + 2, self.reach + 1)


def estimate(settings: DynamicMLE, problem: Problem) -> Estimate:
    """Maximise the likelihood, and measure how far a finer value of waiting would move the estimate."""
    _check_model(settings, problem)
    panel = read_panel(settings, problem)
    n_products = len(panel.products)
    good = describe_good(settings, problem, panel)
    approximation = _choose_approximation(settings, n_products, len(good.weights))
    likelihood, grid = formulate(problem, panel, good, approximation)
    density = likelihood.density
    bounds = make_bounds(problem, settings.bounds, "product")[0]
    theta = place_start(problem, _guess_beta(problem, panel, good.discount), settings.start, bounds)
    maximum = maximise(settings, problem, likelihood, theta, bounds)

    constant = log_odds_volume(problem, 1.0)[panel.later].sum()
    is_intercept = np.arange(len(density.price_equation)) % (1 + n_products) == 0
    result = build_estimate("dynamic maximum likelihood", problem, density, maximum, constant, is_intercept)
    n_regions, n_periods = panel.markets.shape
    rows = {
        "Dynamics": f"{n_regions:,} regions of up to {n_periods:,} periods, discount factor {good.discount:g}; "
        "shares are of those yet to buy",
        "Consumers": "1 type" if len(good.weights) == 1 else f"{len(good.weights)} types",
        "Waiting": f"degree {approximation.degree}, {approximation.nodes} nodes",
    }
    warnings = list(result.warnings)
    if result.converged:
        shift = _shift_if_finer(maximum, grid, *formulate(problem, panel, good, approximation.finer()))
        rows["Waiting"] += f"; a finer approximation moves the estimates {shift:.2g} standard errors"
        warnings += _dynamic_warnings(shift, panel, density, maximum.at.x)

    by_type = maximum.at.x[density.delta.stop :].reshape(len(good.weights), -1)
    mean_waiting = grid.basis(panel.prices) @ (good.weights @ by_type)
    columns = result.columns | {"waiting": np.repeat(mean_waiting, n_products)}
    return replace(result, columns=columns, warnings=tuple(warnings), facts=rows | result.facts, dynamic=True)


def describe_good(settings: DynamicMLE, problem: Problem, panel: Panel) -> Durable:
    """The types of consumer, and each term of their utility as a line in the product's price."""
    linear = panel.lines_in_price(problem.utility.linear, "linear")
    random = panel.lines_in_price(problem.utility.random, "random")
    weights, nodes, demographics = read_types(settings, problem)
    return Durable(
        discount=settings.discount,
        weights=weights,
        nodes=nodes,
        demographics=demographics,
        linear=linear,
        random=random,
    )


def formulate(problem: Problem, panel: Panel, good: Durable, approximation: Approximation) -> tuple[Likelihood, Grid]:
    """The likelihood as a program, in which the Chebyshev coefficients of each type's value follow ``delta``."""
    n = len(problem.shares)
    n_coefficients = len(good.weights) * (approximation.degree + 1) ** len(panel.products)
    density = ErrorDensity(problem, panel.rows(panel.later).ravel(), panel.lags(), n_coefficients)
    check_rows(problem, density)
    autoregression = density.fit_price_equation()
    grid = Grid(approximation.degree, *_price_range(panel, autoregression, good.discount, approximation.reach))
    first_delta = density.delta.start
    bellman = bellman_equations(problem, good, grid, approximation.nodes, first_delta, density.shape)
    sales = sales_equations(problem, good, grid.basis(panel.prices), panel.markets, first_delta, density.shape)

    def solve_unknowns(x: Floats) -> Floats | None:
        """The values of waiting do not depend on ``delta``, so they are found first."""
        with_values = find_root(bellman, x, unknowns=slice(density.delta.stop, None), rows=slice(1 + n, None))
        return find_root(sales, with_values, unknowns=density.delta, rows=slice(1, 1 + n))

    def complete_start(theta: Floats) -> Floats | None:
        """The errors' covariance and the values depend on each other, so they are found in turn."""
        start = np.concatenate([theta, autoregression, np.zeros(len(density.root) + n + n_coefficients)])
        start[density.root] = 1, 0, density.errors(start)[:, 1].std()
        x = solve_unknowns(start)
        for _ in range(2):
            if x is None:
                break
            x[density.root] = density.fit_root(x)
            x = solve_unknowns(x)
        return x

    return Likelihood(Program([bellman, sales, density]), density, solve_unknowns, complete_start), grid


def _choose_approximation(settings: DynamicMLE, n_products: int, n_types: int) -> Approximation:
    default_degree, default_nodes = DEFAULT_SIZES[n_products]
    degree = settings.degree or default_degree
    nodes = settings.nodes or default_nodes
    if n_types * ((degree + 1.0) * nodes) ** (2 * n_products) > MOST_WORK:
        raise InputError(
            f"A degree of {degree} with {nodes} nodes is too much work for {n_products} products and {n_types} types. "
            "Lower degree or nodes."
        )
    return Approximation(degree, nodes, reach=3.0)


def _price_range(panel: Panel, autoregression: Floats, discount: float, reach: float) -> tuple[Floats, Floats]:
    """The lowest and highest prices over which the value of waiting is approximated.

    The range holds every observed price, and every forecast from one, give or take ``reach`` standard deviations.
    Forecasts go ahead until discounting leaves a period a weight of a tenth, or for as many periods as there are.
    """
    by_product = autoregression.reshape(len(panel.products), -1)
    intercepts = by_product[:, 0]
    transition = by_product[:, 1:]
    shocks = panel.prices[panel.later] - intercepts - panel.prices[panel.earlier] @ transition.T
    shock_covariance = np.eye(len(transition)) * np.mean(shocks**2)
    horizon = min(1 + int(np.log(0.1) / np.log(max(discount, 0.01))), panel.markets.shape[1])

    forecasts = panel.prices
    covariance = np.zeros_like(shock_covariance)
    lower = forecasts.min(axis=0)
    upper = forecasts.max(axis=0)
    for _ in range(horizon):
        forecasts = intercepts + forecasts @ transition.T
        covariance = transition @ covariance @ transition.T + shock_covariance
        margin = reach * np.sqrt(np.diag(covariance))
        lower = np.minimum(lower, forecasts.min(axis=0) - margin)
        upper = np.maximum(upper, forecasts.max(axis=0) + margin)
    return lower, upper


def _guess_beta(problem: Problem, panel: Panel, discount: float) -> Floats:
    """A start for ``beta`` that needs no value of waiting.

    With one type, ``log(s / s0) - discount log(s') = (X - discount X') beta``, primes marking the next period, plus an
    error that last period's prices do not predict.
    """
    shares = problem.shares
    parameters = problem.parameters
    linear = problem.utility.linear.matrix
    next_market = np.full(problem.n_markets, -1)
    next_market[panel.earlier] = panel.later
    rows = panel.rows(panel.later).ravel()
    next_rows = panel.rows(next_market[panel.later]).ravel()
    has_next = next_rows >= 0

    log_odds = np.log(shares / (1 - problem.products.totals(shares))[problem.products.market])
    terms = (linear[rows] - discount * linear[next_rows])[has_next]
    fixed_part = terms @ parameters.at(np.zeros(len(parameters.free))).beta
    outcome = (log_odds[rows] - discount * np.log(shares[next_rows]))[has_next] - fixed_part
    free_terms = terms[:, parameters.is_free[: linear.shape[1]]]
    return two_stage_least_squares(free_terms, panel.lags().matrix[has_next], outcome)


def _shift_if_finer(maximum: Maximum, grid: Grid, finer: Likelihood, finer_grid: Grid) -> float:
    """How many standard errors a Newton step on the finer likelihood would go."""
    unchanged, coefficients = np.split(maximum.at.x, [finer.density.delta.stop])
    nodes = finer_grid.nodes()
    basis = grid.basis(np.clip(nodes, grid.lower, grid.upper))
    values_at_nodes = basis @ coefficients.reshape(-1, basis.shape[1]).T
    finer_coefficients = np.linalg.solve(finer_grid.basis(nodes), values_at_nodes).T
    at = eliminate(finer.program, finer.solve_unknowns(np.append(unchanged, finer_coefficients)), with_hessian=False)
    if at is None:
        return np.inf
    return newton_distance(covariance_at(maximum, finer.density.names)[0], at.gradient)


def _dynamic_warnings(shift: float, panel: Panel, density: ErrorDensity, x: Floats) -> Iterator[str]:
    """Of a coarse value of waiting, explosive prices, and errors that persist from one period to the next."""
    if shift > COARSE:
        effect = f"moves the estimates {shift:.2g} standard errors" if np.isfinite(shift) else "could not be solved"
        yield f"The value of waiting is not accurate enough: a finer approximation {effect}. Raise degree and nodes."
    transition = x[density.price_equation].reshape(len(panel.products), -1)[:, 1:]
    largest_root = np.abs(np.linalg.eigvals(transition)).max()
    if largest_root >= 1:
        yield (
            f"The price process has a root of {largest_root:.3f}, so forecasts leave every range over which the value "
            "of waiting is approximated. Check that prices are deflated."
        )
    errors = np.full((panel.prices.size, 2), np.nan)  # a region's first period has none
    errors[density.rows] = standardise(density.errors(x))
    with_last = errors[panel.rows(panel.earlier).ravel()] * errors[panel.rows(panel.later).ravel()]
    for name, products in zip(ERROR_NAMES, with_last.T, strict=True):
        yield from independence_warnings(name, "with its last value", np.nanmean(products), np.isfinite(products).sum())


def _check_model(settings: DynamicMLE, problem: Problem) -> None:
    model = problem.model
    regressors = problem.regressors
    if model.nests is not None:
        raise InputError(f"DynamicMLE has no nests, and nests is {model.nests!r}. Remove it.")
    check_logit("DynamicMLE", problem)
    check_nothing_to_draw(problem, "sobol", settings.draws)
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
    if collinear := first_collinear_column(regressors.matrix):
        raise InputError(f"The term {regressors.names[collinear[0]]!r} of linear is zero or collinear. Remove it.")
