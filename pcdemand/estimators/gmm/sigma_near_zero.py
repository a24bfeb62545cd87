"""Standard deviations of drawn tastes near zero.

Shares depend on such a deviation through its square, so near zero its derivative is only the error in the draws' mean.
That noise can hold a search at zero, or stop it just short.
"""

import numpy as np

from pcdemand.estimators.gmm import mpec
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import Objective, OptimisationResult, minimise
from pcdemand.estimators.gmm.settings import MPEC
from pcdemand.estimators.gmm.starting_values import typical_scale
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

TINY = 0.05  # of a deviation that spreads utility by about a half


def search(moments: Moments, objective: Objective, theta: Floats, bounds: Floats) -> OptimisationResult:
    """Minimise. If a deviation ends near zero, try again from further out; if it still does, hold it at its bound."""
    settings = moments.settings
    units = deviation_units(moments.problem)

    def solve(start: Floats, limits: Floats) -> OptimisationResult:
        if isinstance(settings, MPEC):
            return mpec.minimise(moments, settings, objective, start, limits)
        return minimise(objective, start, limits, settings.optimizer)

    found = solve(theta, bounds)

    def tiny() -> Flags:
        return (bounds[0] >= 0) & (found.best.point.theta < TINY * units) & (units > 0)

    for holding in (False, True):
        if not tiny().any():
            break
        limits = np.where(tiny() & holding, bounds[0], bounds)
        start = np.clip(np.where(tiny(), units, found.best.point.theta), limits[0], limits[1])
        if np.isfinite(objective.evaluate(start).objective):
            other = solve(start, limits)
            better = other.best.objective <= found.best.objective * (1.01 if holding else 1)
            found = (other if better else found)._replace(evaluations=found.evaluations + other.evaluations)
    return found


def away_from_zero(problem: Problem, theta: Floats) -> Floats:
    """With each deviation large enough that its derivative is not noise, if tastes are drawn."""
    floors = deviation_units(problem) / 2 * (not problem.utility.agents.nodes.shape[1])
    return np.where(np.abs(theta) < floors, floors, theta)


def deviation_units(problem: Problem) -> Floats:
    """Zero for other parameters."""
    return np.array([typical_scale(problem, entry) if entry.is_deviation else 0.0 for entry in problem.parameters.free])
