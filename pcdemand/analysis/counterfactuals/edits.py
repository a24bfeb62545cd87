"""Reading an edited table of products against the fitted one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.analysis.characteristics import Characteristics
from pcdemand.analysis.fitted_markets import FittedMarkets
from pcdemand.data.markets import MarketTable, arrange
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.errors import InputError, is_number
from pcdemand.runtime.arrays import Flags, Floats, Integers

PerRow = float | str | pd.Series | np.ndarray | None


class Changes(NamedTuple):
    """By arranged row of the edited table, except ``markets``."""

    characteristics: Characteristics
    markets: Integers  #: each of its markets' number in the fit
    same: Integers  #: the fitted row that it is, or -1 if it was added
    source: Integers  #: the fitted row whose quality it has, or -1
    qualities: Floats  #: where there is no source
    notes: list[str]


def read_changes(fitted: FittedMarkets, products: Source, known_xi: Floats) -> Changes:
    problem = fitted.problem
    before = fitted.characteristics
    given = problem.products.table.given_names
    ids = problem.market_ids
    frame = _merge_aliases(read_frame(products, "products", list(given.values())), problem.products.table.frame, given)
    if problem.model.costs is not None and "shares" in frame:  # those of added rows only start the search
        frame = frame.assign(
            **{name: frame[name].fillna(frame[name].mean()) for name in ("shares", "quantities") if name in frame}
        )
    their_ids, rows, _ = arrange(frame, None, {key: value for key, value in given.items() if value in frame})
    markets = ids.get_indexer(their_ids)
    rows.table.refuse(
        rows.to_input_order(markets[rows.market] < 0),
        "market_ids",
        f"That market was not fitted; ids look like {ids.tolist()[0]!r}. For new markets, use predict.",
    )
    characteristics = Characteristics(problem, fitted.coefficients.beta, rows)
    home = markets[rows.market]
    same = _match(problem.products, rows, home)
    if "product_ids" not in problem.products.table:
        _check_labels(before, characteristics, home, same)
    for column in problem.model.absorb:
        old = problem.products.labels(column)
        new = rows.labels(column)
        remedy = "Its fixed effect is part of the row's quality. Remove the row, and add a new product in its place."
        rows.table.refuse(rows.to_input_order((same >= 0) & (old[same] != new)), column, remedy)
    if characteristics.profit_weights is not None and "firm_ids" in rows.table and "firm_ids" in problem.products.table:
        moved = (same >= 0) & (before.firms[same] != characteristics.firms)
        width = characteristics.profit_weights.shape[1]
        if before.profit_weights is not None and np.array_equal(
            before.profit_weights[same, :width], characteristics.profit_weights
        ):
            rows.table.refuse(
                rows.to_input_order(moved), "firm_ids", "The ownership columns decide conduct. Change them too."
            )
    return Changes(characteristics, markets, same, *_added(fitted, characteristics, home, same, known_xi))


def read_setting(values: PerRow, fitted: FittedMarkets, changes: Changes, argument: str, default: float) -> Floats:
    """As ``per_row``. A series with the fit's index is ambiguous if the table has given its labels to other rows."""
    old = fitted.problem.products
    new = changes.characteristics.products
    kept = changes.same >= 0
    if isinstance(values, pd.Series) and values.index.equals(old.table.frame.index):
        before, after = (rows.table.frame.index[rows.order] for rows in (old, new))
        if not before[changes.same[kept]].equals(after[kept]):
            raise InputError(
                f"{argument} has the fit's index, but the table's rows have been relabelled. Put it in a column before "
                "editing the table, and name that."
            )
    return per_row(values, new, argument, default)


def per_row(values: PerRow, rows: MarketTable, argument: str, default: float) -> Floats:
    """A number, a column's name, or one value for each row, arranged. What is missing takes the default."""
    index = rows.table.frame.index
    if values is None or is_number(values):
        return np.full(len(rows), default if values is None else values, dtype=float)
    if isinstance(values, str):
        values = rows.table.frame[rows.table.header(values)] if values in rows.table else rows.table.column(values)
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique and values.index.isin(index).any()):
            raise InputError(
                f"{argument} cannot be matched to the table by its index. Put it in a column, and name that."
            )
        values = values.reindex(index)
    try:
        array = pd.Series(values).astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (len(rows),) or np.isinf(array).any():
        raise InputError(
            f"{argument} must be a number, a column's name, or a finite number for each of {len(rows)} rows."
        )
    return np.where(np.isnan(array), default, array)[rows.order]


def _merge_aliases(frame: pd.DataFrame, fitted: pd.DataFrame, given: dict[str, str]) -> pd.DataFrame:
    """``Markets.products`` has a mapped column under both names, and an edit to either must count."""
    for standard, name in given.items():
        if standard in frame and name not in frame:
            frame = frame.assign(**{name: frame[standard]})
        elif standard in frame and not frame[standard].equals(frame[name]):
            untouched = [frame[column].dropna().isin(fitted[name]).all() for column in (standard, name)]
            if fitted.index.is_unique and frame.index.isin(fitted.index).all():
                untouched = [(frame[column] == fitted[name].reindex(frame.index)).all() for column in (standard, name)]
            if sum(untouched) != 1:
                raise InputError(f"The columns {name!r} and {standard!r} are one variable, but differ. Drop one.")
            frame = frame.assign(**{name: frame[name if untouched[0] else standard]})
    return frame


def _match(old: MarketTable, new: MarketTable, home: Integers) -> Integers:
    """By market and product id, or else by market and row label. A repeated label is an added row."""

    def keys(rows: MarketTable, market: Integers) -> pd.MultiIndex:
        frame = rows.table.frame
        labels = rows.table.column("product_ids") if "product_ids" in old.table else frame.index.to_flat_index()
        return pd.MultiIndex.from_arrays([rows.to_input_order(market), np.asarray(labels, dtype=object)])

    known = keys(old, old.market)
    asked = keys(new, home)
    if not known.is_unique:
        raise InputError("The fitted rows have neither product_ids nor distinct labels to match by. Fit with either.")
    position = np.where(asked.duplicated(), -1, known.get_indexer(asked))
    if (position < 0).all():
        raise InputError(
            f"No row is a fitted product. Fitted markets and products look like {known[0][1]!r}; keep them."
        )
    return np.where(position >= 0, np.argsort(old.order)[position], -1)[new.order]


def _check_labels(before: Characteristics, characteristics: Characteristics, home: Integers, same: Integers) -> None:
    """A row that has another fitted row's terms or positive share, and not its own, was probably relabelled."""
    rows = characteristics.products
    terms = [np.hstack([side.linear.design.matrix, side.random.design.matrix]) for side in (before, characteristics)]
    for name in ("shares", "quantities"):
        if name in before.products.table and name in rows.table:
            terms = [per_row(name, side.products, name, np.nan)[:, None] for side in (before, characteristics)]
    known = set(zip(before.products.market, map(np.ndarray.tobytes, terms[0]), strict=True))
    found = np.array([key in known for key in zip(home, map(np.ndarray.tobytes, terms[1]), strict=True)])
    rows.table.refuse(
        rows.to_input_order((same >= 0) & found & (terms[0][same] != terms[1]).any(axis=1)),
        "market_ids",
        "That row looks like a fitted row with another label. Keep the index, or fit with product_ids.",
    )


def _added(
    fitted: FittedMarkets, characteristics: Characteristics, home: Integers, same: Integers, known_xi: Floats
) -> tuple[Integers, Floats, list[str]]:
    """An added row inherits from the row of its market whose ``xi`` it has, or without one whose terms it has."""
    before = fitted.characteristics
    rows = characteristics.products
    source = same.copy()
    xi = per_row("xi" if "xi" in rows.table else None, rows, "xi", np.nan)
    table = before.products.table
    theirs = [known_xi, *([per_row("xi", before.products, "xi", np.nan)] if "xi" in table else [])]
    for row in np.flatnonzero(same < 0):
        part = before.part(home[row])
        twins: Flags = np.ones(part.stop - part.start, bool)
        for old, new in ((before.linear, characteristics.linear), (before.random, characteristics.random)):
            twins &= (old.design.matrix[part] == new.design.matrix[row]).all(axis=1)
        for column in fitted.problem.model.absorb:  # a known id has an effect of its own
            ids = before.products.labels(column)
            if (ids == (own := rows.table.column(column).iloc[rows.order[row]])).any():
                twins &= ids[part] == own
        alike = twins if np.isnan(xi[row]) else np.any([column[part] == xi[row] for column in theirs], axis=0)
        alike = alike & twins if alike.sum() > 1 or xi[row] == 0 else alike
        if alike.sum() == 1:
            source[row] = part.start + alike.argmax()
    unknown = (source < 0) & np.isnan(xi)
    notes = (
        [f"{unknown.sum():,} added rows have no xi, so they were given the typical one, 0."] if unknown.any() else []
    )
    return source, np.nan_to_num(xi), notes
