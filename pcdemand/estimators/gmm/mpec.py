"""One step of GMM as a constrained program (Dubé, Fox and Su 2012).

It minimises ``|eta|^2`` over ``theta``, ``delta`` and the weighted moments ``eta``, subject to the share equations and
to ``eta = A Z' (delta - X beta) / N``. The paper's variable is ``xi``. Using ``delta`` keeps ``beta`` out of the share
equations.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pcdemand.engines.logit.share_constraints import share_equations
from pcdemand.estimators.gmm.moments import DEMAND, Moments
from pcdemand.estimators.gmm.objective import Objective, OptimisationResult, WeightedMoments
from pcdemand.estimators.gmm.settings import MPEC
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.mpec import solve_jointly
from pcdemand.solvers.program import Program


class _MomentTerm:
    """The program's term for the objective ``|eta|^2``, and for the linear equations that define ``eta``."""

    def __init__(self, equations: Floats, start: Floats, n_rows: int) -> None:
        """``equations`` are the program's last rows, ``eta`` is its last variables, and ``start`` satisfies them."""
        earlier_rows = sparse.csr_array((n_rows - len(equations), len(start)))
        self.equations: Any = sparse.csr_array(sparse.vstack([earlier_rows, sparse.csr_array(equations)]))
        self.start = start
        self.is_eta = np.zeros(len(start))
        self.is_eta[-len(equations) :] = 1

    def values(self, x: Floats) -> Floats:
        values = self.equations @ (x - self.start)
        values[0] = self.is_eta @ x**2
        return values

    def jacobian(self, x: Floats) -> sparse.csr_array:
        gradient = sparse.csr_array(2 * self.is_eta * x[None])
        return sparse.csr_array(sparse.vstack([gradient, self.equations[1:]]))

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(2 * multipliers[0] * self.is_eta))

    def pattern(self, order: int) -> sparse.csr_array:
        return abs(self.jacobian(self.is_eta) if order == 1 else self.hessian(self.is_eta, np.ones(1)))


def formulate(moments: Moments, at: WeightedMoments) -> tuple[Program, Floats]:
    """The program under a point's weighting, and that point as its variables."""
    problem = moments.problem
    theta = at.point.theta
    start = np.concatenate([theta, at.point.outcome.delta, at.residuals])
    n_rows = 1 + moments.n + moments.size
    by_delta = at.weighting @ moments.instruments[DEMAND].T / moments.n
    by_theta = np.zeros((moments.size, len(theta)))
    by_theta[:, problem.parameters.is_linear] = by_delta @ problem.regressors.matrix
    moment_term = _MomentTerm(np.hstack([by_theta, -by_delta, np.eye(moments.size)]), start, n_rows)
    share_term = share_equations(moments.engine, len(theta), (n_rows, len(start)), with_determinant=False)
    return Program([share_term, moment_term]), start


def minimise(
    moments: Moments, settings: MPEC, objective: Objective, theta: Floats, bounds: Floats
) -> OptimisationResult:
    """Solve the program from ``theta``.

    Shares are inverted at the start, and again at the end so that the solver's answer is checked like any other.
    """
    first = objective.evaluate(theta)
    program, x = formulate(moments, first)
    norms = np.linalg.norm(first.jacobian, axis=0)
    units = 1 / np.where(norms > 1e-8 * norms.max(), norms, 1.0)
    x, evaluations = solve_jointly(program, x, bounds, units, settings.optimizer, settings.hessian)
    last = objective.evaluate(x[: len(theta)])
    return OptimisationResult(last if np.isfinite(last.objective) else first, objective, evaluations, bounds)
