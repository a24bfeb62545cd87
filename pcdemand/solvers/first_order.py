"""Minimisers of squared residuals that use only the gradient, and the table of all minimisers by name.

Each gives its best point and the evaluations spent. Residuals of NaN reject a point. The Jacobian is used only to scale
the coordinates and to decide when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import Residuals, active_bounds, minimise_trust_region, predicted_reduction

MAX_EVALUATIONS = 5_000


class _Point(NamedTuple):
    x: Floats
    residuals: Floats
    jacobian: Floats

    @property
    def value(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def length(self) -> float:
        """Of the residuals, with a floor for a problem whose minimum is zero."""
        return max(float(np.linalg.norm(self.residuals)), 1e-2)

    def is_settled(self, bounds: Floats) -> bool:
        """Whether a Gauss-Newton step would remove only a millionth of the residuals."""
        free = ~active_bounds(self.x, self.residuals @ self.jacobian, bounds)
        return predicted_reduction(self.residuals, self.jacobian[:, free]) <= 1e-6 * self.length

    def units(self) -> Floats:
        """For each coordinate, the change that would alone move the residuals by their own length."""
        norms = np.linalg.norm(self.jacobian, axis=0)
        return np.where(norms > 0, self.length / np.maximum(norms, 1e-300), 1.0)


def l_bfgs_b(evaluate: Residuals, x: Floats, bounds: Floats) -> tuple[Floats, int]:
    """SciPy's L-BFGS-B, in scaled coordinates and with the objective scaled to start at 1."""
    best = _Point(x, *evaluate(x))
    units = 0.1 * best.units()
    scaled_bounds = bounds / units
    first_value = max(best.value, 1e-4)
    evaluations = 1

    def objective(scaled: Floats) -> tuple[float, Floats]:
        nonlocal best, evaluations
        # Scaling back would miss a bound by rounding.
        at = np.select([scaled <= scaled_bounds[0], scaled >= scaled_bounds[1]], list(bounds), scaled * units)
        point = _Point(at, *evaluate(at))
        evaluations += 1
        if not np.isfinite(point.value):
            return 10.0, np.zeros(len(x))  # above the start's 1, so the line search turns back
        if point.value <= best.value * (1 + 1e-9) and point.is_settled(bounds):
            best = point
            return point.value / first_value, np.zeros(len(x))  # a gradient of zero ends the search
        if point.value < best.value:
            best = point
        return point.value / first_value, 2 * point.residuals @ point.jacobian * units / first_value

    options = {"ftol": 0, "gtol": 0, "maxcor": 30, "maxfun": MAX_EVALUATIONS}
    optimize.minimize(objective, x / units, jac=True, method="L-BFGS-B", bounds=scaled_bounds.T, options=options)  # type: ignore[call-overload]
    return best.x, evaluations


def adabelief(evaluate: Residuals, x: Floats, bounds: Floats) -> tuple[Floats, int]:
    """AdaBelief at Chia's (2021) rate of 0.1, in scaled units.

    Every 200 steps it restarts from the best point with new axes. It does so sooner, at half the rate, if 40 steps
    bring no progress or one leaves the objective undefined.
    """
    import optax

    rule = optax.scale_by_belief(eps=1e-30, eps_root=1e-60)
    update = jax.jit(rule.update)
    rate = 0.1
    best = _Point(x, *evaluate(x))
    evaluations = 1
    with jax.enable_x64():
        while rate > 1e-9 and evaluations < MAX_EVALUATIONS and not best.is_settled(bounds):
            point = best
            state = rule.init(point.x)
            axes = _axes(point, bounds)
            since_progress = 0
            for _ in range(200):
                direction, state = update(point.residuals @ point.jacobian @ axes, state)
                x = np.clip(point.x - rate * axes @ np.asarray(direction), bounds[0], bounds[1])
                point = _Point(x, *evaluate(x))
                evaluations += 1
                since_progress += 1
                if point.value < best.value:
                    best = point
                    since_progress = 0
                elif since_progress > 40 or not np.isfinite(point.residuals).all():
                    rate /= 2
                    break
    return best.x, evaluations


def _axes(point: _Point, bounds: Floats) -> Floats:
    """Directions of about equal curvature. A bounded coordinate moves along only one of them, so it can be clipped."""
    is_bounded = np.isfinite(bounds[0]) | np.isfinite(bounds[1])
    order = np.argsort(is_bounded, kind="stable")
    units = point.units()
    identity = np.eye(len(units))
    scaled = (point.jacobian * units)[:, order] / point.length
    root = np.linalg.qr(np.vstack([scaled, 0.01 * identity]), mode="r")
    triangle = np.where(is_bounded[order, None], identity, root)
    return np.diag(units)[:, order] @ np.linalg.inv(triangle)


OPTIMIZERS: dict[str, Callable[[Residuals, Floats, Floats], tuple[Floats, int]]] = {
    "gauss-newton": minimise_trust_region,
    "l-bfgs-b": l_bfgs_b,
    "adabelief": adabelief,
}
