"""One origin's suppressed flows, and the search for those that make an outcome highest.

A *candidate* gives each zero a hidden flow within its limit, and all of them together no more than the origin's pool
of unlisted movers. Every candidate is inverted afresh, listed flows included, since a hidden destination takes movers
from the listed ones. The search scores a few sizes of flow for each zero, as if the others stayed as they are, fills
the pool with the best, inverts, and repeats until the scores foretell the outcome.

Flows are shares of the origin's households, and utilities are in steps of the grid in ``grid_shares``.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.migration.choice_probabilities import Origin, rent_utilities, taste_nodes
from pcdemand.migration.model import Preferences
from pcdemand.migration.vouchers import grid_shares
from pcdemand.migration.vouchers.grid_shares import STEPS, HouseholdTypes, MoveProbabilities
from pcdemand.runtime.jit import jit

LEVELS = 5  # the sizes of flow that are scored for a zero, besides none
RISES = STEPS * np.array([0, 0.12, 0.25, 0.45, 0.7, 1, 1.4, 2, 3, 5])  # over the utility at which a flow begins
MOST_ROUNDS = 12  # candidates in one search
MOST_FAILURES = 3  # of those, that bring no improvement
NEGLIGIBLE = 0.02  # of an outcome: a smaller error in the scores ends the search
REFERENCE = 1  # the reference flows' place among the candidates that a search returns


class OriginFlows(NamedTuple):
    """What is known of an origin's flows. The arrays are by destination."""

    listed: np.ndarray  #: zero where suppressed
    limits: np.ndarray  #: the most that a suppressed flow can be; zero where listed
    pool: float  #: the most that they can be together
    reference: np.ndarray  #: one plausible value for each


class FlowCandidate(NamedTuple):
    """Flows to every destination, listed or hidden, with the utilities that give them."""

    shares: np.ndarray
    utilities: np.ndarray
    compensation: float  #: the common rise in utility that keeps these flows as they are, for a unit of new flow


class PolicyOutcomes(NamedTuple):
    """A policy at one origin. Each outcome is the sum, over groups and destinations, of share times value."""

    types: HouseholdTypes  #: the eligible households, with their vouchers and without
    values: np.ndarray  #: by outcome, group and destination

    def at(self, candidate: FlowCandidate) -> np.ndarray:
        """The outcomes, if the destinations have the candidate's utilities."""
        shares, _, _ = grid_shares.integrate(candidate.utilities, self.types)
        return np.einsum("kgd,gd->k", self.values, shares)


class Proposal(NamedTuple):
    """A candidate that is yet to be inverted."""

    hidden: np.ndarray  #: the flows to the zeros
    start: np.ndarray  #: utilities from which to invert
    predicted_rise: float  #: in the objective, by the scores


class NotInvertedError(ArithmeticError):
    """No utilities were found for a candidate."""


class OriginMarket:
    """An origin under given preferences, with two candidates inverted: the ``reference``, and no hidden flow at all."""

    def __init__(self, origin: Origin, flows: OriginFlows, preferences: Preferences, moving: MoveProbabilities) -> None:
        self.origin = origin
        self.preferences = preferences
        self._flows = flows
        self._moving = moving
        self._offsets = STEPS * (rent_utilities(origin, preferences) - np.asarray(preferences.costs)[:, None])
        self._levels = _flow_levels(flows)
        self._level_utilities: list[np.ndarray] = []  # worked out when a search first needs them
        types = self.household_types()
        n_destinations = len(flows.listed)
        start = _entry_thresholds(np.full(n_destinations, -np.inf), types) + STEPS
        self.reference = self.invert_flows(flows.reference, start, types)
        self._nothing_hidden = self.invert_flows(np.zeros(n_destinations), self.reference.utilities, types)

    def household_types(self) -> HouseholdTypes:
        """The income bins, with no voucher. The tastes take too much memory to keep for every origin."""
        tastes, masses = taste_nodes(self.origin, self.preferences, density=1, most=8)
        return HouseholdTypes(
            offsets=self._offsets,
            bins=np.arange(len(self._offsets)),
            tastes=STEPS * tastes,
            masses=masses,
            move_table=self._moving.table,
            floors=self._moving.floors,
        )

    def invert_flows(self, hidden: np.ndarray, start: np.ndarray, types: HouseholdTypes) -> FlowCandidate:
        """Invert the listed flows together with these hidden ones."""
        shares = self._flows.listed + hidden
        utilities = np.where(shares > 0, start, -np.inf)
        converged, diverted, total_slope = grid_shares.invert(utilities, shares, types, self.origin.weights)
        if not converged:
            raise NotInvertedError
        return FlowCandidate(shares, utilities, diverted / total_slope if total_slope > 0 else 0.0)

    def search(self, outcomes: PolicyOutcomes, directions: np.ndarray, types: HouseholdTypes) -> np.ndarray:
        """The outcomes of every candidate that was tried, in maximising each row of ``directions`` times them."""
        tried = [(candidate, outcomes.at(candidate)) for candidate in (self._nothing_hidden, self.reference)]
        if self._levels.any():
            for direction in directions:
                self._local_search(outcomes, direction, types, tried)
        return np.array([values for _, values in tried])

    def _local_search(
        self,
        outcomes: PolicyOutcomes,
        direction: np.ndarray,
        types: HouseholdTypes,
        tried: list[tuple[FlowCandidate, np.ndarray]],
    ) -> None:
        """Improve on the best candidate in ``tried``, and add the new ones to it, each with its outcomes."""
        move_values = np.einsum("k,kgd->gd", direction, outcomes.values)
        if not move_values.any():
            return
        objectives = [values @ direction for _, values in tried]
        best, _ = tried[np.argmax(objectives)]
        objective = max(objectives)
        negligible = NEGLIGIBLE * max(map(abs, objectives))
        failures = 0
        proposal = self._propose(best, outcomes.types, move_values)
        for _ in range(MOST_ROUNDS):
            if proposal.predicted_rise <= negligible / 4 or failures == MOST_FAILURES:
                return
            candidate = self.invert_flows(proposal.hidden, proposal.start, types)
            values = outcomes.at(candidate)
            tried.append((candidate, values))
            rise = values @ direction - objective
            if abs(rise - proposal.predicted_rise) <= negligible:  # the scores were right, so new ones would agree
                return
            if rise > 0:
                best = candidate
                objective += rise
                negligible = max(negligible, NEGLIGIBLE * abs(objective))
                proposal = self._propose(best, outcomes.types, move_values)
            else:  # go back halfway to the best
                failures += 1
                proposal = Proposal(
                    hidden=(proposal.hidden + best.shares - self._flows.listed) / 2,
                    start=np.maximum(best.utilities, candidate.utilities),
                    predicted_rise=proposal.predicted_rise / 2,
                )

    def _propose(self, current: FlowCandidate, eligible: HouseholdTypes, move_values: np.ndarray) -> Proposal:
        """Score each zero's levels of flow, and its current one, against the current candidate; then fill the pool."""
        listed = self._flows.listed
        hidden = current.shares - listed
        # A flow needs more utility, the more hidden flows it competes with. Interpolate between the two known cases.
        if not self._level_utilities:
            types = self.household_types()
            known = self._nothing_hidden, self.reference
            self._level_utilities = [self._utility_by_flow(candidate, types) for candidate in known]
        alone, crowded = self._level_utilities
        crowding = hidden.sum() / (self.reference.shares - listed).sum()
        utilities = np.column_stack([alone + crowding * (crowded - alone), current.utilities])
        flows = np.column_stack([self._levels, hidden])
        utilities[flows == 0] = -np.inf

        scores, common_slope = grid_shares.entry_value(current.utilities, eligible, move_values, move_values, utilities)
        scores += common_slope * current.compensation * flows
        new_hidden, levels, total_score = _knapsack(scores, flows, self._flows.pool)
        start = np.where(listed > 0, current.utilities, utilities[np.arange(len(levels)), levels])
        return Proposal(new_hidden, start, total_score - scores[:, -1].sum())

    def _utility_by_flow(self, candidate: FlowCandidate, types: HouseholdTypes) -> np.ndarray:
        """Roughly, the utility that gives each zero each level of flow, beside the candidate's flows.

        A flow's fourth root is nearly linear in its utility, so that is what is interpolated, between ``RISES``.
        """
        thresholds = _entry_thresholds(candidate.utilities, types)
        weights = np.repeat(self.origin.weights[:, None], len(thresholds), axis=1)
        utilities = thresholds[:, None] + RISES
        flows, _ = grid_shares.entry_value(candidate.utilities, types, np.zeros_like(weights), weights, utilities)
        roots = flows**0.25
        wanted = self._levels**0.25
        # By destination, level and interval of RISES: how much of the interval lies below the wanted flow.
        widths = np.diff(roots, axis=1)[:, None] + 1e-12
        passed = ((wanted[:, :, None] - roots[:, None, :-1]) / widths).clip(0, 1)
        return thresholds[:, None] + np.einsum("dlr,r->dl", passed, np.diff(RISES))


def _flow_levels(flows: OriginFlows) -> np.ndarray:
    """By destination, ``LEVELS`` flows in geometric progression, from well under an even split up to its limit."""
    most = np.minimum(flows.limits, flows.pool)
    n_zeros = max(int(np.count_nonzero(most)), 1)
    least = np.minimum(most / 16, flows.pool / (8 * n_zeros))
    powers = np.linspace(0, 1, LEVELS)
    return least[:, None] ** (1 - powers) * most[:, None] ** powers


def _entry_thresholds(utilities: np.ndarray, types: HouseholdTypes) -> np.ndarray:
    """The utility at which each destination would begin to attract movers, beside those with these utilities.

    It does so once its best shock beats, for some type, both staying and the best rival's worst shock.
    """
    own = types.offsets[:, None] + types.tastes  # by group, node and destination
    to_beat = np.maximum((own + utilities).max(axis=2) - STEPS, types.floors[:, None])
    return (to_beat[:, :, None] - STEPS - own).min(axis=(0, 1))


@jit
def _choose_levels(scores: np.ndarray, flows: np.ndarray, price: float, levels: np.ndarray) -> float:
    """Fill in each zero's best level (-1 for none) when flow has a price. Returns the total flow."""
    total = 0.0
    for d in range(len(scores)):
        best = 0.0
        levels[d] = -1
        for level in range(scores.shape[1]):
            surplus = scores[d, level] - price * flows[d, level]
            if surplus > best:
                best = surplus
                levels[d] = level
        if levels[d] >= 0:
            total += flows[d, levels[d]]
    return total


@jit
def _knapsack(scores: np.ndarray, flows: np.ndarray, pool: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Choose a level for each zero, to maximise the total score with no more flow than the pool.

    Bisection finds a high price of flow at which the choices fit the pool, and a nearby low one at which they do not.
    The room that is left at the high price goes to the zeros that would take more at the low one.
    Returns each zero's flow, its level (the higher, if between two), and the total score.
    """
    count = len(scores)
    levels = np.empty(count, np.int64)  # at the high price
    larger = np.empty(count, np.int64)  # at the low price
    high = 0.0
    for d in range(count):
        for level in range(scores.shape[1]):
            if flows[d, level] > 0:
                high = max(high, 1.01 * scores[d, level] / flows[d, level])
    low = high * 1e-9
    if _choose_levels(scores, flows, low, larger) <= pool:
        high = low
    while high > 1.05 * low:
        price = np.sqrt(low) * np.sqrt(high)
        if _choose_levels(scores, flows, price, larger) > pool:
            low = price
        else:
            high = price
    _choose_levels(scores, flows, low, larger)
    room = pool - _choose_levels(scores, flows, high, levels)

    hidden = np.zeros(count)
    total = 0.0
    for d in range(count):
        score = 0.0
        if levels[d] >= 0:
            hidden[d] = flows[d, levels[d]]
            score = scores[d, levels[d]]
        if larger[d] != levels[d] and room > 1e-6 * pool:
            step = flows[d, larger[d]] - hidden[d]
            taken = min(step, room)
            score += taken / step * (scores[d, larger[d]] - score)
            hidden[d] += taken
            room -= taken
            levels[d] = larger[d]
        total += score
    return hidden, levels, total
