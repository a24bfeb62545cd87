"""Feasible optimal instruments (Chamberlain 1987), by algorithm 2 of Conlon and Gortmaker (2020)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.equilibrium import Economy
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors, evaluate, net_of_effects
from pcdemand.model.formulas import DesignMatrix, find
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.model.utility import Utility
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import least_squares

DRAWS = 20  # of the structural errors, in the normal and empirical forms


def with_optimal_instruments(moments: Moments, point: StructuralErrors) -> Problem:
    """The problem with new instruments: each side's exogenous terms, and what the expected Jacobian adds to them."""
    problem = moments.problem
    columns = optimal_columns(moments, point)
    names = tuple(f"optimal[{entry.name}]" for entry in problem.parameters.free)
    sides = [(problem.instruments, problem.utility.linear)]
    sides += [] if problem.supply is None else [(problem.supply.instruments, problem.utility.costs)]
    designs = []
    for (old, terms), new, absorb in zip(sides, columns, moments.absorbers, strict=False):
        design = old.select(find(name, terms.names) is not None for name in old.names)
        design = design.join(DesignMatrix(names, new, (frozenset(),) * len(names)))
        net = net_of_effects(absorb(design.matrix), design.matrix)
        kept = np.arange(len(design))
        while found := first_collinear_column(net[:, kept], 1e-6):
            kept = np.delete(kept, found[0])
        designs.append(design.select(np.isin(np.arange(len(design)), kept)))
    supply = None if problem.supply is None else replace(problem.supply, instruments=designs[1])
    return replace(problem, instruments=designs[0], supply=supply)


def optimal_columns(moments: Moments, point: StructuralErrors) -> Floats:
    """The errors' expected Jacobian, times the inverse of their covariance: (sides, rows, theta)."""
    problem = moments.problem
    engine = moments.engine
    residuals = moments.residuals(point.errors)
    coefficients = problem.parameters.at(point.theta)
    supply = problem.supply
    economy = Economy(problem.model, problem.products, problem.utility, supply, engine.consumers, coefficients)
    utility = _expected_terms(moments, economy)
    total = np.zeros_like(point.jacobian)
    count = 0
    for drawn in _draw_errors(residuals, moments):
        errors = point.errors - residuals + drawn  # fixed effects stay
        if supply is None:
            delta = utility.linear.matrix @ coefficients.beta + errors[0]
            world = replace(problem, utility=utility, shares=economy.shares(utility, delta))
        else:
            try:
                found = economy.equilibrium(supply, errors[0], errors[1], supply.prices)
            except InputError as error:
                raise InputError(f"Optimal instruments need equilibrium prices at the first fit. {error}") from None
            delta = found.delta
            world = replace(problem, utility=found.utility, supply=found.supply, shares=found.shares)
        at = evaluate(LogitEngine(world, engine.searched, engine.consumers, engine.method), point.theta, delta)
        problem.products.table.refuse(
            problem.products.to_input_order(np.isnan(at.errors.sum(axis=0))),
            "the expected share",
            "Derivatives could not be taken there, so there are no optimal instruments. Check the fit without them.",
            problem.products.to_input_order(world.shares),
        )
        total = total + at.jacobian
        count = count + 1
    return np.tensordot(np.linalg.inv(np.atleast_2d(np.cov(residuals, bias=True))), total / count, 1)


def _draw_errors(residuals: Floats, moments: Moments) -> Iterator[Floats]:
    form = moments.settings.optimal_instruments
    rng = np.random.default_rng([moments.settings.seed, 3])
    if form == "approximate":
        yield 0 * residuals
    for _ in range(DRAWS if form == "empirical" else 0):
        yield residuals[:, rng.integers(moments.n, size=moments.n)]
    for _ in range(DRAWS // 2 if form == "normal" else 0):
        drawn = np.linalg.cholesky(np.atleast_2d(np.cov(residuals))) @ rng.normal(size=residuals.shape)
        yield from (drawn, -drawn)


def _expected_terms(moments: Moments, economy: Economy) -> Utility:
    """Without supply: terms in prices at first-stage prices, and other endogenous terms at their own fitted values."""
    problem = moments.problem
    instruments = moments.instruments[0]
    table = problem.products.table
    utility = problem.utility
    if problem.supply is not None:
        return utility

    def predict(columns: Floats) -> Floats:
        net = moments.absorbers[0](columns)
        return columns - net + instruments @ least_squares(instruments, net)

    designs = (utility.linear, utility.random)
    prices = table.aliases("prices")
    uses_prices = any(used & prices for design in designs for used in design.variables)
    repriced = (
        economy.repricer.demand(predict(problem.products.numbers("prices")[:, None])[:, 0]) if uses_prices else utility
    )
    endogenous = [
        (used, name in problem.endogenous) for d in designs for name, used in zip(d.names, d.variables, strict=True)
    ]
    safe = prices.union(*(used for used, is_endogenous in endogenous if not is_endogenous))
    expected = []
    for design, at_prices in zip(designs, (repriced.linear, repriced.random), strict=True):
        matrix = design.matrix.copy()
        for k in np.flatnonzero(np.isin(design.names, problem.endogenous)):
            column = at_prices.matrix[:, k]
            used = design.variables[k]
            by_prices = used & prices and used <= safe and np.isfinite(column).all()
            matrix[:, k] = column if by_prices else predict(matrix[:, [k]])[:, 0]
        expected.append(replace(design, matrix=matrix))
    return replace(utility, linear=expected[0], random=expected[1])
