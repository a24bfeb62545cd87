"""Bertrand pricing in one market. ``slopes[j, i]`` is the derivative of consumer i's utility from j in its price."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from pcdemand.engines.logit.choice_probabilities import Choices, Ownership, PaddedMarket, share_derivatives
from pcdemand.engines.logit.linear_solves import differentiable, inverse_of, solve_iteratively
from pcdemand.runtime.arrays import Floats


def _pool(owners: Array, values: Array) -> Array:
    """For each product, the sum of the rows of ``values`` that its price-setter cares about."""
    return owners @ values if owners.ndim == 2 else jax.ops.segment_sum(values, owners, len(owners))[owners]


def _own_response(market: PaddedMarket, choices: Choices, slopes: Array) -> Array:
    """The diagonal part of the shares' derivatives in prices: Morrow and Skerlos's (2011) Lambda."""
    return jnp.where(market.present, (choices.inside * slopes / (1 - choices.rho)) @ market.weights, 1.0)


def zeta_residual(market: PaddedMarket, sellers: Ownership, choices: Choices, slopes: Array, margins: Array) -> Array:
    """Margins less their zeta-markup, which is each first-order condition divided by Lambda."""
    diverted = _pool(sellers.owners, choices.inside * margins[:, None])
    if sellers.kin is not None and choices.within is not None:
        diverted += choices.rho / (1 - choices.rho) * _pool(sellers.kin, choices.within * margins[:, None])
    gained = choices.shares - (choices.inside * slopes * diverted) @ market.weights
    return margins + gained / _own_response(market, choices, slopes)


def implied_margins(market: PaddedMarket, sellers: Ownership, choices: Choices, slopes: Array) -> Array:
    """Price less marginal cost, if prices are an equilibrium."""
    held, held_slopes = stop_gradient((choices, slopes))
    own = _own_response(market, held, held_slopes)
    right = -held.shares / own
    if market.is_large:
        operator = jax.linearize(lambda margins: zeta_residual(market, sellers, held, held_slopes, margins), 0 * own)[1]
        root = solve_iteratively(operator, right)
        inverse = None
    else:
        together = sellers.owners if sellers.owners.ndim == 2 else sellers.owners[:, None] == sellers.owners
        matrix = together * share_derivatives(market, held, held_slopes) / own[:, None]
        inverse = inverse_of(jnp.where(market.present[:, None], matrix, jnp.eye(len(own))))
        root = inverse @ right
    return differentiable(lambda margins: zeta_residual(market, sellers, choices, slopes, margins), root, inverse)


def price_slopes(sellers: Ownership, beta: Floats, tastes: Array) -> Array:
    return (sellers.linear_slopes @ beta)[:, None] + sellers.random_slopes @ tastes.T
