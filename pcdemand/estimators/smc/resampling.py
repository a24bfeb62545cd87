"""Importance weights: choosing the next exponent, and resampling."""

import numpy as np
from scipy.optimize import brentq

from pcdemand.runtime.arrays import Floats, Integers

KEPT = 0.5  # effective sample size after reweighting, as a fraction of the particles


def effective_sample_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def next_exponent(values: Floats, exponent: float) -> tuple[float, Floats]:
    """The next exponent, at most 1, that keeps half the effective sample size, and the weights that lead to it."""
    excess = values - values.min()

    def surplus(log_step: float) -> float:
        return effective_sample_size(np.exp(-np.exp(log_step) * excess)) - KEPT * np.isfinite(excess).sum()

    if surplus(np.log(1 - exponent)) >= 0:
        return 1.0, np.exp(-(1 - exponent) * excess)
    step = np.exp(brentq(surplus, np.log(0.1 / excess[np.isfinite(excess)].max()), np.log(1 - exponent)))
    return float(exponent + step), np.exp(-step * excess)


def resample(weights: Floats, n: int, rng: np.random.Generator) -> Integers:
    """Systematic resampling. Copies of a particle end up side by side."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(n) + 1 - rng.random()) / n)
