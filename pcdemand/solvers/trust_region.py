"""Bounded nonlinear least squares by a trust-region Gauss-Newton method with a secant correction.

Where moments are far from zero, as in the car data, Gauss-Newton alone converges slowly. So the rest of the Hessian is
learnt from the Jacobians along the way (Dennis, Gay and Welsch 1981), and used whenever it predicted the last step
better. SciPy's ``least_squares`` has no place for that term.

With residuals ``r`` and Jacobian ``J``, half the Hessian of ``|r|^2`` is ``J' J`` plus the *second-order term*, which
is the sum of each residual times its own Hessian. ``bounds`` is a (2, coordinates) array of lower and upper ends.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from pcdemand.runtime.arrays import Flags, Floats

MAX_EVALUATIONS = 300
ACCEPTED = 1e-4  # a step is taken if the objective falls by this part of what the quadratic model predicted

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
    """The step that minimises ``gradient @ step + step @ hessian @ step / 2`` within the radius.

    It is ``-inverse(hessian + shift I) gradient``, for the least shift that makes the matrix positive and the step fit.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    curvatures += max(-curvatures[0], 0.0) + 1e-14 * np.abs(curvatures).max() + 1e-300

    def overshoot(shift: float) -> float:
        return 1 / radius - 1 / float(np.linalg.norm(slopes / (curvatures + shift)))

    shift = 0.0
    if overshoot(0) > 0:
        shift = brentq(overshoot, 0, 2 * np.linalg.norm(slopes) / radius, xtol=1e-300, rtol=1e-6)
    return -axes @ (slopes / (curvatures + shift))


def _secant_update(second_order: Floats, step: Floats, target: Floats, gradient_change: Floats) -> Floats:
    """Shrink and update the second-order term so that it maps ``step`` to ``target``."""
    curvature = gradient_change @ step
    if curvature <= 0:
        return second_order
    claimed = abs(float(step @ second_order @ step))
    if claimed:
        second_order = second_order * min(1.0, abs(float(step @ target)) / claimed)
    miss = target - second_order @ step
    correction = np.outer(miss, gradient_change) + np.outer(gradient_change, miss)
    correction -= (miss @ step) / curvature * np.outer(gradient_change, gradient_change)
    return second_order + correction / curvature


def step_towards_bounds(x: Floats, step: Floats, bounds: Floats, crossed: Flags) -> tuple[Floats, Flags]:
    """The next trial, and which bounds the step would cross.

    A bound can be a stationary point, as a standard deviation of zero is. So the trial goes only most of the way to it,
    unless the last step ``crossed`` it too.
    """
    clipped = np.clip(x + step, bounds[0], bounds[1])
    crosses = clipped != x + step
    return np.where(crosses & ~crossed, x + 0.8 * (clipped - x), clipped), crosses


def resize(radius: float, length: float, ratio: float) -> float:
    """The next radius, after a step of this ``length`` achieved ``ratio`` times the fall that was expected."""
    if ratio < 0.25:
        return length / 3
    if ratio > 0.75:
        return max(radius, 2 * length)
    return radius


def minimise_trust_region(
    evaluate: Residuals, x: Floats, bounds: Floats, exact: Callable[[Floats], Floats] | None = None
) -> tuple[Floats, int]:
    """The local minimum of the squared residuals, and the evaluations spent. NaN residuals shrink the region.

    ``exact`` gives the second-order term at a point, so that it need not be learnt.
    """
    residuals, jacobian = evaluate(x)
    scale = np.linalg.norm(jacobian, axis=0)  # each coordinate's step is measured in its largest effect so far
    second_order = np.zeros((len(x), len(x))) if exact is None else exact(x)
    use_second_order = exact is not None
    radius = 0.2 * float(np.linalg.norm(residuals))
    crossed = np.zeros(len(x), bool)
    for evaluations in range(1, MAX_EVALUATIONS):
        gradient = residuals @ jacobian
        size = float(np.linalg.norm(residuals))
        free = ~active_bounds(x, gradient, bounds) & (scale > 0)
        if predicted_reduction(residuals, jacobian[:, free]) <= 1e-7 * size + 1e-10 or radius < 1e-12 * size:
            return x, evaluations

        hessian = jacobian.T @ jacobian
        if use_second_order:
            hessian = hessian + second_order
        scaled_hessian = hessian[np.ix_(free, free)] / np.outer(scale[free], scale[free])
        proposal = np.zeros(len(x))
        proposal[free] = step_within(gradient[free] / scale[free], scaled_hessian, radius) / scale[free]
        trial, crossed = step_towards_bounds(x, proposal, bounds, crossed)
        step = trial - x
        new_residuals, new_jacobian = evaluate(trial)

        fall = size**2 - float(new_residuals @ new_residuals)
        expected_without = size**2 - float(np.sum((residuals + jacobian @ step) ** 2))
        expected_with = float(expected_without - step @ second_order @ step)
        expected = expected_with if use_second_order else expected_without
        rounding = 1e-11 * size**2
        if 0 < expected < rounding and abs(fall) < rounding:
            ratio = 1.0  # a change this small cannot be measured, so the model is trusted
        elif not np.isfinite(fall):
            ratio = -1.0
        else:
            ratio = fall / expected if expected > 0 else -1.0
            if exact is None:
                use_second_order = bool(abs(expected_with - fall) < abs(expected_without - fall))
        radius = resize(radius, float(np.linalg.norm(proposal * scale)), ratio)

        if ratio > ACCEPTED:
            if exact is None:
                target = new_residuals @ (new_jacobian - jacobian)
                second_order = _secant_update(second_order, step, target, new_residuals @ new_jacobian - gradient)
            else:
                second_order = exact(trial)
            x = trial
            residuals = new_residuals
            jacobian = new_jacobian
            scale = np.maximum(scale, np.linalg.norm(jacobian, axis=0))
    return x, MAX_EVALUATIONS
