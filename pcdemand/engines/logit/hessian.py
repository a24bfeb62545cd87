"""Second derivatives of the inversion and the margins, for Newton's method on the nested fixed point."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcdemand.engines.logit.batches import pad
from pcdemand.engines.logit.choice_probabilities import PaddedMarket
from pcdemand.engines.logit.engine import LogitEngine, shift_coefficients, solve_market
from pcdemand.engines.logit.jax_setup import run_each
from pcdemand.model.parameters import Coefficients
from pcdemand.runtime.arrays import Floats


@partial(jax.jit, static_argnums=5)
@partial(jax.vmap, in_axes=(0, 0, 0, None, None, None))
def _curve(
    market: PaddedMarket,
    delta: Array,
    weights: Array,
    at: Coefficients,
    directions: Coefficients,
    laws: tuple[bool, ...],
) -> Array:
    def total(change: Array) -> Array:
        return jnp.sum(
            weights.T * solve_market(market, shift_coefficients(at, directions, change), delta, laws, "newton")[0][0]
        )

    size = len(directions.beta)
    return lax.map(jax.linearize(jax.grad(total), jnp.zeros(size))[1], jnp.eye(size))


def weighted_hessian(engine: LogitEngine, theta: Floats, delta: Floats, weights: Floats) -> Floats:
    """Of the sum of ``weights`` times the engine's values, in the searched parameters. ``delta`` is the solution."""
    problem = engine.problem
    size = int(engine.searched.sum())
    shared = problem.parameters.at(theta), engine.directions, problem.utility.lognormal
    by_market = np.empty((problem.n_markets, size, size))

    def run(number: int) -> None:
        markets, ids, rows = engine.batches[number]
        by_market[ids] = _curve(markets, pad(delta, rows), pad(weights.T, rows), *shared)

    run_each(run, len(engine.batches))
    return by_market.sum(axis=0)
