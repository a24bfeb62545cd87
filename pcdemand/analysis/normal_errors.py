"""Averages over ``xi``, for an estimator that takes it to be normal.

Before any share is seen, a row's mean utility is normal around ``X beta``, its absorbed effects and the control
function's part of ``xi``. A zero share says that the utility is below its bound, so that normal is truncated there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pcdemand.analysis.bertrand import solve
from pcdemand.analysis.fitted_markets import FittedMarket
from pcdemand.analysis.fitted_model import FittedModel
from pcdemand.engines.protocol import MarginalUtilities
from pcdemand.runtime.arrays import Floats

NEWTON_STEPS = 8


def stratified_points(n_points: int, n_dimensions: int, seed: int) -> Floats:
    """Scrambled Sobol points, moved so that each coordinate takes the middle of every one of ``n_points`` strata.

    The average of any one coordinate's effect is then the midpoint rule. ``n_points`` must be a power of two.
    """
    rng = np.random.default_rng(seed)
    blocks = []
    for start in range(0, n_dimensions, qmc.Sobol.MAXDIM):
        size = min(qmc.Sobol.MAXDIM, n_dimensions - start)
        blocks.append(qmc.Sobol(size, rng=rng).random(n_points))
    return (np.floor(np.hstack(blocks) * n_points) + 0.5) / n_points


class NormalUtilities(NamedTuple):
    """The distribution of each fitted row's ``delta``, before its share is seen."""

    means: Floats  #: minus infinity in an absorbed group that never sold
    deviation: float

    @classmethod
    def of(cls, model: FittedModel) -> "NormalUtilities | None":
        """None unless the estimator assumes normal errors."""
        errors = model.estimate.normal_errors
        if errors is None:
            return None
        means = model.x_beta + model.effect_totals + errors.mean
        return cls(np.where(np.isfinite(means), means, -np.inf), errors.deviation)

    def draw_markets(self, market: FittedMarket, n_draws: int) -> Iterator[tuple[FittedMarket, Floats]]:
        """Equally likely versions of a market, each with a ``delta`` for every zero share.

        A zero with a ``share_limit`` may really have sold a little, which changes what the positive shares say about
        their own utilities. Without any, the market is the same in every draw.
        """
        zeros = ~market.sold
        limited = market.share_limits > 0
        quantiles = np.full((n_draws, len(market)), 0.5)
        quantiles[:, zeros] = stratified_points(n_draws, int(zeros.sum()), market.number)
        for delta, own in zip(self._below(market.upper_bounds(), market.rows, quantiles), quantiles, strict=True):
            if not limited.any():
                yield market, delta
                continue
            version = _with_hidden_utilities(market, np.where(limited, delta, market.choice_set.delta))
            yield version, np.where(limited, delta, self._below(version.delta_upper_bounds, market.rows, own))

    def _below(self, bounds: Floats, rows: slice, quantiles: Floats) -> Floats:
        """Quantiles of each row's ``delta``, given that it is below its bound. In logs, this holds far in the tail."""
        means = self.means[rows]
        possible = np.isfinite(means) & np.isfinite(bounds)
        log_chances = special.log_ndtr((bounds[possible] - means[possible]) / self.deviation)
        scores = special.ndtri_exp(np.log(quantiles[..., possible]) + log_chances)
        delta = np.full(quantiles.shape, -np.inf)
        delta[..., possible] = np.minimum(means[possible] + self.deviation * scores, bounds[possible])
        return delta


def _with_hidden_utilities(market: FittedMarket, delta: Floats) -> FittedMarket:
    """The market in which the zeros have this ``delta``, and the others' is adjusted to keep their shares.

    Hidden shares are small, so Newton's method in log shares needs only a few steps from the fitted ``delta``.
    """
    demand = market.demand
    present = np.isfinite(delta)
    sold = market.sold[present]
    choice_set = market.choice_set._replace(delta=delta).select(present)
    unit_slopes = MarginalUtilities(np.ones(len(sold)), np.zeros_like(choice_set.terms))
    targets = demand.shares(choice_set.select(sold))
    tolerance = 1e-10 if demand.smooth else 1e-3
    hidden = np.zeros(len(market))
    for _ in range(NEWTON_STEPS):
        shares, jacobian = demand.shares_and_jacobian(choice_set, unit_slopes)
        hidden[present] = np.where(sold, 0, shares)
        if not hidden.any():
            return market
        with np.errstate(divide="ignore", invalid="ignore"):
            misses = np.log(targets / shares[sold])
        if np.abs(misses).max(initial=0) < tolerance:
            found = np.full(len(market), np.nan)
            found[present] = choice_set.delta
            return FittedMarket(market.fitted, market.number, demand, market.shares + hidden, found)
        if not np.isfinite(misses).all():
            break
        step = solve(jacobian[np.ix_(sold, sold)], shares[sold] * misses)
        if not np.isfinite(step).all():
            break
        choice_set.delta[sold] += step
    return market.with_hidden_shares(hidden)
