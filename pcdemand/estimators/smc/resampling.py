"""Importance weights: choosing the next exponent, and resampling."""

import numpy as np
from scipy.optimize import brentq

from pcdemand.runtime.arrays import Floats, Integers

TARGET_ESS = 0.5  # the effective sample size after reweighting, as a fraction of the particles


def effective_sample_size(weights: Floats) -> float:
    """``(sum w)^2 / sum w^2``: how many equally weighted particles the weighted ones are worth."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def next_exponent(potentials: Floats, exponent: float) -> tuple[float, Floats]:
    """The next exponent, at most 1, that keeps half the effective sample size, and the weights that lead to it.

    Raising the exponent by ``h`` weights a particle by ``exp(-h potential)``. The root is found in ``log h``, since
    the first increments can be many orders of magnitude below 1.
    """
    excess = potentials - potentials.min()
    finite = np.isfinite(excess)

    def spare_size(log_increment: float) -> float:
        return effective_sample_size(np.exp(-np.exp(log_increment) * excess)) - TARGET_ESS * finite.sum()

    remaining = 1 - exponent
    if spare_size(np.log(remaining)) >= 0:
        return 1.0, np.exp(-remaining * excess)
    harmless = 0.1 / excess[finite].max()  # an increment that changes no weight by more than a tenth
    increment = np.exp(brentq(spare_size, np.log(harmless), np.log(remaining)))
    return float(exponent + increment), np.exp(-increment * excess)


def resample(weights: Floats, n: int, rng: np.random.Generator) -> Integers:
    """The indices of ``n`` particles, by systematic resampling. Copies of a particle end up side by side."""
    cumulative = np.cumsum(weights)
    evenly_spaced = (np.arange(n) + 1 - rng.random()) / n
    return np.searchsorted(cumulative / cumulative[-1], evenly_spaced)
