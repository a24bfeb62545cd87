"""The pilot search, which finds the quasi-posterior's mode, so that tempering can start around it.

With its signs smoothed and its draws held, the criterion is a sum of squares, which Gauss-Newton steps minimise. The
minimum and the curvature there give a reference distribution. That only changes where tempering starts, not its end.
Other starts may end elsewhere and fit as well. The particles would not find those places, so they are listed.
"""

from collections.abc import Mapping

import numpy as np
from scipy import optimize

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.engines.pure.sensitivity.quadrature_engine import QuadratureEngine
from pcdemand.errors import InputError
from pcdemand.estimators.censored import estimator as censored
from pcdemand.estimators.censored.settings import Tobit
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.student_t import StudentT
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.model.parameters import locate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.progress import Progress

MANY_TASTES = 8  # nonlinear parameters, from which on the search has several starts
STARTS = 16  # in US migration, most of them end far from the best
MOST_STEPS = 40  # from each start
LINEAR_STEP = 0.005  # this and the next are the steps of finite differences, in the coordinates
TASTE_STEP = 0.02
SMOOTHING = 0.15  # the width over which the sign of xi is blurred, as a fraction of the size of xi
RIDGE = 0.5  # the residual for one unit of a coordinate away from the middle; it holds those that the moments do not
WIDENING = 1.5  # of the reference, beyond what the curvature says
ENOUGH_DRAWS = 100  # from the reference, that must be found within the bounds
INSIDE = 1e-3  # of its range; a start is kept this far within the bounds
FAILED = 1e6  # each residual, where an inversion fails


def has_many_tastes(problem: Problem) -> bool:
    """Whether there are too many for a random walk from the wide reference to find the minimum."""
    return bool((~problem.parameters.is_linear).sum() >= MANY_TASTES)


def find_mode(
    posterior: QuasiPosterior, start: Mapping[str, float], rng: np.random.Generator, shows_progress: bool = False
) -> StudentT | None:
    """A Student t around the minimum that is found from ``start``. None if the search ends outside the bounds.

    Without a start it is the best of several searches: from Tobit's estimate and from the middle of the reference, or
    with many tastes from random points. It then lists the other good minima.
    """
    reparameterisation = posterior.reparameterisation
    squares = _SumOfSquares(posterior, posterior.fresh_seeds(1, rng))
    if start:
        starts = squares.coordinates_of(start)
    elif not has_many_tastes(posterior.problem):
        quick = _quick_estimate((posterior.full_sample or posterior).criterion.problem)
        starts = np.vstack([squares.coordinates_of(point) for point in (*quick, {})])
    else:  # the middle of the wide reference, and points halfway to draws from it
        middle = reparameterisation.middle
        starts = (middle + np.vstack([middle, reparameterisation.draw_tastes(STARTS - 1, rng)])) / 2
    minima = []
    with Progress("Pilot search", len(starts), show=shows_progress, is_minor=True) as progress:
        for point in starts:
            minima.append(squares.minimise(point))
            progress.advance()
    minima.sort(key=lambda minimum: minimum.cost)
    best = minima[0]

    # The cost is about half a chi-squared variable, whose variance equals its mean.
    as_good = best.cost + 2 * best.cost**0.5 + len(best.x)
    rivals = np.vstack([squares.theta_at(minimum.x) for minimum in minima if minimum.cost <= as_good])
    valid = posterior.bounds.contains(rivals)
    if not valid[0] or best.cost >= FAILED:
        return None

    # A coordinate that the moments do not hold gets the variance of a uniform distribution over its range.
    ranges = np.ptp(reparameterisation.coordinate_bounds, axis=0)
    precision = best.jac.T @ best.jac + np.diag(12 / ranges**2)
    mode = StudentT(best.x, WIDENING * np.linalg.cholesky(np.linalg.inv(precision)), rivals[valid & (not start)])
    if len(mode.draw(ENOUGH_DRAWS, reparameterisation.coordinate_bounds, rng)) < ENOUGH_DRAWS:
        return None
    return mode


def _quick_estimate(problem: Problem) -> list[dict[str, float]]:
    """Tobit's parameters, in a list that is empty if it has none. As a mere start, they need not have converged.

    They are needed only for zeros under a drawn shock, whose bounds lie far below the other utilities and so mislead
    least squares. Other models are spared the compilation of Tobit's kernels.
    """
    if problem.model.shock not in DISTRIBUTIONS or not problem.censored.any():
        return []
    try:
        theta = censored.estimate(Tobit(), problem).theta
    except InputError:  # it asks more of the data than the sampler does
        return []
    if not np.isfinite(theta).all():
        return []
    return [{entry.name: float(value) for entry, value in zip(problem.parameters.free, theta, strict=True)}]


class _SumOfSquares:
    """The smoothed criterion under one set of draws, as residuals that are functions of the coordinates."""

    def __init__(self, posterior: QuasiPosterior, seeds: Integers) -> None:
        self._engine = posterior.engine
        self._criterion = posterior.criterion
        self._parameters = posterior.problem.parameters
        self._reparameterisation = posterior.reparameterisation
        self._effects = posterior.effects
        self._seeds = seeds
        self._last = self._engine.empty_solution(1)  # the last inversion that succeeded, from which the next starts

    def minimise(self, start: Floats) -> optimize.OptimizeResult:
        lower, upper = self._reparameterisation.coordinate_bounds
        return optimize.least_squares(
            self._residuals, start, jac=self._jacobian, bounds=(lower, upper), ftol=3e-4, max_nfev=MOST_STEPS
        )

    def coordinates_of(self, start: Mapping[str, float]) -> Floats:
        """A row of coordinates just inside the bounds. What ``start`` leaves out is in the middle of the reference."""
        reparameterisation = self._reparameterisation
        values = np.full(len(self._parameters.names), np.nan)
        for name, value in start.items():
            values[locate(name, self._parameters.names, "start", "a parameter of this model")] = value
        given = values[self._parameters.is_free]
        bounds = reparameterisation.bounds
        margin = INSIDE * (bounds.upper - bounds.lower)
        given = np.clip(given, bounds.lower + margin, bounds.upper - margin)

        middle = reparameterisation.middle
        theta = np.where(np.isnan(given), reparameterisation.theta_for_inversion(middle[None]), given)
        point = reparameterisation.taste_coordinates(theta)
        theta = np.where(np.isnan(given), self.theta_at(point[0]), given)
        point = reparameterisation.coordinates(theta, reparameterisation.beta_centre(self._net(self._last.delta)))
        return np.where(np.isfinite(point), point, middle)

    def theta_at(self, point: Floats) -> Floats:
        """A row of parameters."""
        self._residuals(point)
        beta_centre = self._reparameterisation.beta_centre(self._net(self._last.delta))
        return self._reparameterisation.theta(point[None], beta_centre)

    def _net(self, delta: Floats) -> Floats:
        """Less the least-squares fit of any absorbed effects, which is enough to centre ``beta``."""
        return delta if self._effects is None else self._effects.net(delta)

    def _residuals(self, point: Floats) -> Floats:
        solution = self._engine.empty_solution(1, self._last.delta.copy())
        self._engine.invert(self._reparameterisation.theta_for_inversion(point[None]), self._seeds, solution)
        solved = solution.solved.all()
        if solved:
            self._last = solution
        residuals = self._residuals_given(point[None], self._last)[0]
        if not solved or not np.isfinite(residuals).all():
            return np.full_like(residuals, FAILED)
        return residuals

    def _jacobian(self, point: Floats) -> Floats:
        """By one-sided differences, which step down where a step up would leave the bounds."""
        size = len(point)
        is_linear = self._parameters.is_linear
        steps = np.where(is_linear, LINEAR_STEP, TASTE_STEP)
        steps = np.where(point + steps < self._reparameterisation.coordinate_bounds[1], steps, -steps)
        points = point + np.diag(steps)

        at_point = self._residuals(point)
        solution = self._invert_neighbours(point, points)
        solved = solution.solved.all(axis=1)
        solution.delta[~solved] = self._last.delta

        jacobian = (self._residuals_given(points, solution) - at_point).T / steps
        jacobian = np.where(solved & np.isfinite(jacobian), jacobian, 0)
        jacobian[-size:] = RIDGE * np.eye(size)
        return jacobian

    def _invert_neighbours(self, point: Floats, neighbours: Floats) -> Inversions:
        """``point`` was the last to be inverted, and each neighbour differs from it in one coordinate."""
        theta = self._reparameterisation.theta_for_inversion(np.vstack([point, neighbours]))
        local = local_engine(self._engine)
        if isinstance(local, QuadratureEngine):
            nearby = local.invert_nearby(theta, self._last.delta[0])
            return Inversions._make(array[1:] for array in nearby)
        solution = Inversions._make(np.repeat(array, len(point), axis=0) for array in self._last)
        moves_a_taste = ~self._parameters.is_linear[:, None]
        self._engine.invert(theta[1:], self._seeds.repeat(len(point), axis=0), solution, moves_a_taste)
        return solution

    def _residuals_given(self, points: Floats, solution: Inversions) -> Floats:
        """A row for each point: the violations, the micro moments' gaps, and the ridge."""
        delta = self._net(solution.delta)
        beta_centre = self._reparameterisation.beta_centre(delta)
        beta = self._parameters.unpack(self._reparameterisation.theta(points, beta_centre)).beta
        if self._effects is not None:  # under least squares' effects, skewed errors would move the minimum
            xi = delta - beta @ self._criterion.problem.utility.linear.matrix.T
            delta = delta - np.array([self._effects.median_fit(row, for_differences=True) for row in xi])
        moments = self._criterion.smoothed_moments(delta, beta, SMOOTHING * beta_centre.unit)
        violations = np.maximum(moments.reshape(len(points), -1), 0)
        ridge = RIDGE * (points - self._reparameterisation.middle)
        return np.hstack([violations, self._criterion.micro_gaps(solution.micro_sums), ridge])
