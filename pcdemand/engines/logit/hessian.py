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
def _batch_hessians(
    market: PaddedMarket,
    delta: Array,
    weights: Array,
    coefficients: Coefficients,
    directions: Coefficients,
    lognormal: tuple[bool, ...],
) -> Array:
    def weighted_sum(change: Array) -> Array:
        shifted = shift_coefficients(coefficients, directions, change)
        solution, _ = solve_market(market, shifted, delta, lognormal, "newton")
        return jnp.sum(weights.T * solution.values)

    size = len(directions.beta)
    hessian_times = jax.linearize(jax.grad(weighted_sum), jnp.zeros(size))[1]
    return lax.map(hessian_times, jnp.eye(size))


def weighted_hessian(engine: LogitEngine, theta: Floats, delta: Floats, weights: Floats) -> Floats:
    """The Hessian, in the searched parameters, of the sum of ``weights`` times ``InversionOutput.values``.

    ``delta`` is the solution at ``theta``, from which each inversion starts.
    """
    problem = engine.problem
    size = int(engine.searched.sum())
    shared = problem.parameters.at(theta), engine.directions, problem.utility.lognormal
    by_market = np.empty((problem.n_markets, size, size))

    def run(number: int) -> None:
        markets, ids, rows = engine.batches[number]
        by_market[ids] = _batch_hessians(markets, pad(delta, rows), pad(weights.T, rows), *shared)

    run_each(run, len(engine.batches))
    return by_market.sum(axis=0)
