"""The posterior of a market's mean utilities, by expectation propagation (Minka 2001).

Each option's count bears on one linear index of the utilities, its lead. The posterior is approximated by a normal: the
prior, times one normal *site* for each count. A site is chosen in turn so that its lead has the same mean and variance
as it has with the count's true likelihood in the site's place. The prior for that one-dimensional problem is the
*cavity*: the approximation without the site.

Matrices are over a market's options, with rows padded to whole lanes. The outside option's utility is zero.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.counts.one_count import Factor, LeadPosterior, integrate_lead
from pcdemand.engines.pure.counts.packing import Counts, Expansion, Posterior
from pcdemand.engines.pure.tiles import padded
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, multiply_add, splat, store, total

MAX_SWEEPS = 150
UNDAMPED_SWEEPS = 10
SHIFT_TOLERANCE = 1e-3  # in standard deviations
# The columns of ``Workspace.found``: the cavity that a site was last fitted to, and then its ``LeadPosterior``.
CAVITY_MEAN, CAVITY_VARIANCE, LOG_MASS, THIRD, FOURTH, CONVEXITY = range(6)


class Workspace(NamedTuple):
    """Room for the largest market. Utilities are measured from the reference ``delta``."""

    directions: Floats  #: row j gives option j's lead from the utilities
    covariance: Floats  #: of the utilities
    loadings: Floats  #: row j is the covariance of option j's lead with them
    prior: Floats  #: their mean before the counts
    pulls: Floats  #: the precision times the posterior mean
    mean: Floats
    lead_means: Floats
    lead_variances: Floats
    found: Floats


@jit_inline
def _add_row(target: Floats, at: int, factor: float, source: Floats, start: int, length: int) -> None:
    for k in range(0, length, WIDTH):
        store(target, at + k, multiply_add(splat(factor), load(source, start + k), load(target, at + k)))


@jit_inline
def _row_product(left: Floats, at: int, right: Floats, start: int, length: int) -> float:
    sums = splat(0.0)
    for k in range(0, length, WIDTH):
        sums = multiply_add(load(left, at + k), load(right, start + k), sums)
    return total(sums)


@jit_no_alloc
def _invert(matrix: Floats, n: int, stride: int, room: Floats) -> float:
    """Invert the products' block of a positive definite matrix in place, and return its log determinant."""
    log_determinant = 0.0
    for j in range(1, n):
        pivot = matrix[j * stride + j]
        log_determinant += math.log(pivot)
        for k in range(0, stride, WIDTH):
            store(room, k, load(matrix, j * stride + k) * splat(1.0 / pivot))
        room[j] = 1.0 / pivot
        for k in range(1, n):
            factor = matrix[k * stride + j]
            _add_row(matrix, k * stride, -factor, room, 0, stride)
            matrix[k * stride + j] = -factor / pivot
        for k in range(0, stride, WIDTH):
            store(matrix, j * stride + k, load(room, k))
    return log_determinant


@jit_no_alloc
def _combine(work: Workspace, out: Posterior, first: int, n: int, variance: float) -> float:
    """Fill in the normal approximation from the prior and the sites. Returns the log determinant of its precision."""
    stride = padded(n)
    precisions, slopes, shifts = out.sites
    for k in range(n * stride):
        work.covariance[k] = 0.0
        work.loadings[k] = 0.0
    for k in range(stride):
        work.pulls[k] = work.prior[k] / variance
    for j in range(n):
        precision = precisions[first + j]
        _add_row(work.pulls, 0, slopes[first + j] + precision * shifts[first + j], work.directions, j * stride, stride)
        for k in range(1, n):
            factor = precision * work.directions[j * stride + k]
            _add_row(work.covariance, k * stride, factor, work.directions, j * stride, stride)
    for k in range(1, n):
        work.covariance[k * stride + k] += 1.0 / variance
    log_determinant = _invert(work.covariance, n, stride, work.mean)

    for k in range(stride):
        work.mean[k] = _row_product(work.covariance, k * stride, work.pulls, 0, stride) if k < n else 0.0
    for k in range(1, n):
        for j in range(n):
            _add_row(work.loadings, j * stride, work.directions[j * stride + k], work.covariance, k * stride, stride)
    for j in range(n):
        work.lead_means[j] = _row_product(work.directions, j * stride, work.mean, 0, stride) - shifts[first + j]
        work.lead_variances[j] = _row_product(work.directions, j * stride, work.loadings, j * stride, stride)
    return log_determinant


@jit_no_alloc
def _rivals_gain(work: Workspace, rivals: Floats, j: int, n: int) -> float:
    """What option ``j``'s best rival gains because the rivals' utilities are uncertain, by Jensen's inequality.

    Each rival adds its weight times its convexity times the variance of its utility about the rivals' weighted mean.
    """
    stride = padded(n)
    row = j * stride
    index_variance = work.lead_variances[j] - 2.0 * work.loadings[row + j] + work.covariance[row + j]
    gain = 0.0
    for k in range(n):
        with_index = work.covariance[row + k] - work.loadings[row + k]
        spread = work.covariance[k * stride + k] - 2.0 * with_index + index_variance
        gain += rivals[j * n + k] * work.found[k, CONVEXITY] * spread
    return gain


@jit_inline
def _record(work: Workspace, j: int, factor: Factor, lead: LeadPosterior) -> None:
    work.found[j, CAVITY_MEAN] = factor.mean
    work.found[j, CAVITY_VARIANCE] = factor.variance
    work.found[j, LOG_MASS] = lead.log_mass
    work.found[j, THIRD] = lead.third
    work.found[j, FOURTH] = lead.fourth
    work.found[j, CONVEXITY] = lead.convexity


@jit_no_alloc
def _sweep(
    work: Workspace, counts: Counts, expansion: Expansion, m: int, tolerance: float, part: float, out: Posterior
) -> bool:
    """Move by ``part`` of the way each site that is out of date. Returns whether there was none."""
    first = counts.offsets[m]
    n = counts.offsets[m + 1] - first
    precisions, slopes, shifts = out.sites
    settled = True
    for j in range(n):
        at = first + j
        cavity_variance = 1.0 / max(1.0 / work.lead_variances[j] - precisions[at], 1e-13 * precisions[at])
        cavity_mean = cavity_variance * (work.lead_means[j] / work.lead_variances[j] - slopes[at])
        move = (cavity_mean - work.found[j, CAVITY_MEAN]) ** 2 / cavity_variance
        move += (cavity_variance / work.found[j, CAVITY_VARIANCE] - 1.0) ** 2
        if move < tolerance**2:
            continue
        settled = False
        chosen = counts.chosen[at]
        share = expansion.shares[at]
        factor = Factor(
            chosen=chosen,
            buyers=counts.buyers[m],
            log_observed=math.log(chosen / counts.buyers[m]) if chosen > 0.0 else 0.0,
            log_odds=math.log(share / (1.0 - share)),
            width=expansion.widths[at],
            bend=expansion.bends[at],
            mean=cavity_mean,
            variance=cavity_variance,
        )
        lead = integrate_lead(factor)
        _record(work, j, factor, lead)
        out.shares[at] = lead.share
        # A count may widen its lead's distribution a little. Its site then only moves the mean.
        precision = max(1.0 / lead.variance - 1.0 / cavity_variance, 0.0)
        slope = precision * lead.mean + (lead.mean - cavity_mean) / cavity_variance
        precisions[at] += part * (precision - precisions[at])
        slopes[at] += part * (slope - slopes[at])

    rivals = expansion.rivals[counts.pair_offsets[m] :]
    for j in range(n):
        change = _rivals_gain(work, rivals, j, n) - shifts[first + j]
        if not change**2 < SHIFT_TOLERANCE**2 * work.found[j, CAVITY_VARIANCE]:
            shifts[first + j] += part * change
            settled = False
    return settled


@jit_no_alloc
def _start(work: Workspace, counts: Counts, expansion: Expansion, means: Floats, m: int, out: Posterior) -> None:
    """Lay out a market. A fresh site is the expected curvature and the slope of its likelihood at the reference."""
    first = counts.offsets[m]
    n = counts.offsets[m + 1] - first
    stride = padded(n)
    for k in range(stride):
        work.prior[k] = means[first - m + k - 1] - expansion.delta[first + k] if 0 < k < n else 0.0
    for j in range(n):
        at = first + j
        for k in range(stride):
            rival = expansion.rivals[counts.pair_offsets[m] + j * n + k] if k < n else 0.0
            work.directions[j * stride + k] = (k == j) - rival
        work.directions[j * stride] = 0.0
        work.found[j, CAVITY_MEAN] = np.nan
        if np.isnan(out.sites.precisions[at]):
            expected = counts.buyers[m] * expansion.shares[at]
            rate = (1.0 - expansion.shares[at]) / expansion.widths[at]
            out.sites.precisions[at] = expected * rate**2
            out.sites.slopes[at] = (counts.chosen[at] - expected) * rate
            out.sites.shifts[at] = 0.0


@jit_no_alloc
def _finish(work: Workspace, counts: Counts, m: int, variance: float, log_determinant: float, out: Posterior) -> None:
    """Write the log likelihood and its derivatives, which are the posterior's cumulants over powers of the variance."""
    first = counts.offsets[m]
    n = counts.offsets[m + 1] - first
    stride = padded(n)
    before = first - m - 1  # the place among all products of the market's option k, less k
    value = -0.5 * (log_determinant + (n - 1) * math.log(variance))
    for k in range(1, n):
        error = work.mean[k] - work.prior[k]
        value -= 0.5 * error * error / variance
        out.scores[before + k] = error / variance
        out.third[before + k] = 0.0
        row = counts.weight_offsets[m] + (k - 1) * (n - 1) - 1
        for other in range(1, n):
            out.weights[row + other] = ((k == other) - work.covariance[k * stride + other] / variance) / variance

    out.fourth[m] = 0.0
    for j in range(n):
        cavity_variance = work.found[j, CAVITY_VARIANCE]
        value += work.found[j, LOG_MASS] + 0.5 * math.log(cavity_variance / work.lead_variances[j])
        value += 0.5 * (work.lead_means[j] - work.found[j, CAVITY_MEAN]) ** 2 / cavity_variance
        # The utilities depart from a normal along their regression on each lead.
        scale = 1.0 / (work.lead_variances[j] * variance)
        length = scale**2 * _row_product(work.loadings, j * stride, work.loadings, j * stride, stride)
        out.fourth[m] += work.found[j, FOURTH] * length**2
        for k in range(1, n):
            out.third[before + k] += work.found[j, THIRD] * length * scale * work.loadings[j * stride + k]
    out.log_likelihoods[m] = value


@jit
def propagate_markets(
    counts: Counts,
    expansion: Expansion,
    means: Floats,
    variance: float,
    tolerance: float,
    markets: Integers,
    out: Posterior,
) -> None:
    """Fill in ``out`` for some markets, whose products' utilities have these prior ``means`` and one ``variance``.

    A site is fitted again whenever its cavity has moved by ``tolerance`` standard deviations.
    """
    most = 1
    for m in markets:
        most = max(most, counts.offsets[m + 1] - counts.offsets[m])
    stride = padded(most)
    work = Workspace(
        directions=np.empty(most * stride),
        covariance=np.empty(most * stride),
        loadings=np.empty(most * stride),
        prior=np.empty(stride),
        pulls=np.empty(stride),
        mean=np.empty(stride),
        lead_means=np.empty(most),
        lead_variances=np.empty(most),
        found=np.empty((most, 6)),
    )
    for m in markets:
        first = counts.offsets[m]
        n = counts.offsets[m + 1] - first
        _start(work, counts, expansion, means, m, out)
        for sweep in range(MAX_SWEEPS):
            log_determinant = _combine(work, out, first, n, variance)
            part = 1.0
            if sweep >= UNDAMPED_SWEEPS and sweep % 2 == 0:  # which breaks a cycle
                part = 0.5
            if _sweep(work, counts, expansion, m, tolerance, part, out):
                out.settled[m] = True
                break
            if not np.isfinite(log_determinant):
                break
            if part < 1.0:
                work.found[:n, CAVITY_MEAN] = np.nan
        _finish(work, counts, m, variance, log_determinant, out)
