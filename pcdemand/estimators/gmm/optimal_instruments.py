"""Feasible optimal instruments (Chamberlain 1987), by algorithm 2 of Conlon and Gortmaker (2020).

They are the expected Jacobian of ``xi`` and ``omega`` in ``theta``, given the exogenous variables, times the inverse of
those errors' covariance. The expectation is taken at a first estimate, over draws of the errors.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.engines.logit.equilibrium import Economy
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import DEMAND, SUPPLY, Moments, StructuralErrors, evaluate
from pcdemand.estimators.logit_common.checks import net_of_effects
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

    def instruments(side: int, old: DesignMatrix, terms: DesignMatrix) -> DesignMatrix:
        exogenous = old.select(find(name, terms.names) is not None for name in old.names)
        design = exogenous.join(DesignMatrix(names, columns[side], (frozenset(),) * len(names)))
        net = net_of_effects(moments.absorbers[side](design.matrix), design.matrix)
        kept = np.arange(len(design))
        while collinear := first_collinear_column(net[:, kept], 1e-6):
            kept = np.delete(kept, collinear[0])
        return design.select(np.isin(np.arange(len(design)), kept))

    supply = problem.supply
    if supply is not None:
        supply = replace(supply, instruments=instruments(SUPPLY, supply.instruments, problem.utility.costs))
    return replace(problem, instruments=instruments(DEMAND, problem.instruments, problem.utility.linear), supply=supply)


def optimal_columns(moments: Moments, point: StructuralErrors) -> Floats:
    """The errors' expected Jacobian, times the inverse of their covariance: (sides, rows, theta)."""
    problem = moments.problem
    products = problem.products
    supply = problem.supply
    engine = moments.engine
    residuals = moments.residuals(point.errors)
    fixed_effects = point.errors - residuals
    coefficients = problem.parameters.at(point.theta)
    economy = Economy(problem.model, products, problem.utility, supply, engine.consumers, coefficients)
    utility = _expected_terms(moments, economy) if supply is None else problem.utility

    def simulate(errors: Floats) -> tuple[Problem, Floats]:
        """The data that these errors would have given, and their ``delta``."""
        if supply is None:
            delta = utility.linear.matrix @ coefficients.beta + errors[DEMAND]
            return replace(problem, utility=utility, shares=economy.shares(utility, delta)), delta
        try:
            solved = economy.equilibrium(supply, errors[DEMAND], errors[SUPPLY], supply.prices)
        except InputError as error:
            raise InputError(f"Optimal instruments need equilibrium prices at the first fit. {error}") from None
        return replace(problem, utility=solved.utility, supply=solved.supply, shares=solved.shares), solved.delta

    total = np.zeros_like(point.jacobian)
    n_draws = 0
    for drawn in _draw_errors(residuals, moments):
        simulated, delta = simulate(fixed_effects + drawn)
        at = evaluate(LogitEngine(simulated, engine.searched, engine.consumers, engine.method), point.theta, delta)
        products.table.refuse(
            products.to_input_order(np.isnan(at.errors.sum(axis=0))),
            "the expected share",
            "Derivatives could not be taken there, so there are no optimal instruments. Check the fit without them.",
            products.to_input_order(simulated.shares),
        )
        total += at.jacobian
        n_draws += 1
    precision = np.linalg.inv(np.atleast_2d(np.cov(residuals, bias=True)))
    return np.tensordot(precision, total / n_draws, 1)


def _draw_errors(residuals: Floats, moments: Moments) -> Iterator[Floats]:
    """Zero alone, resamples of the residuals, or antithetic pairs from the normal that fits them."""
    form = moments.settings.optimal_instruments
    rng = np.random.default_rng([moments.settings.seed, 3])
    if form == "approximate":
        yield np.zeros_like(residuals)
    elif form == "empirical":
        for _ in range(DRAWS):
            yield residuals[:, rng.integers(moments.n, size=moments.n)]
    else:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(residuals)))
        for _ in range(DRAWS // 2):
            drawn = root @ rng.normal(size=residuals.shape)
            yield drawn
            yield -drawn


def _expected_terms(moments: Moments, economy: Economy) -> Utility:
    """The terms of utility with the endogenous ones at their expected values, for a model without supply.

    A term in prices and exogenous variables is evaluated at the first stage's prices. Any other endogenous term gets
    its own first stage.
    """
    problem = moments.problem
    utility = problem.utility
    instruments = moments.instruments[DEMAND]

    def first_stage(column: Floats) -> Floats:
        net = moments.absorbers[DEMAND](column[:, None])[:, 0]
        return column - net + instruments @ least_squares(instruments, net)

    prices = problem.products.table.aliases("prices")
    predictable = set(prices)  # prices, and every variable of an exogenous term
    uses_prices = False
    for design in (utility.linear, utility.random):
        for name, variables in zip(design.names, design.variables, strict=True):
            uses_prices |= bool(variables & prices)
            if name not in problem.endogenous:
                predictable |= variables
    repriced = economy.repricer.demand(first_stage(problem.products.numbers("prices"))) if uses_prices else utility

    def expected(design: DesignMatrix, at_expected_prices: DesignMatrix) -> DesignMatrix:
        matrix = design.matrix.copy()
        for k in np.flatnonzero(np.isin(design.names, problem.endogenous)):
            variables = design.variables[k]
            column = at_expected_prices.matrix[:, k]
            if variables & prices and variables <= predictable and np.isfinite(column).all():
                matrix[:, k] = column
            else:
                matrix[:, k] = first_stage(matrix[:, k])
        return replace(design, matrix=matrix)

    linear = expected(utility.linear, repriced.linear)
    return replace(utility, linear=linear, random=expected(utility.random, repriced.random))
