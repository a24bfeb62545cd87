"""The share equations as constraints on ``theta`` and ``delta``, a market at a time.

They are in log odds, as in ``inversion.py``. A likelihood also needs the log determinant of their Jacobian in
``delta``, which changes variables from ``xi`` to shares, and is added to the program's objective.
"""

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


def share_equations(
    engine: LogitEngine, first_delta: int, shape: tuple[int, int], with_determinant: bool
) -> SeparableFunction:
    """The program's term for these constraints, which are its rows from 1 on.

    The variables start with ``theta``, and ``delta`` starts at ``first_delta``.
    """
    utility = engine.problem.utility
    if not len(utility.random) and utility.nests is None:
        with_determinant = False  # for plain logit it is one
    groups = []
    for markets, ids, rows in engine.batches:
        objective_row = np.full(len(ids), 0 if with_determinant else -1)
        outputs = np.column_stack([objective_row, np.where(rows >= 0, 1 + rows, -1)])
        outputs[len(set(ids)) :] = -1  # a short batch repeats markets
        groups.append(BlockGroup(markets, np.where(rows >= 0, first_delta + rows, -1), outputs))
    function = _Shares(utility.lognormal, with_determinant)
    origin = engine.problem.parameters.at(np.zeros(len(engine.searched)))
    return SeparableFunction(function, np.flatnonzero(engine.searched), groups, (origin, engine.directions), shape)


def market_rows(market: PaddedMarket, delta: Array, mu: Array, rho: Array, with_determinant: bool) -> Array:
    """The log determinant, or else zero, and then the equations' errors. Utility is ``delta + mu``."""
    if market.nests is None:
        choices = _logit_choices(market, delta, mu)
    else:
        choices = choice_probabilities(market, delta[:, None] + mu, rho)
    log_volume = log_determinant(odds_jacobian(market, choices)) if with_determinant else 0.0
    return jnp.append(log_volume, odds_errors(market, choices, delta))


@dataclass(frozen=True)
class _Shares:
    """``market_rows`` as a ``BlockFunction``, whose unknowns are one market's ``delta``."""

    lognormal: tuple[bool, ...]
    with_determinant: bool

    def __call__(
        self, theta: Array, unknowns: Array, data: PaddedMarket, shared: tuple[Coefficients, Coefficients]
    ) -> Array:
        coefficients = shift_coefficients(*shared, theta)
        mu = data.terms @ draw_tastes(data, coefficients, self.lognormal).T
        return market_rows(data, unknowns, mu, jnp.asarray(coefficients.rho), self.with_determinant)


def _logit_choices(market: PaddedMarket, delta: Array, mu: Array) -> Choices:
    """Logit choices, with ``delta`` entering as factors of one, so that a derivative in it is a matrix product."""
    base = choice_probabilities(market, stop_gradient(delta)[:, None] + mu, None)
    factors = jnp.exp(delta - stop_gradient(delta))
    scale = 1 / (base.outside + factors @ base.inside)
    shares = factors * (base.inside @ (scale * market.weights))
    return base._replace(inside=factors[:, None] * base.inside * scale, outside=base.outside * scale, shares=shares)
