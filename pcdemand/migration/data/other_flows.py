"""A user's own table of flows between zones, in place of the IRS's."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcdemand import FitWarning, InputError
from pcdemand.data.column_names import fold, match
from pcdemand.data.ids import positions
from pcdemand.data.readers.numbers import advice, to_floats
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.errors import check_count, suggest
from pcdemand.migration.data.country import Country, check_country
from pcdemand.migration.data.ledger import Ledger, Step
from pcdemand.migration.data.whole_flows import as_listed
from pcdemand.migration.data.zone_flows import PAIR

#: Each column, and the names by which it is known without being told.
NAMES = {
    "origin": ("origin", "cz_origin", "origin_cz", "origin_zone", "from"),
    "destination": ("destination", "cz_destination", "destination_cz", "destination_zone", "to"),
    "movers": ("movers", "returns", "flow", "count", "n"),
}
SUPPRESSED = ("", "-1", "-1.0", "d", "(d)", "na")  # ways to write a count that is not published
SURELY_LISTED = 10  # times the threshold: an origin that should have a flow this large cannot have none
NATIONAL_RETURNS = "returns, non-migrants and listed flows"  # in ``Country.join``


def replace_flows(
    country: Country,
    flows: Source,
    threshold: int,
    *,
    columns: Sequence[str] | None = None,
    households: int | None = None,
) -> Country:
    """The country, with other counts of movers between its zones. Rents, incomes and the like stay as they are.

    Parameters
    ----------
    country
        From ``read_country`` or ``simulate_country``.
    flows
        A file or a data frame, with a row for each pair of zones that has a count. A pair that is left out, blank or 0
        is suppressed. Rows from a zone to itself, if there are any, count its stayers.
    threshold
        The smallest count that is published, or 1 if none is suppressed.
    columns
        The names of the columns of the origin, the destination and the movers, if they are not the usual ones.
    households
        For a table without stayers, how many households in the whole country could have moved. They are spread over
        the zones as the country's own are. By default they are as many.

    Returns
    -------
    Country
        Its ``ledger`` ends with the account of the table's rows.

    Warns
    -----
    FitWarning
        If the table has no stayers and ``households`` is not given.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country = migration.simulate_country(8).country
    >>> large = country.pairs.query("returns >= 25")[["origin", "destination", "returns"]]
    >>> other = migration.replace_flows(country, large, 25, households=300_000)
    >>> int((other.pairs["returns"] > 0).sum()) == len(large)
    True
    """
    check_country(country)
    check_count("threshold", threshold, 1)
    if households is not None:
        check_count("households", households, 1)
    known = country.zones.index if country.shapes is None else country.shapes.index.union(country.zones.index)
    ledger = copy.deepcopy(country.ledger)
    table, step = _read_table(flows, columns, known, threshold, ledger)

    table = step.drop(table, ~table["origin"].isin(country.zones.index), "origin outside the sample")
    is_stay = table["origin"] == table["destination"]
    stayers = table[is_stay].set_index("origin")["movers"].reindex(country.zones.index) if is_stay.any() else None
    moves = step.drop(table, is_stay, "stayers, who are the outside option")
    inside = step.drop(moves, ~moves["destination"].isin(country.zones.index), "destination outside the sample")
    if inside.empty:
        raise InputError("The flows list no move between two zones of the sample. Check the file, or keep more zones.")
    step.close(len(inside), "listed pairs, in place of those above")

    pairs = as_listed(country).pairs  # these are suppressed by zone
    counts = inside.set_index(PAIR)["movers"].reindex(pd.MultiIndex.from_frame(pairs[PAIR]), fill_value=0)
    pairs["returns"] = counts.to_numpy()
    scale = _relative_sizes(country, stayers, households)
    expected = _expected_flows(country, pairs["returns"], scale)
    _check_coverage(country, moves, expected, threshold)

    zones = country.zones.copy()
    by_origin = moves.groupby("origin")["movers"].agg(["sum", "size"]).reindex(zones.index, fill_value=0)
    zones["movers"] = by_origin["sum"]
    room = (threshold - 1) * (len(known) - 1 - by_origin["size"])
    unlisted = _unlisted_movers(country, pairs["returns"], expected, threshold)
    zones["unlisted"] = np.minimum(unlisted, room).astype("int64")
    leavers = zones["movers"] + zones["unlisted"]
    if stayers is None:
        stayers = np.rint(scale * zones["market_size"]) - leavers
    zones["stayers"] = stayers.astype("int64")
    zones["market_size"] = zones["stayers"] + leavers
    _check_stayers(zones, from_table=bool(is_stay.any()))
    if not is_stay.any() and households is None:
        warnings.warn(
            f"The flows have no stayers, so they are taken to be out of the {zones['market_size'].sum():,} households "
            "that these zones have in the IRS's files. If they count other people, give households (--households).",
            FitWarning,
            stacklevel=2,
        )

    pairs["agi"] = np.nan
    pairs["market_size"] = pairs["origin"].map(zones["market_size"])
    pairs["share"] = pairs["returns"] / pairs["market_size"]
    most_hidden = (pairs["market_size"] - 1).clip(upper=max(threshold - 1, 0.5))  # a limit must be positive
    pairs["share_limit"] = (most_hidden / pairs["market_size"]).where(pairs["returns"] == 0)
    targets = _reachable_incomes(country, inside, ledger)
    return replace(country, zones=zones, pairs=pairs, mover_incomes=targets, ledger=ledger)


def _read_table(
    flows: Source, columns: Sequence[str] | None, known: pd.Index, threshold: int, ledger: Ledger
) -> tuple[pd.DataFrame, Step]:
    """The published counts, as ``origin``, ``destination`` and ``movers``, with the zones spelt as ``known``."""
    if columns is not None and (
        isinstance(columns, str) or len(columns) != len(NAMES) or len(set(columns)) < len(NAMES)
    ):
        raise InputError(f"columns is {columns!r}. Give three names: the origin's, the destination's and the movers'.")
    frame = read_frame(
        flows, "flows", ids=[*NAMES["origin"], *NAMES["destination"]] if columns is None else columns[:2]
    )
    origin, destination, movers = (frame[name] for name in _headers(frame.columns, columns))
    table = pd.DataFrame(
        {
            "origin": _zones(origin, known),
            "destination": _zones(destination, known),
            "movers": _counts(movers, threshold),
        }
    )
    repeated = table.duplicated(PAIR)
    _refuse(repeated, destination, "An earlier row has the same origin and destination. Sum them, or keep one.")
    step = ledger.step("Other flows", len(table), "rows of the table")
    return step.drop(table, table["movers"] == 0, "suppressed"), step


def _headers(headers: pd.Index, columns: Sequence[str] | None) -> list[str]:
    """The table's names for the three columns."""
    if columns is not None:
        given = [match(name, headers, "flows") for name in columns]
        if None in given:
            missing = columns[given.index(None)]
            raise InputError(f"The flows have no column {missing!r}. {suggest(missing, headers)}")
        return [str(header) for header in given]
    chosen = []
    for role, names in NAMES.items():
        found = [header for header in headers if fold(header) in names]
        if len(found) != 1:
            raise InputError(
                f"The flows have {len(found) or 'no'} columns named {' or '.join(map(repr, found or names))}, and need "
                f"one for the {role}. Their columns start {list(headers[:8])}. Name the three to use, with columns "
                "(--flow-columns ORIGIN DESTINATION MOVERS)."
            )
        chosen.append(found[0])
    return chosen


def _zones(cells: pd.Series, known: pd.Index) -> np.ndarray:
    found = positions(cells, known)
    _refuse(
        found < 0, cells, f"That is no zone's code; they run from {known.min()} to {known.max()}. Correct or remove it."
    )
    return known.to_numpy()[found]


def _counts(cells: pd.Series, threshold: int) -> np.ndarray:
    """Whole numbers, with 0 for a suppressed one."""
    marks = (*SUPPRESSED, f"<{threshold}", f"< {threshold}")
    is_suppressed = (cells.isna() | cells.astype(str).str.strip().str.lower().isin(marks)).to_numpy()
    values = np.where(is_suppressed, 0, to_floats(cells))
    if not np.isfinite(values).all():
        first = cells.iloc[int(np.isfinite(values).argmin())]
        _refuse(~np.isfinite(values), cells, f"{advice(first)} Leave a suppressed count blank.")
    is_count = (values >= 0) & (values == np.rint(values)) & (values < 1e12)
    _refuse(~is_count, cells, "It must be a whole number of households. Round it, or check the column.")
    too_small = (values > 0) & (values < threshold)
    _refuse(
        too_small, cells, f"That is under the threshold of {threshold}, so it would be suppressed. Lower the threshold."
    )
    return values.astype("int64")


def _refuse(bad: np.ndarray | pd.Series, cells: pd.Series, remedy: str) -> None:
    """Raise an error about the first bad row, if there is one."""
    rows = np.flatnonzero(bad)
    if rows.size:
        value = cells.astype(object).iloc[rows[0]]
        shown = "blank" if pd.isna(value) else repr(value)
        others = f" (one of {rows.size:,} such rows)" if rows.size > 1 else ""
        raise InputError(f"{cells.name!r} is {shown} in row {rows[0] + 1} under the flows' header{others}. {remedy}")


def _relative_sizes(country: Country, stayers: pd.Series | None, households: int | None) -> pd.Series:
    """By zone, the table's households for each of the country's."""
    zones = country.zones
    if stayers is not None:
        if households is not None:
            raise InputError("The flows count their own stayers, from each zone to itself. Leave out households.")
        if stayers.isna().any():
            raise InputError(
                f"The flows count stayers, from a zone to itself, but not for zone {stayers.isna().idxmax()}. Give "
                "them for every zone, or for none."
            )
        return stayers / zones["stayers"]
    if households is None:
        return pd.Series(1.0, zones.index)
    listed = (zones["stayers"] + zones["movers"]).sum()
    in_sample = listed / country.join.get(NATIONAL_RETURNS, listed)
    return pd.Series(households * in_sample / zones["market_size"].sum(), zones.index)


def _expected_flows(country: Country, counts: pd.Series, scale: pd.Series) -> pd.DataFrame:
    """By pair, the country's own flow at the table's size and rate of moving, and the ``factor`` that takes it there.

    The two rates are compared on the pairs that both list.
    """
    pairs = country.pairs
    sizes = pairs["origin"].map(scale)
    both = (counts > 0) & (pairs["returns"] > 0)
    rate = counts[both].sum() / (sizes * pairs["returns"])[both].sum() if both.any() else 1.0
    return pd.DataFrame({"factor": rate * sizes, "movers": rate * sizes * pairs["returns"]})


def _check_coverage(country: Country, moves: pd.DataFrame, expected: pd.DataFrame, threshold: int) -> None:
    """A table that is cut short, or is of one region, would have its missing flows taken for suppressed ones."""
    for end, word in (("origin", "from"), ("destination", "to")):
        largest = expected["movers"].groupby(country.pairs[end]).max()
        absent = largest[~largest.index.isin(moves[end]) & (largest >= SURELY_LISTED * max(threshold, 10))]
        if len(absent):
            zone: Any = absent.idxmax()
            others = f" (one of {len(absent)} such zones)" if len(absent) > 1 else ""
            raise InputError(
                f"The flows have no move {word} zone {zone}, {country.zones['name'][zone]}{others}, though one of "
                f"about {absent[zone]:,.0f} movers is expected. Give the whole table, or keep fewer zones (--largest)."
            )


def _unlisted_movers(country: Country, counts: pd.Series, expected: pd.DataFrame, threshold: int) -> pd.Series:
    """By origin, the movers that the table suppresses, estimated from the country's own listed and unlisted ones."""
    origins = country.pairs["origin"]
    now_hidden = expected["movers"].clip(upper=threshold - 1).where(counts == 0, 0).groupby(origins).sum()
    now_listed = counts.where(country.pairs["returns"] == 0, 0).groupby(origins).sum()
    unlisted = expected["factor"].groupby(origins).first() * country.zones["unlisted"]
    return np.rint(now_hidden + (unlisted - now_listed).clip(lower=0))


def _check_stayers(zones: pd.DataFrame, *, from_table: bool) -> None:
    """Most households stay. Rows from a zone to itself might count only those who moved within it."""
    stayers = zones["stayers"]
    if stayers.min() > 0 and stayers.sum() > zones["market_size"].sum() / 2:
        return
    zone: Any = (stayers / zones["market_size"]).idxmin()
    remedy = "Give the number who could have moved, with households (--households)."
    if from_table:
        remedy = "Rows from a zone to itself are read as its stayers. If they count moves within it, remove them."
    raise InputError(
        f"Too few households would stay: zone {zone} has {zones['market_size'][zone]:,}, and "
        f"{zones['market_size'][zone] - stayers[zone]:,} of them move. {remedy}"
    )


def _reachable_incomes(country: Country, moves: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The targets for movers' incomes, where the table lists a move that they could be the mean of."""
    cells = country.mover_incomes
    listed = pd.MultiIndex.from_arrays([moves["origin"], moves["destination"].map(country.zones["state"])])
    step = ledger.step("Movers' incomes, with the other flows", len(cells), "targets")
    cells = step.drop(cells, ~pd.MultiIndex.from_frame(cells[["origin", "state"]]).isin(listed), "no listed move")
    step.close(len(cells), "targets")
    return cells.reset_index(drop=True)
