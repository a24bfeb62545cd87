"""Which rows are censored, and at what share.

The sampler needs only a valid bound for each zero. A censored regression needs a sharp one, and under a bounded shock
the last trace of demand vanishes far below the utility at which a product stops being seen to sell. So a zero is read
as a share below what the data can record. Shares too thin for the simulated consumers are censored too, since their
utilities would be biased upwards.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.data.markets import MarketData
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats

CONSUMERS_TO_RESOLVE = 2.0  # a share, when there is no shock
NOISE = 0.3  # of the errors' standard deviation: the most simulation error that a share's utility may have
ROWS_IN_BAND = 50
ROUNDING = 1e-5  # quantities this close are the same, stored in single precision or as shares


class Censoring(NamedTuple):
    thresholds: Floats  #: by row: the share below which it is censored, or would be
    censored: Flags
    floor: float  #: the least share that the simulated consumers resolve

    @property
    def limits(self) -> Floats:
        """The thresholds of the censored rows, and zero for the others."""
        return np.where(self.censored, self.thresholds, 0.0)


def recording_threshold(problem: Problem) -> float:
    """The quantity below which the data show a zero. If markets have no sizes, it is a share.

    It lies under the smallest positive quantity by half the gap to the next. That gives 0.5 for counts, and 9.5 for
    counts that are suppressed below 10. For amounts that are cut off, it is about the smallest of them.
    """
    quantities = problem.shares * MarketData.of(problem.markets).sizes[problem.products.market]
    least = quantities[quantities > 0].min()
    next_least = quantities[quantities > least * (1 + ROUNDING)].min(initial=2 * least)
    return float(least - (next_least - least) / 2)


def censor(problem: Problem, floor: float) -> Censoring:
    """A zero is below its ``share_limit``, or else below the recording threshold."""
    market = problem.products.market
    unrecorded = recording_threshold(problem) / MarketData.of(problem.markets).sizes[market]
    # A limit is known only for zeros. Rows that sold take their market's highest, which serves only for prediction.
    market_limits = np.maximum.reduceat(problem.share_limits, problem.products.offsets[:-1])[market]
    given = np.where(problem.censored, problem.share_limits, market_limits)
    thresholds = np.clip(np.where(given > 0, given, unrecorded), floor, 0.999)
    return Censoring(thresholds, problem.censored | (problem.shares < floor), floor)


def floor_without_shock(problem: Problem, n_consumers: float) -> float:
    return CONSUMERS_TO_RESOLVE / n_consumers if problem.model.shock == "none" else 0.0


def measure_floor(shares: Floats, differences: Floats, deviation: float) -> float:
    """The share below which utilities are too noisy, from their ``differences`` between two sets of draws.

    Going up from the thinnest shares, it is the start of the first band of rows whose noise is tolerable. It never
    censors more than half of the positive shares.
    """
    order = np.argsort(shares)
    size = max(ROWS_IN_BAND, len(shares) // 50)
    starts = np.arange(0, len(shares) // 2 + 1, size)
    for start in starts:
        noise = np.sqrt(np.mean(differences[order[start : start + size]] ** 2) / 2)
        if noise <= NOISE * deviation:
            break
    return float(shares[order[start]]) if start else 0.0
