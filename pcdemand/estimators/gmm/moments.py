"""The moments ``Z' xi / N``, ``Z' omega / N`` and observed less predicted micro moments, and their Jacobian."""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.engine import InversionOutput, LogitEngine
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.model.fixed_effects import make_absorber
from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats


class StructuralErrors(NamedTuple):
    """The structural errors at ``theta``, before fixed effects are taken out. The first axis is demand, then supply."""

    theta: Floats
    errors: Floats  #: (sides, rows)
    jacobian: Floats  #: (sides, rows, theta)
    predicted: Floats  #: the micro moments
    outcome: InversionOutput


def evaluate(engine: LogitEngine, theta: Floats, start: Floats | None = None) -> StructuralErrors:
    """The errors are NaN where the inversion failed or a cost has no logarithm."""
    problem = engine.problem
    outcome = engine.solve(theta, start)
    model = problem.model
    coefficients = problem.parameters.at(theta)
    terms = {"beta": problem.utility.linear.matrix, "gamma": problem.utility.costs.matrix}
    errors = outcome.values.copy()
    jacobian = np.zeros((*outcome.values.shape, len(theta)))
    jacobian[:, :, engine.searched] = outcome.jacobian
    if problem.supply is not None:
        costs = problem.supply.prices - errors[1]
        errors[1] = np.clip(costs, *model.cost_bounds)
        jacobian[1] *= -1.0 * (errors[1] == costs)[:, None]
        if model.log_costs:
            positive = np.where(errors[1] > 0, errors[1], np.nan)
            errors[1], jacobian[1] = np.log(positive), jacobian[1] / positive[:, None]
        errors[1] -= terms["gamma"] @ coefficients.gamma
    errors[0] -= terms["beta"] @ coefficients.beta
    for k, entry in enumerate(problem.parameters.free):
        if entry.block in terms:
            jacobian[int(entry.block == "gamma"), :, k] -= terms[entry.block][:, entry.position[0]]
    with np.errstate(all="ignore"):
        predicted = problem.micro.combine(outcome.parts[None])[0]
    return StructuralErrors(theta, np.where(outcome.matched, errors, np.nan), jacobian, predicted, outcome)


class Moments:
    def __init__(self, engine: LogitEngine, settings: GMM) -> None:
        problem = engine.problem
        self.problem = problem
        self.engine = engine
        self.settings = settings
        self.n = len(problem.shares)
        self._absorbed_columns = problem.model.absorb, problem.model.absorb_costs
        self.absorbers = [make_absorber(columns, problem.products) for columns in self._absorbed_columns]
        self._absorbed(problem.regressors, 0, "term of linear")
        self.instruments = [self._absorbed(problem.instruments, 0, "demand instrument")]
        if problem.supply is not None:
            self._absorbed(problem.utility.costs, 1, "term of costs")
            self.instruments.append(self._absorbed(problem.supply.instruments, 1, "supply instrument"))
        self.n_aggregate = sum(z.shape[1] for z in self.instruments)
        self.size = self.n_aggregate + len(problem.micro.moments)
        self._check_order()

    def at(self, theta: Floats) -> StructuralErrors:
        return evaluate(self.engine, theta)

    def mean(self, point: StructuralErrors) -> Floats:
        return np.concatenate([self.project(point.errors), self.problem.micro.observed - point.predicted])

    def slopes(self, point: StructuralErrors) -> Floats:
        """The Jacobian of ``mean``."""
        micro = np.zeros((len(point.predicted), len(point.theta)))
        outcome = point.outcome
        if micro.size:
            micro[:, self.engine.searched] = -self.problem.micro.slopes(outcome.parts, outcome.parts_jacobian.T).T
        return np.vstack([self.project(point.jacobian), micro])

    def project(self, errors: Floats) -> Floats:
        """``Z' errors / N``, side by side."""
        return np.concatenate([z.T @ side for z, side in zip(self.instruments, errors, strict=True)]) / self.n

    def residuals(self, errors: Floats) -> Floats:
        """The errors, or their Jacobian, net of fixed effects."""
        pairs = zip(self.absorbers, errors, strict=False)
        return np.array([absorb(side.reshape(self.n, -1)) for absorb, side in pairs]).reshape(errors.shape)

    def _absorbed(self, design: DesignMatrix, side: int, noun: str) -> Floats:
        matrix = net_of_effects(self.absorbers[side](design.matrix), design.matrix)
        if found := first_collinear_column(matrix):
            others = [repr(design.names[k]) for k in found[1]]
            others += ["the absorbed fixed effects"] if self._absorbed_columns[side] else []
            fault = f"is collinear with {', '.join(others)}" if others else "is zero in every row"
            raise InputError(f"The {noun} {design.names[found[0]]!r} {fault}. Remove it.")
        return matrix

    def _check_order(self) -> None:
        problem = self.problem
        free = [entry.name for entry in problem.parameters.free]
        if self.size < len(free):
            names = [*problem.instruments.names, *(problem.supply.instruments.names if problem.supply else ())]
            micro = f" and {self.size - len(names)} micro moments" if problem.micro.moments else ""
            raise InputError(
                f"There are {len(names)} instruments ({', '.join(names)}){micro} for {len(free)} parameters "
                f"({', '.join(free)}). Add at least {len(free) - self.size} more, or fix some parameters."
            )


def net_of_effects(absorbed: Floats, original: Floats) -> Floats:
    """The absorbed columns, with zeros for those of which only rounding is left."""
    gone: Flags = np.linalg.norm(absorbed, axis=0) <= 1e-9 * np.linalg.norm(original, axis=0)
    return np.where(gone, 0.0, absorbed)
