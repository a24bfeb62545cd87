"""Reading an edited table of products against the fitted one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.analysis.absorbed_effects import Groups, find_groups
from pcdemand.analysis.characteristics import Characteristics
from pcdemand.analysis.fitted_markets import FittedMarkets
from pcdemand.data.ids import as_text, cross, positions, respell
from pcdemand.data.markets import MarketTable, arrange
from pcdemand.data.readers.tables import Source, read_frame
from pcdemand.data.table import Table
from pcdemand.errors import InputError, is_number
from pcdemand.runtime.arrays import Flags, Floats, Integers

PerRow = float | str | pd.Series | np.ndarray | None


class Changes(NamedTuple):
    """An edited table. Arrays are by its arranged rows, except ``markets``."""

    characteristics: Characteristics
    markets: Integers  #: each of its markets' number in the fit
    same: Integers  #: the fitted row that it is, or -1 if it was added
    source: Integers  #: the fitted row whose quality it has: itself, the one that it copies, or else -1
    qualities: Floats  #: ``delta`` less ``X beta``, where there is no source
    warnings: list[str]

    def groups(self, absorbed: list[Groups]) -> Integers:
        """For each absorbed column, each row's group. A copy under a new id is in its source's; any other, in -1."""
        codes = find_groups(absorbed, self.characteristics.products)
        for group, own in zip(absorbed, codes, strict=True):
            inherits = (own < 0) & (self.same < 0) & (self.source >= 0)
            own[inherits] = group.codes[self.source[inherits]]
        return codes


def read_changes(fitted: FittedMarkets, source: Source, known_xi: Floats) -> Changes:
    """Match the rows to the fitted ones. The ``qualities`` of new products are their ``xi``, without any effects."""
    problem = fitted.problem
    their_ids, products = _read_products(fitted, source)
    markets = positions(their_ids, problem.market_ids)
    home = markets[products.market]  # each row's market in the fit
    products.table.refuse(
        products.to_input_order(home < 0),
        "market_ids",
        f"That market was not fitted; ids look like {problem.market_ids.tolist()[0]!r}. For new markets, use predict.",
    )
    before = fitted.characteristics
    after = Characteristics(problem, fitted.coefficients.beta, products)
    same, warnings = _match(problem.products, products, home)
    if "product_ids" not in problem.products.table:
        _check_labels(before, after, home, same)
    _check_owners(before, after, same)
    codes = find_groups(fitted.absorbed.groups, products)
    for group, own in zip(fitted.absorbed.groups, codes, strict=True):
        products.table.refuse(
            products.to_input_order((same >= 0) & (group.codes[same] != own)),
            group.column,
            "Its fixed effect is part of the row's quality. Remove the row, and add a new product in its place.",
        )
    xi = _read_xi(products)
    sources = same.copy()
    fitted_xi = [known_xi, _read_xi(problem.products)] if (same < 0).any() else []
    for row in np.flatnonzero(same < 0).tolist():
        candidates = before.rows(home[row])
        in_same_groups = _in_same_groups(fitted.absorbed.groups, codes[:, row], candidates)
        with_same_terms = _with_same_terms(before, candidates, after, row)
        copied = in_same_groups & _copied(xi[row], [column[candidates] for column in fitted_xi], with_same_terms)
        if copied.sum() == 1:
            sources[row] = candidates.start + copied.argmax()
    if n_unknown := ((sources < 0) & np.isnan(xi)).sum():
        warnings.append(f"{n_unknown:,} added rows have no xi, so they were given the typical one, 0.")
    return Changes(
        characteristics=after,
        markets=markets,
        same=same,
        source=sources,
        qualities=np.nan_to_num(xi),
        warnings=warnings,
    )


def read_setting(values: PerRow, fitted: FittedMarkets, changes: Changes, argument: str, default: float) -> Floats:
    """As ``per_row``. A series with the fit's index is ambiguous if the table has given its labels to other rows."""
    old = fitted.problem.products
    new = changes.characteristics.products
    if isinstance(values, pd.Series) and values.index.equals(old.table.frame.index):
        kept = changes.same >= 0
        old_labels = old.table.frame.index[old.order][changes.same[kept]]
        new_labels = new.table.frame.index[new.order][kept]
        if not old_labels.equals(new_labels):
            raise InputError(
                f"{argument} has the fit's index, but the table's rows have been relabelled. Put it in a column before "
                "editing the table, and name that."
            )
    return per_row(values, new, argument, default)


def per_row(values: PerRow, products: MarketTable, argument: str, default: float) -> Floats:
    """A number, a column's name, or one value for each row, arranged. What is missing takes the default."""
    table = products.table
    index = table.frame.index
    if values is None or is_number(values):
        return np.full(len(products), default if values is None else values, dtype=float)
    if isinstance(values, str):
        # The checked column would refuse blanks, so it is asked for only to report a name that is not there.
        values = table.frame[table.header(values)] if values in table else table.column(values)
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
    if array.shape != (len(products),) or np.isinf(array).any():
        raise InputError(
            f"{argument} must be a number, a column's name, or a finite number for each of {len(products)} rows."
        )
    return np.where(np.isnan(array), default, array)[products.order]


def _read_products(fitted: FittedMarkets, source: Source) -> tuple[pd.Index, MarketTable]:
    """The edited table's market ids and rows, under the fit's column names."""
    table = fitted.problem.products.table
    names = {standard: name for standard, name in table.given_names.items() if standard not in table.id_parts}
    frame = _merge_aliases(read_frame(source, "products", list(table.given_names.values())), table.frame, names)
    if fitted.problem.model.costs is not None and "shares" in frame:
        # Cost terms may read these columns, where an added row's value only starts the search.
        filled = {name: frame[name].fillna(frame[name].mean()) for name in ("shares", "quantities") if name in frame}
        frame = frame.assign(**filled)
    columns = {standard: name for standard, name in names.items() if name in frame}
    for standard in table.id_parts:
        if standard in frame:
            frame[standard] = _as_tuples(frame[standard], table.frame[standard])
        if _is_read_from_parts(frame, table, standard):
            columns[standard] = table.given_names[standard]
    ids, products, _ = arrange(frame, None, columns)
    return ids, products


def _as_tuples(ids: pd.Series, fitted: pd.Series) -> pd.Series:
    """A table that has been through a file has each fitted tuple as its text."""
    by_text = {str(label): label for label in fitted.unique()}
    return ids.astype(object).map(lambda label: by_text.get(label, label))


def _is_read_from_parts(frame: pd.DataFrame, fitted: Table, standard: str) -> bool:
    """``Markets.products`` has an id of several columns both whole and in parts, and an edit to either must count."""
    parts = fitted.parts(standard)
    has_parts = all(part in frame for part in parts)
    if standard not in frame:
        return has_parts or standard in ("market_ids", "product_ids")  # which are required, so a missing part is named
    if not has_parts:
        return False
    whole = frame[standard]
    known = pd.Index(fitted.frame[standard].unique(), tupleize_cols=False)
    from_parts = respell(cross([frame[part] for part in parts]), known)
    if (whole.isna() | (whole == from_parts)).all():
        return True
    parts_edited = not _is_untouched(from_parts, fitted.frame[standard])
    whole_edited = not _is_untouched(whole, fitted.frame[standard])
    if parts_edited == whole_edited:
        raise InputError(f"{standard!r} is made of the columns {parts}, but differs from them. Drop {standard!r}.")
    return parts_edited


def _is_untouched(column: pd.Series, fitted: pd.Series) -> bool:
    """Whether a column is as it was fitted. If the rows were relabelled, whether it has only fitted values."""
    if fitted.index.is_unique and column.index.isin(fitted.index).all():
        return bool((column == fitted.reindex(column.index)).all())
    return bool(column.dropna().isin(fitted).all())


def _read_xi(products: MarketTable) -> Floats:
    """The table's ``xi``, or NaN. An infinite one, which ``Fit.products`` gives to some zeros, says nothing."""
    header = products.table.header("xi")
    if header is None:
        return np.full(len(products), np.nan)
    column = products.table.frame[header]
    return per_row(column.mask(column.isin([np.inf, -np.inf])), products, "xi", np.nan)


def _merge_aliases(frame: pd.DataFrame, fitted: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """``Markets.products`` has a mapped column under both names, and an edit to either must count."""
    for standard, name in names.items():
        if standard not in frame:
            continue
        if name not in frame:
            frame = frame.assign(**{name: frame[standard]})
        elif not frame[standard].equals(frame[name]):
            edited = [column for column in (standard, name) if not _is_untouched(frame[column], fitted[name])]
            if len(edited) != 1:
                raise InputError(f"The columns {name!r} and {standard!r} are one variable, but differ. Drop one.")
            frame = frame.assign(**{name: frame[edited[0]]})
    return frame


def _match(old: MarketTable, new: MarketTable, home: Integers) -> tuple[Integers, list[str]]:
    """Each row's fitted row, by market and product id, or else by market and row label. A repeat is an added row."""
    warnings: list[str] = []
    if "product_ids" in old.table:
        old_codes, labels = pd.factorize(old.table.column("product_ids").astype(object))
        new_codes, warnings = _find_products(new.table.column("product_ids"), labels)
    else:
        old_codes, labels = pd.factorize(old.table.frame.index.to_flat_index())
        new_codes = pd.Index(labels, tupleize_cols=False).get_indexer(new.table.frame.index.to_flat_index())
    known = pd.MultiIndex.from_arrays([old.to_input_order(old.market), old_codes])
    asked = pd.MultiIndex.from_arrays([new.to_input_order(home), new_codes])
    if not known.is_unique:
        raise InputError("The fitted rows have neither product_ids nor distinct labels to match by. Fit with either.")
    places = np.where(asked.duplicated(), -1, known.get_indexer(asked))
    if (places < 0).all():
        example = labels.tolist()[0]
        raise InputError(f"No row is a fitted product. Fitted markets and products look like {example!r}; keep them.")
    return np.where(places >= 0, np.argsort(old.order)[places], -1)[new.order], warnings


def _find_products(ids: pd.Series, known: pd.Index) -> tuple[Integers, list[str]]:
    """Where each id is among the fitted ones, however it is stored, and any warning.

    An id that differs from a fitted one in more than leading zeros, as ``"D"`` does from ``"d"``, may name its
    replacement. So it is a new product.
    """
    codes, distinct = pd.factorize(ids.astype(object))
    places = positions(distinct, known)
    fitted_ids = known.tolist()
    warnings = []
    for k, label in enumerate(distinct.tolist()):
        fitted_id = fitted_ids[places[k]]
        if places[k] >= 0 and _unpadded(label) != _unpadded(fitted_id):
            places[k] = -1
            warnings.append(
                f"{label!r} was taken as a new product, and not as the fitted {fitted_id!r}. If they are one product, "
                "spell them alike."
            )
    return places[codes], warnings[:1]


def _unpadded(label: object) -> list[str]:
    """Each part of an id as text, without leading zeros."""
    parts = label if isinstance(label, tuple) else (label,)
    return [as_text(part).lstrip("0") for part in parts]


def _check_labels(before: Characteristics, after: Characteristics, home: Integers, same: Integers) -> None:
    """A row that has another fitted row's shares, or else its terms, and not its own, was probably relabelled."""

    def fingerprints(side: Characteristics) -> Floats:
        for name in ("quantities", "shares"):
            if name in before.products.table and name in after.products.table:
                return per_row(name, side.products, name, np.nan)[:, None]
        return np.hstack([side.linear.design.matrix, side.random.design.matrix])

    old = fingerprints(before)
    new = fingerprints(after)
    known = set(zip(before.products.market, map(np.ndarray.tobytes, old), strict=True))
    looks_fitted = np.array([key in known for key in zip(home, map(np.ndarray.tobytes, new), strict=True)])
    changed = (same >= 0) & (old[same] != new).any(axis=1)
    after.products.table.refuse(
        after.products.to_input_order(changed & looks_fitted),
        "market_ids",
        "That row looks like a fitted row with another label. Keep the index, or fit with product_ids.",
    )


def _check_owners(before: Characteristics, after: Characteristics, same: Integers) -> None:
    """Ownership columns override ``firm_ids``, so a merger in the ids alone would change nothing."""
    if after.profit_weights is None or before.profit_weights is None:
        return
    if "firm_ids" not in after.products.table or "firm_ids" not in before.products.table:
        return
    width = after.profit_weights.shape[1]
    if np.array_equal(before.profit_weights[same, :width], after.profit_weights):
        old_codes, firms = pd.factorize(before.firms)
        moved = (same >= 0) & (old_codes[same] != positions(after.firms, pd.Index(firms)))
        remedy = "The ownership columns decide conduct. Change them too."
        after.products.table.refuse(after.products.to_input_order(moved), "firm_ids", remedy)


def _in_same_groups(absorbed: list[Groups], codes: Integers, candidates: slice) -> Flags:
    """Which fitted rows an added one could copy. A fitted id has an effect of its own, which a copy must share."""
    alike = np.ones(candidates.stop - candidates.start, bool)
    for group, code in zip(absorbed, codes, strict=True):
        if code >= 0:
            alike &= group.codes[candidates] == code
    return alike


def _with_same_terms(before: Characteristics, candidates: slice, after: Characteristics, row: int) -> Flags:
    linear = (before.linear.design.matrix[candidates] == after.linear.design.matrix[row]).all(axis=1)
    random = (before.random.design.matrix[candidates] == after.random.design.matrix[row]).all(axis=1)
    return linear & random


def _copied(xi: float, fitted_xi: list[Floats], with_same_terms: Flags) -> Flags:
    """The rows whose ``xi`` an added one has. The terms decide if it has none, if it is 0, or if several have it."""
    if np.isnan(xi):
        return with_same_terms
    with_same_xi = np.any([column == xi for column in fitted_xi], axis=0)
    if xi == 0 or with_same_xi.sum() > 1:
        return with_same_xi & with_same_terms
    return with_same_xi
