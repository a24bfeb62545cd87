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
RIDGE = 10.0  # the weights allow for correlation between moments only beyond this variance, lest they fit noise
STIFF = 30.0  # how much harder than a moment the box resists, per spread of the particles
ROUNDS = 4
NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Moments in which a positive value is a violation: each function's first side, its second, then the micro
    moments' gaps and their negatives."""

    theta: Floats
    lower: Floats  #: of the box
    upper: Floats
    spread: Floats  #: a typical displacement of each parameter
    values: Floats
    slopes: Floats  #: (moments, parameters)
    slack: Floats  #: what each moment is expected to leave at the truth
    scores: Floats  #: (markets, macro moments); their products, summed over markets, estimate the covariance
    factors: Floats  #: (moments, few): the leading part of that covariance, were rows independent
    micro_scale: float  #: the standard deviation of a micro moment's gap

    @property
    def room(self) -> Floats:
        """From ``theta`` down and up to the box."""
        return np.array([self.theta - self.lower, self.upper - self.theta])

    @property
    def walls(self) -> tuple[Floats, Floats]:
        """The box as further inequalities, ``matrix x <= limits``, where ``x`` is a displacement over ``spread``."""
        size = len(self.theta)
        return STIFF * np.vstack([-np.eye(size), np.eye(size)]), STIFF * (self.room / self.spread).ravel()

    def errors(self, weights: Floats) -> Floats:
        """Independent parts of the error in a weighted sum of moments: one for each market and micro moment."""
        macro, micro = np.split(weights, [self.scores.shape[1]])
        return np.concatenate([self.scores @ macro, self.micro_scale * np.subtract(*micro.reshape(2, -1))])


def moment_selection_threshold(scores: Floats) -> Floats:
    """How slack each moment must look to count as slack: the root of the log of the markets, in standard errors."""
    return np.sqrt(np.log(max(len(scores), 2))) * np.maximum(np.linalg.norm(scores, axis=0), 1)


class SupportBound(NamedTuple):
    """``direction @ (truth - theta) <= distance``, up to the sum of ``errors``."""

    distance: float
    errors: Floats
    weights: Floats  #: on the moments
    ray: Floats  #: how the parameters move along the set's edge, for one unit in the direction


def support_bound(model: Linearisation, direction: Floats) -> SupportBound:
    """The weights that minimise the expected slack plus ``PLANNED`` standard errors, and the bound that they give."""
    size = len(direction)
    n_factors = model.factors.shape[1]
    walls, limits = model.walls
    # The dual problem has only the displacement and the factors for unknowns.
    moments = np.hstack([model.slopes * model.spread, model.factors / np.sqrt(RIDGE)])
    matrix = np.vstack([moments, np.pad(walls, [(0, 0), (0, n_factors)])])
    slack = np.append(model.slack, limits)
    length = np.linalg.norm(direction * model.spread)
    pull = np.pad(direction * model.spread / length, (0, n_factors))
    ridge = np.arange(size + n_factors) >= size
    point = np.zeros(size + n_factors)
    force = 1.0
    for _ in range(ROUNDS):
        point = least_violation(matrix, -slack, force * pull, ridge.astype(float), point)
        weights = np.maximum(moments @ point - model.slack, 0) * length / force
        errors = model.errors(weights)
        working = weights @ weights + np.sum((weights @ moments[:, size:]) ** 2)
        if not working > 0:
            break
        # The force at which a little more slack and a little less error are worth the same.
        force = max(float(PLANNED * np.linalg.norm(errors) * length / working), 1e-6)
    rest = direction - weights @ model.slopes  # only the box bounds this part, so an inexact solution is still valid
    distance = np.sum(np.maximum([-rest, rest], 0) * model.room) - weights @ model.values
    ray = point[:size] * model.spread
    return SupportBound(float(distance), errors, weights, ray / max(float(direction @ ray), 1e-300))


def least_violation(matrix: Floats, offsets: Floats, pull: Floats, ridge: Floats, start: Floats) -> Floats:
    """Minimise ``|max(offsets + matrix x, 0)|^2 / 2 + ridge'x^2 / 2 - pull'x``, by Newton steps of exact length."""
    point = start
    for _ in range(NEWTON_STEPS):
        values = offsets + matrix @ point
        active = matrix[values > 0]
        outside = ridge * point - pull
        gradient = values[values > 0] @ active + outside
        hessian = active.T @ active + np.diag(ridge)
        if np.linalg.norm(gradient) <= 1e-7 * (np.linalg.norm(pull) or 1.0):
            break
        step = -np.linalg.solve(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-8), gradient)
        line = values, matrix @ step, float(outside @ step), float(ridge @ step**2)
        if _slope(0.0, *line) >= 0:
            break
        far = next((2.0**k for k in range(60) if _slope(2.0**k, *line) >= 0), None)
        if far is None:
            break
        point = point + brentq(_slope, 0, far, line, xtol=1e-300, rtol=1e-6, disp=False) * step
    return point


def _slope(length: float, values: Floats, changes: Floats, constant: float, curvature: float) -> float:
    return float(np.maximum(values + length * changes, 0) @ changes + constant + length * curvature)
