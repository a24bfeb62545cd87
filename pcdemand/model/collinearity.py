"""Columns that are combinations of others and of absorbed effects, exactly or but for the rounding of the data.

Stata stores numbers in single precision, to about seven digits. A column that is exactly the sum of two sets of fixed
effects then differs from that sum by rounding errors, and a regression would take those for variation. So what is left
of a column, net of the effects and of earlier columns, is compared with the error that rounding would leave.
"""

from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pcdemand.data.markets import MarketTable
from pcdemand.model.fixed_effects import make_absorber
from pcdemand.model.formulas import DesignMatrix
from pcdemand.runtime.arrays import Floats

EXACT = 1e-9  # of a column's length
SINGLE_PRECISION = 3e-7  # of its length: the most that rounding to seven digits leaves, on average
NEARLY = 1e-3  # of its variation, which is a variance inflation factor of a million
NAMED = 8  # columns in a message


class Closeness(Enum):
    """How close a column is to a combination of others. The values are the words for it."""

    EXACT = "collinear"
    ROUNDING = "collinear, but for rounding in about the seventh digit,"
    NEAR = "nearly collinear"


class Dependence(NamedTuple):
    """One column that is a combination of others."""

    name: str
    others: list[str]  #: the earlier columns that it needs
    closeness: Closeness
    absorbed: bool  #: whether fixed effects were taken out first

    def __str__(self) -> str:
        others = [repr(name) for name in self.others[:NAMED]]
        if len(self.others) > NAMED:
            others.append(f"{len(self.others) - NAMED:,} more")
        if self.absorbed:
            others.append("the absorbed fixed effects")
        if not others:
            return "is zero in every row"
        return f"is {self.closeness.value} with {', '.join(others)}"


class NetColumns:
    """A design net of absorbed effects, reduced to a triangle whose columns have the same inner products.

    Only building it takes time in proportion to the rows. Each column is scaled by its length before absorbing, since
    that is what its rounding errors are proportional to.
    """

    def __init__(self, design: DesignMatrix, absorb: Sequence[str], products: MarketTable) -> None:
        self._design = design
        self._absorbed = bool(absorb)
        self._table = products.table
        self._position = {"".join(name.split()): k for k, name in enumerate(design.names)}
        columns = np.array(design.matrix.T, order="C")  # a row for each, which is the layout that LAPACK wants
        lengths = np.sqrt(np.einsum("kn,kn->k", columns, columns))
        columns /= np.where(lengths > 0, lengths, 1)[:, None]
        self._variation = np.sqrt(np.maximum(1 - columns.sum(axis=1) ** 2 / len(products), 0))
        net = make_absorber(absorb, products)(columns.T) if len(design) else columns.T
        self._triangle = np.asarray(np.linalg.qr(net, mode="r"))

    def dependences(self, names: Sequence[str]) -> Iterator[Dependence]:
        """Each of these columns that is a combination of earlier ones, or nearly so."""
        return self._scan(names, self._columns(names))

    def first_without_instrument(self, regressors: Sequence[str], instruments: Sequence[str]) -> str | None:
        """The first regressor whose projection on the instruments is a combination of the earlier ones' projections."""
        redundant = {found.name for found in self.dependences(instruments) if found.closeness is not Closeness.NEAR}
        basis = np.linalg.qr(self._columns([name for name in instruments if name not in redundant]))[0]
        for found in self._scan(regressors, basis.T @ self._columns(regressors)):
            if found.closeness is Closeness.EXACT:
                return found.name
        return None

    def _place(self, name: str) -> int:
        return self._position["".join(name.split())]

    def _columns(self, names: Sequence[str]) -> Floats:
        return self._triangle[:, [self._place(name) for name in names]]

    def _scan(self, names: Sequence[str], columns: Floats) -> Iterator[Dependence]:
        """A column that is more than nearly dependent is set aside, so that it does not disturb the later ones."""
        names = list(names)
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        k = 0
        while k < len(names):
            residual = abs(triangle[k, k]) if k < len(triangle) else 0.0
            found = None
            if residual < NEARLY:
                loadings = linalg.solve_triangular(triangle[:k, :k], triangle[:k, k]) if k else np.empty(0)
                found = self._judge(names[k], names[:k], loadings, residual)
            if found is not None:
                yield found
            if found is None or found.closeness is Closeness.NEAR:
                k += 1
            else:
                del names[k]
                triangle = _without_column(triangle, k)

    def _judge(self, name: str, earlier: list[str], loadings: Floats, residual: float) -> Dependence | None:
        """``residual`` is the length of what is left of a column, once ``loadings`` times the earlier ones are gone."""
        others = [earlier[k] for k in np.flatnonzero(np.abs(loadings) > max(1e-6, 10 * residual))]
        if residual < EXACT:
            closeness = Closeness.EXACT
        elif self._owes_nothing_to_rounding(name, others):
            return None
        elif residual < SINGLE_PRECISION * np.sqrt(1 + loadings @ loadings):
            closeness = Closeness.ROUNDING
        elif residual < NEARLY * self._variation[self._place(name)]:
            closeness = Closeness.NEAR
        else:
            return None
        return Dependence(name, others, closeness, self._absorbed)

    def _owes_nothing_to_rounding(self, name: str, others: list[str]) -> bool:
        """Whether a small residual is real: the terms are functions of one variable, or are made of whole numbers.

        The square of the year is very close to a line in the year, and yet its coefficient is well defined.
        """
        own = self._design.variables[self._place(name)]
        theirs = [self._design.variables[self._place(other)] for other in others]
        if own in theirs:
            return True
        return all(self._is_exact(variable) for variable in own.union(*theirs))

    def _is_exact(self, variable: str) -> bool:
        """Whether a column holds labels, or whole numbers that single precision would not have rounded."""
        column = self._table.column(variable)
        if column.dtype.kind != "f":
            return True
        values = column.to_numpy(float)
        return bool((values == np.round(values)).all() and np.abs(values).max() <= 2**24)


def _without_column(triangle: Floats, k: int) -> Floats:
    """The triangular factor of the other columns, by rotations, which cost far less than a new factorisation."""
    if k >= len(triangle) or triangle.shape[1] == 1:
        return np.delete(triangle, k, axis=1)
    return np.asarray(linalg.qr_delete(np.eye(len(triangle)), triangle, k, which="col")[1])
