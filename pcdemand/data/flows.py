"""From a list of positive flows to the full table."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pcdemand.data.column_names import match
from pcdemand.data.ids import as_text, is_total, positions
from pcdemand.data.markets import sorted_codes
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.data.table import Table
from pcdemand.errors import InputError, suggest
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Integers


def complete_flows(
    flows: Source,
    origin: str = "market_ids",
    destination: str = "product_ids",
    flow: str = "quantities",
    *,
    by_origin: str | Sequence[str] = (),
    by_destination: str | Sequence[str] = (),
    origins: Iterable[Hashable] | None = None,
    destinations: Iterable[Hashable] | None = None,
    own: bool = False,
) -> pd.DataFrame:
    """A row for every origin and destination, sorted, with a flow of zero where the list has none.

    Parameters
    ----------
    flows
        A data frame or a path, with at most one row for each pair.
    origin, destination, flow
        The names of those columns. The flow is a count, a value or a share.
    by_origin, by_destination
        Columns that describe one end, such as the origin's population, to be copied to the added rows. Other columns
        are blank there.
    origins, destinations
        The ids to pair. By default, every origin in the list, and every place that it names at either end.
    own
        Whether a place is among its own destinations. By default it is not, since staying is the outside option.
    """
    if not all(isinstance(name, str) for name in (origin, destination, flow)) or len({origin, destination, flow}) < 3:
        raise InputError(f"origin, destination and flow are {(origin, destination, flow)}. Name three columns.")
    carried = [[names] if isinstance(names, str) else list(names) for names in (by_origin, by_destination)]
    frame = read_frame(flows, "flows", [origin, destination])
    spelt = {}
    for name in (origin, destination, flow, *carried[0], *carried[1]):
        if (header := match(name, frame.columns, "flows")) is None:
            raise InputError(f"The flows have no column {name!r}. {suggest(name, frame.columns)}")
        spelt[header] = name
    frame = frame.rename(columns=spelt)
    table = Table(frame, "flows", {})
    amounts = table.numbers(flow)
    table.refuse(amounts < 0, flow, "It cannot be negative.")

    starts, ends = _ends(table, origin, destination)
    if destinations is None:
        if (positions(ends, pd.Index(starts.unique())) < 0).all():
            raise InputError(
                f"No id is in both {origin!r} and {destination!r}, which look like {starts.tolist()[0]!r} and "
                f"{ends.tolist()[0]!r}. Spell places alike in both, or list what is on offer with destinations=[...]."
            )
        destinations = pd.concat([starts, ends])
    sources = _places(starts if origins is None else origins, "origins")
    targets = _places(destinations, "destinations")
    if len(sources) * len(targets) > size_limits.MOST_ROWS:
        n_rows = len(sources) * len(targets)
        raise InputError(
            f"{len(sources):,} origins and {len(targets):,} destinations make {n_rows:,} rows, about "
            f"{size_limits.in_words(8 * n_rows * frame.shape[1])}, "
            f"and the limit is {size_limits.MOST_ROWS:,}. Use larger places."
        )
    i = positions(starts, sources)
    j = positions(ends, targets)
    home = positions(sources.to_series(), targets)
    table.refuse(i < 0, origin, "It is not among origins. Add it there, or remove the row.")
    table.refuse(j < 0, destination, "It is not among destinations. Add it there, or remove the row.")
    repeated = pd.Index(i * len(targets) + j).duplicated()
    table.refuse(repeated, destination, "Its origin already has a flow there. Add them up, or take one year at a time.")
    if not own:
        remedy = "That is also its origin. Remove the row if staying is the outside option, or pass own=True."
        table.refuse(home[i] == j, destination, remedy)

    listed = np.full((len(sources), len(targets)), -1)
    listed[i, j] = np.arange(len(i))
    all_i, all_j = np.nonzero((home[:, None] != np.arange(len(targets))) | bool(own))
    rows = listed[all_i, all_j]
    full = frame.reset_index(drop=True).reindex(rows).reset_index(drop=True)  # blank at -1
    for names, codes, wanted in zip(carried, (i, j), (all_i, all_j), strict=True):
        for name in names:
            full[name] = _carry(table, name, codes, wanted)
    full[origin], full[destination], full[flow] = sources[all_i], targets[all_j], np.where(rows < 0, 0, amounts[rows])
    return full


def _ends(table: Table, origin: str, destination: str) -> tuple[pd.Series, pd.Series]:
    """Both columns of ids, stored alike."""
    starts, ends = (table.column(name).astype(object).infer_objects() for name in (origin, destination))
    if starts.dtype != ends.dtype:
        numeric = starts.dtype.kind in "iuf" and ends.dtype.kind in "iuf"
        starts, ends = (column if numeric else column.map(as_text) for column in (starts, ends))
    for name, column in ((origin, starts), (destination, ends)):
        totals = [label for label in column.unique() if is_total(label)]
        table.refuse(column.isin(totals), name, "That is a total, not a place. Remove the row.")
    both = pd.concat([starts, ends]).drop_duplicates()
    Table(pd.DataFrame({f"{origin} or {destination}": both}), "flows", {}).column(f"{origin} or {destination}")
    return starts, ends


def _places(ids: Iterable[Hashable], argument: str) -> pd.Index:
    if not pd.api.types.is_list_like(ids):
        raise InputError(f"{argument} is {ids!r}. Give a list of ids.")
    column = ids if isinstance(ids, pd.Series) else pd.Series(list(ids))
    return sorted_codes(Table(pd.DataFrame({"id": column.drop_duplicates()}), argument, {}).column("id"))[1]


def _carry(table: Table, name: str, codes: Integers, wanted: Integers) -> pd.Series:
    """Each place's one value of a column, for the rows wanted. It is blank for a place that no row describes."""
    column = table.frame[name].reset_index(drop=True)
    by_place = column.groupby(codes).first()
    first = by_place.reindex(codes).reset_index(drop=True)
    differs = column.notna() & (column != first)
    table.refuse(differs, name, "An earlier row gives that place another value, so it cannot be copied. Give it one.")
    return by_place.reindex(wanted).reset_index(drop=True)
