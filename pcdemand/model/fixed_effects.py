"""Absorbed fixed effects.

Several sets are solved for by LSMR. Alternating projections take minutes on a few thousand rows where products enter
and leave, since the sets are then linked only through a long chain.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsmr

from pcdemand.data.markets import MarketTable
from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Flags, Floats, Integers


class FixedEffects:
    """The dummies of some columns of ids, for the arranged rows or those of them that are kept."""

    def __init__(self, columns: Sequence[str], products: MarketTable, kept: Flags | slice = slice(None)) -> None:
        self.columns = columns
        pairs = [pd.factorize(products.labels(name)[kept]) for name in columns]
        self.labels = [pd.Index(labels, tupleize_cols=False) for _, labels in pairs]
        self._dummies = sparse.csr_array(sparse.hstack([_unit_dummies(codes) for codes, _ in pairs]))

    def residuals(self, matrix: Floats) -> Floats:
        return matrix - self._dummies @ self._solve(matrix)

    def values(self, column: Floats) -> list[Floats]:
        """For each set, its effects in a column, by ``labels``. Only their sum over the sets is determined."""
        effects = self._solve(column[:, None])[:, 0] * self._dummies.max(axis=0).toarray()
        return np.split(effects, np.cumsum([len(labels) for labels in self.labels])[:-1])

    def _solve(self, matrix: Floats) -> Floats:
        solution = self._dummies.T @ matrix
        for k, column in enumerate(matrix.T if len(self.columns) > 1 else ()):
            if not np.isfinite(column).all():
                solution[:, k] = np.nan
                continue
            limit = 1000 + 20 * len(solution)
            solution[:, k], stop, *_ = lsmr(self._dummies, column, atol=1e-15, btol=1e-15, conlim=0, maxiter=limit)
            if stop == 7:
                raise InputError(f"The fixed effects of {list(self.columns)} could not be solved for. Absorb fewer.")
        return solution


def make_absorber(columns: Sequence[str], products: MarketTable) -> Callable[[Floats], Floats]:
    """A function that takes the fixed effects out of each column of a matrix."""
    return FixedEffects(columns, products).residuals if columns else lambda matrix: matrix


def count_effects(columns: Sequence[str], products: MarketTable) -> int:
    """The degrees of freedom that they take, at most."""
    return sum(products.table.column(name).nunique() - 1 for name in columns) + bool(columns)


def _unit_dummies(codes: Integers) -> sparse.csr_array:
    return sparse.csr_array((np.bincount(codes)[codes] ** -0.5, (np.arange(len(codes)), codes)))
