"""A policy's outcomes for the whole country, bounded over the suppressed flows."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.choices import split_origins
from pcdemand.migration.data.country import Country
from pcdemand.migration.hidden import Market, NotInvertedError
from pcdemand.migration.lattice import tabulate_leaving
from pcdemand.migration.model import Preferences
from pcdemand.migration.policies import GAIN, MOVERS, OUTCOMES, RECIPIENTS, SPENDING, Bookkeeper, Policy
from pcdemand.threads import BATCH_WORK, run_batches

TOTALS = {"movers": MOVERS, "spending": SPENDING, "gain": GAIN}
MEASURES = (*TOTALS, "gain_per_mover")
SIGNS = (-1, 1)  # for a lower and an upper bound
SETTLED = 0.1  # of the width of a ratio's bounds: after a step this small, the next is of the order of its square
Result = TypeVar("Result")


def reference_flows(country: Country) -> np.ndarray:
    """By pair, a hidden share: the origin's pool, spread by population over distance within the zeros' limits."""
    zones, pairs = country.zones, country.pairs
    pull = (pairs["destination"].map(zones["population"]) / pairs["distance"]).to_numpy()
    limits, shares = pairs["share_limit"].fillna(0).to_numpy(), np.zeros(len(pairs))
    pools = zones["unlisted"] / zones["market_size"]
    for rows, pool in zip(map(pairs.groupby("origin").indices.__getitem__, zones.index), pools, strict=True):
        rows = np.asarray(rows)[np.argsort(limits[rows] / pull[rows])]  # in the order in which they fill up
        taken, rest = np.cumsum(limits[rows]) - limits[rows], np.cumsum(pull[rows][::-1])[::-1]
        shares[rows] = np.minimum(limits[rows], np.max((pool - taken) / rest) * pull[rows])
    return shares


class Nation:
    """Every origin's market under one set of preferences."""

    def __init__(self, country: Country, preferences: Preferences, years: float) -> None:
        zones, pairs = country.zones, country.pairs
        self._zones, self.books = zones.index, Bookkeeper(country, preferences.alpha, years)
        origins = list(split_origins(zones, pairs, country.incomes, preferences))
        costs, leaving = np.asarray(preferences.costs), tabulate_leaving(np.array(preferences.spreads, dtype=float))
        listed, limits = pairs["share"].to_numpy(), pairs["share_limit"].fillna(0).to_numpy()
        pools, reference = (zones["unlisted"] / zones["market_size"]).to_numpy(), reference_flows(country)

        def build(number: int) -> Market:
            rows = origins[number].rows
            return Market(origins[number], costs, leaving, listed[rows], limits[rows], pools[number], reference[rows])

        self.markets = self._each(build)

    def bound(self, policies: Mapping[str, Policy]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """``reference``, ``lower`` and ``upper`` by policy and measure; and the reference totals by policy and origin."""
        tables, origins = {}, {}
        for name, policy in policies.items():
            aims = np.array([sign * np.eye(len(OUTCOMES))[outcome] for outcome in TOTALS.values() for sign in SIGNS])
            found = self._search(policy, aims)
            ratios = self._bound_ratio(policy, found)
            reference = np.array([outcomes[1] for outcomes in found])
            totals = np.array(
                [reference.sum(axis=0), *(sum(f(each, axis=0) for each in found) for f in (np.min, np.max))]
            )
            rows = [*totals.T[list(TOTALS.values())], [_ratio(totals[0]), *ratios]]
            tables[name] = pd.DataFrame(rows, list(MEASURES), ["reference", "lower", "upper"])
            origins[name] = pd.DataFrame(reference[:, list(TOTALS.values())], self._zones, list(TOTALS))
        return pd.concat(tables, names=["policy", "measure"]), pd.concat(origins, names=["policy", "zone"])

    def _search(self, policy: Policy, aims: np.ndarray) -> list[np.ndarray]:
        def search(number: int) -> np.ndarray:
            market = self.markets[number]
            if not np.asarray(policy.offered)[market.origin.rows].any():
                return np.zeros((2, len(OUTCOMES)))
            groups = market.groups()
            return market.search(self.books.account(market, groups, policy), aims, groups)

        return self._each(search)

    def _bound_ratio(self, policy: Policy, found: list[np.ndarray]) -> np.ndarray:
        """Dinkelbach's method: at an extreme ratio ``r``, no guess improves on ``gain - r * recipients``.

        The new guesses are added to ``found``.
        """
        ratios = np.array([_best_ratio(found, sign) for sign in SIGNS])
        unsettled = np.isfinite(ratios)
        while unsettled.any():
            aims = np.array([_aim(ratio, sign) for ratio, sign in zip(ratios, SIGNS, strict=True)])
            for number, more in enumerate(self._search(policy, aims[unsettled])):
                found[number] = np.vstack([found[number], more])
            previous, ratios = ratios, np.array([_best_ratio(found, sign) for sign in SIGNS])
            unsettled = np.abs(ratios - previous) > SETTLED * np.ptp(ratios)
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
