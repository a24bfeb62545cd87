"""Finding where the target lies before sampling it, when there are too many tastes for a random walk to find it.

With its signs smoothed and its draws held, the criterion is a sum of squares, which Gauss-Newton steps minimise. The
minimum and the curvature there give a reference distribution. That only changes where tempering starts, not its end.
Other starts may end elsewhere and fit as well. The particles would not find those places, so intervals take them in.
"""

import numpy as np
from scipy import optimize

from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.runtime.arrays import Floats, Integers

MANY = 8  # nonlinear parameters, from which on there is a pilot
# The middle of the chart's reference, and points halfway to draws from it. In US migration most end far from the best.
STARTS = 16
MOST_STEPS = 40
LINEAR_STEP, TASTE_STEP = 0.005, 0.02  # of the differences, in the chart's coordinates
SMOOTHING = 0.15  # of the residuals' size
RIDGE = 0.5  # the pull of one unit of a coordinate; it holds those that the moments do not
WIDER = 1.5  # than the curvature says
ENOUGH = 100  # draws from the reference that must be found inside the box
FAILED = 1e6  # each residual, where an inversion fails


def find_mode(target: QuasiPosterior, rng: np.random.Generator) -> StudentT | None:
    """None if there are few tastes, or if the search ends outside the box."""
    chart = target.chart
    if (~chart.linear).sum() < MANY:
        return None
    starts = (chart.middle + np.vstack([chart.middle, chart.draw_tastes(STARTS - 1, rng)])) / 2
    squares = _Squares(target, target.fresh_seeds(1, rng))
    minima = sorted(map(squares.minimise, starts), key=lambda result: result.cost)
    best = minima[0]
    # Half a chi-squared variable has a variance equal to its mean.
    points = np.array([found.x for found in minima if found.cost <= best.cost + 2 * best.cost**0.5 + len(best.x)])
    position = target.evaluate(
        points, squares.seeds.repeat(len(points), 0), target.engine.empty_solution(len(points))
    ).position
    # A coordinate that the moments do not hold spreads over about its range.
    precision = best.jac.T @ best.jac + np.diag(12 / np.ptp(chart.limits, axis=0) ** 2)
    valid = np.isfinite(position.value)
    focus = StudentT(best.x, WIDER * np.linalg.cholesky(np.linalg.inv(precision)), position.theta[valid])
    return focus if valid[0] and best.cost < FAILED and len(focus.draw(ENOUGH, chart.limits, rng)) == ENOUGH else None


class _Squares:
    """The residuals whose squares make up the smoothed criterion, under one set of draws."""

    def __init__(self, target: QuasiPosterior, seeds: Integers) -> None:
        self.target = target
        self.seeds = seeds
        self._last = target.engine.empty_solution(1)
        self._middle = target.chart.middle

    def minimise(self, start: Floats) -> optimize.OptimizeResult:
        lower, upper = self.target.chart.limits
        return optimize.least_squares(self._values, start, self._slopes, (lower, upper), ftol=3e-4, max_nfev=MOST_STEPS)

    def _values(self, point: Floats) -> Floats:
        solution = self.target.engine.empty_solution(1, self._last.delta.copy())
        self.target.engine.invert(self.target.chart.tastes(point[None]), self.seeds, solution)
        if solved := solution.solved.all():
            self._last = solution
        residuals = self._residuals(point[None], self._last.delta, self._last.slots)[0]
        return residuals if solved and np.isfinite(residuals).all() else np.full_like(residuals, FAILED)

    def _slopes(self, point: Floats) -> Floats:
        chart = self.target.chart
        size = len(point)
        centre = self._values(point)
        steps = np.where(chart.linear, LINEAR_STEP, TASTE_STEP)
        steps = np.where(point + steps < chart.limits[1], steps, -steps)
        points = point + np.diag(steps)
        solution = type(self._last)._make(np.repeat(array, size, axis=0) for array in self._last)
        self.target.engine.invert(chart.tastes(points), self.seeds.repeat(size, 0), solution, ~chart.linear[:, None])
        solved = solution.solved.all(axis=1)
        solution.delta[~solved] = self._last.delta
        slopes = (self._residuals(points, solution.delta, solution.slots) - centre).T / steps
        slopes = np.where(solved & np.isfinite(slopes), slopes, 0)
        slopes[-size:] = RIDGE * np.eye(size)
        return slopes

    def _residuals(self, points: Floats, delta: Floats, slots: Floats) -> Floats:
        chart = self.target.chart
        criterion = self.target.criterion
        anchor = chart.anchor(delta)
        beta = criterion.problem.parameters.unpack(chart.theta(points, anchor)).beta
        moments = criterion.smoothed(delta, beta, SMOOTHING * anchor.unit).reshape(len(points), -1)
        return np.hstack([np.maximum(moments, 0), criterion.micro_gaps(slots), RIDGE * (points - self._middle)])
