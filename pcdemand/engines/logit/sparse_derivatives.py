"""Sparse derivatives of a sum of small functions, each of which reads a few unknowns and adds to a few rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from pcdemand.engines.logit.batches import pad
from pcdemand.engines.logit.jax_setup import run_each
from pcdemand.errors import InputError
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Floats, Integers

BYTES = 200  # for each entry of a block: its copies here and in a solver, and its factors


class Function(Protocol):
    """A piece's rows. Functions that compare equal share compiled code."""

    def __call__(self, theta: Array, own: Array, data: Any, shared: Any) -> Array: ...


class BlockGroup(NamedTuple):
    """Pieces of one shape, along the first axis. An index of -1 is padding."""

    data: Any
    unknowns: Integers
    rows: Integers


@partial(jax.jit, static_argnums=(0, 1))
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, None))
def _differentiate(
    function: Function, order: int, theta: Array, own: Array, weights: Array, data: Any, shared: Any
) -> Array:
    """A block's rows are made one at a time, so that it needs little more memory than the function itself.

    Derivatives in the unknowns are taken with the parameters held, which spares most of the work in each.
    """
    rows = partial(function, data=data, shared=shared)
    if order == 0:
        return rows(theta, own)
    if order == 1:
        block = lax.map(jax.vjp(partial(rows, theta), own)[1], jnp.eye(len(weights)))[0]
        return jnp.hstack([_push(lambda at: rows(at, own), theta).T, block])

    def total(parameters: Array, unknowns: Array) -> Array:
        return weights @ rows(parameters, unknowns)

    top = _push(lambda at: jnp.concatenate(jax.grad(total, (0, 1))(at, own)), theta)
    return jnp.vstack([top, jnp.hstack([top[:, len(theta) :].T, _push(jax.grad(partial(total, theta)), own)])])


def _push(function: Callable[[Array], Array], point: Array) -> Array:
    """The transposed Jacobian."""
    return lax.map(jax.linearize(function, point)[1], jnp.eye(len(point)))


class SeparableFunction:
    """Every piece reads the variables at ``parameters``. ``shape`` counts the rows and the variables of the whole."""

    def __init__(
        self,
        function: Function,
        parameters: Integers,
        groups: Sequence[BlockGroup],
        shared: Any,
        shape: tuple[int, int],
    ) -> None:
        self.function = function
        self.parameters = parameters
        self.groups = groups
        self.shared = shared
        self.shape = shape
        size = BYTES * sum(len(group.rows) * (len(parameters) + group.unknowns.shape[1]) ** 2 for group in groups)
        if size > size_limits.memory_limit():
            raise InputError(
                f"The second derivatives would need about {size_limits.in_words(size)} of memory, "
                f"and the limit here is {size_limits.in_words(size_limits.memory_limit())}. "
                "Fit a sample of the markets, or a smaller model."
            )

    def values(self, x: Floats) -> Floats:
        rows = np.concatenate([group.rows.ravel() for group in self.groups])
        values = np.concatenate([block.ravel() for block in self.blocks(0, x)])
        return np.asarray(np.bincount(rows[rows >= 0], values[rows >= 0], self.shape[0]), float)

    def jacobian(self, x: Floats) -> sparse.csr_array:
        return self._assemble(1, self.blocks(1, x))

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        return self._assemble(2, self.blocks(2, x, multipliers))

    def pattern(self, order: int) -> sparse.csr_array:
        return self._assemble(order, [np.ones(1)] * len(self.groups))

    def blocks(self, order: int, x: Floats, multipliers: Floats | None = None) -> list[Floats]:
        """By group: each piece's values, Jacobian, or Hessian of its rows weighted by the multipliers."""
        results = [np.empty(0)] * len(self.groups)
        weights = np.zeros(self.shape[0])
        weights = weights if multipliers is None else multipliers

        def run(number: int) -> None:
            data, unknowns, rows = self.groups[number]
            arguments = x[self.parameters], pad(x, unknowns), pad(weights, rows), data, self.shared
            results[number] = np.asarray(_differentiate(self.function, order, *arguments))

        run_each(run, len(self.groups))
        return results

    def _assemble(self, order: int, blocks: list[Floats]) -> sparse.csr_array:
        triplets = []
        for group, block in zip(self.groups, blocks, strict=True):
            across = np.hstack([np.tile(self.parameters, (len(group.rows), 1)), group.unknowns])
            down = group.rows if order == 1 else across
            values, rows, columns = np.broadcast_arrays(block, down[:, :, None], across[:, None])
            kept = (rows >= 0) & (columns >= 0) & (values != 0)
            triplets.append((values[kept], rows[kept], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.shape[order - 1], self.shape[1]))
