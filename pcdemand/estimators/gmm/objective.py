"""GMM and CUE as least squares in whitened moments."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.hessian import weighted_hessian
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.covariance import Covariance, weighting_root
from pcdemand.estimators.gmm.moments import Moments, StructuralErrors
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.first_order import OPTIMIZERS
from pcdemand.solvers.trust_region import least_squares, minimise_trust_region


class WeightedMoments(NamedTuple):
    """The objective is the squared length of ``residuals``, and its gradient is twice ``residuals @ jacobian``."""

    point: StructuralErrors
    residuals: Floats
    jacobian: Floats  #: in all of ``theta``
    weighting: Floats  #: the whitener

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals)


class Objective(NamedTuple):
    evaluate: Callable[[Floats], WeightedMoments]
    searched: Flags  #: ``evaluate`` sets the rest
    second_order: Callable[[WeightedMoments], Floats] | None = (
        None  #: half of what the Hessian has beyond Gauss-Newton's
    )

    def net_jacobian(self, at: WeightedMoments) -> Floats:
        """In the searched parameters, with the others following."""
        linear = at.jacobian[:, ~self.searched]
        own = at.jacobian[:, self.searched]
        net = own - linear @ least_squares(linear, own)
        # A parameter that only mimics linear ones leaves rounding error here, which the search must not chase.
        return net * (np.linalg.norm(net, axis=0) > 1e-9 * np.linalg.norm(own, axis=0))


class OptimisationResult(NamedTuple):
    best: WeightedMoments
    objective: Objective
    evaluations: int
    bounds: Floats


def whiten(moments: Moments, point: StructuralErrors, weighting: Floats) -> WeightedMoments:
    return WeightedMoments(point, weighting @ moments.mean(point), weighting @ moments.slopes(point), weighting)


def concentrated(moments: Moments, weighting: Floats) -> Objective:
    """Under one weighting matrix, with the parameters that the engine does not search set by linear GMM."""

    def evaluate(theta: Floats) -> WeightedMoments:
        at = whiten(moments, moments.at(theta), weighting)
        linear = ~moments.engine.searched
        change = 0 * theta
        if not np.isfinite(at.residuals).all():
            return at
        change[linear] = -least_squares(at.jacobian[:, linear], at.residuals)
        point = at.point._replace(theta=theta + change, errors=at.point.errors + at.point.jacobian @ change)
        return at._replace(point=point, residuals=at.residuals + at.jacobian @ change)

    return Objective(evaluate, moments.engine.searched, partial(_second_order, moments))


def _second_order(moments: Moments, at: WeightedMoments) -> Floats:
    """The residuals times their Hessians in the searched parameters, for a model without micro moments."""
    problem = moments.problem
    outcome = at.point.outcome
    logs = 0.0
    multipliers = np.split(at.residuals @ at.weighting / moments.n, [moments.instruments[0].shape[1]])
    weights = np.array([z @ own for z, own in zip(moments.instruments, multipliers, strict=False)])
    if problem.supply is not None:
        costs = problem.supply.prices - outcome.values[1]
        clipped = np.clip(costs, *problem.model.cost_bounds)
        weights[1] *= -1.0 * (clipped == costs) / (clipped if problem.model.log_costs else 1)
        if problem.model.log_costs:
            logs = outcome.jacobian[1].T * (weights[1] / clipped) @ outcome.jacobian[1]
    return weighted_hessian(moments.engine, at.point.theta, outcome.values[0], weights) + logs


def continuously_updated(covariance: Covariance, near: StructuralErrors) -> Objective:
    """With the sampling covariance recomputed at every point. The rest of it is held at its value ``near``."""
    moments = covariance.moments
    held = covariance.beyond_sampling(near)

    def evaluate(theta: Floats) -> WeightedMoments:
        point = moments.at(theta)
        failed = WeightedMoments(point, np.full(moments.size, np.nan), np.empty(0), held)
        if not np.isfinite(moments.mean(point)).all():
            return failed
        errors = moments.residuals(point.errors)
        changes = moments.residuals(point.jacobian)
        try:
            at = whiten(moments, point, weighting_root(covariance.sampling(errors, errors) + held, moments.n))
        except InputError:
            if (theta == near.theta).all():
                raise
            return failed
        # Taking half of dS inverse(S) g from the moments' Jacobian makes the least-squares gradient the true one.
        multipliers = at.weighting.T @ at.residuals / moments.n
        for k in range(len(theta)):
            change = covariance.sampling(changes[:, :, k], errors)
            at.jacobian[:, k] -= at.weighting @ (change + change.T) @ multipliers / 2
        return at

    return Objective(evaluate, np.ones(len(near.theta), bool))


def minimise(objective: Objective, theta: Floats, bounds: Floats, optimizer: str) -> OptimisationResult:
    """The objective must be finite at ``theta``."""
    searched = objective.searched

    def at(values: Floats) -> WeightedMoments:
        full = theta.copy()
        full[searched] = values
        return objective.evaluate(full)

    def residuals(values: Floats) -> tuple[Floats, Floats]:
        found = at(values)
        finite = np.isfinite(found.residuals).all() and np.isfinite(found.jacobian).all()
        return (found.residuals, objective.net_jacobian(found)) if finite else (found.residuals * np.nan, np.empty(0))

    if not searched.any():
        return OptimisationResult(objective.evaluate(theta), objective, 1, bounds)
    if optimizer == "newton" and (second := objective.second_order):
        values, evaluations = minimise_trust_region(
            residuals, theta[searched], bounds[:, searched], lambda x: second(at(x))
        )
    else:
        values, evaluations = OPTIMIZERS[optimizer](residuals, theta[searched], bounds[:, searched])
    return OptimisationResult(at(values), objective, evaluations, bounds)
