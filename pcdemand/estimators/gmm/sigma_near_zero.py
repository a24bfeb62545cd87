"""One GMM search, which gives a second chance to a standard deviation of tastes that ends near zero.

``search_space.deviations_near_zero`` says why a search can stick there.
"""

import numpy as np

from pcdemand.estimators.gmm import mpec
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import Objective, OptimisationResult, minimise
from pcdemand.estimators.gmm.settings import MPEC
from pcdemand.estimators.logit_common.search_space import deviation_scales, deviations_near_zero
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

HOLDING_COST = 0.01  # the relative rise in the objective that is accepted to put a deviation exactly on its bound


def search(moments: Moments, objective: Objective, theta: Floats, bounds: Floats) -> OptimisationResult:
    """Minimise. If a deviation ends near zero, try again from further out; if it still does, hold it at its bound."""
    settings = moments.settings
    scales = deviation_scales(moments.problem)

    def solve(start: Floats, within: Floats) -> OptimisationResult:
        if isinstance(settings, MPEC):
            return mpec.minimise(moments, settings, objective, start, within)
        return minimise(objective, start, within, settings.optimizer)

    result = solve(theta, bounds)
    for hold in (False, True):
        theta = result.best.point.theta
        stuck = deviations_near_zero(moments.problem, theta, bounds)
        if not stuck.any():
            break
        within = np.where(stuck, bounds[0], bounds) if hold else bounds
        start = np.clip(np.where(stuck, scales, theta), within[0], within[1])
        if not np.isfinite(objective.evaluate(start).objective):
            continue
        retried = solve(start, within)
        evaluations = result.evaluations + retried.evaluations
        allowance = HOLDING_COST if hold else 0.0
        if retried.best.objective <= result.best.objective * (1 + allowance):
            result = retried
        result = result._replace(evaluations=evaluations)
    return result


def away_from_zero(problem: Problem, theta: Floats) -> Floats:
    """``theta``, with each deviation of drawn tastes large enough that its derivative is not noise."""
    if problem.utility.agents.nodes.shape[1]:
        return theta
    floors = deviation_scales(problem) / 2
    return np.where(np.abs(theta) < floors, floors, theta)
