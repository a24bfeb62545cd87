"""Kernels for smooth shares and their derivatives: one random variable of each consumer is integrated exactly.

Option 0 is the outside one. ``flux[j, k]`` is the rate at which k takes consumers from j as its variable rises, given
that this moves consumer i's utility at the rate ``mean[k] + random[k] @ tastes[i]``.
"""

import math

import numpy as np

from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline

LAWS = ("normal", "triangular", "uniform", "lognormal")
REACH = 7.0  # standard deviations beyond which a normal taste is taken not to occur


@jit_inline
def _law(kind: int, x: float) -> tuple[float, float]:
    """The distribution function and density of a standardised variable."""
    if kind == 1 or kind == 2:
        if abs(x) >= 1.0:
            return (1.0 if x > 0.0 else 0.0), 0.0
        if kind == 2:
            return (x + 1.0) / 2.0, 0.5
        tail = (1.0 - abs(x)) ** 2 / 2.0
        return (tail if x < 0.0 else 1.0 - tail), 1.0 - abs(x)
    return math.erfc(-x / math.sqrt(2.0)) / 2.0, math.exp(-x * x / 2.0) / math.sqrt(2.0 * math.pi)


@jit_inline
def _dot(left: Floats, j: int, right: Floats, i: int) -> float:
    total = 0.0
    for k in range(left.shape[1]):
        total += left[j, k] * right[i, k]
    return total


@jit
def sweep_lines(
    delta: Floats,
    terms: Floats,
    order: Integers,
    line: tuple[int, Floats, Floats, Floats, float],
    weights: Floats,
    mean: Floats,
    random: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Shares, flux and thresholds, where consumer i's tastes are ``bases[i] + t * direction`` and ``t`` is random.

    Utilities are then lines in ``t``, and each option is chosen where it is on their upper envelope. ``order`` lists
    the options on offer by rising slope; those after them get thresholds. A lognormal ``t`` is
    ``exp(centres[i] + spread * normal)``.
    """
    kind, bases, direction, centres, spread = line
    n = len(order)
    slopes = (terms * direction).sum(axis=1)
    pushes = (random * direction).sum(axis=1)
    shares = np.zeros(n)
    flux = np.zeros((n, n))
    thresholds = np.full(len(delta) - n, np.inf)
    levels = np.empty(len(delta))
    winners = np.empty(n + 1, np.int64)
    starts = np.empty(n + 1)
    for i in range(len(weights)):
        high = REACH if kind == 0 else 1.0
        low = -high
        if kind == 3:
            low = math.exp(centres[i] - REACH * spread)
            high = math.exp(centres[i] + REACH * spread)
        for j in range(len(delta)):
            levels[j] = delta[j] + _dot(terms, j, bases, i)
        count = 0
        for j in order:
            start = low
            while count:
                k = winners[count - 1]
                if slopes[j] > slopes[k]:
                    start = (levels[k] - levels[j]) / (slopes[j] - slopes[k])
                else:
                    start = -np.inf if levels[j] > levels[k] else np.inf
                if start > starts[count - 1]:
                    break
                count = count - 1
                start = low
            if start < high:
                winners[count], starts[count], count = j, start, count + 1
        winners[count], starts[count], below = winners[count - 1], high, 0.0
        for piece in range(1, count):
            t = starts[piece]
            j = winners[piece - 1]
            k = winners[piece]
            above, density = _law(kind, (math.log(t) - centres[i]) / spread if kind == 3 else t)
            rate = weights[i] * density / (slopes[k] - slopes[j]) / (t * spread if kind == 3 else 1.0)
            flux[j, k] += rate * (mean[k] + _dot(random, k, bases, i) + pushes[k] * t)
            flux[k, j] += rate * (mean[j] + _dot(random, j, bases, i) + pushes[j] * t)
            shares[j], below = shares[j] + weights[i] * (above - below), above
        shares[winners[count]] += weights[i] * (1.0 - below)
        for other in range(n, len(delta)):
            for piece in range(count + 1):
                j = winners[piece]
                gap = levels[j] - levels[other] + (slopes[j] - slopes[other]) * starts[piece]
                thresholds[other - n] = min(thresholds[other - n], delta[other] + gap)
    return shares, flux, thresholds


@jit
def sweep_shocks(
    delta: Floats,
    terms: Floats,
    tastes: Floats,
    shocks: Floats,
    kind: int,
    weights: Floats,
    mean: Floats,
    random: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Shares, with each option's own shock integrated against the best of the rest, and two measures of the flux: from
    the shock of the option that gains, and from that of the one that loses."""
    n = len(delta)
    shares = np.zeros(n)
    by_gainer = np.zeros((n, n))
    by_loser = np.zeros((n, n))
    levels = np.empty(n)
    for i in range(len(weights)):
        best = 0
        second = 0
        top = -np.inf
        next_best = -np.inf
        for j in range(n):
            levels[j] = delta[j] + _dot(terms, j, tastes, i)
            utility = levels[j] + shocks[i, j]
            if utility > top:
                best, second, top, next_best = j, best, utility, top
            elif utility > next_best:
                second = j
                next_best = utility
        for j in range(n):
            k, rival = (second, next_best) if j == best else (best, top)
            chance, density = _law(kind, levels[j] - rival)
            shares[j] += weights[i] * chance
            if density > 0.0:
                by_gainer[k, j] += weights[i] * density * (mean[j] + _dot(random, j, tastes, i))
                by_loser[j, k] += weights[i] * density * (mean[k] + _dot(random, k, tastes, i))
    return shares, by_gainer, by_loser
