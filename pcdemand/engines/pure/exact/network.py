"""Who buys what, kept as a graph over the options for the exact inversion.

Every consumer sits at a best option, or is split into *pieces* over options that tie. The edge from ``j`` to ``k``
costs the least ``u_ij - u_ik`` among the pieces at ``j``: what the readiest of them gives up by switching. Two things
keep this cheap, and neither is an approximation, because ``cost`` is always a lower bound and is made exact before an
edge is used:

* A consumer whose choice leads by more than its option's ``band`` is left asleep. Sleepers are represented only by
  the bound that the band implies, and the band is widened when that bound is reached.
* When a piece leaves, the edges that it defined are left as they are until a search wants one.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.simd import WIDTH, bits, load, load_spaced, lowest_bit, ramp, splat, store, where
from pcdemand.engines.pure.tiles import aligned, choose, padded
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc

ROWS, PIECES = 0, 1  # positions in Network.used
BAND_BASE, BAND_NOISE = 3.0, 2.0  # an option wakes its excess, this many more, and this many roots of its buyers


class Network(NamedTuple):
    """Work space for markets up to a given size. Matrices are flat, with rows of ``padded(n_options)``."""

    # By consumer.
    choice: Floats  # best option at the start; -1 once awake
    margin: Floats  # its lead at the start
    # By awake consumer.
    consumer: Integers
    rows: Floats  # utilities, contiguous by consumer
    # By piece.
    row: Integers
    place: Integers  # the option
    mass: Floats
    sibling: Integers  # the consumer's next piece, in a ring
    following: Integers  # the option's next piece, or -1
    # By option.
    first: Integers  # the option's first piece, or -1
    delta: Floats
    start: Floats  # delta when the margins were taken
    band: Floats
    excess: Floats  # demand less share
    tally: Floats  # (options, 8) scratch
    # By pair of options.
    cost: Floats
    mover: Floats  # the piece that defined the cost, or -1 for the sleepers' bound
    # For one search, by option.
    distance: Floats
    parent: Floats
    level: Floats  # distance plus delta, and the toll for leaving
    tolls: Floats  # the part of the level that is tolls
    visited: Integers
    used: Integers


@jit
def allocate(n_consumers: int, n_options: int) -> Network:
    """Reserve the worst case; the pages that are never touched cost nothing."""
    n = padded(n_consumers)
    width = padded(n_options)
    pieces = n * n_options
    return Network(
        aligned(n),
        aligned(n),
        np.empty(n + 1, np.int32),
        aligned(n * width),
        np.empty(pieces, np.int32),
        np.empty(pieces, np.int32),
        np.empty(pieces),
        np.empty(pieces, np.int32),
        np.empty(pieces, np.int32),
        np.empty(width, np.int32),
        aligned(width),
        aligned(width),
        aligned(width),
        aligned(width),
        aligned(width * WIDTH),
        aligned(n_options * width),
        aligned(n_options * width),
        aligned(width),
        aligned(width),
        aligned(width),
        aligned(width),
        np.empty(width, np.int64),
        np.zeros(2, np.int64),
    )


@jit_inline
def update_edges(net: Network, piece: int, row: int, j: int, width: int) -> None:
    """Lower the edges out of ``j`` for a piece that is there."""
    own = splat(net.rows[row * width + j])
    label = splat(piece)
    for k in range(0, width, WIDTH):
        loss = own - load(net.rows, row * width + k)
        cost = load(net.cost, j * width + k)
        cheaper = loss <= cost
        store(net.cost, j * width + k, where(cheaper, loss, cost))
        store(net.mover, j * width + k, where(cheaper, label, load(net.mover, j * width + k)))


@jit_inline
def add_piece(net: Network, row: int, j: int, mass: float) -> int:
    """List a new piece at option ``j``, in a ring of its own."""
    piece = int(net.used[PIECES])
    net.used[PIECES] += 1
    net.row[piece], net.place[piece], net.mass[piece], net.sibling[piece] = row, j, mass, piece
    net.following[piece] = net.first[j]
    net.first[j] = piece
    return piece


@jit_inline
def _wake(net: Network, tiles: Floats, weights: Floats, i: int) -> None:
    n_options = tiles.shape[1]
    width = padded(n_options)
    j = int(net.choice[i])
    row = int(net.used[ROWS])
    net.choice[i] = -1.0
    if weights[i] > 0.0:
        net.used[ROWS] += 1
        net.consumer[row] = i
        origin = (i // WIDTH) * n_options * WIDTH + i % WIDTH
        for k in range(0, width, WIDTH):
            utilities = load_spaced(tiles, origin + k * WIDTH)
            store(net.rows, row * width + k, where(ramp() < splat(n_options - k), utilities, splat(0.0)))
        update_edges(net, add_piece(net, row, j, weights[i]), row, j, width)


@jit_inline
def _reset_edges(net: Network, j: int, width: int) -> None:
    for k in range(0, width, WIDTH):
        store(net.cost, j * width + k, load(net.start, k) + splat(net.band[j] - net.start[j]))
        store(net.mover, j * width + k, splat(-1.0))


@jit_no_alloc
def assign(net: Network, tiles: Floats, weights: Floats, shares: Floats) -> float:
    """Send everyone to a best option at ``net.delta``, and return the mass that has to move."""
    n_options = tiles.shape[1]
    choose(tiles, net.delta, net.choice, net.margin)
    for j in range(n_options):
        store(net.tally, j * WIDTH, splat(0.0))
    for i in range(len(weights)):
        # Neighbours add to different cells, so that a popular option does not make each sum wait for the last.
        cell = np.uint64(np.int64(net.choice[i]) * WIDTH + 2 * (i & 3))
        net.tally[cell] += weights[i]
        net.tally[cell + np.uint64(1)] += weights[i] * net.margin[i]
    misplaced = 0.0
    for j in range(n_options):
        cells = net.tally[j * WIDTH : (j + 1) * WIDTH]
        demand = cells[0] + cells[2] + cells[4] + cells[6]
        net.excess[j] = demand - shares[j]
        misplaced += max(net.excess[j], 0.0)
        # Margins are roughly evenly spread near zero, so this band wakes about `wanted` of the demand.
        wanted = abs(net.excess[j]) + (BAND_BASE + BAND_NOISE * np.sqrt(demand * len(weights))) / len(weights)
        band = (cells[1] + cells[3] + cells[5] + cells[7]) / demand * wanted / demand
        net.band[j] = band if wanted < 0.7 * demand and band > 0.0 else np.inf
    return misplaced


@jit_no_alloc
def build(net: Network, tiles: Floats, weights: Floats) -> None:
    """Wake the consumers inside their bands and set up the edges, after ``assign``."""
    n_options = tiles.shape[1]
    width = padded(n_options)
    net.used[ROWS] = net.used[PIECES] = 0
    for j in range(n_options, width):
        net.delta[j] = 0.0
    for k in range(0, width, WIDTH):
        store(net.start, k, load(net.delta, k))
    for j in range(n_options):
        net.first[j] = -1
        _reset_edges(net, j, width)
    count = np.uint64(0)
    for i in range(len(weights)):
        net.consumer[count] = i
        count += np.uint64(net.margin[i] <= net.band[np.uint64(np.int64(net.choice[i]))])
    for position in range(np.int64(count)):
        _wake(net, tiles, weights, net.consumer[position])


@jit_no_alloc
def widen_band(net: Network, tiles: Floats, weights: Floats, j: int, band: float) -> None:
    """Wake the sleepers at ``j`` whose margin is within ``band``, and make all of ``j``'s edges current."""
    width = padded(tiles.shape[1])
    net.band[j] = band
    _reset_edges(net, j, width)
    piece = net.first[j]
    while piece >= 0:
        if net.mass[piece] > 0.0:
            update_edges(net, piece, net.row[piece], j, width)
        piece = net.following[piece]
    for i in range(0, len(weights), WIDTH):
        found = bits(load(net.choice, i) == splat(j)) & bits(load(net.margin, i) <= splat(band))
        while found:
            _wake(net, tiles, weights, i + lowest_bit(found))
            found &= found - 1


@jit_inline
def refresh(net: Network, j: int, k: int, width: int) -> bool:
    """Recompute the edge from ``j`` to ``k``. False, with nothing changed, if a sleeper might be cheaper."""
    cost = np.inf
    mover = -1
    floor = net.cost[j * width + k]
    # Going round from the last mover, and stopping at a tie with it, keeps a crowd of tied consumers linear in time.
    piece = last = int(net.mover[j * width + k]) if net.mover[j * width + k] >= 0.0 else int(net.first[j])
    while piece >= 0 and cost > floor:
        at = np.uint64(piece)
        row = net.row[at] * width
        loss = net.rows[np.uint64(row + j)] - net.rows[np.uint64(row + k)]
        loss = loss if net.mass[at] > 0.0 else np.inf
        if loss < cost:
            cost = loss
            mover = piece
        piece = net.following[at] if net.following[at] >= 0 else net.first[j]
        if piece == last:
            break
    if cost > net.start[k] + (net.band[j] - net.start[j]):
        return False
    net.cost[j * width + k], net.mover[j * width + k] = cost, mover
    return True


@jit_inline
def move(net: Network, piece: int, k: int, mass: float, width: int) -> None:
    """Move some of a piece's mass to option ``k``."""
    net.mass[piece] -= mass
    target = net.sibling[piece]
    while target != piece and net.place[target] != k:
        target = net.sibling[target]
    if target == piece:
        target = add_piece(net, net.row[piece], k, 0.0)
        net.sibling[target] = net.sibling[piece]
        net.sibling[piece] = target
    if net.mass[target] == 0.0:
        update_edges(net, target, net.row[piece], k, width)
    net.mass[target] += mass
