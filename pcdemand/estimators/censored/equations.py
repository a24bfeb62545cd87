"""The estimating equations: a regression inside, and moments for the remaining parameters outside.

The *regressed* parameters are linear coefficients that the regression finds. The *searched* ones are the tastes, and
any linear coefficient that is bounded or instrumented. With generalised residuals ``g`` and instruments ``H``, they
solve ``H' g = 0``, or come as close as they can while matching the micro moments too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.engine import SensitivityEngine
from pcdemand.engines.pure.sensitivity.packing import Sensitivity
from pcdemand.estimators.censored.censoring import Censoring
from pcdemand.estimators.censored.losses import Loss
from pcdemand.estimators.censored.regression import Regression, Unknowns, least_squares_start, regress, solve_scaled
from pcdemand.estimators.censored.sample import Sample
from pcdemand.estimators.censored.space import ParameterSpace
from pcdemand.model.micro_arrays import MicroDesign
from pcdemand.runtime.arrays import Flags, Floats


class Point(NamedTuple):
    """Some values of the parameters, the inversion at their tastes, and the regression on it."""

    values: Floats
    inversion: Sensitivity
    regression: Regression


@dataclass(frozen=True, eq=False)
class Specification:
    """One regression, to be run at any values of the searched parameters."""

    space: ParameterSpace
    engine: SensitivityEngine
    censoring: Censoring
    sample: Sample
    loss: Loss
    controls: Floats  #: Tobit's further regressors, which are the first stage's residuals
    regressed: Flags  #: over all parameters, as are the next two
    searched: Flags
    bounds: Floats

    @property
    def free_precision(self) -> bool:
        return self.loss.n_observed > 0

    @property
    def bends(self) -> Floats:
        """By parameter, the ``c`` of its coordinate ``sqrt(value^2 + c^2)``, or zero if the coordinate is the value.

        Steps are taken in these coordinates. Utilities are nearly linear in a small deviation's square, so a step in
        the deviation itself would overshoot.
        """
        return np.where(self.space.is_deviation & (self.bounds[0] > 0), self.space.typical, 0.0)

    def coordinates(self, values: Floats) -> Floats:
        return np.where(self.bends > 0, np.hypot(values, self.bends), values)

    def values_at(self, coordinates: Floats) -> Floats:
        return np.where(self.bends > 0, np.sqrt(np.maximum(coordinates**2 - self.bends**2, 0.0)), coordinates)

    def value_slopes(self, values: Floats) -> Floats:
        """The derivative of each value in its coordinate."""
        return np.divide(self.coordinates(values), values, out=np.ones(len(values)), where=self.bends > 0)

    def invert(self, values: Floats, previous: Point | None) -> Sensitivity:
        """At the tastes among these values, starting from where the previous point's derivatives lead."""
        tastes = values[self.space.is_taste]
        if previous is None:
            return self.engine.invert(tastes, self.censoring.limits)
        moves = self.coordinates(values) - self.coordinates(previous.values)
        change = (moves * self.value_slopes(previous.values))[self.space.is_taste]
        if not change.any():
            return previous.inversion
        known = np.where(self.space.problem.censored, previous.inversion.outcomes, previous.inversion.delta)
        return self.engine.invert(tastes, self.censoring.limits, known + previous.inversion.slopes @ change)

    def fit(self, values: Floats, inversion: Sensitivity, start: Unknowns | None) -> Point:
        """Run the regression, and put its coefficients among the values."""
        is_regressed = self.regressed[self.space.is_beta]
        terms = self.sample.terms
        outcomes = inversion.outcomes[self.sample.rows] - terms @ np.where(is_regressed, 0, values[self.space.is_beta])
        regressors = np.column_stack([terms[:, is_regressed], self.controls])
        if start is None:
            start = least_squares_start(outcomes, regressors, self.sample.effects)
        regression = regress(outcomes, regressors, self.sample.effects, self.loss, start, self.free_precision)
        values = values.copy()
        values[self.regressed] = regression.unknowns.coefficients[: is_regressed.sum()] / regression.unknowns.precision
        return Point(values, inversion, regression)

    def control_coefficients(self, point: Point) -> Floats:
        unknowns = point.regression.unknowns
        return unknowns.coefficients[self.regressed.sum() :] / unknowns.precision

    def by_searched(self, terms: Floats, taste_slopes: Floats) -> Floats:
        """A column for each searched parameter: minus its linear term, or its slope among those of the tastes."""
        searched_terms = terms[:, self.searched[self.space.is_beta]]
        return np.column_stack([-searched_terms, taste_slopes[:, self.searched[self.space.is_taste]]])

    def outcome_slopes(self, point: Point) -> Floats:
        """The derivatives of the regression's outcomes in the searched parameters."""
        return self.by_searched(self.sample.terms, point.inversion.slopes[self.sample.rows])


class Linearisation(NamedTuple):
    """The moments at a point, in units of their standard errors, with the micro moments last."""

    residuals: Floats
    jacobian: Floats  #: in the searched parameters, with the regression following them
    net_instruments: Floats  #: net of the effects, under the regression's weights
    #: Minus the derivative of the regression's equations and the instruments', in its unknowns and the searched ones.
    system: Floats
    value_slopes: Floats  #: of the searched parameters, in their coordinates

    @property
    def criterion(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def step_jacobian(self) -> Floats:
        """In the coordinates of the searched parameters."""
        return self.jacobian * self.value_slopes

    def length(self, step: Floats) -> float:
        """Of a step in those coordinates, in standard errors."""
        return float(np.linalg.norm(self.step_jacobian @ step))


@dataclass(frozen=True, eq=False)
class Moments:
    specification: Specification
    instruments: Floats  #: scaled so that their moments are uncorrelated, with unit variance
    micro_errors: Floats

    def linearise(self, point: Point) -> Linearisation:
        specification = self.specification
        regression = point.regression
        weights = regression.absorber.weights[:, None]
        instruments = regression.absorber.residuals(self.instruments, 1e-9)
        slopes = specification.outcome_slopes(point)
        searched_columns = -regression.unknowns.precision * slopes

        inner_by_searched = regression.net_columns.T @ (weights * searched_columns)
        if specification.free_precision:  # the outcomes are their own instrument, and they move too
            inner_by_searched[-1] += regression.scores @ slopes
        outer_by_inner = instruments.T @ (weights * regression.net_columns)
        outer_by_searched = instruments.T @ (weights * searched_columns)
        jacobian = outer_by_inner @ solve_scaled(regression.hessian, inner_by_searched) - outer_by_searched

        micro = specification.space.problem.micro
        predicted, taste_slopes = predict_micro(micro, point.inversion)
        no_terms = np.zeros((len(predicted), specification.sample.terms.shape[1]))
        micro_jacobian = specification.by_searched(no_terms, taste_slopes) / self.micro_errors[:, None]
        return Linearisation(
            residuals=np.append(instruments.T @ regression.scores, (predicted - micro.observed) / self.micro_errors),
            jacobian=np.vstack([jacobian, micro_jacobian]),
            net_instruments=instruments,
            system=np.block([[regression.hessian, inner_by_searched], [outer_by_inner, outer_by_searched]]),
            value_slopes=specification.value_slopes(point.values)[specification.searched],
        )


def predict_micro(micro: MicroDesign, inversion: Sensitivity) -> tuple[Floats, Floats]:
    """The micro moments, and their derivatives in the tastes."""
    if not micro.moments:
        return np.empty(0), np.empty((0, len(inversion.micro_slopes)))
    changes = micro_changes(micro, inversion.micro_sums, inversion.micro_slopes)
    return micro.predict(inversion.micro_sums[None])[0], changes.T


def micro_changes(micro: MicroDesign, sums: Floats, directions: Floats) -> Floats:
    """The change in each micro moment, to first order, along each row of changes in its sums."""
    starts = np.searchsorted(micro.slot_part, np.arange(len(micro.typical)))
    return micro.slopes(np.add.reduceat(sums, starts), np.add.reduceat(directions, starts, axis=1))
