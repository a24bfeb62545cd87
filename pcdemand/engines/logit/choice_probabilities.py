"""Random-coefficients nested logit demand in one market.

Consumer ``i`` gets ``V_ij = delta_j + x_j' b_i`` from product ``j``, plus a shock. Without nests the probability of
choosing it is ``exp(V_ij) / (1 + sum_k exp(V_ik))``. With them it is the probability of ``j`` within its nest ``h``,
``exp((V_ij - I_ih) / (1 - rho))``, times that of the nest, ``exp(I_ih) / (1 + sum_g exp(I_ig))``, where the inclusive
value is ``I_ih = (1 - rho) log sum_{k in h} exp(V_ik / (1 - rho))``.

Arrays are (products, consumers), and both axes are padded: see ``batches.py``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from pcdemand.model.parameters import Coefficients

ABSENT = -1e30  # the utility of padding; finite, so that no derivative meets an infinity
LARGE = 256  # a market with more products than this is solved without product-by-product matrices


class Ownership(NamedTuple):
    """Who sets each price, and how prices enter utility."""

    owners: Any  #: each product's firm, or a (products, products) matrix of profit weights
    same_firm_and_nest: Any  #: as ``owners``, but linking only products of one nest; None without nests
    linear_slopes: Any  #: (products, linear terms): the terms' derivatives in own price
    random_slopes: Any  #: the same for the random terms


class PaddedMarket(NamedTuple):
    """One market's data. A field is None if the model, or the function that it is built for, has no use for it."""

    present: Any = None  #: by product; false for padding
    log_odds: Any = None  #: of each observed share against the outside option's
    terms: Any = None  #: (products, random terms)
    weights: Any = None  #: by consumer; zero for padding
    nodes: Any = None  #: (consumers, random terms)
    demographics: Any = None  #: (consumers, demographics)
    nests: Any = None  #: (products, nests) indicators
    nest_numbers: Any = None  #: each nest's number among those of all markets
    ownership: Ownership | None = None
    features: Any = None  #: (consumers, features): the values that micro moments average

    @property
    def is_large(self) -> bool:
        return self.present.shape[-1] > LARGE


class Choices(NamedTuple):
    """What a market's consumers choose at some utilities."""

    inside: Array  #: (products, consumers) probabilities
    outside: Array  #: by consumer
    within: Array | None  #: probabilities given the nest
    rho: Array  #: by product, as a column
    shares: Array


def draw_tastes(market: PaddedMarket, coefficients: Coefficients, lognormal: tuple[bool, ...]) -> Array:
    """The (consumers, random terms) coefficients ``sigma nu + pi d + mu``, or for lognormal terms their exponential."""
    tastes = market.nodes @ coefficients.sigma.T + market.demographics @ coefficients.pi.T + coefficients.mu
    if not any(lognormal):
        return tastes
    is_lognormal = np.array(lognormal)
    # The other tastes are zeroed first, since an overflow would spoil the derivative even where it is not chosen.
    return jnp.where(is_lognormal, jnp.exp(tastes * is_lognormal), tastes)


def _rho_by_nest(market: PaddedMarket, rho: Array) -> Array:
    return jnp.take(rho, jnp.asarray(market.nest_numbers), mode="clip")  # clipping serves a single rho


def rho_by_product(market: PaddedMarket, rho: Array) -> Array:
    """The nesting parameter of each product's nest, or a single zero without nests."""
    return jnp.zeros(1) if market.nests is None else market.nests @ _rho_by_nest(market, rho)


def choice_probabilities(market: PaddedMarket, utilities: Array, rho: Any) -> Choices:
    """The choices at these ``V``. Each exponent is shifted by its maximum, the outside option's zero included."""
    utilities = jnp.where(market.present[:, None], utilities, ABSENT)
    if market.nests is not None:
        return _nested_choices(market, utilities, rho)
    odds, scale, outside = _softmax(utilities)
    # Summing before scaling spares the derivatives a pass over products and consumers.
    shares = odds @ (scale * market.weights)
    return Choices(inside=odds * scale, outside=outside, within=None, rho=jnp.zeros((1, 1)), shares=shares)


def _nested_choices(market: PaddedMarket, utilities: Array, rho: Array) -> Choices:
    product_rho = rho_by_product(market, rho)[:, None]
    nest_rho = _rho_by_nest(market, rho)[:, None]
    scaled = utilities / (1 - product_rho)
    highest = stop_gradient(jnp.where(market.nests.T[:, :, None] > 0, scaled, ABSENT).max(axis=1))  # by nest
    odds = jnp.exp(scaled - market.nests @ highest)
    has_products = market.nests.any(axis=0)[:, None]
    totals = jnp.where(has_products, market.nests.T @ odds, 1.0)
    inclusive_values = jnp.where(has_products, (1 - nest_rho) * (highest + jnp.log(totals)), ABSENT)
    nest_odds, scale, outside = _softmax(inclusive_values)
    within = odds * (market.nests @ (1 / totals))
    inside = within * (market.nests @ (nest_odds * scale))
    return Choices(inside=inside, outside=outside, within=within, rho=product_rho, shares=inside @ market.weights)


def _softmax(utilities: Array) -> tuple[Array, Array, Array]:
    """Odds, the factor that makes them probabilities, and the outside option's probability."""
    highest = stop_gradient(jnp.maximum(utilities.max(axis=0), 0.0))
    odds = jnp.exp(utilities - highest)
    outside = jnp.exp(-highest)
    scale = 1 / (outside + odds.sum(axis=0))
    return odds, scale, outside * scale


def share_derivatives(market: PaddedMarket, choices: Choices, marginal_utilities: Array | float) -> Array:
    """Entry (j, k) is the change in share k when consumer i's utility from j rises by ``marginal_utilities[j, i]``.

    In estimation this closed form only supplies the matrices that linear systems are solved with. The derivatives in
    ``theta`` come from differentiating the equations.
    """
    weighted = choices.inside * marginal_utilities * market.weights
    matrix = jnp.diag((weighted / (1 - choices.rho)).sum(axis=1)) - weighted @ choices.inside.T
    if choices.within is not None:
        same_nest = market.nests @ market.nests.T
        matrix -= same_nest * choices.rho / (1 - choices.rho) * (weighted @ choices.within.T)
    return matrix
