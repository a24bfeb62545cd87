"""Bertrand pricing in one market, in the form of Morrow and Skerlos (2011).

The shares' derivatives in prices are ``Lambda - Gamma``, with ``Lambda`` diagonal. Dividing each firm's first-order
condition by ``Lambda`` gives ``margins = zeta``, where the *zeta-markup* is
``inverse(Lambda) ((ownership * Gamma) margins - shares)``.

``slopes[j, i]`` is the derivative of consumer i's utility from product j in its price.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from pcdemand.engines.logit.choice_probabilities import Choices, Ownership, PaddedMarket, share_derivatives
from pcdemand.engines.logit.linear_solves import differentiable, solve, solve_iteratively
from pcdemand.runtime.arrays import Floats


def price_slopes(ownership: Ownership, beta: Floats, tastes: Array) -> Array:
    """``slopes``, from the mean coefficients and each consumer's own."""
    return (ownership.linear_slopes @ beta)[:, None] + ownership.random_slopes @ tastes.T


def zeta_residual(market: PaddedMarket, ownership: Ownership, choices: Choices, slopes: Array, margins: Array) -> Array:
    """Margins less their zeta-markup, which is zero in equilibrium."""
    firm_profits = _sum_by_owner(ownership.owners, choices.inside * margins[:, None])  # from each consumer
    if choices.within is not None:
        within_nest = _sum_by_owner(ownership.same_firm_and_nest, choices.within * margins[:, None])
        firm_profits += choices.rho / (1 - choices.rho) * within_nest
    gamma_margins = (choices.inside * slopes * firm_profits) @ market.weights
    return margins + (choices.shares - gamma_margins) / _lambda(market, choices, slopes)


def implied_margins(market: PaddedMarket, ownership: Ownership, choices: Choices, slopes: Array) -> Array:
    """Price less marginal cost, if prices are an equilibrium. The conditions are linear in the margins."""
    held_choices, held_slopes = stop_gradient((choices, slopes))
    diagonal = _lambda(market, held_choices, held_slopes)
    right = -held_choices.shares / diagonal
    if market.is_large:

        def held_residual(margins: Array) -> Array:
            return zeta_residual(market, ownership, held_choices, held_slopes, margins)

        root = solve_iteratively(jax.linearize(held_residual, jnp.zeros_like(right))[1], right)
        factors = None
    else:
        owners = ownership.owners
        profit_weights = owners if owners.ndim == 2 else owners[:, None] == owners
        matrix = profit_weights * share_derivatives(market, held_choices, held_slopes) / diagonal[:, None]
        root, factors = solve(jnp.where(market.present[:, None], matrix, jnp.eye(len(right))), right)
    return differentiable(lambda margins: zeta_residual(market, ownership, choices, slopes, margins), root, factors)


def _sum_by_owner(owners: Array, values: Array) -> Array:
    """For each product, the sum of the rows of ``values`` that its price-setter cares about."""
    if owners.ndim == 2:
        return owners @ values
    return jax.ops.segment_sum(values, owners, len(owners))[owners]


def _lambda(market: PaddedMarket, choices: Choices, slopes: Array) -> Array:
    """The diagonal of ``Lambda``, with ones for padding."""
    return jnp.where(market.present, (choices.inside * slopes / (1 - choices.rho)) @ market.weights, 1.0)
