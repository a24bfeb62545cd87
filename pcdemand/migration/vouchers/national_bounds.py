"""A policy's outcomes for the whole country, bounded over the suppressed flows."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.choice_probabilities import split_origins
from pcdemand.migration.data.country import Country
from pcdemand.migration.model import Preferences
from pcdemand.migration.vouchers.grid_shares import tabulate_leaving
from pcdemand.migration.vouchers.policies import GAIN, MOVERS, OUTCOMES, RECIPIENTS, SPENDING, Bookkeeper, Policy
from pcdemand.migration.vouchers.suppressed_flows import Market, NotInvertedError
from pcdemand.runtime.threads import BATCH_WORK, run_batches

TOTALS = {"movers": MOVERS, "spending": SPENDING, "gain": GAIN}
RATIO = "gain_per_recipient"
MEASURES = (*TOTALS, RATIO)
SIGNS = (-1, 1)  # for a lower and an upper bound
SETTLED = 0.2  # of a ratio's way from its reference: after a step this small, the next is of the order of its square
Result = TypeVar("Result")


def reference_flows(country: Country) -> np.ndarray:
    """By pair, a hidden share: the origin's pool, spread by population over distance within the zeros' limits."""
    zones = country.zones
    pairs = country.pairs
    pull = (pairs["destination"].map(zones["population"]) / pairs["distance"]).to_numpy()
    limits = pairs["share_limit"].fillna(0).to_numpy()
    shares = np.zeros(len(pairs))
    pools = zones["unlisted"] / zones["market_size"]
    for rows, pool in zip(map(pairs.groupby("origin").indices.__getitem__, zones.index), pools, strict=True):
        rows = np.asarray(rows)[np.argsort(limits[rows] / pull[rows])]  # in the order in which they fill up
        taken = np.cumsum(limits[rows]) - limits[rows]
        rest = np.cumsum(pull[rows][::-1])[::-1]
        shares[rows] = np.minimum(limits[rows], np.max((pool - taken) / rest) * pull[rows])
    return shares


class Nation:
    """Every origin's market under one set of preferences."""

    def __init__(self, country: Country, preferences: Preferences) -> None:
        zones = country.zones
        pairs = country.pairs
        self._zones = zones.index
        self.books = Bookkeeper(country, preferences.alpha)
        origins = list(split_origins(zones, pairs, country.incomes, preferences))
        costs = np.asarray(preferences.costs)
        leaving = tabulate_leaving(np.array(preferences.spreads, dtype=float))
        listed = pairs["share"].to_numpy()
        limits = pairs["share_limit"].fillna(0).to_numpy()
        pools = (zones["unlisted"] / zones["market_size"]).to_numpy()
        reference = reference_flows(country)

        def build(number: int) -> Market:
            rows = origins[number].rows
            return Market(origins[number], costs, leaving, listed[rows], limits[rows], pools[number], reference[rows])

        self.markets = self._each(build)

    def by_origin(self, policy: Policy) -> pd.DataFrame:
        """The totals under the reference flows, and the voucher's ``recipients``."""

        def outcomes(number: int) -> np.ndarray:
            market = self.markets[number]
            return self.books.account(market, market.groups(), policy).outcomes(market.reference)

        return pd.DataFrame(self._each(outcomes), self._zones, ["movers", "recipients", "spending", "gain"])

    def reference(self, policy: Policy) -> pd.Series:
        """Each of ``MEASURES`` under the reference flows."""
        totals = self.by_origin(policy).sum().to_numpy()
        return pd.Series([*totals[list(TOTALS.values())], _ratio(totals)], MEASURES)

    def bound(self, policy: Policy, measures: Sequence[str] = MEASURES, signs: Sequence[int] = SIGNS) -> pd.DataFrame:
        """By measure, and by -1 for the least and 1 for the most that was found."""
        totals = {name: TOTALS[name] for name in measures if name in TOTALS}
        aims = [sign * np.eye(len(OUTCOMES))[outcome] for outcome in totals.values() for sign in signs]
        found = self._search(policy, np.array(aims))
        rows = {RATIO: self._bound_ratio(policy, found, signs)} if RATIO in measures else {}
        for name, outcome in totals.items():
            rows[name] = np.array([sign * sum(np.max(sign * each[:, outcome]) for each in found) for sign in signs])
        return pd.DataFrame([rows[name] + 0.0 for name in measures], list(measures), list(signs))

    def _search(self, policy: Policy, aims: np.ndarray) -> list[np.ndarray]:
        def search(number: int) -> np.ndarray:
            market = self.markets[number]
            if not np.asarray(policy.offered)[market.origin.rows].any():
                return np.zeros((2, len(OUTCOMES)))
            groups = market.groups()
            return market.search(self.books.account(market, groups, policy), aims, groups)

        return self._each(search)

    def _bound_ratio(self, policy: Policy, found: list[np.ndarray], signs: Sequence[int]) -> np.ndarray:
        """Dinkelbach's method: at an extreme ratio ``r``, no guess improves on ``gain - r * recipients``.

        The new guesses are added to ``found``.
        """
        ratios = np.array([_best_ratio(found, sign) for sign in signs])
        centre = _ratio(np.sum([outcomes[1] for outcomes in found], axis=0))
        unsettled = np.isfinite(ratios)
        while unsettled.any():
            aims = np.array([_aim(ratio, sign) for ratio, sign in zip(ratios, signs, strict=True)])
            for number, more in enumerate(self._search(policy, aims[unsettled])):
                found[number] = np.vstack([found[number], more])
            previous = ratios
            ratios = np.array([_best_ratio(found, sign) for sign in signs])
            unsettled = np.abs(ratios - previous) > SETTLED * np.abs(ratios - centre)
        return ratios

    def _each(self, task: Callable[[int], Result]) -> list[Result]:
        results = {}

        def run(batch: slice) -> None:
            for number in range(len(self._zones))[batch]:
                try:
                    results[number] = task(number)
                except NotInvertedError:
                    raise InputError(
                        f"No utilities were found that give the flows out of zone {self._zones[number]}. Check that "
                        "its shares and unlisted movers leave room for stayers, and that the preferences are in scale "
                        "with a shock on [-1, 1]."
                    ) from None

        run_batches(run, len(self._zones), BATCH_WORK / 4)
        return [results[number] for number in range(len(results))]


def _ratio(outcomes: np.ndarray) -> float:
    return outcomes[GAIN] / outcomes[RECIPIENTS] if outcomes[RECIPIENTS] > 0 else np.nan


def _aim(ratio: float, sign: int) -> np.ndarray:
    unit = np.eye(len(OUTCOMES))
    return sign * (unit[GAIN] - ratio * unit[RECIPIENTS])


def _best_ratio(found: list[np.ndarray], sign: int) -> float:
    """The extreme gain per recipient, over one of each origin's guesses."""
    ratio = _ratio(np.sum([outcomes[1] for outcomes in found], axis=0))
    while True:
        aim = _aim(ratio, sign)
        better = _ratio(np.sum([outcomes[np.argmax(outcomes @ aim)] for outcomes in found], axis=0))
        if not sign * better > sign * ratio:
            return ratio
        ratio = better
