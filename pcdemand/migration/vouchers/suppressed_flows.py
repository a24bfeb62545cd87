"""One origin's suppressed flows, and the search for those that make an outcome highest.

A guess gives each zero a flow within its limit, and all of them no more than the origin's pool. Every guess is inverted
afresh, listed flows included, since a hidden destination takes movers from the listed ones.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.migration.choice_probabilities import Origin, taste_nodes
from pcdemand.migration.vouchers import grid_shares
from pcdemand.migration.vouchers.grid_shares import STEPS, Groups
from pcdemand.runtime.jit import jit

LEVELS = 5  # of a zero's flow, besides none
RISES = STEPS * np.array([0, 0.12, 0.25, 0.45, 0.7, 1, 1.4, 2, 3, 5])  # over the utility at which a flow begins
ROUNDS, PATIENCE = 12, 3  # of a search: the most guesses, and the most that bring no improvement
NEGLIGIBLE = 0.02  # of an outcome: a smaller surprise ends the search


class Guess(NamedTuple):
    """Flows to every destination, with the utilities that give them."""

    shares: np.ndarray
    utilities: np.ndarray
    restoring: float  #: the common rise in utility that makes up for a unit of new flow elsewhere


class Account(NamedTuple):
    """A policy at one origin: its outcomes are the groups' shares times ``values``, summed."""

    groups: Groups
    values: np.ndarray  #: by outcome, group and destination

    def outcomes(self, guess: Guess) -> np.ndarray:
        shares = grid_shares.integrate(guess.utilities, self.groups)[0]
        return np.einsum("kgd,gd->k", self.values, shares)


class NotInvertedError(ArithmeticError):
    """No utilities were found for a guess."""


class Market:
    """An origin under given preferences. ``limits`` is zero for the listed destinations; all flows are shares."""

    def __init__(
        self,
        origin: Origin,
        costs: np.ndarray,
        leaving: tuple[np.ndarray, np.ndarray],
        listed: np.ndarray,
        limits: np.ndarray,
        pool: float,
        reference: np.ndarray,
    ) -> None:
        self.origin = origin
        self._leaving = leaving
        self._listed = listed
        self._pool = pool
        self._offsets = STEPS * (origin.rent_utilities - costs[:, None])
        groups = self.groups()
        start = self._thresholds(np.full(len(listed), -np.inf), groups) + STEPS
        self.reference = self.settle(reference, start, groups)
        self.empty = self.settle(np.zeros(len(listed)), self.reference.utilities, groups)
        most = np.minimum(limits, pool)
        least = np.minimum(most / 16, pool / (8 * max(int(np.count_nonzero(most)), 1)))
        powers = np.linspace(0, 1, LEVELS)
        self.levels = least[:, None] ** (1 - powers) * most[:, None] ** powers
        self._ladders: list[np.ndarray] = []

    def groups(self) -> Groups:
        """The income bins, with no voucher. The tastes take too much memory to keep for every origin."""
        tastes, masses = taste_nodes(self.origin.random, density=1, most=8)
        return Groups(self._offsets, np.arange(len(self._offsets)), STEPS * tastes, masses, *self._leaving)

    def settle(self, hidden: np.ndarray, start: np.ndarray, groups: Groups) -> Guess:
        """Invert the listed flows together with these hidden ones."""
        shares = self._listed + hidden
        utilities = np.where(shares > 0, start, -np.inf)
        converged, diverted, growth = grid_shares.invert(utilities, shares, groups, self.origin.weights)
        if not converged:
            raise NotInvertedError
        return Guess(shares, utilities, diverted / growth if growth > 0 else 0.0)

    def search(self, account: Account, aims: np.ndarray, groups: Groups) -> np.ndarray:
        """The outcomes of every guess that was tried, in raising each row of ``aims`` times the outcomes."""
        tried = [(guess, account.outcomes(guess)) for guess in (self.empty, self.reference)]
        for aim in aims if self.levels.any() else []:
            self._climb(account, aim, groups, tried)
        return np.array([outcomes for _, outcomes in tried])

    def _climb(self, account: Account, aim: np.ndarray, groups: Groups, tried: list[tuple[Guess, np.ndarray]]) -> None:
        """Improve on the best guess in ``tried``, and add the new ones to it."""
        values = np.einsum("k,kgd->gd", aim, account.values)
        scores = [outcomes @ aim for _, outcomes in tried]
        best = tried[np.argmax(scores)][0]
        score = max(scores)
        failures = 0
        negligible = NEGLIGIBLE * max(map(abs, scores))
        if not values.any():
            return
        hidden, start, promised = self._propose(best, account.groups, values, groups)
        for _ in range(ROUNDS):
            if promised <= negligible / 4 or failures == PATIENCE:
                return
            guess = self.settle(hidden, start, groups)
            tried.append((guess, account.outcomes(guess)))
            rise = tried[-1][1] @ aim - score
            if abs(rise - promised) <= negligible:  # the scores were right, so new ones would say the same
                return
            if rise > 0:
                best = guess
                score = score + rise
                negligible = max(negligible, NEGLIGIBLE * abs(score))
                hidden, start, promised = self._propose(best, account.groups, values, groups)
            else:
                failures += 1
                hidden = (hidden + best.shares - self._listed) / 2
                start = np.maximum(best.utilities, guess.utilities)
                promised /= 2

    def _propose(
        self, guess: Guess, offered: Groups, values: np.ndarray, groups: Groups
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Score each zero's levels against ``guess``, and fill the pool greedily.

        Returns the hidden flows, utilities from which to invert them, and the rise in value that the scores promise.
        """
        if not self._ladders:
            self._ladders = [self._ladder(known, groups) for known in (self.empty, self.reference)]
        hidden = guess.shares - self._listed
        full = (self.reference.shares - self._listed).sum()
        low, high = self._ladders
        trials = np.column_stack([low + hidden.sum() / full * (high - low), guess.utilities])
        flows = np.column_stack([self.levels, hidden])
        trials[flows == 0] = -np.inf
        scores, growth = grid_shares.enter(guess.utilities, offered, values, values, trials)
        scores += growth * guess.restoring * flows
        hidden, levels, total = _fill(scores, flows, self._pool)
        start = np.where(self._listed > 0, guess.utilities, trials[np.arange(len(levels)), levels])
        return hidden, start, total - scores[:, -1].sum()

    def _thresholds(self, utilities: np.ndarray, groups: Groups) -> np.ndarray:
        """The utility at which each destination would begin to attract movers."""
        types = groups.offsets[:, None] + groups.tastes
        lowest = np.maximum((types + utilities).max(axis=2) - STEPS, groups.floors[:, None])
        return (lowest[:, :, None] - STEPS - types).min(axis=(0, 1))

    def _ladder(self, guess: Guess, groups: Groups) -> np.ndarray:
        """Roughly, the utility that gives each zero each level of flow, beside the flows of ``guess``."""
        thresholds = self._thresholds(guess.utilities, groups)
        weights = np.repeat(self.origin.weights[:, None], len(thresholds), axis=1)
        trials = thresholds[:, None] + RISES
        roots = grid_shares.enter(guess.utilities, groups, 0 * weights, weights, trials)[0] ** 0.25
        wanted = self.levels**0.25
        rises = np.diff(roots, axis=1)[:, None] + 1e-12
        return thresholds[:, None] + np.einsum(
            "dlr,r->dl", ((wanted[:, :, None] - roots[:, None, :-1]) / rises).clip(0, 1), np.diff(RISES)
        )


@jit
def _pick(scores: np.ndarray, flows: np.ndarray, price: float, levels: np.ndarray) -> float:
    """Each zero's best level (-1 for none) when flow has a price. Returns the total flow."""
    total = 0.0
    for d in range(len(scores)):
        best = 0.0
        levels[d] = -1
        for level in range(scores.shape[1]):
            if scores[d, level] - price * flows[d, level] > best:
                best = scores[d, level] - price * flows[d, level]
                levels[d] = level
        total += flows[d, levels[d]] if levels[d] >= 0 else 0.0
    return total


@jit
def _fill(scores: np.ndarray, flows: np.ndarray, pool: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Take the steps between levels that score most per unit of flow, and the part of the last that fits the pool.

    Returns each zero's flow, its level (the higher, if between two), and the total score.
    """
    count = len(scores)
    dear = 0.0
    few = np.empty(count, np.int64)
    many = np.empty(count, np.int64)
    hidden = np.empty(count)
    for d in range(count):
        for level in range(scores.shape[1]):
            if flows[d, level] > 0:
                dear = max(dear, 1.01 * scores[d, level] / flows[d, level])
    cheap = dear * 1e-9
    if _pick(scores, flows, cheap, many) <= pool:
        dear = cheap
    while dear > 1.05 * cheap:
        price = np.sqrt(cheap) * np.sqrt(dear)
        cheap, dear = (price, dear) if _pick(scores, flows, price, many) > pool else (cheap, price)
    _pick(scores, flows, cheap, many)
    room = pool - _pick(scores, flows, dear, few)
    total = 0.0
    for d in range(count):
        hidden[d], score = (flows[d, few[d]], scores[d, few[d]]) if few[d] >= 0 else (0.0, 0.0)
        if many[d] != few[d] and room > 1e-6 * pool:
            step = flows[d, many[d]] - hidden[d]
            taken = min(step, room)
            score += taken / step * (scores[d, many[d]] - score)
            hidden[d], room, few[d] = hidden[d] + taken, room - taken, many[d]
        total += score
    return hidden, few, total
