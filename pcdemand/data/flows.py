"""From a list of positive flows to the full table."""

from collections.abc import Hashable, Iterable, Sequence, Sized

import numpy as np
import pandas as pd

from pcdemand.data.column_names import match
from pcdemand.data.ids import as_text, find_twins, is_total, loose_spelling, positions, respell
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

    Returns
    -------
    pandas.DataFrame
        The same columns, with a row for each pair. A code that one column has with leading zeros and the other without,
        as ``"06037"`` and ``6037``, is one place.

    Examples
    --------
    >>> listed = pd.DataFrame({"origin": ["Ames", "Bend"], "to": ["Bend", "Cody"], "movers": [120, 30]})
    >>> pcd.complete_flows(listed, "origin", "to", "movers")
      origin    to  movers
    0   Ames  Bend   120.0
    1   Ames  Cody     0.0
    2   Bend  Ames     0.0
    3   Bend  Cody    30.0
    """
    if not all(isinstance(name, str) for name in (origin, destination, flow)) or len({origin, destination, flow}) < 3:
        raise InputError(f"origin, destination and flow are {(origin, destination, flow)}. Name three columns.")
    by_origin = _as_list(by_origin)
    by_destination = _as_list(by_destination)
    frame = read_frame(flows, "flows", [origin, destination])
    frame = _with_headers(frame, [origin, destination, flow, *by_origin, *by_destination])
    table = Table(frame, "flows", {})
    amounts = table.numbers(flow)
    table.refuse(amounts < 0, flow, "It cannot be negative.")

    starts, ends = _read_ends(table, origin, destination)
    if destinations is None:
        starts, ends = _spelt_alike(starts, ends)
        destinations = pd.concat([starts, ends])
    sources = _places(starts if origins is None else origins, "origins")
    targets = _places(destinations, "destinations")
    _check_size(len(sources), len(targets), frame.shape[1])

    # Each listed row's origin and destination, by number.
    source = positions(starts, sources)
    target = positions(ends, targets)
    table.refuse(source < 0, origin, "It is not among origins. Add it there, or remove the row.")
    table.refuse(target < 0, destination, "It is not among destinations. Add it there, or remove the row.")
    repeated = pd.Index(source * len(targets) + target).duplicated()
    table.refuse(repeated, destination, "Its origin already has a flow there. Add them up, or take one year at a time.")
    on_offer = np.ones((len(sources), len(targets)), bool)
    if not own:
        home = positions(sources, targets)
        remedy = "That is also its origin. Remove the row if staying is the outside option, or pass own=True."
        table.refuse(home[source] == target, destination, remedy)
        on_offer = home[:, None] != np.arange(len(targets))

    listed_row = np.full(on_offer.shape, -1)
    listed_row[source, target] = np.arange(len(source))
    all_sources, all_targets = np.nonzero(on_offer)
    rows = listed_row[all_sources, all_targets]
    full = frame.reset_index(drop=True).reindex(rows).reset_index(drop=True)  # blank at -1
    for name in by_origin:
        full[name] = _carry(table, name, source, all_sources)
    for name in by_destination:
        full[name] = _carry(table, name, target, all_targets)
    full[origin] = sources[all_sources]
    full[destination] = targets[all_targets]
    full[flow] = np.where(rows < 0, 0, amounts[rows])
    return full


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _with_headers(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The frame with these columns, which must be there, spelt as they were asked for."""
    spelt = {}
    for name in names:
        if (header := match(name, frame.columns, "flows")) is None:
            raise InputError(f"The flows have no column {name!r}. {suggest(name, frame.columns)}")
        spelt[header] = name
    return frame.rename(columns=spelt)


def _read_ends(table: Table, origin: str, destination: str) -> tuple[pd.Series, pd.Series]:
    """Both columns of ids: as numbers if both are, and otherwise as text."""
    starts = table.column(origin).astype(object).infer_objects()
    ends = table.column(destination).astype(object).infer_objects()
    both_numeric = starts.dtype.kind in "iuf" and ends.dtype.kind in "iuf"
    if starts.dtype != ends.dtype and not both_numeric:
        starts = starts.map(as_text)
        ends = ends.map(as_text)
    for name, column in ((origin, starts), (destination, ends)):
        labels = column.unique().tolist()
        totals = [label for label in labels if is_total(label)]
        table.refuse(column.isin(totals), name, "That is a total, not a place. Remove the row.")
        if twins := find_twins(labels):
            remedy = f"Other rows have {twins[0]!r}. Spell them alike, or if they differ give them clearer names."
            table.refuse(column == twins[1], name, remedy)
    either = f"{origin} or {destination}"
    Table(pd.DataFrame({either: pd.concat([starts, ends]).drop_duplicates()}), "flows", {}).column(either)
    return starts, ends


def _spelt_alike(starts: pd.Series, ends: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Both columns, where they name the same places. A code keeps the leading zeros that either column gives it."""
    origins = starts.unique().tolist()
    destinations = ends.unique().tolist()
    if (positions(destinations, pd.Index(origins, tupleize_cols=False)) < 0).all():
        raise InputError(
            f"No id is in both {starts.name!r} and {ends.name!r}, which look like {origins[0]!r} and "
            f"{destinations[0]!r}. Spell places alike in both, or list what is on offer with destinations=[...]."
        )
    shortest_first = sorted([*origins, *destinations], key=lambda label: len(str(label)))
    longest = {loose_spelling(label): label for label in shortest_first}
    places = pd.Index(list(longest.values()), tupleize_cols=False)
    if len(places) == len({*origins, *destinations}):
        return starts, ends
    return respell(starts, places), respell(ends, places)


def _places(ids: Iterable[Hashable], argument: str) -> pd.Index:
    """The distinct ids, checked and sorted."""
    if not pd.api.types.is_list_like(ids):
        raise InputError(f"{argument} is {ids!r}. Give a list of ids.")
    if isinstance(ids, Sized):
        size_limits.check_limit(len(ids), 2 * size_limits.MOST_ROWS, f"{argument} has {len(ids):,} ids", "Give fewer.")
    column = ids if isinstance(ids, pd.Series) else pd.Series(list(ids))
    distinct = Table(pd.DataFrame({"id": column.drop_duplicates()}), argument, {}).column("id")
    if not pd.api.types.is_numeric_dtype(distinct) and (twins := find_twins(distinct)):
        raise InputError(
            f"{argument} has both {twins[0]!r} and {twins[1]!r}. Keep one, or if they differ give them clearer names."
        )
    return sorted_codes(distinct)[1]


def _check_size(n_origins: int, n_destinations: int, n_columns: int) -> None:
    n_rows = n_origins * n_destinations
    n_bytes = size_limits.FLOAT_BYTES * n_rows * n_columns
    fact = f"{n_origins:,} origins and {n_destinations:,} destinations make {n_rows:,} rows"
    size_limits.check_limit(
        n_rows, size_limits.MOST_ROWS, f"{fact}, about {size_limits.in_words(n_bytes)}", "Use larger places."
    )
    size_limits.check_memory(2 * n_bytes, f"{fact}, which", "Use larger places, or keep fewer columns.")


def _carry(table: Table, name: str, codes: Integers, wanted: Integers) -> pd.Series:
    """Each place's one value of a column, for the rows wanted. It is blank for a place that no row describes."""
    column = table.frame[name].reset_index(drop=True)
    by_place = column.groupby(codes).first()
    first = by_place.reindex(codes).reset_index(drop=True)
    differs = column.notna() & (column != first)
    table.refuse(differs, name, "An earlier row gives that place another value, so it cannot be copied. Give it one.")
    return by_place.reindex(wanted).reset_index(drop=True)
