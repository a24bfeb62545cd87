"""Bounded nonlinear least squares by a trust-region Gauss-Newton method with a secant correction.

Where moments are far from zero, as in the car data, Gauss-Newton alone converges slowly. So the rest of the Hessian is
learnt from the Jacobians along the way (Dennis, Gay and Welsch 1981), and used whenever it predicted the last step
better. SciPy's ``least_squares`` has no place for that term.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pcdemand.runtime.arrays import Flags, Floats

MAX_EVALUATIONS = 300

#: Gives the residuals and their Jacobian.
Residuals = Callable[[Floats], tuple[Floats, Floats]]


def least_squares(matrix: Floats, right: Floats) -> Floats:
    """Linear least squares with the columns scaled, so that their units do not decide which count as dependent."""
    norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return (np.linalg.lstsq(matrix / norms, right)[0].T / norms).T


def active_bounds(x: Floats, gradient: Floats, bounds: Floats) -> Flags:
    """The coordinates that rest on a bound and press against it."""
    return np.where(gradient > 0, x <= bounds[0], x >= bounds[1])


def predicted_reduction(residuals: Floats, jacobian: Floats) -> float:
    """The length of the part of the residuals that a Gauss-Newton step would remove."""
    return float(np.linalg.norm(jacobian @ least_squares(jacobian, residuals)))


def step_within(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """Minimise the quadratic model within the radius."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    curvatures += max(-curvatures[0], 0.0) + 1e-14 * np.abs(curvatures).max() + 1e-300

    def overshoot(shift: float) -> float:
        return 1 / radius - 1 / float(np.linalg.norm(slopes / (curvatures + shift)))

    shift = brentq(overshoot, 0, 2 * np.linalg.norm(slopes) / radius, xtol=1e-300, rtol=1e-6) if overshoot(0) > 0 else 0
    return -axes @ (slopes / (curvatures + shift))


def _learn(second: Floats, step: Floats, wanted: Floats, change: Floats) -> Floats:
    """Shrink and update the second-order term so that it maps ``step`` to ``wanted``. ``change`` is the gradient's."""
    curvature = change @ step
    claimed = abs(float(step @ second @ step))
    if curvature <= 0:
        return second
    second = second * min(1.0, abs(float(step @ wanted)) / claimed) if claimed else second
    miss = wanted - second @ step
    correction = np.outer(miss, change) + np.outer(change, miss) - (miss @ step) / curvature * np.outer(change, change)
    return second + correction / curvature


def step_towards_bounds(x: Floats, step: Floats, bounds: Floats, crossed: Flags) -> tuple[Floats, Flags]:
    """The next trial, and which bounds the step would cross.

    A deviation of zero is a stationary point, so a bound is reached only if the last step ``crossed`` it too.
    """
    trial = np.clip(x + step, bounds[0], bounds[1])
    return np.where((trial != x + step) & ~crossed, x + 0.8 * (trial - x), trial), trial != x + step


def resize(radius: float, length: float, ratio: float) -> float:
    """After a step that achieved this ratio of the fall that was expected."""
    return length / 3 if ratio < 0.25 else max(radius, 2 * length) if ratio > 0.75 else radius


def minimise_trust_region(
    evaluate: Residuals, x: Floats, bounds: Floats, exact: Callable[[Floats], Floats] | None = None
) -> tuple[Floats, int]:
    """The local minimum of the squared residuals, and the evaluations spent. NaN residuals shrink the region.

    ``exact`` gives the second-order term, the residuals times their Hessians, so that it need not be learnt.
    """
    residuals, jacobian = evaluate(x)
    scale = np.linalg.norm(jacobian, axis=0)
    second = np.zeros((len(x), len(x)))
    corrected = False
    second, corrected = (second, corrected) if exact is None else (exact(x), True)
    radius = 0.2 * float(np.linalg.norm(residuals))
    crossed = np.zeros(len(x), bool)
    for evaluations in range(1, MAX_EVALUATIONS):
        gradient = residuals @ jacobian
        size = float(np.linalg.norm(residuals))
        free = ~active_bounds(x, gradient, bounds) & (scale > 0)
        if predicted_reduction(residuals, jacobian[:, free]) <= 1e-7 * size + 1e-10 or radius < 1e-12 * size:
            return x, evaluations
        hessian = jacobian.T @ jacobian + corrected * second
        step = np.zeros(len(x))
        scaled = hessian[np.ix_(free, free)] / np.outer(scale[free], scale[free])
        step[free] = step_within(gradient[free] / scale[free], scaled, radius) / scale[free]
        trial, crossed = step_towards_bounds(x, step, bounds, crossed)
        step, length = trial - x, float(np.linalg.norm(step * scale))
        new_residuals, new_jacobian = evaluate(trial)

        fall = size**2 - float(new_residuals @ new_residuals)
        plain = size**2 - float(np.sum((residuals + jacobian @ step) ** 2))
        richer = float(plain - step @ second @ step)
        expected = richer if corrected else plain
        # A change this small is lost in the rounding of the objective, so the model is trusted instead.
        unmeasurable = 0 < expected < 1e-11 * size**2 and abs(fall) < 1e-11 * size**2
        ratio = 1.0 if unmeasurable else fall / expected if expected > 0 and np.isfinite(fall) else -1.0
        radius = resize(radius, length, ratio)
        if np.isfinite(fall) and not unmeasurable and exact is None:
            corrected = bool(abs(richer - fall) < abs(plain - fall))
        if ratio > 1e-4:
            wanted = new_residuals @ (new_jacobian - jacobian)
            change = new_residuals @ new_jacobian - gradient
            second = _learn(second, step, wanted, change) if exact is None else exact(trial)
            x = trial
            residuals = new_residuals
            jacobian = new_jacobian
            scale = np.maximum(scale, np.linalg.norm(jacobian, axis=0))
    return x, MAX_EVALUATIONS
