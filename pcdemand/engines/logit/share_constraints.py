"""The share equations as constraints on ``theta`` and ``delta``, a market at a time."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from pcdemand.engines.logit.choice_probabilities import Choices, PaddedMarket, choice_probabilities, draw_tastes
from pcdemand.engines.logit.engine import LogitEngine, shift_coefficients
from pcdemand.engines.logit.inversion import odds_errors, odds_jacobian
from pcdemand.engines.logit.linear_solves import log_determinant
from pcdemand.engines.logit.sparse_derivatives import BlockGroup, SeparableFunction
from pcdemand.model.parameters import Coefficients


def _choose(market: PaddedMarket, delta: Array, tastes: Array) -> Choices:
    """Logit choices, with ``delta`` entering as factors of one, so that a derivative in it is a matrix product."""
    base = choice_probabilities(market, stop_gradient(delta)[:, None] + tastes, None)
    factors = jnp.exp(delta - stop_gradient(delta))
    scale = 1 / (base.outside + factors @ base.inside)
    shares = factors * (base.inside @ (scale * market.weights))
    return base._replace(inside=factors[:, None] * base.inside * scale, outside=base.outside * scale, shares=shares)


def market_rows(market: PaddedMarket, delta: Array, tastes: Array, rho: Array, determinant: bool) -> Array:
    """The log determinant of the equations' Jacobian in ``delta``, or else zero, and then their errors."""
    choices = (
        _choose(market, delta, tastes)
        if market.nests is None
        else choice_probabilities(market, delta[:, None] + tastes, rho)
    )
    volume = log_determinant(odds_jacobian(market, choices)) if determinant else 0.0
    return jnp.append(volume, odds_errors(market, choices, delta))


@dataclass(frozen=True)
class _Shares:
    lognormal: tuple[bool, ...]
    determinant: bool

    def __call__(
        self, theta: Array, own: Array, data: PaddedMarket, shared: tuple[Coefficients, Coefficients]
    ) -> Array:
        coefficients = shift_coefficients(*shared, theta)
        tastes = data.terms @ draw_tastes(data, coefficients, self.lognormal).T
        return market_rows(data, own, tastes, jnp.asarray(coefficients.rho), self.determinant)


def share_equations(engine: LogitEngine, first: int, shape: tuple[int, int], determinant: bool) -> SeparableFunction:
    """The variables start with ``theta``, and ``delta`` is from ``first`` on. The equations follow row 0, which gets
    the sum of any log determinants."""
    utility = engine.problem.utility
    groups = []
    determinant &= len(utility.random) > 0 or utility.nests is not None  # for plain logit it is one
    function = _Shares(utility.lognormal, determinant)
    for markets, ids, rows in engine.batches:
        outputs = np.column_stack([np.full(len(ids), 0 if determinant else -1), np.where(rows >= 0, 1 + rows, -1)])
        outputs[len(set(ids)) :] = -1  # a short batch repeats markets
        groups.append(BlockGroup(markets, np.where(rows >= 0, first + rows, -1), outputs))
    origin = engine.problem.parameters.at(np.zeros(len(engine.searched)))
    return SeparableFunction(function, np.flatnonzero(engine.searched), groups, (origin, engine.directions), shape)
