"""One step of GMM as a constrained program (Dubé, Fox and Su 2012).

The variables are ``theta``, ``delta`` and the whitened moments. ``delta`` is ``xi`` shifted by ``X beta``, which keeps
``beta`` out of the share equations.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pcdemand.engines.logit.share_constraints import share_equations
from pcdemand.estimators.gmm.moments import Moments
from pcdemand.estimators.gmm.objective import Objective, OptimisationResult, WeightedMoments
from pcdemand.estimators.gmm.settings import MPEC
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.mpec import solve_jointly
from pcdemand.solvers.program import Program


class _Squares:
    """The objective, which is the squared length of the last variables, and the linear equations that define them."""

    def __init__(self, equations: Floats, start: Floats, n_rows: int) -> None:
        """``start`` satisfies the equations."""
        above = sparse.csr_array((n_rows - len(equations), len(start)))
        self.equations: Any = sparse.csr_array(sparse.vstack([above, sparse.csr_array(equations)]))
        self.start = start
        self.squared = (np.arange(len(start)) >= len(start) - len(equations)).astype(float)

    def values(self, x: Floats) -> Floats:
        return np.append(self.squared @ x**2, (self.equations @ (x - self.start))[1:])

    def jacobian(self, x: Floats) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack([sparse.csr_array(2 * self.squared * x[None]), self.equations[1:]]))

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(2 * multipliers[0] * self.squared))

    def pattern(self, order: int) -> sparse.csr_array:
        return abs(self.jacobian(self.squared) if order == 1 else self.hessian(self.squared, np.ones(1)))


def formulate(moments: Moments, at: WeightedMoments) -> tuple[Program, Floats]:
    """The program under a point's weighting, and that point as its variables."""
    problem = moments.problem
    theta = at.point.theta
    start = np.concatenate([theta, at.point.outcome.values[0], at.residuals])
    shape = 1 + moments.n + moments.size, len(start)
    loadings = at.weighting @ moments.instruments[0].T / moments.n
    linear = np.zeros((moments.size, len(theta)))
    linear[:, problem.parameters.is_linear] = loadings @ problem.regressors.matrix
    squares = _Squares(np.hstack([linear, -loadings, np.eye(moments.size)]), start, shape[0])
    return Program([share_equations(moments.engine, len(theta), shape, False), squares]), start


def minimise(
    moments: Moments, settings: MPEC, objective: Objective, theta: Floats, bounds: Floats
) -> OptimisationResult:
    """Shares are inverted at the start, and again at the end so that the solver's answer is checked like any other."""
    at = objective.evaluate(theta)
    norms = np.linalg.norm(at.jacobian, axis=0)
    program, x = formulate(moments, at)
    units = 1 / np.where(norms > 1e-8 * norms.max(), norms, 1.0)
    x, evaluations = solve_jointly(program, x, bounds, units, settings.optimizer, settings.hessian)
    best = objective.evaluate(x[: len(theta)])
    return OptimisationResult(best if np.isfinite(best.objective) else at, objective, evaluations, bounds)
