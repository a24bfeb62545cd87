"""One market's logit demand, for analysis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdemand.engines.logit.batches import round_up
from pcdemand.engines.logit.choice_probabilities import PaddedMarket, choice_probabilities, share_derivatives
from pcdemand.engines.logit.inversion import invert
from pcdemand.engines.logit.jax_setup import using_jax
from pcdemand.engines.protocol import ChoiceSet, MarginalUtilities
from pcdemand.runtime.arrays import Floats


@jax.jit
def _shares(market: PaddedMarket, tastes: Array, rho: Array, delta: Array) -> tuple[Array, Array]:
    utilities = delta[:, None] + market.terms @ tastes.T
    # Moving all utilities down leaves the log-sum's inside part recoverable where the outside chance would underflow.
    shift = jnp.maximum(jnp.where(market.present[:, None], utilities, 0).max(axis=0) - 300, 0)
    choices = choice_probabilities(market, utilities - shift, rho)
    return choices.shares, shift - jnp.log(choices.outside)


@jax.jit
def _respond(
    market: PaddedMarket, tastes: Array, rho: Array, delta: Array, mean: Array, random: Array
) -> tuple[Array, Array]:
    choices = choice_probabilities(market, delta[:, None] + market.terms @ tastes.T, rho)
    return choices.shares, share_derivatives(market, choices, mean[:, None] + random @ tastes.T).T


@jax.jit
def _invert(market: PaddedMarket, tastes: Array, rho: Array, start: Array) -> Array:
    found = invert(market, market.terms @ tastes.T, rho, start, "newton")
    return jnp.where(found.matched, found.delta, jnp.nan)


class LogitDemand:
    smooth = True

    def __init__(self, rho: Floats, tastes: Floats, weights: Floats) -> None:
        self.tastes = tastes
        self.weights = weights
        self._rho = rho
        self._tastes, self._weights = (_pad(values, round_up(len(weights))) for values in (self.tastes, weights))

    def shares(self, offer: ChoiceSet) -> Floats:
        return self._call(_shares, offer, offer.delta)[0][: len(offer.delta)]

    def expected_utilities(self, offer: ChoiceSet) -> Floats:
        return self._call(_shares, offer, offer.delta)[1][: len(self.weights)]

    def shares_and_jacobian(self, offer: ChoiceSet, slopes: MarginalUtilities) -> tuple[Floats, Floats]:
        shares, matrix = self._call(_respond, offer, offer.delta, *slopes)
        n = len(offer.delta)
        return shares[:n], matrix[:n, :n]

    def invert(self, offer: ChoiceSet, shares: Floats) -> Floats:
        with np.errstate(all="ignore"):
            log_odds = np.log(shares / (self.weights.sum() - shares.sum()))
        return self._call(_invert, offer, offer.delta, log_odds=log_odds)[: len(shares)]

    def entry_thresholds(self, offer: ChoiceSet, others: ChoiceSet) -> Floats:
        return np.full(len(others.delta), -np.inf)

    def _call(self, function: Any, offer: ChoiceSet, *columns: Floats, log_odds: Floats | None = None) -> Any:
        """Products are padded to a power of two, so that few sizes are compiled."""
        n = len(offer.delta)
        nests = None
        numbers = None
        size = max(2 ** (n - 1).bit_length(), 16)
        if self._rho.size:
            numbers, local = np.unique(offer.nests, return_inverse=True)
            width = max(2 ** (len(numbers) - 1).bit_length(), 4)
            nests = _pad(np.eye(width)[local], size)
            numbers = _pad(numbers, width)
        odds = _pad(np.zeros(n) if log_odds is None else log_odds, size)
        terms = _pad(offer.terms, size)
        market = PaddedMarket._make(
            (np.arange(size) < n, odds, terms, self._weights, None, None, nests, numbers, None, None)
        )
        with using_jax():
            results = function(market, self._tastes, self._rho, *(_pad(column, size) for column in columns))
            return jax.tree.map(np.asarray, results)


def _pad(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded
