"""Micro moments as arrays for the engines.

An engine sums *slots*, which are linear in choice probabilities. A *part* is the sum of its slots over markets. An
average is one part if observed shares give its denominator, and otherwise a ratio of two. A moment is an average, or a
function of several.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets, MarketTable, agent_weights
from pcdemand.errors import InputError
from pcdemand.model.expressions import parse_expression
from pcdemand.model.formulas import evaluate
from pcdemand.model.micro_moments import ANY, OUTSIDE, Average, Micro, MicroFunction
from pcdemand.runtime.arrays import Floats, Integers


class MicroTerms(NamedTuple):
    """A slot is ``sum over its terms of factor * sum_i w_i d_i P_ij``."""

    features: Floats  #: the distinct ``d``, by agent
    offsets: Integers  #: of each market's terms
    slot: Integers  #: by term, as are the rest
    option: Integers  #: 0 for the outside option, then the market's products with positive shares
    feature: Integers
    factor: Floats


@dataclass(frozen=True, eq=False)
class MicroDesign:
    moments: tuple[Micro, ...]
    terms: MicroTerms
    sizes: Floats  #: of the markets
    slot_market: Integers
    slot_part: Integers
    slot_variance: Floats  #: what a slot simulated with one consumer adds to its average's variance
    ratios: Integers  #: (2, averages): the parts above and below the line; -1 for none
    firsts: Integers  #: each moment's first average
    typical: Floats  #: the parts if choices were independent of demographics

    @property
    def observed(self) -> Floats:
        return np.array([moment.value for moment in self.moments], dtype=float)

    @cached_property
    def functions(self) -> dict[int, MicroFunction]:
        return {number: moment for number, moment in enumerate(self.moments) if isinstance(moment, MicroFunction)}

    def predict(self, slots: Floats) -> Floats:
        """Rows of slots, summed into rows of moments."""
        if not self.moments:
            return slots
        starts = np.searchsorted(self.slot_part, np.arange(len(self.typical)))
        with np.errstate(all="ignore"):
            return self.combine(np.add.reduceat(slots, starts, axis=1))

    def combine(self, parts: Any, library: ModuleType = np) -> Any:
        """Rows of parts, made into rows of moments."""
        above, below = self.ratios
        averages = parts[:, above] / library.where(below >= 0, parts[:, below], 1)
        moments = averages[:, self.firsts]
        for number, function in self.functions.items():
            values = {name: averages[:, k] for k, name in enumerate(function.averages, self.firsts[number])}
            column = parse_expression(function.expression, values, "A micro function")(values, library)
            moments = library.where(np.arange(len(self.moments)) == number, library.reshape(column, (-1, 1)), moments)
        return moments

    def slopes(self, parts: Floats, directions: Floats) -> Floats:
        """The moments' derivatives along each row of ``directions``, by a complex step."""
        with np.errstate(all="ignore"):
            return self.combine(parts + 1e-100j * directions).imag * 1e100

    def errors(self, n_consumers: Floats) -> Floats:
        """Each moment's sampling and simulation error together, given each market's effective number of consumers."""
        variances = np.bincount(self.slot_part, self.slot_variance / n_consumers[self.slot_market], len(self.typical))
        simulation = variances[self.ratios[0, self.firsts]]
        for number, function in self.functions.items():
            own = self.ratios[:, self.firsts[number] :][:, : len(function.averages)]
            # Moving a numerator by its denominator moves the average by one.
            directions = np.zeros((own.shape[1], len(self.typical)))
            directions[np.arange(own.shape[1]), own[0]] = np.where(own[1] >= 0, self.typical[own[1]], 1)
            simulation[number] = self.slopes(self.typical, directions)[:, number] ** 2 @ variances[own[0]]
        return np.sqrt(simulation + np.array([moment.std_error or 0.0 for moment in self.moments]) ** 2)

    def table(self, predicted: Floats, errors: Floats) -> pd.DataFrame:
        names = pd.Index([moment.name for moment in self.moments], name="moment")
        return pd.DataFrame({"observed": self.observed, "predicted": predicted, "error": errors}, names)


class _Part(NamedTuple):
    at: Integers  #: its options
    feature: int
    factor: Floats
    variance: Floats
    typical: float


class _Builder:
    """The options that somebody chose, each market's outside option first, and the parts built on them so far."""

    def __init__(self, markets: Markets, agents: MarketTable) -> None:
        self.markets = markets
        self.agents = agents
        products = MarketData.of(markets).products
        n_markets = len(markets.ids)
        sold = np.flatnonzero(MarketData.of(markets).shares > 0)
        market = np.concatenate([np.arange(n_markets), products.market[sold]])
        order = np.argsort(market, kind="stable")
        self.market = market[order]
        self.row = np.concatenate([np.full(n_markets, -1), sold])[order]
        self.share = np.concatenate(
            [1 - products.totals(MarketData.of(markets).shares), MarketData.of(markets).shares[sold]]
        )[order]
        self.weights = agent_weights(agents) / agents.totals(agent_weights(agents))[agents.market]
        self.columns: dict[str | None, np.ndarray] = {None: self.row >= 0, OUTSIDE: self.row < 0, ANY: self.row >= -1}
        self.features: dict[str, Floats] = {}
        self.parts: list[_Part] = []

    def add(self, average: Average, surveyed: bool) -> tuple[int, int]:
        """Build an average's parts, and return their numbers."""
        at = self._select(average)
        condition = "1" if average.given is None else f"({average.given})"
        if not np.isin(self._feature(condition), (0, 1)).all():
            raise InputError(f"In the micro moment {average.name!r}, given must be true or false, as 'age > 40' is.")
        name = average.demographic if average.given is None else f"{condition} * 1.0 * ({average.demographic})"
        top = self._feature(name)
        bottom = self._feature(condition)
        market = self.market[at]
        share = self.share[at]
        top_mean, bottom_mean, top_square = (
            self.agents.totals(self.weights * column)[market] for column in (top, bottom, top**2)
        )
        mass = MarketData.of(self.markets).sizes[market] @ (share * bottom_mean)
        if not mass > 0:
            raise InputError(
                f"Nobody makes the choice in the micro moment {average.name!r}. Check chosen, given and markets."
            )
        factor = MarketData.of(self.markets).sizes[market] / mass
        x = 1.0 if average.characteristic is None else self._column(average.characteristic)[at]
        typical = float(factor * x @ (share * top_mean))
        # The variance over agents of x * top - typical * bottom, where bottom is 0 or 1.
        spread = x**2 * (top_square - top_mean**2) + typical * (typical * bottom_mean - 2 * x * top_mean) * (
            1 - bottom_mean
        )
        variance = factor**2 * share * np.where(spread > 1e-13 * (x**2 * top_square + typical**2), spread, 0)
        self.parts.append(_Part(at, list(self.features).index(name), factor * x, variance, typical))
        if not (surveyed or average.given or average.chosen in (OUTSIDE, ANY)):
            return len(self.parts) - 1, -1
        self.parts.append(_Part(at, list(self.features).index(condition), factor, 0 * variance, 1.0))
        return len(self.parts) - 2, len(self.parts) - 1

    def _feature(self, expression: str) -> Floats:
        if expression not in self.features:
            self.features[expression] = _compute(expression, self.agents)
        return self.features[expression]

    def _column(self, expression: str | None) -> np.ndarray:
        if expression not in self.columns:
            values = _compute(str(expression), MarketData.of(self.markets).products)
            self.columns[expression] = np.where(self.row >= 0, values[self.row], 0)
        return self.columns[expression]

    def _select(self, average: Average) -> Integers:
        chosen = self._column(average.chosen)
        ids = self.markets.ids
        if not np.isin(chosen, (0, 1)).all():
            raise InputError(f"In the micro moment {average.name!r}, chosen must be true or false, as 'prices > 2' is.")
        if average.markets is None:
            return np.flatnonzero(chosen)
        positions = ids.get_indexer(pd.Index(average.markets, tupleize_cols=False))
        for unknown in np.flatnonzero(positions < 0)[:1]:
            raise InputError(
                f"The micro moment {average.name!r} names market {average.markets[unknown]!r}, which has no products. "
                f"Market ids look like {ids.tolist()[0]!r}."
            )
        return np.flatnonzero(chosen * np.isin(self.market, positions))


def design_micro_moments(moments: Sequence[Micro], markets: Markets) -> MicroDesign:
    n_markets = len(markets.ids)
    none = np.empty(0, np.int64)
    nothing = np.empty(0)
    if not moments:
        terms = MicroTerms(np.empty((0, 0)), np.zeros(n_markets + 1, np.int64), none, none, none, nothing)
        return MicroDesign(
            (), terms, MarketData.of(markets).sizes, none, none, nothing, none.reshape(2, 0), none, nothing
        )
    agents = MarketData.of(markets).agents
    if agents is None:
        raise InputError("The model has micro moments, but there are no agents. Pass them to Markets.")

    builder = _Builder(markets, agents)
    firsts = []
    ratios: list[tuple[int, int]] = []
    for moment in moments:
        own = [builder.add(average, moment.observations is not None) for average in moment._averages.values()]
        if not any(builder.parts[above].variance.any() for above, _ in own):
            raise InputError(
                f"The micro moment {moment.name!r} does not vary within markets, so it says nothing. Remove it."
            )
        firsts.append(len(ratios))
        ratios += own

    parts = builder.parts
    at, factor, variance = (np.concatenate([getattr(p, name) for p in parts]) for name in ("at", "factor", "variance"))
    part = np.repeat(np.arange(len(parts)), [len(p.at) for p in parts])
    market = builder.market[at]
    keys, slot = np.unique(part * n_markets + market, return_inverse=True)
    option = at - np.searchsorted(builder.market, market)
    feature = np.array([p.feature for p in parts])[part]
    order = np.argsort(market, kind="stable")
    terms = MicroTerms(
        np.column_stack(list(builder.features.values())),
        np.searchsorted(market[order], np.arange(n_markets + 1)),
        slot[order],
        option[order],
        feature[order],
        factor[order],
    )
    return MicroDesign(
        tuple(moments),
        terms,
        MarketData.of(markets).sizes,
        keys % n_markets,
        keys // n_markets,
        np.bincount(slot, variance).astype(float),
        np.array(ratios).T,
        np.array(firsts),
        np.array([p.typical for p in parts]),
    )


def _compute(expression: str, rows: MarketTable) -> Floats:
    try:
        return np.full(len(rows), float(expression))
    except ValueError:
        return evaluate(f"0 + I(1.0 * ({expression}))", rows, "A micro moment's expression").matrix[:, 0]
