"""The search for the tastes under one set of instruments: Gauss-Newton steps inside a box that shrinks on failure.

The moments are in standard errors, so the search stops when the next step is a small part of one. Without a shock they
are only piecewise smooth, and a tighter rule could never be met.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from pcdemand.estimators.censored.equations import Linearisation, Moments, Point, Specification
from pcdemand.runtime.arrays import Floats

MAX_EVALUATIONS = 40
LARGE = 10.0  # times a typical taste
NEAR = 1.0  # standard errors
SETTLED = 0.25  # standard errors; a search that can get no closer than this has failed


class Solution(NamedTuple):
    moments: Moments
    point: Point
    linearisation: Linearisation
    distance: float  #: of the next Gauss-Newton step, in standard errors
    travelled: float  #: from the start, likewise
    drift: float = 0.0  #: how far renewing the instruments again and again might still move it, likewise

    @property
    def converged(self) -> bool:
        return self.point.regression.converged and self.distance <= SETTLED and not self.ran_off

    @property
    def ran_off(self) -> bool:
        """Whether a taste dwarfs whatever sets the scale, and is so large that its size no longer moves the moments."""
        specification = self.moments.specification
        space = specification.space
        searched = specification.searched
        sizes = np.abs(self.point.values[searched])
        is_large = (space.is_taste & space.is_proportional)[searched] & (sizes > LARGE * space.typical[searched])
        if not is_large.any():
            return False
        errors = np.linalg.norm(np.linalg.pinv(np.nan_to_num(self.linearisation.jacobian), 1e-30), axis=1)
        return bool((is_large & ~((errors > 0) & (errors < sizes))).any())


def solve(moments: Moments, point: Point, tolerance: float) -> Solution:
    """Minimise the squared moments from ``point``, until the next step is under ``tolerance`` standard errors."""
    specification = moments.specification
    origin = place_of(specification, point)
    current = moments.linearise(point)
    distance = distance_left(specification, point, current)
    radius = 1.0
    for _ in range(MAX_EVALUATIONS):
        if not distance > tolerance or radius < 1e-3:
            break
        step = best_step(current, *reach_of(specification, point, radius))
        trial = try_step(moments, point, step)
        if trial is not None and trial[1].criterion < current.criterion:
            point, current = trial
            distance = distance_left(specification, point, current)
            radius = min(2 * radius, 1.0)
            continue
        if distance < SETTLED / 2:  # what is left is the roughness of the simulation
            break
        # Moments that cannot all be met curve the criterion more than Gauss-Newton allows for, so its distance is too
        # long. The least value then lies within a step that failed.
        if len(current.residuals) > len(origin) and distance < NEAR and current.length(step) < SETTLED:
            distance = current.length(step)
            break
        moved = _values_after(specification, point, step)
        radius = np.abs((moved - point.values) / _sizes(specification, point)).max() / 3
    return Solution(moments, point, current, distance, current.length(place_of(specification, point) - origin))


def place_of(specification: Specification, point: Point) -> Floats:
    """The coordinates of the searched parameters, in which all steps are taken."""
    return specification.coordinates(point.values)[specification.searched]


def reach_of(specification: Specification, point: Point, radius: float) -> tuple[Floats, Floats]:
    """The least and greatest steps. At a radius of one a parameter may double, and a deviation fall to a quarter."""
    values = point.values
    rise = radius * _sizes(specification, point)
    fall = np.where(specification.space.is_deviation & (values > 0), np.minimum(rise, 0.75 * values), rise)
    return _steps_to(specification, point, np.clip([values - fall, values + rise], *specification.bounds))


def _steps_to(specification: Specification, point: Point, ends: Floats) -> tuple[Floats, Floats]:
    lower, upper = specification.coordinates(ends)[:, specification.searched] - place_of(specification, point)
    return lower, upper


def _sizes(specification: Specification, point: Point) -> Floats:
    space = specification.space
    return np.maximum(np.abs(point.values) * space.is_proportional, space.typical)


def _values_after(specification: Specification, point: Point, step: Floats) -> Floats:
    coordinates = specification.coordinates(point.values)
    coordinates[specification.searched] += step
    values = np.clip(specification.values_at(coordinates), *specification.bounds)
    for bound in specification.bounds:  # rounding must not leave a value just short of its bound
        values = np.where(np.isclose(values, bound, rtol=1e-10, atol=0), bound, values)
    return np.where(specification.searched, values, point.values)


def try_step(moments: Moments, point: Point, step: Floats) -> tuple[Point, Linearisation] | None:
    """The point after a step, or None if its inversion or its regression fails."""
    specification = moments.specification
    values = _values_after(specification, point, step)
    inversion = specification.invert(values, point)
    if not inversion.solved.all():
        return None
    trial = specification.fit(values, inversion, point.regression.unknowns)
    return (trial, moments.linearise(trial)) if trial.regression.converged else None


def distance_left(specification: Specification, point: Point, current: Linearisation) -> float:
    """The length of the Gauss-Newton step that only the bounds limit."""
    return current.length(best_step(current, *_steps_to(specification, point, specification.bounds)))


def best_step(current: Linearisation, lower: Floats, upper: Floats) -> Floats:
    """The step within a box that brings the linearised moments closest to zero."""
    jacobian = current.step_jacobian
    if not (np.isfinite(jacobian).all() and np.isfinite(current.residuals).all()):
        return np.full(len(lower), np.nan)
    if not jacobian.size:
        return np.zeros(len(lower))
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes[sizes == 0] = 1.0
    box = (lower * sizes, np.maximum(upper * sizes, lower * sizes + 1e-12))
    return lsq_linear(jacobian / sizes, -current.residuals, box, method="bvls").x / sizes
