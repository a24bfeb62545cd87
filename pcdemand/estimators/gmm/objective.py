"""The objectives of GMM and CUE, ``N g' W g``, as sums of squares, and their minimisation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pcdemand.engines.logit.hessian import weighted_hessian
from pcdemand.errors import InputError
from pcdemand.estimators.gmm.covariance import Covariance, weighting_root
from pcdemand.estimators.gmm.moments import DEMAND, SUPPLY, Moments, StructuralErrors
from pcdemand.runtime.arrays import Flags, Floats
from pcdemand.solvers.first_order import OPTIMIZERS
from pcdemand.solvers.trust_region import least_squares, minimise_trust_region


class WeightedMoments(NamedTuple):
    """The objective is the squared length of ``residuals``, and its gradient is twice ``residuals @ jacobian``."""

    point: StructuralErrors
    residuals: Floats  #: ``A g``
    jacobian: Floats  #: ``A G``, in all of ``theta``
    weighting: Floats  #: ``A``, the root of ``N W``

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals)


class Objective(NamedTuple):
    """A function to minimise over the ``searched`` parameters. ``evaluate`` sets the others to their best values."""

    evaluate: Callable[[Floats], WeightedMoments]
    searched: Flags
    #: Half of what the Hessian has beyond Gauss-Newton's ``2 J' J``, if that is known.
    second_order: Callable[[WeightedMoments], Floats] | None = None

    def net_jacobian(self, at: WeightedMoments) -> Floats:
        """The residuals' Jacobian in the searched parameters, with the linear ones following."""
        linear = at.jacobian[:, ~self.searched]
        direct = at.jacobian[:, self.searched]
        net = direct - linear @ least_squares(linear, direct)
        # A parameter that only mimics linear ones leaves rounding error here, which the search must not chase.
        return net * (np.linalg.norm(net, axis=0) > 1e-9 * np.linalg.norm(direct, axis=0))


class OptimisationResult(NamedTuple):
    """Where one search ended. ``convergence.check_search`` says whether that is a minimum."""

    best: WeightedMoments
    objective: Objective
    evaluations: int
    bounds: Floats


def weight_moments(moments: Moments, point: StructuralErrors, weighting: Floats) -> WeightedMoments:
    """The moments at a point and their Jacobian, each times the root of the weighting matrix."""
    return WeightedMoments(point, weighting @ moments.mean(point), weighting @ moments.jacobian(point), weighting)


def concentrated(moments: Moments, weighting: Floats) -> Objective:
    """GMM's objective under one weighting matrix, with the linear parameters set by linear GMM at every point."""
    linear = ~moments.engine.searched

    def evaluate(theta: Floats) -> WeightedMoments:
        at = weight_moments(moments, moments.at(theta), weighting)
        if not np.isfinite(at.residuals).all():
            return at
        change = np.zeros(len(theta))
        change[linear] = -least_squares(at.jacobian[:, linear], at.residuals)
        point = at.point._replace(theta=theta + change, errors=at.point.errors + at.point.jacobian @ change)
        return at._replace(point=point, residuals=at.residuals + at.jacobian @ change)

    return Objective(evaluate, moments.engine.searched, partial(_second_order, moments))


def _second_order(moments: Moments, at: WeightedMoments) -> Floats:
    """The residuals times their Hessians in the searched parameters, for a model without micro moments.

    The residuals are linear in the errors, so this is the Hessian of one weighted sum of ``delta`` and the margins.
    """
    problem = moments.problem
    outcome = at.point.outcome
    by_moment = at.residuals @ at.weighting / moments.n
    by_side = np.split(by_moment, [moments.instruments[DEMAND].shape[1]])
    weights = np.array([z @ own for z, own in zip(moments.instruments, by_side, strict=False)])
    curvature_of_logs = 0.0
    if problem.supply is not None:
        implied = problem.supply.prices - outcome.margins
        costs = np.clip(implied, *problem.model.cost_bounds)
        weights[SUPPLY] *= np.where(costs == implied, -1.0, 0.0)
        if problem.model.log_costs:
            weights[SUPPLY] /= costs
            slopes = outcome.jacobian[SUPPLY]
            curvature_of_logs = slopes.T * (weights[SUPPLY] / costs) @ slopes
    return weighted_hessian(moments.engine, at.point.theta, outcome.delta, weights) + curvature_of_logs


def continuously_updated(covariance: Covariance, near: StructuralErrors) -> Objective:
    """CUE's objective, in which the sampling part of ``S`` is recomputed at every point.

    The parts from surveys and simulation are held at their values ``near``. No parameter is linear any longer.
    """
    moments = covariance.moments
    held = covariance.beyond_sampling(near)
    if covariance.is_singular(near):
        raise InputError(
            f"{type(moments.settings).__name__} inverts the moments' covariance, which is not positive definite. That "
            "happens with a dummy for a single row or cluster, and can with two-way clusters. Remove or absorb such "
            "dummies, cluster one way only, or use pcd.GMM()."
        )

    def evaluate(theta: Floats) -> WeightedMoments:
        point = moments.at(theta)
        undefined = WeightedMoments(point, np.full(moments.size, np.nan), np.empty(0), held)
        if not np.isfinite(moments.mean(point)).all():
            return undefined
        residuals = moments.residuals(point.errors)
        try:
            weighting = weighting_root(covariance.sampling(residuals, residuals) + held, moments.n)
        except InputError:
            if (theta == near.theta).all():
                raise
            return undefined
        at = weight_moments(moments, point, weighting)
        # Taking half of dS inverse(S) g from the moments' Jacobian makes the least-squares gradient the true one.
        multipliers = weighting.T @ at.residuals / moments.n
        slopes = moments.residuals(point.jacobian)
        for k in range(len(theta)):
            change = covariance.sampling(slopes[:, :, k], residuals)
            at.jacobian[:, k] -= weighting @ (change + change.T) @ multipliers / 2
        return at

    return Objective(evaluate, np.ones(len(near.theta), bool))


def minimise(objective: Objective, theta: Floats, bounds: Floats, optimizer: str) -> OptimisationResult:
    """Search from ``theta``, where the objective must be finite."""
    searched = objective.searched
    if not searched.any():
        return OptimisationResult(objective.evaluate(theta), objective, 1, bounds)

    def evaluate(values: Floats) -> WeightedMoments:
        full = theta.copy()
        full[searched] = values
        return objective.evaluate(full)

    def residuals(values: Floats) -> tuple[Floats, Floats]:
        at = evaluate(values)
        if np.isfinite(at.residuals).all() and np.isfinite(at.jacobian).all():
            return at.residuals, objective.net_jacobian(at)
        return np.full_like(at.residuals, np.nan), np.empty(0)

    second_order = objective.second_order
    if optimizer == "newton" and second_order is not None:
        values, evaluations = minimise_trust_region(
            residuals, theta[searched], bounds[:, searched], lambda values: second_order(evaluate(values))
        )
    else:
        values, evaluations = OPTIMIZERS[optimizer](residuals, theta[searched], bounds[:, searched])
    return OptimisationResult(evaluate(values), objective, evaluations, bounds)
