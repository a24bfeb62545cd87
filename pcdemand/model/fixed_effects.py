"""Absorbed fixed effects: least squares on dummies, weighted or not, without a dense matrix of them.

With dummies ``D`` and weights ``W``, the effects ``a`` in a column ``x`` solve ``D' W D a = D' W x``. The set with the
most groups has a diagonal block there, so it is eliminated exactly. The other sets are found by conjugate gradients,
each step of which touches pairs of groups and not rows. Alternating projections would take minutes on a few thousand
rows where products enter and leave, since the sets are then linked only through a long chain.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pcdemand.data.markets import MarketTable
from pcdemand.errors import InputError
from pcdemand.runtime.arrays import Flags, Floats, Integers

TOLERANCE = 1e-13  # on each group's mean residual, relative to the column's size
RIDGE = 1e-14  # a constant can move between two sets, and this keeps rounding from growing in that direction
DENSE = 0.1  # with more of the pairs of groups present than this, a dense table of them is faster


class FixedEffects:
    """The dummies of some columns of ids, for the arranged rows or those of them that are kept."""

    def __init__(self, columns: Sequence[str], products: MarketTable, kept: Flags | slice = slice(None)) -> None:
        self.columns = columns
        self._products = products
        self._rows = np.arange(len(products))[kept]
        #: For each set, every row's group, numbered in order of first appearance.
        self.codes: list[Integers] = [pd.factorize(products.codes(name)[kept])[0] for name in columns]
        self.sizes = [int(codes.max(initial=-1)) + 1 for codes in self.codes]
        self.count = sum(self.sizes)

    @cached_property
    def labels(self) -> list[pd.Index]:
        """For each set, the ids of its groups."""
        found = []
        for name, codes in zip(self.columns, self.codes, strict=True):
            first_rows = self._rows[np.unique(codes, return_index=True)[1]]
            found.append(pd.Index(self._products.labels(name)[first_rows], tupleize_cols=False))
        return found

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """A column for each effect, set after set."""
        return _dummies(self.codes, self.sizes, len(self._rows))

    @cached_property
    def layout(self) -> "_Layout":
        return _Layout(self.codes, self.sizes)

    def weighted(self, weights: Floats) -> "WeightedEffects":
        """Least squares on the effects with these weights, which may be zero."""
        return WeightedEffects(self, weights)

    @cached_property
    def unweighted(self) -> "WeightedEffects":
        return self.weighted(np.ones(len(self._rows)))

    def residuals(self, matrix: Floats) -> Floats:
        """Each column, less its least-squares fit on the effects."""
        return self.unweighted.residuals(matrix)

    def values(self, column: Floats) -> list[Floats]:
        """For each set, its effects in a column, by ``labels``. Only their sum over the sets is determined."""
        return self.unweighted.solve(column)


class _Layout:
    """What the normal equations look like, whatever the weights."""

    def __init__(self, codes: list[Integers], sizes: list[int]) -> None:
        self.largest = int(np.argmax(sizes))
        self.others = [k for k in range(len(sizes)) if k != self.largest]
        self.starts = np.cumsum([0, *(sizes[k] for k in self.others)])
        self.shape = sizes[self.largest], int(self.starts[-1])
        # The other sets' groups are numbered in one sequence.
        places = [codes[k] + start for k, start in zip(self.others, self.starts, strict=False)]
        self.with_largest = _CrossTable([(codes[self.largest], place) for place in places], self.shape)
        pairs = [(left, right) for left in places for right in places if left is not right]
        self.among_others = _CrossTable(pairs, (self.shape[1], self.shape[1]))


class _CrossTable:
    """Adds up the rows' weights by pairs of groups."""

    def __init__(self, pairs: list[tuple[Integers, Integers]], shape: tuple[int, int]) -> None:
        self._shape = shape
        self._copies = len(pairs)
        cells = np.concatenate([np.empty(0, np.int64), *(left * shape[1] + right for left, right in pairs)])
        self._dense = len(cells) > DENSE * shape[0] * shape[1]
        if self._dense:
            self._places = cells
        else:
            filled, self._places = np.unique(cells, return_inverse=True)
            self._columns = filled % max(shape[1], 1)
            self._row_starts = np.searchsorted(filled, np.arange(shape[0] + 1) * shape[1])

    def totals(self, weights: Floats) -> Any:
        """A dense or a sparse matrix."""
        repeated = weights if self._copies == 1 else np.tile(weights, self._copies)
        if self._dense:
            return np.bincount(self._places, repeated, self._shape[0] * self._shape[1]).reshape(self._shape)
        totals = np.bincount(self._places, repeated).astype(float)
        return sparse.csr_array((totals, self._columns, self._row_starts), self._shape)


class WeightedEffects:
    """The normal equations of the effects under one set of weights. A group without weight has an effect of zero."""

    def __init__(self, effects: FixedEffects, weights: Floats) -> None:
        self.effects = effects
        self.weights = weights
        totals = [np.bincount(codes, weights, size) for codes, size in zip(effects.codes, effects.sizes, strict=True)]
        #: For each set, one over each group's total weight.
        self.inverse_totals = [1 / np.where(total > 1e-300, total, np.inf) for total in totals]
        if len(totals) > 1:
            layout = effects.layout
            self._with_largest = layout.with_largest.totals(weights)
            self._among_others = layout.among_others.totals(weights)
            self._other_totals = np.concatenate([totals[k] for k in layout.others])
            self._other_inverses = np.concatenate([self.inverse_totals[k] for k in layout.others])

    def residuals(self, matrix: Floats, tolerance: float = TOLERANCE) -> Floats:
        """Each column, less its weighted least-squares fit on the effects."""
        if not self.effects.codes:
            return matrix
        net = np.empty(matrix.shape, order="F")
        for k, column in enumerate(matrix.T):
            net[:, k] = column - self.fitted(self.weights * column, tolerance)
        return net

    def fitted(self, scores: Floats, tolerance: float = TOLERANCE) -> Floats:
        """``D a`` by row, where ``D' W D a = D' scores``. It is Newton's step in the effects for those scores."""
        total = np.zeros(len(scores))
        for codes, values in zip(self.effects.codes, self.solve(scores, tolerance), strict=True):
            total += values[codes]
        return total

    def solve(self, scores: Floats, tolerance: float = TOLERANCE) -> list[Floats]:
        """``a`` for each set, where ``D' W D a = D' scores``."""
        effects = self.effects
        sums = [np.bincount(codes, scores, size) for codes, size in zip(effects.codes, effects.sizes, strict=True)]
        if len(sums) < 2:
            return [total * inverse for total, inverse in zip(sums, self.inverse_totals, strict=True)]
        layout = effects.layout
        inverse = self.inverse_totals[layout.largest]
        right = np.concatenate([sums[k] for k in layout.others], dtype=float)
        right -= self._with_largest.T @ (inverse * sums[layout.largest])
        size = np.abs(scores).sum() / max(self.weights.sum(), 1e-300)
        others = self._conjugate_gradients(right, tolerance * size)
        values = np.split(others, layout.starts[1:-1])
        values.insert(layout.largest, inverse * (sums[layout.largest] - self._with_largest @ others))
        return values

    def _conjugate_gradients(self, right: Floats, tolerance: float) -> Floats:
        """The other sets' effects, with the largest set eliminated. They are NaN if ``right`` is not finite."""
        if not np.isfinite(right).all():
            return np.full(len(right), np.nan)
        inverse = self.inverse_totals[self.effects.layout.largest]
        transposed = self._with_largest.T
        solution = np.zeros(len(right))
        residual = right.copy()
        means = residual * self._other_inverses
        direction = means
        length = residual @ means
        for _ in range(1000 + 20 * len(right)):
            if np.abs(means).max(initial=0.0) <= tolerance:
                return solution
            change = (1 + RIDGE) * self._other_totals * direction + self._among_others @ direction
            change -= transposed @ (inverse * (self._with_largest @ direction))
            step = length / (direction @ change)
            solution += step * direction
            residual -= step * change
            means = residual * self._other_inverses
            previous = length
            length = residual @ means
            direction = means + length / previous * direction
        raise InputError(f"The fixed effects of {list(self.effects.columns)} could not be solved for. Absorb fewer.")


def make_absorber(columns: Sequence[str], products: MarketTable) -> Callable[[Floats], Floats]:
    """A function that takes the fixed effects out of each column of a matrix."""
    return FixedEffects(columns, products).residuals


def count_effects(columns: Sequence[str], products: MarketTable) -> int:
    """The degrees of freedom that they take, at most."""
    return sum(int(products.codes(name).max()) for name in columns) + bool(columns)


def _dummies(codes: list[Integers], sizes: list[int], n_rows: int) -> sparse.csr_array:
    rows = np.arange(n_rows)
    blocks = [
        sparse.csr_array((np.ones(n_rows), (rows, own)), (n_rows, n)) for own, n in zip(codes, sizes, strict=True)
    ]
    return sparse.csr_array(sparse.hstack(blocks) if blocks else (n_rows, 0))
