"""The engine's layout of utilities, and the passes over it.

``tiles[t, j, lane]`` is the utility of option ``j`` to consumer ``8 t + lane``, so one vector instruction serves eight
consumers however few options there are. The last tile is filled up with weightless copies of a consumer.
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


@jit_no_alloc
def make_tiles(utilities: Floats, options: Integers, tiles: Floats) -> float:
    """Tile the given columns of a (consumers, options) matrix. Returns their largest size, or NaN if one is NaN."""
    n_consumers, n_columns = utilities.shape
    n_options = len(options)
    negated_size = splat(0.0)
    poison = splat(0.0)  # stays zero unless a utility is NaN or infinite
    for t in range(len(tiles)):
        is_full = (t + 1) * WIDTH <= n_consumers
        for j in range(n_options):
            at = (t * n_options + j) * WIDTH
            if is_full:
                store(tiles, at, load_spaced(utilities, t * WIDTH * n_columns + options[j], n_columns))
            else:
                for lane in range(WIDTH):
                    tiles[t, j, lane] = utilities[min(t * WIDTH + lane, n_consumers - 1), options[j]]
            utility = load(tiles, at)
            negated_size = minimum(minimum(utility, splat(0.0) - utility), negated_size)
            poison = poison + utility * splat(0.0)
    return float(total(poison) - smallest(negated_size))


@jit_inline
def best_in_tile(tiles: Floats, delta: Floats, t: int) -> Lanes:
    """``max_j (u_ij + delta_j)`` for eight consumers."""
    top = splat(-np.inf)
    for j in range(tiles.shape[1]):
        top = maximum(load(tiles, (t * tiles.shape[1] + j) * WIDTH) + splat(delta[j]), top)
    return top


@jit_no_alloc
def best_utilities(tiles: Floats, delta: Floats, best: Floats) -> None:
    """Write each consumer's best utility."""
    for t in range(len(tiles)):
        store(best, t * WIDTH, best_in_tile(tiles, delta, t))


@jit_no_alloc
def choose(tiles: Floats, delta: Floats, choice: Floats, margin: Floats) -> None:
    """Write each consumer's best option (the first, in a tie) and its lead over the second best."""
    n_tiles, n_options, _ = tiles.shape
    for t in range(n_tiles):
        top = splat(-np.inf)
        second = splat(-np.inf)
        option = splat(0.0)
        winner = splat(0.0)
        for j in range(n_options):
            utility = load(tiles, (t * n_options + j) * WIDTH) + splat(delta[j])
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
    n_tiles, n_options, _ = tiles.shape
    mass = add_up(weights)
    variance = 0.0
    for j in range(n_options):
        sums = splat(0.0)
        squares = splat(0.0)
        pivot = tiles[0, j, 0] - tiles[0, 0, 0]  # taken out first, so that the variance does not cancel
        for t in range(n_tiles):
            difference = load(tiles, (t * n_options + j) * WIDTH) - load(tiles, t * n_options * WIDTH) - splat(pivot)
            sums = sums + load(weights, t * WIDTH) * difference
            squares = squares + load(weights, t * WIDTH) * difference * difference
        mean = total(sums) / mass
        delta[j] = -pivot - mean
        variance += total(squares) / mass - mean * mean
    return float(np.sqrt(max(variance, 0.0) / n_options))
