"""Mean utilities from shares in one market.

The equations are in log odds against the outside option, ``log(s_j / s_0) = log(S_j / S_0)``. They are linear for plain
logit and nearly so otherwise, and their error grows without bound in every direction, so Newton's method with a
shortened step converges from any start. Subtracting that error is also the map that Anderson's method accelerates
(Fukasawa 2024).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from pcdemand.engines.logit import root_finding
from pcdemand.engines.logit.choice_probabilities import (
    Choices,
    PaddedMarket,
    choice_probabilities,
    rho_by_product,
    share_derivatives,
)
from pcdemand.engines.logit.linear_solves import (
    Factors,
    Map,
    differentiable,
    factorise,
    solve,
    solve_iteratively,
)

MATCHED = 1e-11  # the largest error in log odds that counts as a solution, besides rounding
MOST_ROUNDING = 1e-6  # that is excused; beyond it, utilities are too large to say what the shares are


class Inverse(NamedTuple):
    """One market's mean utilities, and the choices that they lead to."""

    delta: Array
    choices: Choices
    matched: Array  #: whether they give the observed shares
    evaluations: Array


def invert(market: PaddedMarket, mu: Array, rho: Any, start: Array, method: str) -> Inverse:
    """``delta``, which JAX can differentiate in ``mu`` and ``rho`` by the implicit function theorem.

    ``mu`` is the (products, consumers) part of utility that is not ``delta``. A start of NaN means none.
    """

    def equations(delta: Array) -> Array:
        return odds_errors(market, choice_probabilities(market, delta[:, None] + mu, rho), delta)

    if market.terms.shape[1]:
        held = lax.stop_gradient((mu, rho, start))  # the iterations themselves are not differentiated
        root, evaluations, factors = _find_root(market, *held, method)
        delta = differentiable(equations, root, factors)
    else:
        delta = _closed_form(market, rho)
        evaluations = jnp.array(0)
    choices = choice_probabilities(market, delta[:, None] + mu, rho)
    rounding = jnp.minimum(1e-15 * jnp.abs(delta).max() / (1 - choices.rho.max()), MOST_ROUNDING)
    matched = jnp.abs(odds_errors(market, choices, delta)).max() < MATCHED + rounding
    return Inverse(delta, choices, matched, evaluations)


def _closed_form(market: PaddedMarket, rho: Array) -> Array:
    """Berry's (1994) inverse for logit and nested logit: ``log(s_j / s_0) - rho log(s_j / s_nest)``."""
    if market.nests is None:
        return market.log_odds
    nest_odds = jnp.where(market.present, market.nests @ (jnp.exp(market.log_odds) @ market.nests), 1.0)
    log_share_within_nest = market.log_odds - jnp.log(nest_odds)
    return market.log_odds - rho_by_product(market, rho) * log_share_within_nest


def _shares(market: PaddedMarket, choices: Choices) -> Array:
    """With ones for padding, whose logarithm is harmless."""
    return jnp.where(market.present, choices.shares, 1.0)


def odds_errors(market: PaddedMarket, choices: Choices, delta: Array) -> Array:
    """The predicted less the observed log odds. For padding the equation is ``delta = 0``."""
    odds = _shares(market, choices) / (choices.outside @ market.weights)
    return jnp.where(market.present, jnp.log(odds) - market.log_odds, delta)


def _rescaled_errors(market: PaddedMarket, choices: Choices, start: Array) -> Map:
    """``odds_errors`` as a function of ``delta``, in a market without nests that has these choices at ``start``.

    Moving ``delta`` multiplies every consumer's odds of a product by one factor, so no further exponential is taken by
    product and consumer. A probability that underflowed at the start stays zero, which ``invert``'s check would catch.
    """

    def errors(delta: Array) -> Array:
        growth = jnp.exp(delta - start)
        weights = market.weights / (choices.outside + growth @ choices.inside)
        odds = growth * (choices.inside @ weights) / (choices.outside @ weights)
        return jnp.where(market.present, jnp.log(odds) - market.log_odds, delta)

    return errors


def odds_jacobian(market: PaddedMarket, choices: Choices) -> Array:
    """The derivatives of ``odds_errors`` in ``delta``."""
    shares = _shares(market, choices)
    outside = choices.outside * market.weights
    matrix = share_derivatives(market, choices, 1.0) / shares[:, None] + choices.inside @ outside / outside.sum()
    return jnp.where(market.present[:, None], matrix, jnp.eye(len(shares)))


def _find_root(
    market: PaddedMarket, mu: Array, rho: Array, start: Array, method: str
) -> tuple[Array, Array, Factors | None]:
    """``delta``, the evaluations spent, and for a small market the Jacobian's factors."""
    damping = market.present * (1 - rho_by_product(market, rho))

    def choices_at(delta: Array) -> Choices:
        return choice_probabilities(market, delta[:, None] + mu, rho)

    def equations(delta: Array) -> Array:
        return odds_errors(market, choices_at(delta), delta)

    def linearise(delta: Array) -> tuple[Array, Array, Factors | None]:
        if market.is_large:
            errors, operator = jax.linearize(equations, delta)
            return errors, solve_iteratively(operator, errors), None
        choices = choices_at(delta)
        errors = odds_errors(market, choices, delta)
        step, factors = solve(odds_jacobian(market, choices), errors)
        return errors, step, factors

    def contraction(delta: Array) -> Array:
        """The step of Berry, Levinsohn and Pakes (1995), ``log S - log s``, damped by ``1 - rho``."""
        outside = market.weights.sum() / (1 + jnp.exp(market.log_odds) @ market.present)
        return damping * (market.log_odds + jnp.log(outside / _shares(market, choices_at(delta))))

    # Exact if every consumer's inside probabilities are small, and never so low that a share underflows.
    cold = _closed_form(market, rho) - logsumexp(mu, axis=1, b=jnp.abs(market.weights))
    start = jnp.where(market.present, jnp.where(jnp.isnan(start), cold, start), 0.0)
    if method == "newton":
        return root_finding.newton(linearise, start, dense=not market.is_large)
    if method == "anderson":
        errors = _rescaled_errors(market, choices_at(start), start) if market.nests is None else equations
        root, evaluations = root_finding.anderson(lambda delta: -damping * errors(delta), start)
    else:
        root, evaluations = root_finding.contract(contraction, start)
    return root, evaluations, None if market.is_large else factorise(odds_jacobian(market, choices_at(root)))
