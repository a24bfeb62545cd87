"""The moment inequalities, linear near one point, and the bounds that they put on any direction.

If ``m + G h <= 0`` in expectation at the truth's displacement ``h``, then any weights ``w >= 0`` with ``G'w = p`` give
``p'h <= -w'm``, up to a normal error. That holds whichever inequalities bind and however wide the identified set is, so
the weights decide only how tight the bound is. They must not chase the noise in ``m``, and so are chosen from a
``slack`` that does not see it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pcdemand.runtime.arrays import Floats

PLANNED = 1.96  # standard errors; the weights minimise the expected end of an interval that reaches this far
STIFFNESS = 30.0  # the slope of a prior bound as a moment, for one standard deviation of the particles
UNSEEN = 1e-3  # the squared change in the moments, for one standard deviation of the particles, that counts as none
ROUNDS = 4  # of choosing weights, and then the price of slack against error
NEWTON_STEPS = 100
MOST_DOUBLINGS = 60  # of a Newton step, in search of the minimum along it


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Studentised moments near ``theta``, in which a positive value is a violation.

    They are stacked as every instrument function's first side, every one's second side, the micro moments' gaps, and
    the negatives of those. The first two groups are the *macro* moments.
    """

    theta: Floats
    lower: Floats  #: the prior's bounds
    upper: Floats
    spread: Floats  #: a typical displacement of each parameter: the particles' standard deviation
    values: Floats  #: ``m``
    slopes: Floats  #: ``G``, (moments, parameters)
    slack: Floats  #: how far below zero each moment is expected to be at the truth
    scores: Floats  #: (markets, macro moments); their products, summed over markets, estimate the covariance
    factors: Floats  #: (moments, few): the leading part of that covariance, were rows independent
    micro_scale: float  #: the standard deviation of a micro moment's gap
    #: The weights allow for correlation between moments only beyond this variance. The default is version 0.1.0's.
    ridge: float = 10.0

    @property
    def distance_to_bounds(self) -> Floats:
        """From ``theta`` down to the lower bounds, in the first row, and up to the upper, in the second."""
        return np.array([self.theta - self.lower, self.upper - self.theta])

    @property
    def bound_constraints(self) -> tuple[Floats, Floats]:
        """The bounds as further inequalities, ``matrix x <= slack``, where ``x`` is a displacement over ``spread``."""
        identity = np.eye(len(self.theta))
        matrix = STIFFNESS * np.vstack([-identity, identity])
        slack = STIFFNESS * (self.distance_to_bounds / self.spread).ravel()
        return matrix, slack

    def errors(self, weights: Floats) -> Floats:
        """Independent parts of the error in a weighted sum of moments: one for each market and micro moment."""
        macro, micro = np.split(weights, [self.scores.shape[1]])
        on_gaps, on_negatives = micro.reshape(2, -1)
        return np.concatenate([self.scores @ macro, self.micro_scale * (on_gaps - on_negatives)])


def moment_selection_threshold(scores: Floats) -> Floats:
    """How slack each moment must look to count as slack: ``sqrt(log M)`` standard errors, with ``M`` markets."""
    n_markets = max(len(scores), 2)
    return np.sqrt(np.log(n_markets)) * np.maximum(np.linalg.norm(scores, axis=0), 1)


class SupportBound(NamedTuple):
    """The identified set's support function: ``direction @ (truth - theta) <= distance``, up to the sum of errors."""

    distance: float
    errors: Floats
    weights: Floats  #: on the moments
    ray: Floats  #: how the parameters move along the set's edge, for one unit in the direction
    from_bounds: Floats  #: by parameter, the part of the distance that only its prior bounds limit


def support_bound(linearised: Linearisation, direction: Floats) -> SupportBound:
    """The weights that minimise the expected slack plus ``PLANNED`` standard errors, and the bound that they give.

    The weights solve a quadratic program with one unknown for each moment. Its dual is solved instead, which has only
    a displacement and the factors for unknowns. The weights are then in proportion to the dual's violations.
    """
    size = len(direction)
    n_factors = linearised.factors.shape[1]
    bound_rows, bound_slack = linearised.bound_constraints
    moment_rows = np.hstack([linearised.slopes * linearised.spread, linearised.factors / np.sqrt(linearised.ridge)])
    matrix = np.vstack([moment_rows, np.pad(bound_rows, [(0, 0), (0, n_factors)])])
    slack = np.append(linearised.slack, bound_slack)
    length = np.linalg.norm(direction * linearised.spread)
    unit_direction = np.pad(direction * linearised.spread / length, (0, n_factors))
    ridge = np.append(np.zeros(size), np.ones(n_factors))

    point = np.zeros(size + n_factors)
    multiplier = 1.0
    for _ in range(ROUNDS):
        point = least_violation(matrix, -slack, multiplier * unit_direction, ridge, point)
        weights = np.maximum(moment_rows @ point - linearised.slack, 0) * length / multiplier
        errors = linearised.errors(weights)
        working_variance = weights @ weights + np.sum((weights @ moment_rows[:, size:]) ** 2)
        if not working_variance > 0:
            break
        # The multiplier at which a little more slack and a little less error are worth the same.
        multiplier = max(float(PLANNED * np.linalg.norm(errors) * length / working_variance), 1e-6)

    # Only the prior bounds this part of the direction. Counting it keeps an inexact solution valid.
    remainder = direction - weights @ linearised.slopes
    from_bounds = np.sum(np.maximum([-remainder, remainder], 0) * linearised.distance_to_bounds, axis=0)
    distance = from_bounds.sum() - weights @ linearised.values
    ray = _shortest_move(moment_rows[weights > 0, :size], point[:size], unit_direction[:size]) * linearised.spread
    return SupportBound(float(distance), errors, weights, ray / max(float(direction @ ray), 1e-300), from_bounds)


def _shortest_move(slopes: Floats, move: Floats, direction: Floats) -> Floats:
    """The move, less any part that neither the direction nor the moments with these slopes can see."""
    products = slopes.T @ slopes
    hessian = products + UNSEEN * np.eye(len(move))
    seen, correction = np.linalg.solve(hessian, np.column_stack([products @ move, direction])).T
    return seen + correction * (direction @ (move - seen)) / (direction @ correction)


def least_violation(matrix: Floats, offsets: Floats, reward: Floats, ridge: Floats, start: Floats) -> Floats:
    """Minimise ``|max(offsets + matrix x, 0)|^2 / 2 + ridge'x^2 / 2 - reward'x``, by Newton steps of exact length."""
    point = start
    for _ in range(NEWTON_STEPS):
        values = offsets + matrix @ point
        violated = matrix[values > 0]
        smooth_gradient = ridge * point - reward
        gradient = values[values > 0] @ violated + smooth_gradient
        if np.linalg.norm(gradient) <= 1e-7 * (np.linalg.norm(reward) or 1.0):
            break
        hessian = violated.T @ violated + np.diag(ridge)
        step = -np.linalg.solve(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-8), gradient)
        length = _line_search(values, matrix @ step, float(smooth_gradient @ step), float(ridge @ step**2))
        if length is None:
            break
        point = point + length * step
    return point


def _line_search(values: Floats, changes: Floats, slope: float, curvature: float) -> float | None:
    """The ``t > 0`` that minimises ``|max(values + t changes, 0)|^2 / 2 + slope t + curvature t^2 / 2``, if any."""

    def derivative(t: float) -> float:
        return float(np.maximum(values + t * changes, 0) @ changes + slope + t * curvature)

    if derivative(0.0) >= 0:
        return None
    for doublings in range(MOST_DOUBLINGS):
        far = 2.0**doublings
        if derivative(far) >= 0:
            return brentq(derivative, 0, far, xtol=1e-300, rtol=1e-6, disp=False)
    return None
