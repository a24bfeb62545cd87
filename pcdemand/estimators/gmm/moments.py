"""GMM's moments ``g`` and their Jacobian ``G``.

With ``N`` rows, ``g`` stacks ``Z_D' xi / N`` for demand, ``Z_S' omega / N`` for supply, and the observed less the
predicted micro moments. The first two are the *aggregate* moments, and demand and supply are the two *sides*.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.engine import InversionOutput, LogitEngine
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.logit_common.checks import net_of_effects
from pcdemand.model.fixed_effects import make_absorber
from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Floats

DEMAND, SUPPLY = 0, 1  # positions along an axis of sides


class StructuralErrors(NamedTuple):
    """``xi`` and, with supply, ``omega`` at ``theta``, before fixed effects are taken out."""

    theta: Floats
    errors: Floats  #: (sides, rows)
    jacobian: Floats  #: (sides, rows, theta)
    predicted: Floats  #: the micro moments
    outcome: InversionOutput  #: what the engine found


def evaluate(engine: LogitEngine, theta: Floats, start: Floats | None = None) -> StructuralErrors:
    """``xi = delta - X beta`` and ``omega = f(price - margin) - W gamma``, where ``f`` clips and may take logs.

    The errors are NaN where the inversion failed or a cost has no logarithm. ``start`` is a guess at ``delta``.
    """
    problem = engine.problem
    model = problem.model
    outcome = engine.solve(theta, start)
    coefficients = problem.parameters.at(theta)
    demand_terms = problem.utility.linear.matrix
    cost_terms = problem.utility.costs.matrix
    errors = np.empty_like(outcome.values)
    jacobian = np.zeros((*errors.shape, len(theta)))
    jacobian[:, :, engine.searched] = outcome.jacobian

    errors[DEMAND] = outcome.delta - demand_terms @ coefficients.beta
    if problem.supply is not None:
        implied = problem.supply.prices - outcome.margins
        costs = np.clip(implied, *model.cost_bounds)
        jacobian[SUPPLY] *= np.where(costs == implied, -1.0, 0.0)[:, None]
        if model.log_costs:
            costs = np.where(costs > 0, costs, np.nan)
            jacobian[SUPPLY] /= costs[:, None]
            costs = np.log(costs)
        errors[SUPPLY] = costs - cost_terms @ coefficients.gamma
    for k, entry in enumerate(problem.parameters.free):
        if entry.block == "beta":
            jacobian[DEMAND, :, k] -= demand_terms[:, entry.position[0]]
        elif entry.block == "gamma":
            jacobian[SUPPLY, :, k] -= cost_terms[:, entry.position[0]]

    with np.errstate(all="ignore"):
        predicted = problem.micro.combine(outcome.parts[None])[0]
    errors = np.where(outcome.matched, errors, np.nan)
    return StructuralErrors(theta=theta, errors=errors, jacobian=jacobian, predicted=predicted, outcome=outcome)


class Moments:
    """A problem's moments. Building them refuses collinear terms or instruments, and too few instruments.

    The instruments are kept net of the absorbed effects. That is a projection, so ``Z' xi`` is the same whether or not
    the effects are also taken out of ``xi``, and a search need not take them out at every point.
    """

    def __init__(self, engine: LogitEngine, settings: GMM) -> None:
        problem = engine.problem
        self.problem = problem
        self.engine = engine
        self.settings = settings
        self.n = len(problem.shares)
        self._absorbed_columns = problem.model.absorb, problem.model.absorb_costs
        self.absorbers = [make_absorber(columns, problem.products) for columns in self._absorbed_columns]
        self._absorb_and_check(problem.regressors, DEMAND, "term of linear")
        self.instruments = [self._absorb_and_check(problem.instruments, DEMAND, "demand instrument")]
        if problem.supply is not None:
            self._absorb_and_check(problem.utility.costs, SUPPLY, "term of costs")
            self.instruments.append(self._absorb_and_check(problem.supply.instruments, SUPPLY, "supply instrument"))
        self.n_aggregate = sum(z.shape[1] for z in self.instruments)
        self.size = self.n_aggregate + len(problem.micro.moments)
        self._check_order_condition()

    @property
    def n_overidentifying(self) -> int:
        """How many more moments there are than parameters."""
        return self.size - len(self.problem.parameters.free)

    def at(self, theta: Floats) -> StructuralErrors:
        return evaluate(self.engine, theta)

    def mean(self, point: StructuralErrors) -> Floats:
        """``g``."""
        return np.concatenate([self.aggregate(point.errors), self.problem.micro.observed - point.predicted])

    def jacobian(self, point: StructuralErrors) -> Floats:
        """``G``, the (moments, theta) derivatives of ``g``."""
        micro = np.zeros((len(point.predicted), len(point.theta)))
        outcome = point.outcome
        if micro.size:
            micro[:, self.engine.searched] = -self.problem.micro.slopes(outcome.parts, outcome.parts_jacobian.T).T
        return np.vstack([self.aggregate(point.jacobian), micro])

    def aggregate(self, errors: Floats) -> Floats:
        """``Z' errors / N`` for each side, stacked."""
        return np.concatenate([z.T @ side for z, side in zip(self.instruments, errors, strict=True)]) / self.n

    def residuals(self, errors: Floats) -> Floats:
        """The errors, or their Jacobian, net of fixed effects."""
        by_side = [absorb(side.reshape(self.n, -1)) for absorb, side in zip(self.absorbers, errors, strict=False)]
        return np.array(by_side).reshape(errors.shape)

    def _absorb_and_check(self, design: DesignMatrix, side: int, noun: str) -> Floats:
        matrix = net_of_effects(self.absorbers[side](design.matrix), design.matrix)
        if collinear := first_collinear_column(matrix):
            column, earlier = collinear
            others = [repr(design.names[k]) for k in earlier]
            if self._absorbed_columns[side]:
                others.append("the absorbed fixed effects")
            fault = f"is collinear with {', '.join(others)}" if others else "is zero in every row"
            raise InputError(f"The {noun} {design.names[column]!r} {fault}. Remove it.")
        return matrix

    def _check_order_condition(self) -> None:
        if self.n_overidentifying >= 0:
            return
        problem = self.problem
        parameters = [entry.name for entry in problem.parameters.free]
        instruments = list(problem.instruments.names)
        if problem.supply is not None:
            instruments += problem.supply.instruments.names
        micro = f" and {len(problem.micro.moments)} micro moments" if problem.micro.moments else ""
        raise InputError(
            f"There are {len(instruments)} instruments ({', '.join(instruments)}){micro} for {len(parameters)} "
            f"parameters ({', '.join(parameters)}). Add at least {-self.n_overidentifying} more, or fix some "
            "parameters."
        )
