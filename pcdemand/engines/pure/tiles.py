"""The engine's layout of utilities, and the passes over it.

``tiles[t, j, lane]`` is the utility of option ``j`` to consumer ``8 t + lane``, so one vector instruction serves eight
consumers however few options there are. The last tile is filled up with weightless copies of a consumer.

A user's (consumers, options) matrix can be too large to be worth copying, since fresh memory is slow to fill. The exact
inversion and the passes here take such a matrix in place of ``tiles``, and read each tile from eight of its rows.
"""

import numpy as np

from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import (
    WIDTH,
    Lanes,
    load,
    load_spaced,
    maximum,
    minimum,
    shaped,
    smallest,
    splat,
    store,
    total,
    where,
)


@jit_inline
def padded(count: int) -> int:
    """A count rounded up to a multiple of the vector width."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@jit
def aligned(size: int) -> Floats:
    """Uninitialised doubles that start on a cache line, with room to read a tile's width past the end."""
    block = np.empty(size + WIDTH + WIDTH * WIDTH)
    start = np.int64(-np.int64(block.ctypes.data) % 64) // 8
    return block[start : start + size]


@jit_no_alloc
def add_up(values: Floats) -> float:
    """``values.sum()``, which numba is slow to compile."""
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@jit_no_alloc
def position_of_largest(values: Floats | Integers) -> int:
    """``values.argmax()`` where none is NaN, which numba is slow to compile."""
    position = 0
    for i in range(len(values)):
        if values[i] > values[position]:
            position = i
    return position


@jit_inline
def is_matrix(tiles: Floats) -> bool:
    """Whether these are a matrix's rows, and not true tiles. It is known at compilation."""
    return tiles.ndim == 2


@jit_inline
def count_tiles(tiles: Floats) -> int:
    """The last may be partly padding."""
    return padded(len(tiles)) // WIDTH if is_matrix(tiles) else len(tiles)


@jit_inline
def load_tile(tiles: Floats, t: int, j: int) -> Lanes:
    """Option ``j``'s utilities to the eight consumers of tile ``t``."""
    n_options = tiles.shape[1]
    if is_matrix(tiles):
        return load_spaced(tiles, t * WIDTH * n_options + j, n_options, len(tiles) - t * WIDTH)
    return load(tiles, (t * n_options + j) * WIDTH)


@jit_inline
def utility_to(tiles: Floats, i: int, j: int) -> float:
    """Option ``j``'s utility to consumer ``i``."""
    n_options = tiles.shape[1]
    at = (i // WIDTH * n_options + j) * WIDTH + i % WIDTH
    if is_matrix(tiles):
        at = min(i, len(tiles) - 1) * n_options + j
    return float(shaped(tiles, (tiles.size,))[np.uint64(at)])


@jit_no_alloc
def make_tiles(matrix: Floats, options: Integers, tiles: Floats) -> None:
    """Tile the given columns of a (consumers, options) matrix."""
    for t in range(len(tiles)):
        for j in range(len(options)):
            store(tiles, (t * len(options) + j) * WIDTH, load_tile(matrix, t, options[j]))


@jit_no_alloc
def largest_size(tiles: Floats) -> float:
    """The largest absolute utility, or NaN if one is not finite."""
    negated_size = splat(0.0)
    poison = splat(0.0)  # stays zero unless a utility is NaN or infinite
    for t in range(count_tiles(tiles)):
        for j in range(tiles.shape[1]):
            utility = load_tile(tiles, t, j)
            negated_size = minimum(minimum(utility, splat(0.0) - utility), negated_size)
            poison = poison + utility * splat(0.0)
    return float(total(poison) - smallest(negated_size))


@jit_inline
def best_in_tile(tiles: Floats, delta: Floats, t: int) -> Lanes:
    """``max_j (u_ij + delta_j)`` for eight consumers."""
    top = splat(-np.inf)
    for j in range(tiles.shape[1]):
        top = maximum(load_tile(tiles, t, j) + splat(delta[j]), top)
    return top


@jit_no_alloc
def best_utilities(tiles: Floats, delta: Floats, best: Floats) -> None:
    """Write each consumer's best utility."""
    for t in range(count_tiles(tiles)):
        store(best, t * WIDTH, best_in_tile(tiles, delta, t))


@jit_no_alloc
def choose(tiles: Floats, delta: Floats, choice: Floats, margin: Floats) -> None:
    """Write each consumer's best option (the first, in a tie) and its lead over the second best."""
    for t in range(count_tiles(tiles)):
        top = splat(-np.inf)
        second = splat(-np.inf)
        option = splat(0.0)
        winner = splat(0.0)
        for j in range(tiles.shape[1]):
            utility = load_tile(tiles, t, j) + splat(delta[j])
            winner = where(top < utility, option, winner)
            second = maximum(minimum(utility, top), second)
            top = maximum(utility, top)
            option = option + splat(1.0)
        store(choice, t * WIDTH, winner)
        store(margin, t * WIDTH, top - second)


@jit_no_alloc
def count_demand(choice: Floats, weights: Floats, demand: Floats) -> None:
    """Add up the weights by option."""
    for j in range(len(demand)):
        demand[j] = 0.0
    for i in range(len(weights)):
        demand[np.uint64(np.int64(choice[i]))] += weights[i]


@jit_no_alloc
def centre(tiles: Floats, weights: Floats, delta: Floats) -> float:
    """Set ``delta`` to cancel each option's mean lead over the outside option. Returns a lead's typical deviation."""
    n_options = tiles.shape[1]
    mass = add_up(weights)
    variance = 0.0
    for j in range(n_options):
        sums = splat(0.0)
        squares = splat(0.0)
        pivot = utility_to(tiles, 0, j) - utility_to(
            tiles, 0, 0
        )  # taken out first, so that the variance does not cancel
        for t in range(count_tiles(tiles)):
            difference = load_tile(tiles, t, j) - load_tile(tiles, t, 0) - splat(pivot)
            sums = sums + load(weights, t * WIDTH) * difference
            squares = squares + load(weights, t * WIDTH) * difference * difference
        mean = total(sums) / mass
        delta[j] = -pivot - mean
        variance += total(squares) / mass - mean * mean
    return float(np.sqrt(max(variance, 0.0) / n_options))
