"""Whether a search ended at a minimum.

No optimiser's own word is taken. The test is the same for all: the next Gauss-Newton step, measured in standard
errors, must be negligible, and the objective must curve upwards.
"""

import numpy as np

from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.objective import OptimisationResult
from pcdemand.estimators.logit_common.checks import SETTLED, ConvergenceReport
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import active_bounds, least_squares

SADDLE = -1e-3  # curvature below this, relative to the Gauss-Newton part of the Hessian, is not rounding


def check_search(covariance: Covariance, steps: list[OptimisationResult]) -> ConvergenceReport:
    """Check every step, since each one's estimate sets the next one's weights."""
    moments = covariance.moments
    engine = moments.engine
    last = steps[-1]
    report = ConvergenceReport([], [], {})

    gradient = 2 * last.best.residuals @ last.best.jacobian
    at_bound = active_bounds(last.best.point.theta, gradient, last.bounds)
    for k in np.flatnonzero(at_bound):
        name = moments.problem.parameters.free[k].name
        report.warnings.append(f"{name} is at its bound, where its standard error is not valid.")
    report.summary_rows["Search"] = (
        f"{sum(step.evaluations for step in steps)} evaluations by {moments.settings.optimizer}, "
        f"gradient norm {np.linalg.norm(gradient[~at_bound]):.1e}"
    )
    if engine.evaluations:
        average = engine.evaluations / engine.inversions
        report.summary_rows["Inversion"] = f"{average:.1f} evaluations of shares each, on average"

    for number, step in enumerate(steps, 1):
        distance = _remaining_distance(covariance, step)
        if not distance <= SETTLED:
            report.failures.append(
                f"Step {number} stopped after {step.evaluations} evaluations, {distance:.2g} standard errors from "
                "where its gradient points. Try another start, or bounds."
            )

    moving = last.objective.searched & ~at_bound
    if moving.any() and not first_collinear_column(last.best.jacobian):
        eigenvalues, lowest = _curvature(last, moving)
        report.summary_rows["Hessian"] = f"eigenvalues from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
        if lowest < SADDLE and not report.failures:
            report.failures.append("The search ended at a saddle point, not a minimum. Try another start.")
    return report


def _curvature(result: OptimisationResult, moving: Flags) -> tuple[Floats, float]:
    """The Hessian's eigenvalues in the ``moving`` parameters, and its lowest relative to the Gauss-Newton part.

    It is a difference of exact gradients, along directions in which the Gauss-Newton part is the identity, so that
    rounding does not swamp the flat ones.
    """
    best = result.best
    objective = result.objective
    root = np.linalg.qr(objective.net_jacobian(best)[:, moving[objective.searched]], mode="r")
    directions = np.linalg.pinv(root, rtol=0)
    sizes = np.abs(best.point.theta[moving]) + 1e-8
    gradient = best.residuals @ best.jacobian
    rows = []
    for direction in directions.T:
        # Short in standard errors, and short beside the parameters, which a nearly flat direction need not be.
        length = 1e-5 / max(1.0, float(np.abs(direction / sizes).min()))
        theta = best.point.theta.copy()
        theta[moving] += length * direction
        nearby = objective.evaluate(theta)
        if not np.isfinite(nearby.objective):
            return np.full(1, np.nan), np.nan
        change = nearby.residuals @ nearby.jacobian - gradient
        rows.append(change[moving] @ directions / length)
    relative = (np.array(rows) + np.array(rows).T) / 2
    hessian = 2 * np.transpose(root) @ relative @ root
    return np.linalg.eigvalsh(hessian), float(np.linalg.eigvalsh(relative)[0])


def _remaining_distance(covariance: Covariance, result: OptimisationResult) -> float:
    """The most that the next Gauss-Newton step would move any parameter, in its standard errors."""
    point, residuals, jacobian, weighting = result.best
    if not np.isfinite(residuals).all():
        return np.inf
    moving = ~active_bounds(point.theta, residuals @ jacobian, result.bounds)
    step = least_squares(jacobian[:, moving], residuals)
    errors = np.sqrt(np.abs(np.diag(covariance.sandwich(point, weighting))))
    errors += 1e-6 * np.abs(point.theta) + 1e-12  # an exact fit has standard errors of zero
    return float((np.abs(step) / errors[moving]).max(initial=0))
