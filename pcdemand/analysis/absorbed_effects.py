"""Absorbed fixed effects after a fit: their values, and their sum for the rows of another table.

A row's *total* is the sum of its effects, one from each absorbed column. The data determine the fitted rows' totals,
and through them the total of any new combination of ids that the fitted rows connect.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pcdemand.data.ids import positions
from pcdemand.data.markets import MarketTable, sorted_codes
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.runtime.arrays import Flags, Floats, Integers


class Groups:
    """The distinct ids of one absorbed column, sorted, and which of them each arranged row has."""

    def __init__(self, column: str, products: MarketTable) -> None:
        self.column = column
        codes = products.codes(column)
        first_rows = np.unique(codes, return_index=True)[1]
        names = products.table.id_parts.get(column) or products.table.crossed(column)
        parts = [products.table.column(name).iloc[products.order[first_rows]] for name in names]
        order = np.lexsort([sorted_codes(part)[0] for part in reversed(parts)])
        ids = [part.iloc[order].tolist() for part in parts]
        levels = [pd.Index(level, tupleize_cols=False) for level in ids]
        self.ids = levels[0].rename(column) if len(names) == 1 else pd.MultiIndex.from_arrays(levels, names=names)
        self.codes: Integers = np.argsort(order)[codes]
        self.first_rows: Integers = first_rows[order]

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, products: MarketTable) -> Integers:
        """The group of each arranged row of another table, or -1 for a new id."""
        theirs = Groups(self.column, products)
        return positions(theirs.ids, self.ids)[theirs.codes]

    def is_constant(self, values: Floats) -> bool:
        """Whether the values are the same throughout each group."""
        return bool(np.allclose(values, values[self.first_rows][self.codes], rtol=1e-9, atol=0))


class EffectSolver:
    """Splits a value by row into an effect for each group, by least squares on the ``known`` rows.

    An argument called ``codes`` has a row for each absorbed column, with the group of each row of some table.
    """

    def __init__(self, groups: Sequence[Groups], products: MarketTable, known: Flags) -> None:
        self.groups = groups
        self.codes = np.array([group.codes for group in groups])
        self._products = products
        self._known = known

    def split(self, values: Floats) -> list[Floats]:
        """For each column, its groups' effects; NaN for a group with no known row.

        A constant can move between the columns without changing any total. It is given to the first column: each
        later one averages zero over the ids in each set that rows connect to one another through the first.
        """
        effects = [np.full(len(group), np.nan) for group in self.groups]
        if not self._known.any():
            return effects
        for own, places, found in zip(effects, self._places, self._solver.values(values[self._known]), strict=True):
            own[places] = found
        for later, (first_sets, later_sets) in zip(effects[1:], self._connected_sets, strict=True):
            seen = np.isfinite(later)
            n_sets = max(first_sets.max(), later_sets.max()) + 1
            sizes = np.bincount(later_sets[seen], minlength=n_sets)
            means = np.bincount(later_sets[seen], later[seen], n_sets) / np.maximum(sizes, 1)
            later -= means[later_sets]
            effects[0] += means[first_sets]
        return effects

    def identifies(self, codes: Integers) -> Flags:
        """Whether the known rows determine the total of each combination of groups."""
        connected = np.ones(codes.shape[1], bool)
        for later, (first_sets, later_sets) in zip(codes[1:], self._connected_sets, strict=True):
            connected &= first_sets[codes[0]] == later_sets[later]
        if len(self.groups) > 2:
            for errors in self._probe_errors:
                connected &= np.abs(add_up(errors, codes)) < 1e-4
        return connected

    @cached_property
    def _solver(self) -> FixedEffects:
        return FixedEffects([group.column for group in self.groups], self._products, self._known)

    @cached_property
    def _places(self) -> list[Integers]:
        """Where each of the solver's groups, which are only those with a known row, is among all of them."""
        found = []
        for group, codes in zip(self.groups, self._solver.codes, strict=True):
            places = np.empty(codes.max() + 1, np.int64)
            places[codes] = group.codes[self._known]
            found.append(places)
        return found

    @cached_property
    def _connected_sets(self) -> list[tuple[Integers, Integers]]:
        """For each later column, the components of the graph in which a known row joins its group to the first's."""
        first = self.groups[0]
        found: list[tuple[Integers, Integers]] = []
        for later in self.groups[1:]:
            size = len(first) + len(later)
            ends = (first.codes[self._known], len(first) + later.codes[self._known])
            graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(size, size))
            sets = connected_components(graph, directed=False)[1]
            found.append((sets[: len(first)], sets[len(first) :]))
        return found

    @cached_property
    def _probe_errors(self) -> list[list[Floats]]:
        """The errors in recovering arbitrary effects from their totals, which cancel just where a total is identified.

        With three columns or more, no graph decides that. There are two probes, lest one cancel by chance.
        """
        rng = np.random.default_rng(0)
        probes = []
        for _ in range(2):
            arbitrary = [rng.normal(size=len(group)) for group in self.groups]
            recovered = self.split(add_up(arbitrary, self.codes))
            probes.append([found - true for found, true in zip(recovered, arbitrary, strict=True)])
        return probes


def add_up(effects: Sequence[Floats], codes: Integers) -> Floats:
    """Each row's total. If one of its effects is minus infinity, so is the total, even if another is unknown."""
    by_row = np.array([own[groups] for own, groups in zip(effects, codes, strict=True)])
    return np.where(np.isneginf(by_row).any(axis=0), -np.inf, by_row.sum(axis=0))


def find_groups(groups: Sequence[Groups], products: MarketTable) -> Integers:
    """The ``codes`` of another table, with -1 for a new id."""
    return np.array([group.find(products) for group in groups], dtype=np.int64).reshape(len(groups), len(products))


class AbsorbedEffects:
    """The effects that add up to some ``totals`` of the fitted rows, wherever those are finite.

    Given which rows ``sold``, a group that has no finite total and no sale gets an effect of minus infinity.
    """

    def __init__(
        self, groups: Sequence[Groups], products: MarketTable, totals: Floats, sold: Flags | None = None
    ) -> None:
        self._solver = EffectSolver(groups, products, np.isfinite(totals))
        self.groups = groups
        self.values = self._solver.split(totals)
        if sold is not None:
            for group, values in zip(groups, self.values, strict=True):
                never_sold = np.bincount(group.codes, sold) == 0
                values[never_sold & np.isnan(values)] = -np.inf

    def by_column(self) -> dict[str, pd.Series]:
        return {
            group.column: pd.Series(values, group.ids.copy(), name="effect", copy=True)
            for group, values in zip(self.groups, self.values, strict=True)
        }

    def fitted_totals(self) -> Floats:
        """Of the fitted rows; NaN where they are not identified."""
        codes = self._solver.codes
        totals = add_up(self.values, codes)
        return np.where(np.isneginf(totals) | self._solver.identifies(codes), totals, np.nan)

    def totals(self, products: MarketTable, codes: Integers, wanted: Flags, remedy: str) -> Floats:
        """Of the wanted rows of another table, and zero in the rest. A total that is not identified is refused."""

        def refuse(bad: Flags, column: str, reason: str) -> None:
            products.table.refuse(products.to_input_order(wanted & bad), column, f"{reason} {remedy}")

        for group, own in zip(self.groups, codes, strict=True):
            refuse(own < 0, group.column, "No fixed effect was estimated for it.")
        totals = add_up(self.values, codes)
        for group, values, own in zip(self.groups, self.values, codes, strict=True):
            unknown = np.isnan(values[own]) & np.isnan(totals)
            refuse(unknown, group.column, "No fixed effect was estimated for it, as the fit used none of its rows.")
        others = " and ".join(repr(group.column) for group in self.groups[:-1])
        refuse(
            np.isfinite(totals) & ~self._solver.identifies(codes),
            self.groups[-1].column,
            f"The fitted rows do not connect it with that row's {others}, so the sum of their absorbed effects is not "
            "identified.",
        )
        return np.where(wanted, totals, 0.0)


def never_sold_warnings(totals: Floats) -> list[str]:
    """For the rows of another table whose total is minus infinity."""
    count = np.isneginf(totals).sum()
    if not count:
        return []
    return [
        f"{count:,} rows belong to an absorbed group whose fitted shares are all zero or censored. Its effect is "
        "minus infinity, so their shares are zero."
    ]
