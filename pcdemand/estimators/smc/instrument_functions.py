"""Instrument functions: weights on the rows, never negative, computed from exogenous variables alone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from pcdemand.errors import InputError
from pcdemand.estimators.censored.censoring import pool_sizes
from pcdemand.estimators.smc.boxes import make_boxes
from pcdemand.model.formulas import evaluate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class InstrumentFunctions:
    """Each function's name, and its weight on each row."""

    names: tuple[str, ...]
    matrix: sparse.csr_array  #: (rows, functions)

    @property
    def totals(self) -> Floats:
        """The sum of each function's weights."""
        return self.matrix.sum(axis=0)

    @property
    def norms(self) -> Floats:
        """The root of the sum of each function's squared weights."""
        return np.sqrt(self.matrix.power(2).sum(axis=0))

    def average(self, values: np.ndarray) -> Floats:
        """The mean of ``values`` under each function."""
        return self.matrix.T @ values.astype(float) / self.totals


def make_instrument_functions(
    choice: str | pd.DataFrame | np.ndarray, problem: Problem, kept: Flags | None = None, has_categories: bool = True
) -> InstrumentFunctions:
    """``"boxes"``, ``"kernels"``, a formula, or a table in the products' row order.

    They are zero outside the ``kept`` rows, and the others have no part in making the first two. ``has_categories`` is
    as for ``make_boxes``.
    """
    if kept is None:
        kept = np.ones(len(problem.shares), bool)
    used = in_every_market(problem, kept)
    if not isinstance(choice, str):
        names, matrix = _from_table(choice, problem)
    elif choice == "boxes":
        boxes = InstrumentFunctions(*make_boxes(_select(problem, used), has_categories))
        return _with_omitted_rows(boxes, used, kept)
    elif choice == "kernels":
        names, densities = _kernels(_select(problem, used))
        matrix = np.zeros_like(problem.exogenous.matrix)
        matrix[used] = densities
    else:
        design = evaluate(choice, problem.products, "instrument_functions")
        names = design.names
        matrix = design.matrix
    if not names:
        raise InputError("instrument_functions has no columns. Give at least one, or leave it out for the default.")
    matrix = np.where(kept[:, None], matrix, 0)
    for name, column in zip(names, matrix.T, strict=True):
        given = problem.products.to_input_order(column)
        remedy = "An instrument function must be finite and never negative, or it would reverse the inequalities."
        problem.products.table.refuse(~(np.isfinite(given) & (given >= 0)), name, remedy, given)
        if not column.any():
            raise InputError(f"The instrument function {name!r} is zero in every row. Remove it.")
    return InstrumentFunctions(names, sparse.csr_array(matrix))


def rows_with_moments(problem: Problem, omit: str | None, pools: str | None) -> Flags:
    """Those that are not pools, and in which the column ``omit`` is false."""
    products = problem.products
    kept = pool_sizes(problem, pools) == 0
    if omit is None:
        return kept
    products.table.refuse(~np.isin(products.table.numbers(omit), (0, 1)), omit, "A column to omit by is true or false.")
    kept &= products.numbers(omit) == 0
    emptied = problem.market_ids[products.totals(kept.astype(float)) == 0].tolist()
    if emptied:
        raise InputError(f"{omit!r} omits every row of market {emptied[0]!r}. Remove that market.")
    if not problem.shares[kept].any():
        raise InputError(f"{omit!r} omits every positive share. It should be true only for rows that give no moments.")
    return kept


def in_every_market(problem: Problem, rows: Flags) -> Flags:
    """These rows, and the first row of each market that has none of them."""
    rows = rows.copy()
    rows[problem.products.offsets[:-1]] |= problem.products.totals(rows.astype(float)) == 0
    return rows


def _select(problem: Problem, kept: Flags) -> Problem:
    return problem if kept.all() else problem.select(kept)


def _with_omitted_rows(functions: InstrumentFunctions, used: Flags, kept: Flags) -> InstrumentFunctions:
    """Functions of the ``used`` rows as functions of all the rows, which are zero on all but the ``kept``."""
    matrix = functions.matrix[kept[used]]
    has_rows = matrix.count_nonzero(axis=0) > 0
    matrix = matrix[:, has_rows]
    names = tuple(name for name, is_left in zip(functions.names, has_rows, strict=True) if is_left)
    row_starts = matrix.indptr[np.append(0, np.cumsum(kept))]
    return InstrumentFunctions(
        names, sparse.csr_array((matrix.data, matrix.indices, row_starts), (len(kept), len(names)))
    )


def _from_table(table: pd.DataFrame | np.ndarray, problem: Problem) -> tuple[tuple[str, ...], Floats]:
    """The names and the values of the user's own functions, arranged by market."""
    index = problem.products.table.frame.index
    try:
        frame = pd.DataFrame(table)
        matrix = frame.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise InputError("instrument_functions must be 'boxes', 'kernels', a formula or a table of numbers.") from None
    has_index = isinstance(table, pd.DataFrame | pd.Series)
    if len(frame) != len(index) or (has_index and not frame.index.equals(index)):
        raise InputError(
            f"instrument_functions has {len(frame)} rows and the products {len(index)}. It needs the products' rows, "
            "in their order and with their index."
        )
    return tuple(map(str, frame.columns)), matrix[problem.products.order]


def _kernels(problem: Problem) -> tuple[tuple[str, ...], Floats]:
    """Lima (2024, section 5): for each exogenous variable, the density of a product's rivals at its own value."""
    exogenous = problem.exogenous
    matrix = np.zeros_like(exogenous.matrix)
    for k, column in enumerate(exogenous.matrix.T):
        bandwidth = column.std()
        for start, end in pairwise(problem.products.offsets):
            kernel = np.exp(-0.5 * ((column[start:end, None] - column[start:end]) / bandwidth) ** 2)
            np.fill_diagonal(kernel, 0)
            n_rivals = max(end - start - 1, 1)
            matrix[start:end, k] = kernel.sum(axis=1) / (n_rivals * np.sqrt(2 * np.pi) * bandwidth)
    return tuple(f"kernel({name})" for name in exogenous.names), matrix
