"""A policy's outcomes for the whole country, bounded over the suppressed flows.

Origins do not interact, so a bound on a total is the sum of the origins' own bounds. The gain per recipient is a ratio
of two totals, and is reduced to a sequence of such sums.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.choice_probabilities import split_origins
from pcdemand.migration.data.country import Country
from pcdemand.migration.model import Preferences
from pcdemand.migration.vouchers.grid_shares import tabulate_move_probabilities
from pcdemand.migration.vouchers.policies import GAIN, MOVERS, OUTCOMES, RECIPIENTS, SPENDING, Policy, VoucherAccounting
from pcdemand.migration.vouchers.suppressed_flows import REFERENCE, NotInvertedError, OriginFlows, OriginMarket
from pcdemand.runtime.threads import BATCH_WORK, run_batches

TOTALS = {"movers": MOVERS, "spending": SPENDING, "gain": GAIN}
RATIO = "gain_per_recipient"
MEASURES = (*TOTALS, RATIO)
SIDES = {"lower": -1, "upper": 1}  # a bound maximises its sign times the measure
SETTLED = 0.2  # of a ratio's way from its reference: after a step this small, the next is of the order of its square
Result = TypeVar("Result")
#: For each origin, the outcomes (columns) of every candidate for its flows that has been tried (rows).
Tried = list[np.ndarray]


class NationalData:
    """All that the bounds need of a country. None of it depends on the preferences, so it is worked out once."""

    def __init__(self, country: Country) -> None:
        zones = country.zones
        pairs = country.pairs
        self.zones = zones.index
        self.accounting = VoucherAccounting(country)
        self.origins = split_origins(zones, pairs, country.incomes)

        listed = pairs["share"].to_numpy()
        limits = pairs["share_limit"].fillna(0).to_numpy()
        gravity = (pairs["destination"].map(zones["population"]) / pairs["distance"]).to_numpy()
        pools = zones["unlisted"] / zones["market_size"]
        self.flows = []
        for origin, pool in zip(self.origins, pools, strict=True):
            rows = origin.rows
            reference = reference_flows(pool, gravity[rows], limits[rows])
            self.flows.append(OriginFlows(listed[rows], limits[rows], pool, reference))


def reference_flows(pool: float, gravity: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """An origin's pool of unlisted movers, spread over its zeros: ``min(limit, c * gravity)``, with ``c`` to use it up.

    As ``c`` rises, the zeros reach their limits one by one. If the first ``k`` have, ``c`` is what is left of the pool
    over the others' gravity. That is too low for any ``k`` but the right one, so ``c`` is the largest such ratio.
    """
    order = np.argsort(limits / gravity)
    taken = np.cumsum(limits[order]) - limits[order]
    remaining_gravity = np.cumsum(gravity[order][::-1])[::-1]
    return np.minimum(limits, np.max((pool - taken) / remaining_gravity) * gravity)


class NationalBounds:
    """Every origin's market under one set of preferences, and what a policy does in them."""

    def __init__(self, data: NationalData, preferences: Preferences) -> None:
        self._data = data
        moving = tabulate_move_probabilities(np.array(preferences.spreads, dtype=float))
        self.markets = self._for_each_origin(
            lambda number: OriginMarket(data.origins[number], data.flows[number], preferences, moving)
        )

    def by_origin(self, policy: Policy) -> pd.DataFrame:
        """Each origin's ``OUTCOMES`` under the reference flows."""
        rows = self._for_each_origin(lambda number: self._data.accounting.at_reference(self.markets[number], policy))
        return pd.DataFrame(rows, self._data.zones, list(OUTCOMES))

    def reference(self, policy: Policy) -> pd.Series:
        """Each of ``MEASURES`` under the reference flows."""
        totals = self.by_origin(policy).sum().to_numpy()
        return pd.Series([*totals[list(TOTALS.values())], _ratio(totals)], MEASURES)

    def bound(
        self, policy: Policy, measures: Sequence[str] = MEASURES, sides: Sequence[str] = tuple(SIDES)
    ) -> pd.DataFrame:
        """By measure, the ``lower`` and ``upper`` value that the search finds over the suppressed flows."""
        signs = [SIDES[side] for side in sides]
        totals = {name: TOTALS[name] for name in measures if name in TOTALS}
        unit = np.eye(len(OUTCOMES))
        tried = self._search(policy, np.array([sign * unit[outcome] for outcome in totals.values() for sign in signs]))
        rows = {}
        if RATIO in measures:  # first, since the totals can use the candidates that it adds
            rows[RATIO] = self._bound_ratio(policy, tried, signs)
        for name, outcome in totals.items():
            rows[name] = np.array([_extreme_total(tried, outcome, sign) for sign in signs])
        return pd.DataFrame([rows[name] + 0.0 for name in measures], list(measures), list(sides))  # never -0

    def _search(self, policy: Policy, directions: np.ndarray) -> Tried:
        """At every origin, seek the flows that maximise each row of ``directions`` times the outcomes."""

        def search(number: int) -> np.ndarray:
            market = self.markets[number]
            if not np.asarray(policy.offered)[market.origin.rows].any():
                return np.zeros((REFERENCE + 1, len(OUTCOMES)))
            types = market.household_types()
            return market.search(self._data.accounting.outcomes(market, types, policy), directions, types)

        return self._for_each_origin(search)

    def _bound_ratio(self, policy: Policy, tried: Tried, signs: Sequence[int]) -> np.ndarray:
        """Dinkelbach's method: at an extreme ratio ``r``, no candidate improves on ``gain - r * recipients``.

        The new candidates are added to ``tried``.
        """
        ratios = np.array([_extreme_ratio(tried, sign) for sign in signs])
        reference = _reference_ratio(tried)
        unsettled = np.isfinite(ratios)
        while unsettled.any():
            directions = np.array([_ratio_direction(ratio, sign) for ratio, sign in zip(ratios, signs, strict=True)])
            for number, more in enumerate(self._search(policy, directions[unsettled])):
                tried[number] = np.vstack([tried[number], more])
            previous = ratios
            ratios = np.array([_extreme_ratio(tried, sign) for sign in signs])
            unsettled = np.abs(ratios - previous) > SETTLED * np.abs(ratios - reference)
        return ratios

    def _for_each_origin(self, task: Callable[[int], Result]) -> list[Result]:
        """The task's result for each origin's number, on all threads."""
        zones = self._data.zones
        results = {}

        def run(batch: slice) -> None:
            for number in range(len(zones))[batch]:
                try:
                    results[number] = task(number)
                except NotInvertedError:
                    raise InputError(
                        f"No utilities were found that give the flows out of zone {zones[number]}. Check that its "
                        "shares and unlisted movers leave room for stayers, and that the preferences are in scale "
                        "with a shock on [-1, 1]."
                    ) from None

        run_batches(run, len(zones), BATCH_WORK / 4)
        return [results[number] for number in range(len(zones))]


def _extreme_total(tried: Tried, outcome: int, sign: int) -> float:
    """The sum of each origin's least (-1) or greatest (1) value of an outcome."""
    return sign * sum(np.max(sign * outcomes[:, outcome]) for outcomes in tried)


def _ratio(outcomes: np.ndarray) -> float:
    """The gain per recipient."""
    return outcomes[GAIN] / outcomes[RECIPIENTS] if outcomes[RECIPIENTS] > 0 else np.nan


def _reference_ratio(tried: Tried) -> float:
    return _ratio(np.sum([outcomes[REFERENCE] for outcomes in tried], axis=0))


def _ratio_direction(ratio: float, sign: int) -> np.ndarray:
    """The weights on the outcomes in ``sign * (gain - ratio * recipients)``."""
    unit = np.eye(len(OUTCOMES))
    return sign * (unit[GAIN] - ratio * unit[RECIPIENTS])


def _extreme_ratio(tried: Tried, sign: int) -> float:
    """The least (-1) or greatest (1) gain per recipient, when each origin takes one of its candidates."""
    ratio = _reference_ratio(tried)
    while True:
        direction = _ratio_direction(ratio, sign)
        best = [outcomes[np.argmax(outcomes @ direction)] for outcomes in tried]
        better = _ratio(np.sum(best, axis=0))
        if not sign * better > sign * ratio:
            return ratio
        ratio = better
