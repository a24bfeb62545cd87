"""Fixed effects in an exponential mean, where the weights change at every step and may be zero."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

MOST_STEPS = 60


def indicators(problem: Problem) -> sparse.csr_array:
    """A column for each absorbed effect."""
    products = problem.products
    n = len(problem.shares)
    codes = [products.codes(name) for name in problem.model.absorb]
    blocks = [sparse.csr_array((np.ones(n), (np.arange(n), code))) for code in codes]
    return sparse.csr_array(sparse.hstack(blocks) if blocks else (n, 0))


class PoissonFixedEffects:
    def __init__(self, dummies: sparse.csr_array) -> None:
        self.dummies = dummies[:, np.flatnonzero(dummies.sum(axis=0))]
        self.count = self.dummies.shape[1]

    def net(self, matrix: Floats, weights: Floats) -> Floats:
        """Residuals from weighted least squares on the effects."""
        return matrix - self._solve(weights[:, None] * matrix, weights, 1e-12) if self.count else matrix

    def balance(self, base: Floats, index: Floats, target: Floats) -> Floats:
        """``index`` plus the effects with which ``base * exp(index)`` sums as ``target`` does in every group.

        It is NaN if there are none. Each step scales the groups, and is followed by a shortened Newton step.
        """
        if not self.count:
            return index
        sums = self.dummies.T
        ways = self.dummies.sum(axis=1)
        for _ in range(MOST_STEPS):
            misses = np.log(sums @ target / (sums @ (base * np.exp(index))))
            if not np.isfinite(misses).all():
                break
            index = index + self.dummies @ misses / ways
            if np.abs(misses).max() < 1e-11:
                return index
            if ways[0] > 1:
                weights = base * np.exp(index)
                step = self._solve((target - weights)[:, None], weights, 1e-4)[:, 0]
                index = index + step / max(1.0, np.abs(step).max() / 2)
        return np.full(len(index), np.nan)

    def _solve(self, pushes: Floats, weights: Floats, tolerance: float) -> Floats:
        """``D a`` such that ``D' W D a = D' pushes``, by conjugate gradients."""
        scaled = self.dummies @ sparse.diags_array((self.dummies.T @ weights) ** -0.5)
        # Effects of different columns overlap, and the ridge keeps rounding from growing in those directions.
        gram = scaled.T @ sparse.diags_array(weights) @ scaled + 1e-13 * sparse.eye_array(self.count)
        solutions = [linalg.cg(gram, right, rtol=tolerance, atol=1e-15)[0] for right in (scaled.T @ pushes).T]
        return scaled @ np.column_stack(solutions)
