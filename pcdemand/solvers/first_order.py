"""Minimisers of squared residuals. Each gives its best point and the evaluations spent; NaN rejects a point."""

from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import Residuals, active_bounds, minimise_trust_region, predicted_reduction

MAX_EVALUATIONS = 5_000


def _is_settled(x: Floats, residuals: Floats, jacobian: Floats, bounds: Floats) -> bool:
    return predicted_reduction(residuals, jacobian[:, ~active_bounds(x, residuals @ jacobian, bounds)]) <= 1e-6 * max(
        float(np.linalg.norm(residuals)), 1e-2
    )


def _units(residuals: Floats, jacobian: Floats) -> Floats:
    """For each coordinate, the change that would alone move the residuals by their own length."""
    norms = np.linalg.norm(jacobian, axis=0)
    return np.where(norms > 0, max(float(np.linalg.norm(residuals)), 1e-2) / np.maximum(norms, 1e-300), 1.0)


def l_bfgs_b(evaluate: Residuals, x: Floats, bounds: Floats) -> tuple[Floats, int]:
    residuals, jacobian = evaluate(x)
    units = 0.1 * _units(residuals, jacobian)
    level = max(float(residuals @ residuals), 1e-4)
    count = 1
    best = float(residuals @ residuals), x

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best, count
        at = np.where(
            scaled <= bounds[0] / units, bounds[0], np.where(scaled >= bounds[1] / units, bounds[1], scaled * units)
        )
        residuals, jacobian = evaluate(at)
        value = float(residuals @ residuals)
        count = count + 1
        if not np.isfinite(value):
            return 10.0, np.zeros(len(x))  # above the start's 1, so the line search turns back
        settled = value <= best[0] * (1 + 1e-9) and _is_settled(at, residuals, jacobian, bounds)
        best = (value, at) if value < best[0] or settled else best
        return value / level, 2 * residuals @ jacobian * units / level * (not settled)

    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxfun": MAX_EVALUATIONS}
    optimize.minimize(objective, x / units, jac=True, method="L-BFGS-B", bounds=(bounds / units).T, options=options)  # type: ignore[call-overload]
    return best[1], count


def _axes(residuals: Floats, jacobian: Floats, bounds: Floats) -> Floats:
    """Directions of about equal curvature. A bounded coordinate moves along only one of them, so it can be clipped."""
    order = np.argsort(np.isfinite(bounds).any(axis=0), kind="stable")
    units = _units(residuals, jacobian)
    scaled = (jacobian * units)[:, order] / max(float(np.linalg.norm(residuals)), 1e-2)
    root = np.linalg.qr(np.vstack([scaled, 0.01 * np.eye(len(order))]), mode="r")
    axes = np.diag(units)
    first = int(np.isinf(bounds).all(axis=0).sum())
    triangle = np.where(np.arange(len(order))[:, None] < first, root, np.eye(len(order)))
    return axes[:, order] @ np.linalg.inv(triangle)


def adabelief(evaluate: Residuals, x: Floats, bounds: Floats) -> tuple[Floats, int]:
    """Chia's (2021) rate of 0.1, in scaled units. When progress stops it halves, and restarts from the best point."""
    import optax

    rule = optax.scale_by_belief(eps=1e-30, eps_root=1e-60)
    update = jax.jit(rule.update)
    rate = 0.1
    count = 1
    best = (x, *evaluate(x))
    with jax.enable_x64():
        while rate > 1e-9 and count < MAX_EVALUATIONS and not _is_settled(*best, bounds):
            x, residuals, jacobian = best
            state = rule.init(best[0])
            stalled = 0
            axes = _axes(residuals, jacobian, bounds)
            for _ in range(200):
                direction, state = update(residuals @ jacobian @ axes, state)
                x = np.clip(x - rate * axes @ np.asarray(direction), bounds[0], bounds[1])
                residuals, jacobian = evaluate(x)
                count = count + 1
                stalled = stalled + 1
                if residuals @ residuals < best[1] @ best[1]:
                    best = (x, residuals, jacobian)
                    stalled = 0
                elif stalled > 40 or not np.isfinite(residuals).all():
                    rate /= 2
                    break
    return best[0], count


OPTIMIZERS: dict[str, Callable[[Residuals, Floats, Floats], tuple[Floats, int]]] = {
    "gauss-newton": minimise_trust_region,
    "l-bfgs-b": l_bfgs_b,
    "adabelief": adabelief,
}
