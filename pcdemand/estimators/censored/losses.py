"""The convex losses that the two regressions minimise, as functions of each row's standardised residual ``z``."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import erfcx, ndtr

from pcdemand.runtime.arrays import Floats, Integers

CERTAIN = 9.0  # standard deviations; a bound so far above the mean says nothing


class LossTerms(NamedTuple):
    value: float  #: summed over the rows
    scores: Floats  #: the first derivative by row, which is the generalised residual
    weights: Floats  #: the second


class Loss(Protocol):
    @property
    def n_observed(self) -> int:
        """The rows whose density enters the loss. If there are none, the residuals' scale is given, not estimated."""

    def terms(self, z: Floats) -> LossTerms: ...

    def weight_slopes(self, z: Floats) -> Floats:
        """The third derivative by row."""


@dataclass(frozen=True, eq=False)
class NormalLoss:
    """Minus Tobit's log likelihood: ``z^2 / 2`` for a row that is observed, and ``-log Phi(z)`` for a censored one."""

    censored: Integers  #: the places of those rows
    n_observed: int

    def terms(self, z: Floats) -> LossTerms:
        bound = np.minimum(z[self.censored], CERTAIN)
        mills = _mills_ratio(bound)
        scores = z.copy()
        scores[self.censored] = 0.0
        # log Phi is log phi less the log of the ratio.
        value = scores @ scores / 2 + np.sum(bound**2 / 2 + np.log(mills * np.sqrt(2 * np.pi)))
        scores[self.censored] = -mills
        weights = np.ones(len(z))
        weights[self.censored] = mills * (mills + bound)
        return LossTerms(float(value), scores, weights)

    def weight_slopes(self, z: Floats) -> Floats:
        bound = np.minimum(z[self.censored], CERTAIN)
        mills = _mills_ratio(bound)
        slopes = np.zeros(len(z))
        slopes[self.censored] = mills * (1 - (mills + bound) * (2 * mills + bound))
        return slopes


@dataclass(frozen=True, eq=False)
class QuantileLoss:
    """The check function, smoothed by a normal kernel (Kaplan and Sun 2017). Its score is ``quantile - Phi(-z)``.

    Here ``z`` is the residual over the bandwidth. A censored row's true residual lies below its bound's by an unknown
    gap, and its loss is the mean over some plausible gaps. They do not matter if the bound is well below the fit.
    """

    quantile: float
    censored: Integers
    gaps: Floats  #: (censored rows, gaps), in bandwidths
    n_observed: int = 0

    def terms(self, z: Floats) -> LossTerms:
        scores, weights = self._derivatives(z)
        values = z * scores + weights
        below = z[self.censored, None] - self.gaps
        gap_scores, gap_weights = self._derivatives(below)
        values[self.censored] = (below * gap_scores + gap_weights).mean(axis=1)
        scores[self.censored] = gap_scores.mean(axis=1)
        weights[self.censored] = gap_weights.mean(axis=1)
        return LossTerms(float(values.sum()), scores, weights)

    def weight_slopes(self, z: Floats) -> Floats:
        slopes = -z * _density(z)
        below = z[self.censored, None] - self.gaps
        slopes[self.censored] = -(below * _density(below)).mean(axis=1)
        return slopes

    def _derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        return self.quantile - ndtr(-z), _density(z)


def _mills_ratio(z: Floats) -> Floats:
    """``phi(z) / Phi(z)``, without underflow far below zero."""
    return np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
