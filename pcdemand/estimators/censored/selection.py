"""The rows of the quantile regression, and what it assumes of the zeros among them.

A zero whose bound lies below the fitted quantile has a negative ``xi``, whatever its size. So the regression keeps the
rows that are unlikely to be zeros, judged from the exogenous variables alone (Chernozhukov and Hong 2002). The few
zeros of unknown sign that remain get the chance of each sign that Tobit's fit gives them.
"""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import log_ndtr, ndtri, ndtri_exp
from scipy.stats import iqr

from pcdemand.estimators.censored.equations import Point, Specification
from pcdemand.estimators.censored.losses import QuantileLoss
from pcdemand.estimators.censored.regression import Unknowns
from pcdemand.estimators.censored.sample import Sample
from pcdemand.runtime.arrays import Flags, Floats

SAFETY = 0.1  # a kept row's chance of being censored is this far below the quantile, or half of it if that is less
MOST_UNKNOWN = 0.3  # zeros of unknown sign, over the root of the kept rows: their bias then shrinks as the errors do
GAPS = 16


def error_deviation(tobit: Specification, point: Point) -> float:
    """The standard deviation of ``xi`` under a Tobit fit."""
    control = tobit.controls @ tobit.control_coefficients(point)
    return float(np.sqrt(point.regression.unknowns.precision**-2 + control.var()))


def select_rows(tobit: Specification, point: Point, margins: Floats, quantile: float) -> Flags:
    """The rows whose predicted ``margins`` over their bounds are high enough.

    The chance of censoring is fitted as a falling function of the margin. The rows must also hold few zeros whose
    bounds are above Tobit's quantile.
    """
    sample = tobit.sample
    margins = np.nan_to_num(margins[sample.rows], nan=-np.inf)
    order = np.argsort(-margins, kind="stable")
    # Rows that cannot be told apart must be kept or left together, so each counts with its ties' mean.
    levels, tie, sizes = np.unique(-margins[order].round(10), return_inverse=True, return_counts=True)
    chances = isotonic_regression(np.bincount(tie, sample.censored[order]) / sizes, weights=sizes).x

    control = tobit.controls @ tobit.control_coefficients(point)
    xi_bounds = point.regression.residuals / point.regression.unknowns.precision + control
    unknown = sample.censored & (xi_bounds > ndtri(quantile) * error_deviation(tobit, point))
    unknown_so_far = np.cumsum(np.bincount(tie, unknown[order])) / np.sqrt(np.cumsum(sizes))
    allowed = (chances < max(quantile - SAFETY, quantile / 2)) & (unknown_so_far <= MOST_UNKNOWN) & (levels < np.inf)

    kept = np.zeros(len(sample.rows), bool)
    if allowed.any():
        kept[np.flatnonzero(sample.rows)[order[tie <= np.flatnonzero(allowed)[-1]]]] = True
    return kept


def quantile_loss(
    tobit: Specification, point: Point, sample: Sample, regressed: Flags, quantile: float
) -> tuple[QuantileLoss, Unknowns]:
    """The smoothed loss on these rows, and a start for its regression, from a Tobit fit."""
    unknowns = point.regression.unknowns
    kept = sample.rows[tobit.sample.rows]
    z = point.regression.residuals[kept]
    # Equally likely values of the normal error below each bound.
    bounds = z[sample.censored, None]
    errors = ndtri_exp(log_ndtr(bounds) + np.log((np.arange(GAPS) + 0.5) / GAPS))

    # The bandwidth shrinks as rows are added, but stays wide enough for several rows to decide each effect.
    z[sample.censored] = errors[:, GAPS // 2]
    xi = z / unknowns.precision + tobit.controls[kept] @ tobit.control_coefficients(point)
    deviation = error_deviation(tobit, point)
    spread = min(deviation, float(iqr(xi, scale="normal")))  # heavy tails should not widen it
    fitted_per_row = (len(tobit.space.problem.parameters.free) + sample.n_effects) / len(z)
    bandwidth = max(1.2 * spread * fitted_per_row ** (1 / 3), 2.5 * deviation * fitted_per_row**0.5)

    gaps = (bounds - errors) / unknowns.precision / bandwidth
    effects = unknowns.effects[kept] / unknowns.precision
    start = Unknowns(point.values[regressed] / bandwidth, 1 / bandwidth, effects / bandwidth)
    return QuantileLoss(quantile, np.flatnonzero(sample.censored), gaps), start
