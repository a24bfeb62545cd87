"""Poisson pseudo-likelihood for plain logit, and its instrumental-variable form.

Logit odds are ``y = s_j / s_0 = exp(index + xi)``. If every term is exogenous, the Poisson equations are
``X' (exp(index) - y) = 0``. Otherwise ``y - exp(index)`` is correlated with the instruments through the endogenous
terms, and only the ratio leaves ``xi`` alone: ``H' (y exp(-index) - 1) = 0``, with ``H`` the first stage's fit.
Both read ``H' (base exp(sign index) - target) = 0``, and each fixed effect adds such an equation of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pcdemand.estimators.estimate import Estimate
from pcdemand.estimators.gmm.convergence import ConvergenceReport
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.sampling_zeros.common import EstimatingEquations, check_model, conclude, prepare_instruments
from pcdemand.estimators.sampling_zeros.ppml_fixed_effects import PoissonFixedEffects, indicators
from pcdemand.estimators.sampling_zeros.ppml_separation import find_separated
from pcdemand.estimators.sampling_zeros.settings import PPML
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import least_squares, minimise_trust_region


class Equations(NamedTuple):
    terms: Floats
    offset: Floats  #: from the fixed coefficients
    effects: PoissonFixedEffects
    basis: Floats  #: ``H``, orthonormal
    base: Floats
    sign: int
    target: Floats

    def fitted(self, theta: Floats) -> tuple[Floats, Floats]:
        """The index with its fixed effects, and ``base exp(sign index)``."""
        signed = self.effects.balance(self.base, self.sign * (self.terms @ theta + self.offset), self.target)
        return self.sign * signed, self.base * np.exp(signed)

    def evaluate(self, theta: Floats) -> tuple[Floats, Floats]:
        """The equations and their Jacobian, with the fixed effects following."""
        weights = self.fitted(theta)[1]
        size = np.linalg.norm(self.target)
        if not weights.max() < 1e100:
            return np.full(len(theta), np.nan), np.full((len(theta), len(theta)), np.nan)
        slopes = self.sign * weights[:, None] * self.effects.net(self.terms, weights)
        return self.basis.T @ (weights - self.target) / size, self.basis.T @ slopes / size


def estimate(settings: PPML, problem: Problem) -> Estimate:
    check_model("PPML", problem, {"random": "Remove it, or use pcd.GandhiLuShi()."})
    covariance, bounds = prepare_instruments(problem, np.maximum(problem.shares, 1e-300), GMM(cluster=settings.cluster))
    products = problem.products
    agents = problem.utility.agents
    dummies = indicators(problem)
    outside = np.add.reduceat(agents.weights, agents.offsets[:-1]) - products.totals(problem.shares)
    odds = problem.shares / outside[products.market]
    kept = ~find_separated(problem, dummies)
    instrumented = bool(problem.endogenous)

    y = odds[kept]
    effects = PoissonFixedEffects(dummies[kept])
    ones = np.ones(kept.sum())
    terms = problem.regressors.matrix[kept]
    offset = problem.utility.linear.matrix[kept] @ problem.parameters.at(np.zeros(terms.shape[1])).beta
    fitted = effects.net(terms, ones)
    if instrumented:
        instruments = effects.net(problem.instruments.matrix[kept], ones)
        fitted = instruments @ least_squares(instruments, fitted)
    form = (y, -1, ones) if instrumented else (ones, 1, y)
    equations = Equations(terms, offset, effects, np.linalg.qr(fitted)[0], *form)
    start = least_squares(fitted, np.log(y + np.median(y[y > 0]) / 2) - offset)

    influence = np.zeros((len(odds), len(start)))
    index = np.full(len(odds), np.nan)
    with np.errstate(all="ignore"):  # a trial point may overflow, which rejects it
        theta = start
        if solvable := np.isfinite(equations.evaluate(start)[0]).all():
            theta = minimise_trust_region(equations.evaluate, start, bounds)[0]
        residuals, jacobian = equations.evaluate(theta)
        index[kept], weights = equations.fitted(theta)
        delta = np.log(odds)
    step = np.full(len(theta), np.nan)
    if solvable:
        scores = effects.net(equations.basis, weights) * (weights - equations.target)[:, None]
        influence[kept] = least_squares(jacobian, scores.T).T / np.linalg.norm(equations.target)
        step = least_squares(jacobian, residuals)
    objective = residuals @ residuals * len(y) if instrumented else 2 * special.kl_div(y, weights).sum()
    solution = EstimatingEquations(theta, float(objective), step, jacobian, influence, delta, delta - index)
    method = "instrumented Poisson moments" if instrumented else "Poisson pseudo-likelihood"
    return conclude(method, problem, covariance, solution, _judge(equations, residuals, int((~kept).sum())))


def _judge(equations: Equations, residuals: Floats, n_separated: int) -> ConvergenceReport:
    verdict = ConvergenceReport([], [], {})
    n = len(equations.target)
    count = equations.effects.count
    if not np.linalg.norm(residuals) < 1e-6:
        verdict.failures.append(
            "No solution of the equations was found. There may be none if the instruments are weak, or if few shares "
            "are positive for some term or fixed effect. Use fewer of them, or pcd.GandhiLuShi()."
        )
    if n_separated:
        verdict.summary_rows["Separated"] = f"{n_separated:,} zero rows, which their fixed effects fit exactly"
        verdict.warnings.append(
            f"The fixed effects separate {n_separated:,} zero shares from the rest, as when a group is never chosen. "
            "Those effects are minus infinity, and the rows say nothing about the coefficients."
        )
    # The bias is of order count / n, and the standard errors of order 1 / sqrt(n).
    if equations.sign < 0 and count**2 > n:
        verdict.warnings.append(
            f"There are {n / count:.1f} rows for each fixed effect. With instruments, the noise in so many effects "
            "can bias the coefficients. Absorb fewer."
        )
    return verdict
