"""Poisson regression with absorbed fixed effects, by Newton's method.

It minimises ``sum(mean - target * index)``, where ``mean = base * exp(index)``. The function is convex, and at its
minimum ``mean - target`` is orthogonal to every term and sums to zero in every group. Newton's step is a least-squares
fit with weights ``mean``, so the effects can be absorbed from it (Correia, Guimaraes and Zylkin 2020).
"""

from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.runtime.arrays import Floats
from pcdemand.solvers.trust_region import least_squares

MOST_STEPS = 100
MOST_HALVINGS = 60
SOLVED = 1e-8  # the most that the last step may move any row's index; the error left is of the order of its square
ABSORBED = 1e-11  # the tolerance of the weighted least squares on the effects


class PoissonSolution(NamedTuple):
    """Where Newton's method ended."""

    coefficients: Floats  #: the change from the start
    fitted_index: Floats
    converged: bool


def solve_poisson(terms: Floats, effects: FixedEffects, start: Floats, base: Floats, target: Floats) -> PoissonSolution:
    """The best index of the form ``start + terms @ coefficients + effects``. There may be no terms, or no effects."""
    coefficients = np.zeros(terms.shape[1])
    index = start
    net_terms = terms
    for _ in range(MOST_STEPS):
        index = _match_totals(effects, index, base, target)
        mean = base * np.exp(index)
        if not np.isfinite(index).all() or not mean.max() < 1e100:
            break
        weighted = effects.weighted(mean)
        gaps = target - mean
        try:
            # The last step's net terms differ from the terms only by effects, and are nearly the answer.
            net_terms = weighted.residuals(net_terms, ABSORBED)
            step = weighted.fitted(gaps, ABSORBED)
        except InputError:  # the weights have drifted so far apart that the effects have no finite values
            break
        change = _coefficient_step(net_terms, mean, gaps)
        step += net_terms @ change
        if np.abs(step).max() < SOLVED:
            return PoissonSolution(coefficients + change, index + step, converged=True)
        length = _step_length(step, mean, target)
        if length == 0:
            break
        coefficients += length * change
        index = index + length * step
    return PoissonSolution(coefficients, index, converged=False)


def _match_totals(effects: FixedEffects, index: Floats, base: Floats, target: Floats) -> Floats:
    """Move each set of effects in turn to its best value, given the rest.

    Newton's method lowers an index by at most one a step, which is slow when groups differ by orders of magnitude.
    """
    for codes in effects.codes:
        ratios = np.bincount(codes, target) / np.bincount(codes, base * np.exp(index))
        index = index + np.log(ratios)[codes]
    return index


def _coefficient_step(net_terms: Floats, mean: Floats, gaps: Floats) -> Floats:
    """``inverse(X' W X) X' gaps``, from a triangular factor so that nearly collinear terms keep their accuracy."""
    if not net_terms.shape[1]:
        return np.empty(0)
    triangle = np.asarray(np.linalg.qr(np.sqrt(mean)[:, None] * net_terms, mode="r"))
    inverse = least_squares(triangle, np.eye(len(triangle)))
    return inverse @ (inverse.T @ (net_terms.T @ gaps))


def _step_length(step: Floats, mean: Floats, target: Floats) -> float:
    """The first of 1, 1/2, 1/4 and so on that lowers the objective, or 0 if none does."""
    for halvings in range(MOST_HALVINGS):
        length = 0.5**halvings
        is_small = length * np.abs(step).max() < 0.1  # the quadratic model then holds, and rounding could hide the fall
        if is_small or mean @ np.expm1(length * step) < length * (target @ step):
            return length
    return 0.0
