"""Sparse derivatives of a sum of small functions.

Each small function is a *block*: it reads the parameters and a few unknowns, such as one market's ``delta``, and adds
to a few of a program's rows. JAX gives each block's dense derivatives, and they are assembled into sparse matrices.
``order`` is 0 for values, 1 for the Jacobian and 2 for the Hessian of a weighted sum of rows.
"""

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
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.size_limits import check_memory

BYTES = 200  # for each entry of a block: its copies here and in a solver, and its factors


class BlockFunction(Protocol):
    """A block's rows, from its own ``data`` and what all blocks share. Equal functions share compiled code."""

    def __call__(self, theta: Array, unknowns: Array, data: Any, shared: Any) -> Array: ...


class BlockGroup(NamedTuple):
    """Blocks of one shape, along the first axis. An index of -1 is padding."""

    data: Any
    unknowns: Integers  #: the variables that each block reads, besides the parameters
    rows: Integers  #: the program's rows that it adds to


@partial(jax.jit, static_argnums=(0, 1))
@partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, None))
def _differentiate(
    function: BlockFunction, order: int, theta: Array, unknowns: Array, multipliers: Array, data: Any, shared: Any
) -> Array:
    """A block's values or derivatives, in the parameters and then the unknowns.

    A matrix is made a row at a time, so that it needs little more memory than the function itself. Derivatives in the
    unknowns are taken with the parameters held, which spares most of the work in each.
    """
    rows = partial(function, data=data, shared=shared)
    if order == 0:
        return rows(theta, unknowns)
    if order == 1:
        pull_back = jax.vjp(partial(rows, theta), unknowns)[1]
        by_unknowns = lax.map(pull_back, jnp.eye(len(multipliers)))[0]
        by_theta = _transposed_jacobian(lambda at: rows(at, unknowns), theta).T
        return jnp.hstack([by_theta, by_unknowns])

    def weighted_sum(theta: Array, unknowns: Array) -> Array:
        return multipliers @ rows(theta, unknowns)

    def gradient(at: Array) -> Array:
        return jnp.concatenate(jax.grad(weighted_sum, (0, 1))(at, unknowns))

    theta_rows = _transposed_jacobian(gradient, theta)
    corner = _transposed_jacobian(jax.grad(partial(weighted_sum, theta)), unknowns)
    return jnp.vstack([theta_rows, jnp.hstack([theta_rows[:, len(theta) :].T, corner])])


def _transposed_jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    return lax.map(jax.linearize(function, point)[1], jnp.eye(len(point)))


class SeparableFunction:
    """A sum of blocks, as a ``solvers.program.Term``.

    Every block reads the variables at ``parameters``. ``shape`` counts the rows and the variables of the program.
    """

    def __init__(
        self,
        function: BlockFunction,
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
        n_entries = sum(len(group.rows) * (len(parameters) + group.unknowns.shape[1]) ** 2 for group in groups)
        check_memory(BYTES * n_entries, "The second derivatives", "Fit a sample of the markets, or a smaller model.")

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
        """By group: each block's values, Jacobian, or Hessian of its rows weighted by the multipliers."""
        weights = np.zeros(self.shape[0]) if multipliers is None else multipliers
        results = [np.empty(0)] * len(self.groups)

        def run(number: int) -> None:
            data, unknowns, rows = self.groups[number]
            arguments = x[self.parameters], pad(x, unknowns), pad(weights, rows), data, self.shared
            results[number] = np.asarray(_differentiate(self.function, order, *arguments))

        run_each(run, len(self.groups))
        return results

    def _assemble(self, order: int, blocks: list[Floats]) -> sparse.csr_array:
        """The sparse Jacobian or Hessian. Entries that several blocks share are summed."""
        triplets = []
        for group, block in zip(self.groups, blocks, strict=True):
            variables = np.hstack([np.tile(self.parameters, (len(group.rows), 1)), group.unknowns])
            block_rows = group.rows if order == 1 else variables
            values, rows, columns = np.broadcast_arrays(block, block_rows[:, :, None], variables[:, None])
            kept = (rows >= 0) & (columns >= 0) & (values != 0)
            triplets.append((values[kept], rows[kept], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
        n_rows, n_variables = self.shape
        shape = n_rows if order == 1 else n_variables, n_variables
        return sparse.csr_array((values, (rows, columns)), shape=shape)
