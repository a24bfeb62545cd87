"""Random-coefficients nested logit demand in one market. Arrays are (products, consumers), padded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from pcdemand.model.parameters import Coefficients

ABSENT = -1e30  # the utility of padding; finite, so that no derivative meets an infinity
LARGE = 256  # a market with more products than this is solved without product-by-product matrices


class Ownership(NamedTuple):
    owners: Any  #: each product's firm, or a (products, products) matrix of profit weights
    kin: Any  #: the same within nests, or None without them
    linear_slopes: Any  #: the linear terms' derivatives in own price
    random_slopes: Any


class PaddedMarket(NamedTuple):
    """One market's data. A model that lacks nests, supply or micro moments has None for their fields."""

    present: Array  #: by product; false for padding
    log_odds: Array  #: of each observed share against the outside option's
    terms: Any  #: (products, random terms)
    weights: Array  #: by consumer; zero for padding
    nodes: Array  #: (consumers, random terms)
    demographics: Array  #: (consumers, demographics)
    nests: Array | None  #: (products, nests) indicators
    nest_numbers: Array | None  #: each nest's number among those of all markets
    sellers: Ownership | None
    features: Array | None  #: (consumers, features), for micro moments

    @property
    def is_large(self) -> bool:
        return self.present.shape[-1] > LARGE


class Choices(NamedTuple):
    inside: Array  #: choice probabilities
    outside: Array  #: by consumer
    within: Array | None  #: probabilities given the nest
    rho: Array  #: by product, as a column
    shares: Array


def draw_tastes(market: PaddedMarket, coefficients: Coefficients, lognormal: tuple[bool, ...]) -> Array:
    """The (consumers, random terms) coefficients."""
    tastes = market.nodes @ coefficients.sigma.T + market.demographics @ coefficients.pi.T + coefficients.mu
    return jnp.where(np.array(lognormal), jnp.exp(tastes * np.array(lognormal)), tastes) if any(lognormal) else tastes


def _rho_by_nest(market: PaddedMarket, rho: Array) -> Array:
    return jnp.take(rho, jnp.asarray(market.nest_numbers), mode="clip")  # clipping serves a single rho


def rho_by_product(market: PaddedMarket, rho: Array) -> Array:
    return jnp.zeros(1) if market.nests is None else market.nests @ _rho_by_nest(market, rho)


def choice_probabilities(market: PaddedMarket, utilities: Array, rho: Any) -> Choices:
    """Choice probabilities. Each exponent is shifted by its maximum, the outside option's zero included."""
    utilities = jnp.where(market.present[:, None], utilities, ABSENT)
    if market.nests is None:
        odds, scale, outside = _softmax(utilities)
        # Summing before scaling spares the derivatives a pass over products and consumers.
        return Choices(odds * scale, outside, None, jnp.zeros((1, 1)), odds @ (scale * market.weights))
    own = rho_by_product(market, rho)[:, None]
    rho = _rho_by_nest(market, rho)
    scaled = utilities / (1 - own)
    top = stop_gradient(jnp.where(market.nests.T[:, :, None] > 0, scaled, ABSENT).max(axis=1))
    odds = jnp.exp(scaled - market.nests @ top)
    filled = market.nests.any(axis=0)[:, None]
    totals = jnp.where(filled, market.nests.T @ odds, 1.0)
    of_nests, scale, outside = _softmax(jnp.where(filled, (1 - rho[:, None]) * (top + jnp.log(totals)), ABSENT))
    within = odds * (market.nests @ (1 / totals))
    inside = within * (market.nests @ (of_nests * scale))
    return Choices(inside, outside, within, own, inside @ market.weights)


def _softmax(utilities: Array) -> tuple[Array, Array, Array]:
    """Odds, the factor that makes them probabilities, and the outside option's probability."""
    top = stop_gradient(jnp.maximum(utilities.max(axis=0), 0.0))
    odds = jnp.exp(utilities - top)
    outside = jnp.exp(-top)
    scale = 1 / (outside + odds.sum(axis=0))
    return odds, scale, outside * scale


def share_derivatives(market: PaddedMarket, choices: Choices, pushes: Array | float) -> Array:
    """Entry (j, k) is the change in share k when consumer i's utility from j rises by ``pushes[j, i]``.

    This closed form only supplies the matrices that linear systems are solved with. The derivatives themselves come
    from differentiating the equations.
    """
    moved = choices.inside * pushes * market.weights
    matrix = jnp.diag((moved / (1 - choices.rho)).sum(axis=1)) - moved @ choices.inside.T
    if market.nests is not None and choices.within is not None:
        matrix -= (market.nests @ market.nests.T) * choices.rho / (1 - choices.rho) * (moved @ choices.within.T)
    return matrix
