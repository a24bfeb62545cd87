"""Whether a search ended at a minimum."""

from typing import NamedTuple

import numpy as np

from pcdemand.estimators.gmm.covariance import Covariance
from pcdemand.estimators.gmm.objective import OptimisationResult
from pcdemand.model.problem import first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.trust_region import active_bounds, least_squares

SETTLED = 1e-3  # standard errors; an estimate that the next step would move further has not converged


class ConvergenceReport(NamedTuple):
    """What the checks of a fit found, in the words that its summary prints."""

    failures: list[str]  #: any of these means that the fit has not converged
    warnings: list[str]  #: these cast doubt on the fit, but leave it usable
    summary_rows: dict[str, str]


def check_search(covariance: Covariance, steps: list[OptimisationResult]) -> ConvergenceReport:
    moments = covariance.moments
    last = steps[-1]
    names = [entry.name for entry in moments.problem.parameters.free]
    gradient = 2 * last.best.residuals @ last.best.jacobian
    pressed = active_bounds(last.best.point.theta, gradient, last.bounds)
    engine = moments.engine
    doubts = [f"{names[k]} is at its bound, where its standard error is not valid." for k in np.flatnonzero(pressed)]
    facts = {
        "Search": f"{sum(step.evaluations for step in steps)} evaluations by {moments.settings.optimizer}, "
        f"gradient norm {np.linalg.norm(gradient[~pressed]):.1e}"
    }
    if engine.evaluations:
        facts["Inversion"] = f"{engine.evaluations / engine.inversions:.1f} evaluations of shares each, on average"
    failed = [
        f"Step {number} stopped after {step.evaluations} evaluations, {distance:.2g} standard errors from where its "
        "gradient points. Try another start, or bounds."
        for number, step in enumerate(steps, 1)
        if not (distance := _remaining(covariance, step)) <= SETTLED
    ]
    moving = last.objective.searched & ~pressed
    if moving.any() and not first_collinear_column(last.best.jacobian):
        eigenvalues, lowest = curvature(last, moving)
        facts["Hessian"] = f"eigenvalues from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
        if lowest < -1e-3 and not failed:
            failed.append("The search ended at a saddle point, not a minimum. Try another start.")
    return ConvergenceReport(failed, doubts, facts)


def curvature(found: OptimisationResult, moving: Flags) -> tuple[Floats, float]:
    """The Hessian's eigenvalues in the ``moving`` parameters, and its lowest relative to the Gauss-Newton part.

    It is a difference of exact gradients, along directions in which the Gauss-Newton part is the identity, so that
    rounding does not swamp the flat ones.
    """
    best = found.best
    objective = found.objective
    root = np.linalg.qr(objective.net_jacobian(best)[:, moving[objective.searched]], mode="r")
    directions = np.linalg.pinv(root, rtol=0)
    changes = []
    for direction in directions.T:
        step = np.zeros(len(moving))
        # Short in standard errors, and short beside the parameters, which a nearly flat direction need not be.
        length = 1e-5 / max(1.0, float(np.abs(direction / (np.abs(best.point.theta[moving]) + 1e-8)).min()))
        step[moving] = length * direction
        at = objective.evaluate(best.point.theta + step)
        if not np.isfinite(at.objective):
            return np.full(1, np.nan), np.nan
        changes.append((at.residuals @ at.jacobian - best.residuals @ best.jacobian)[moving] @ directions / length)
    relative = (np.array(changes) + np.array(changes).T) / 2
    return np.linalg.eigvalsh(2 * np.transpose(root) @ relative @ root), float(np.linalg.eigvalsh(relative)[0])


def _remaining(covariance: Covariance, step: OptimisationResult) -> float:
    """The longest part of the next Gauss-Newton step, in standard errors."""
    point, residuals, jacobian, _ = step.best
    if not np.isfinite(residuals).all():
        return np.inf
    moving = ~active_bounds(point.theta, residuals @ jacobian, step.bounds)
    errors = (
        np.sqrt(np.abs(np.diag(covariance.sandwich(point, step.best.weighting)))) + 1e-6 * np.abs(point.theta) + 1e-12
    )
    return float((np.abs(least_squares(jacobian[:, moving], residuals)) / errors[moving]).max(initial=0))
