"""Instrument functions: weights on the rows, never negative, computed from exogenous variables alone.

The inequality ``P(xi <= 0 or share = 0 | Z) >= 1/2`` can bind only under a function whose rows are mostly uncensored.
So the default functions are boxes in the exogenous variables, formed within bands of predicted censoring.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special, stats

from pcdemand.errors import InputError
from pcdemand.model.formulas import evaluate
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers

SMALLEST_BOX = 10  # rows
FOLDS = 5
MOST_PAIRS = 28  # of variables, which is all the pairs of eight


@dataclass(frozen=True, eq=False)
class InstrumentFunctions:
    names: tuple[str, ...]
    matrix: sparse.csr_array  #: (rows, functions)

    @property
    def norms(self) -> Floats:
        return np.sqrt(self.matrix.power(2).sum(axis=0))

    def average(self, values: np.ndarray) -> Floats:
        """The mean of ``values`` under each function."""
        return self.matrix.T @ values.astype(float) / self.matrix.sum(axis=0)


def make_instrument_functions(
    choice: str | pd.DataFrame | np.ndarray, problem: Problem, omit: str | None = None
) -> InstrumentFunctions:
    """``"boxes"``, ``"kernels"``, a formula, or a table in the products' row order.

    They are zero where the column ``omit`` is true, and those rows have no part in making the first two.
    """
    kept = _kept(problem, omit)
    if isinstance(choice, str) and choice in ("boxes", "kernels"):
        part = problem if kept.all() else problem.select(kept)
        if choice == "boxes":
            boxes = _boxes(part)
            rows = boxes.matrix.data, boxes.matrix.indices, boxes.matrix.indptr[np.append(0, np.cumsum(kept))]
            return InstrumentFunctions(boxes.names, sparse.csr_array(rows, (len(kept), len(boxes.names))))
        matrix = np.zeros_like(problem.exogenous.matrix)
        names, matrix[kept] = _kernels(part)
    elif isinstance(choice, str):
        design = evaluate(choice, problem.products, "instrument_functions")
        names = design.names
        matrix = design.matrix
    else:
        names, matrix = _from_table(choice, problem)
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


def _kept(problem: Problem, omit: str | None) -> Flags:
    products = problem.products
    if omit is None:
        return np.ones(len(products), bool)
    products.table.refuse(~np.isin(products.table.numbers(omit), (0, 1)), omit, "A column to omit by is true or false.")
    kept = products.numbers(omit) == 0
    for market in problem.market_ids[products.totals(1.0 * kept) == 0].tolist()[:1]:
        raise InputError(f"{omit!r} omits every row of market {market!r}. Remove that market.")
    if not problem.shares[kept].any():
        raise InputError(f"{omit!r} omits every positive share. It should be true only for rows that give no moments.")
    return kept


def _from_table(table: pd.DataFrame | np.ndarray, problem: Problem) -> tuple[tuple[str, ...], Floats]:
    index = problem.products.table.frame.index
    try:
        frame = pd.DataFrame(table)
        matrix = frame.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise InputError("instrument_functions must be 'boxes', 'kernels', a formula or a table of numbers.") from None
    if len(frame) != len(index) or (isinstance(table, pd.DataFrame | pd.Series) and not frame.index.equals(index)):
        raise InputError(
            f"instrument_functions has {len(frame)} rows and the products {len(index)}. It needs the products' rows, "
            "in their order and with their index."
        )
    return tuple(map(str, frame.columns)), matrix[problem.products.order]


def _kernels(problem: Problem) -> tuple[tuple[str, ...], Floats]:
    """Lima (2024, section 5): for each exogenous variable, the density of a product's rivals at its own value."""
    exogenous = problem.exogenous
    offsets = problem.products.offsets
    matrix = np.zeros_like(exogenous.matrix)
    for k, column in enumerate(exogenous.matrix.T):
        width = column.std()
        for start, end in pairwise(offsets):
            density = np.exp(-0.5 * ((column[start:end, None] - column[start:end]) / width) ** 2)
            np.fill_diagonal(density, 0)
            matrix[start:end, k] = density.sum(axis=1) / (max(end - start - 1, 1) * np.sqrt(2 * np.pi) * width)
    return tuple(f"kernel({name})" for name in exogenous.names), matrix


def _boxes(problem: Problem) -> InstrumentFunctions:
    variables = dict(zip(problem.exogenous.names, problem.exogenous.matrix.T, strict=True))
    variables |= _competition(problem)
    boxes: dict[bytes, tuple[str, Integers]] = {}
    for band, rows in _bands(problem, variables):
        for name, box in _split(rows, variables):
            if len(box) >= min(SMALLEST_BOX, len(rows)):
                boxes.setdefault(box.tobytes(), (" & ".join(filter(None, [band, name])) or "all rows", box))
    names, members = zip(*boxes.values(), strict=True)
    starts = np.cumsum([0, *map(len, members)])
    matrix = sparse.csc_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(problem.shares), len(names)))
    return InstrumentFunctions(names, matrix.tocsr())


def _split(rows: Integers, variables: dict[str, Floats]) -> Iterator[tuple[str, Integers]]:
    """All the rows; each variable's quarters; and the quadrants of pairs of them, neighbours in the list first."""
    yield "", rows
    for name, values in variables.items():
        for label, inside in _cells(name, values[rows], 4):
            yield label, rows[inside]
    names = list(variables)
    pairs = [(names[k], names[k + gap]) for gap in range(1, len(names)) for k in range(len(names) - gap)]
    for first, second in pairs[:MOST_PAIRS]:
        for first_label, in_first in _cells(first, variables[first][rows], 2):
            for second_label, in_second in _cells(second, variables[second][rows], 2):
                yield f"{first_label} & {second_label}", rows[in_first & in_second]


def _cells(name: str, values: Floats, n_cells: int) -> Iterator[tuple[str, np.ndarray]]:
    """Intervals with about equal counts. A variable with few values, such as a rare indicator, gets one for each."""
    distinct = np.unique(values)
    quantiles = np.quantile(values, np.arange(1, n_cells) / n_cells, method="lower")
    cuts = distinct[:-1] if len(distinct) <= n_cells else np.unique(np.minimum(quantiles, distinct[-2]))
    cell = np.searchsorted(cuts, values)
    for k in range(len(cuts) + 1 if len(cuts) else 0):
        above = f"{cuts[k - 1]:.3g} < " if k else ""
        below = f" <= {cuts[k]:.3g}" if k < len(cuts) else ""
        yield f"{above}{name}{below}", cell == k


def _competition(problem: Problem) -> dict[str, Floats]:
    """What rivals' exogenous variables say of the competition that a product faces, which is what reveals ``sigma``."""
    products = problem.products
    random = problem.utility.random.select(problem.exogenous_random)
    if problem.parameters.is_linear.all():
        return {}
    appeal = np.clip(_cross_fit(problem, _basis(list(problem.exogenous.matrix.T), len(products)), problem.shares), 0, 1)
    features = {"rivals' appeal": products.totals(appeal)[products.market] - appeal}
    places = random.select(np.ptp(random.matrix, axis=0) > 0).matrix
    if places.size:
        places, isolation = places / places.std(axis=0), np.empty(len(places))
        for start, end in pairwise(products.offsets):
            isolation[start:end] = np.ravel(spatial.KDTree(places[start:end]).query(places[start:end], k=[2])[0])
        features["distance to nearest rival"] = np.minimum(isolation, np.linalg.norm(np.ptp(places, axis=0)))
    # Rounding keeps rows that differ only by rounding error in one box.
    return {name: values.round(9) for name, values in features.items()}


def _bands(problem: Problem, variables: dict[str, Floats]) -> Iterator[tuple[str, Integers]]:
    """Halve the rows again and again, towards those least likely to be zero."""
    n = len(problem.shares)
    rows = np.arange(n)
    if not problem.censored.any() or not variables:
        yield "", rows
        return
    risk = _cross_fit(problem, _basis(list(variables.values()), n), problem.censored.astype(float)).round(12)
    while len(rows) >= 16 * SMALLEST_BOX and risk[rows].mean() > 0.05:
        safer = risk[rows] <= np.median(risk[rows])
        if safer.all():
            safer = risk[rows] < risk[rows].max()
        if not safer.any():
            break
        yield f"censoring rank {safer.sum() / n:.1%} to {len(rows) / n:.1%}", rows[~safer]
        rows = rows[safer]
    yield f"censoring rank under {len(rows) / n:.1%}" if len(rows) < n else "", rows


def _basis(variables: list[Floats], n: int) -> Floats:
    """An intercept, and a quadratic in each variable's rank, which no outlier or choice of units can upset."""
    ranks = [(stats.rankdata(values) - (n + 1) / 2) / n * 12**0.5 for values in variables]
    scores = [special.ndtri(rank / 12**0.5 + 0.5) for rank in ranks]
    return np.column_stack([np.ones(n), *scores, *(rank**2 - 1 for rank in ranks)])


def _cross_fit(problem: Problem, basis: Floats, outcome: Floats) -> Floats:
    """Logistic predictions for each fold of markets from the other folds, so that no row's ``xi`` enters its own."""
    fold = (problem.products.market if problem.n_markets >= FOLDS else np.arange(len(outcome))) % FOLDS
    predictions = np.empty(len(outcome))
    for k in np.unique(fold):
        x = basis[fold != k]
        y = outcome[fold != k]
        ridge = np.diag([1e-6] + [outcome.mean() * (1 - outcome.mean())] * (basis.shape[1] - 1))
        slopes = np.zeros(basis.shape[1])
        slopes[0] = special.logit(outcome.mean())
        for _ in range(50):
            fitted = special.expit(x @ slopes)
            step = np.linalg.solve((x.T * fitted * (1 - fitted)) @ x + ridge, x.T @ (y - fitted) - ridge @ slopes)
            size = np.abs(step).max()
            slopes += step / max(size, 1)
            if size < 1e-8:
                break
        predictions[fold == k] = special.expit(basis[fold == k] @ slopes)
    return predictions
