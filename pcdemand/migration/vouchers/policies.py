"""Voucher policies: what one is, what it does at an origin, and the three that cost the same."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from pcdemand import InputError
from pcdemand.migration.data.country import Country
from pcdemand.migration.vouchers import grid_shares
from pcdemand.migration.vouchers.grid_shares import STEPS, Groups
from pcdemand.migration.vouchers.suppressed_flows import Account, Market

POVERTY_LINE = 22_050.0  # dollars: the 2010 guideline for a family of four
COVERAGE = 0.25  # of eligible households, who are offered the unrestricted voucher
YEARS = 20  # of childhood in the new place, as in Chetty and Hendren (2018)
MOST_CHANCES = 10  # different values of ``offered`` at one origin
GROWTH = 1.6  # of the number of an origin's pairs on offer, from one block of them to the next
OUTCOMES = MOVERS, RECIPIENTS, SPENDING, GAIN = range(4)


@dataclass(frozen=True, eq=False)
class Policy:
    """A voucher that caps the rent of poor households who move.

    Parameters
    ----------
    offered
        For each row of ``country.pairs``, the fraction of eligible households who may use the voucher for that move:
        true or false, or a number from 0 to 1. One value stands for every pair. There is one lottery, so whoever may
        use it for a move with a small fraction may also use it for those with larger ones.
    income_limit
        A household is eligible if its bin's income is below this, in dollars.
    rent_share
        The most of its income that it pays in rent.
    """

    offered: ArrayLike
    income_limit: float = POVERTY_LINE
    rent_share: float = 0.3


def check_policy(name: str, policy: Policy, country: Country) -> Policy:
    """The policy, with ``offered`` as one number for each pair."""
    pairs = country.pairs
    if not isinstance(policy, Policy):
        raise InputError(f"Policy {name!r} is a {type(policy).__name__}. Wrap it, as in Policy(offered).")
    if isinstance(policy.offered, pd.Series) and not policy.offered.index.equals(pairs.index):
        raise InputError(
            f"Policy {name!r} is not indexed like country.pairs. For a Series by zone, use "
            "country.pairs['destination'].map(series)."
        )
    try:
        offered = np.broadcast_to(np.array(policy.offered, dtype=float), len(pairs))
    except (TypeError, ValueError):
        raise InputError(
            f"Policy {name!r} needs one number as offered, or one for each of the {len(pairs):,} rows of country.pairs."
        ) from None
    for row in np.flatnonzero(~((offered >= 0) & (offered <= 1)))[:1]:
        origin, destination = pairs[["origin", "destination"]].iloc[row]
        raise InputError(
            f"Policy {name!r} has offered = {offered[row]} from zone {origin} to {destination}. Give a fraction from 0 "
            "to 1."
        )
    chances = pd.Series(offered, pairs.index).groupby(pairs["origin"]).nunique()
    if chances.max() > MOST_CHANCES + 1:
        raise InputError(
            f"Policy {name!r} has {chances.max()} different values of offered at origin {chances.idxmax()}. Round them "
            "to tenths."
        )
    if not (isinstance(policy.rent_share, int | float) and 0 < policy.rent_share <= 1):
        raise InputError(f"Policy {name!r} has rent_share = {policy.rent_share!r}. It must be above 0 and at most 1.")
    lowest = country.incomes["income"].min()
    if not (isinstance(policy.income_limit, int | float | np.integer) and policy.income_limit > lowest):
        raise InputError(
            f"Policy {name!r} has income_limit = {policy.income_limit!r}, so nobody is eligible. Give dollars a year, "
            f"above the lowest bin's {lowest:,.0f}."
        )
    return Policy(offered, policy.income_limit, policy.rent_share)


class Bookkeeper:
    """Turns a policy into each origin's ``Account``, whose outcomes are in the order of ``OUTCOMES``."""

    def __init__(self, country: Country, alpha: float) -> None:
        zones = country.zones
        pairs = country.pairs
        self.effects = pairs["destination"].map(zones["effect"]).to_numpy()
        self.gains = YEARS * (self.effects - pairs["origin"].map(zones["effect"]).to_numpy())
        self.rents = 12 * pairs["destination"].map(zones["rent"]).to_numpy()
        self._sizes = pairs["market_size"].to_numpy()
        self._alpha = alpha

    def account(self, market: Market, groups: Groups, policy: Policy) -> Account:
        """Each eligible bin is a group for each outcome of the lottery, and counts negatively with no voucher."""
        origin = market.origin
        rows = origin.rows
        offered = np.asarray(policy.offered)[origin.rows]
        chances = np.unique(offered[offered > 0])
        bins = np.flatnonzero((origin.incomes < policy.income_limit) & (len(chances) > 0))
        fractions = np.append(np.diff(chances, prepend=0), -offered.max())
        valid = (offered >= np.append(chances, np.inf)[:, None])[:, None]  # by outcome of the lottery, bin, destination
        incomes = origin.incomes[bins, None]
        rents = self.rents[rows]
        subsidies = valid * np.maximum(rents - policy.rent_share * incomes, 0)
        offsets = groups.offsets[bins] - STEPS * self._alpha / incomes * np.log1p(-subsidies / rents)
        households = self._sizes[rows[0]] * np.outer(fractions, origin.weights[bins])[:, :, None]
        values = households * np.stack(np.broadcast_arrays(1.0, subsidies > 0, subsidies, self.gains[rows]))
        values[[MOVERS, GAIN]] *= self._alpha > 0  # or else the groups would cancel only up to rounding
        shape = len(fractions) * len(bins), len(rows)
        groups = groups._replace(offsets=offsets.reshape(shape), bins=np.tile(bins, len(fractions)))
        return Account(groups, values.reshape(len(OUTCOMES), *shape))


def design_policies(markets: Sequence[Market], books: Bookkeeper) -> dict[str, Policy]:
    """The unrestricted voucher, and two targeted ones that cost as much under the reference flows."""
    unrestricted = Policy(np.full(len(books.gains), COVERAGE))
    budget = sum(books.account(m, m.groups(), unrestricted).outcomes(m.reference)[SPENDING] for m in markets)
    destinations = np.unique(-books.effects, return_inverse=True)[1]
    price = 0.0  # of a dollar, in gain: the return on the last one of the budget
    for _ in range(2):
        merits = books.gains - price * books.rents
        returns, costs = np.zeros((2, len(merits)))
        for market in markets:
            rows = market.origin.rows
            returns[rows], costs[rows] = _marginal_returns(market, books, merits[rows])
        order = np.lexsort((-merits, -returns))
        price = returns[order[np.searchsorted(np.cumsum(costs[order]), budget)]]
    return {
        "unrestricted": unrestricted,
        "best destinations": _spend(budget, destinations, markets, books),
        "matched pairs": _spend(budget, order.argsort(), markets, books),
    }


def _marginal_returns(market: Market, books: Bookkeeper, merits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each destination's gain per dollar and its cost, when those of more merit are on offer and compete with it.

    Both are measured for blocks of destinations, which are pooled until the return falls from each to the next.
    """
    account = books.account(market, market.groups(), Policy(np.broadcast_to(1.0, len(books.gains))))
    ends = np.unique(np.ceil(GROWTH ** np.arange(2 + np.log(len(merits)) / np.log(GROWTH))).clip(max=len(merits)))
    n_bins = len(account.groups.bins) // 2
    places = np.argsort(-merits).argsort()
    totals = []
    offsets = account.groups.offsets
    values = account.values[:, :n_bins]
    for end in 0, *ends:
        valid = places < end
        groups = account.groups._replace(
            offsets=np.where(valid, offsets[:n_bins], offsets[n_bins:]), bins=account.groups.bins[:n_bins]
        )
        shares = grid_shares.integrate(market.reference.utilities, groups)[0]
        totals.append([np.sum(shares * values[GAIN]), np.sum(shares * values[SPENDING] * valid)])
    gains, costs = np.diff(totals, axis=0).T
    costs = costs.clip(min=1e-6)
    returns = optimize.isotonic_regression(gains / costs, weights=costs, increasing=False).x
    blocks = np.searchsorted(ends, places, side="right")
    return returns[blocks], (costs / np.diff(ends, prepend=0))[blocks]


def _spend(budget: float, ranks: np.ndarray, markets: Sequence[Market], books: Bookkeeper) -> Policy:
    """Offer the pairs in order of rank until the budget is spent, and ration the last rank."""

    def policy(last: int, fraction: float) -> Policy:
        return Policy(np.where(ranks == last, fraction, ranks < last))

    known: dict[tuple[int, int], float] = {}  # by origin and the number of its pairs on offer

    @cache
    def spending(last: int) -> float:
        trial = policy(last, 1.0)
        total = 0.0
        for number, market in enumerate(markets):
            key = number, int(np.count_nonzero(ranks[market.origin.rows] <= last))
            if key not in known:
                known[key] = books.account(market, market.groups(), trial).outcomes(market.reference)[SPENDING]
            total += known[key]
        return total

    last = bisect.bisect_left(range(ranks.max()), budget, key=spending)
    step = spending(last) - spending(last - 1)
    return policy(last, (budget - spending(last - 1)) / step if step > 0 else 0.0)
