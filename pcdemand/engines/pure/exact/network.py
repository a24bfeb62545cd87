"""Who buys what, kept as a graph over the options for the exact inversion.

Every consumer sits at a best option, or is split into *pieces* over options that tie. The edge from ``j`` to ``k``
costs the least ``u_ij - u_ik`` among the pieces at ``j``: what the readiest of them gives up by switching. Two things
keep this cheap, and neither is an approximation, because ``cost`` is always a lower bound and is made exact before an
edge is used:

* A consumer whose choice leads by more than its option's ``band`` is *inactive*, and has no piece. Such consumers are
  represented only by the bound that the band implies, and the band is widened when a search reaches that bound.
* When a piece leaves, the edges that it defined are left as they are until a search wants one.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.tiles import aligned, choose, is_matrix, padded, utility_to
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import (
    WIDTH,
    bits,
    load,
    load_spaced,
    lowest_bit,
    ramp,
    splat,
    store,
    store_where,
    where,
)

# Positions in Network.counts.
ROWS = 0
PIECES = 1

BITS = 64  # in an integer

# An option's first band takes in its excess demand, and so many consumers more for each of these:
BAND_BASE = 3.0  # the option
BAND_NOISE = 2.0  # the square root of the number of its buyers


class Network(NamedTuple):
    """Work space for markets up to a given size. Matrices are flat, with rows of ``width = padded(n_options)``.

    Options and pieces are numbered in floats wherever vector instructions write them.
    """

    # By consumer.
    choice: Floats  # the best option at the start; -1 once active
    margin: Floats  # its lead at the start
    # By row, of which each active consumer has one. If the tiles are a matrix, its own rows serve and none is copied.
    consumer: Integers
    utilities: Floats  # (rows, width); under a logit shock, the choice probabilities are kept here instead
    # By piece.
    piece_row: Integers
    piece_option: Integers
    piece_mass: Floats
    piece_utility: Floats  # of its option to its consumer
    next_of_consumer: Integers  # the same consumer's next piece, in a ring
    next_at_option: Integers  # the same option's next piece, or -1
    # By option.
    first_piece: Integers  # or -1
    delta: Floats
    start_delta: Floats  # when the margins were taken
    band: Floats
    excess: Floats  # demand less share
    scratch: Floats  # (options, 8)
    # By pair of options.
    cost: Floats
    cheapest_piece: Floats  # the one that defined the cost, or -1 if that is the bound for inactive consumers
    # By option, its near edges; see `open_options.py`.
    near: Integers  # (options, width / 8): where the vectors that hold them start in its row of `cost`
    n_near: Integers
    far_cost: Floats  # no other edge's cost, less its head's delta, is below this; -inf if `near` is out of date
    # For one search, by option.
    distance: Floats
    parent: Floats  # the option before it on the shortest path
    level: Floats  # distance plus delta, and the toll for leaving
    tolls: Floats  # the part of the level that is tolls
    far_distance: Floats  # the least that its untried edges could lead to; inf if there are none
    group_least: Floats  # by group of 64 options and by lane, the least distance
    visited: Integers
    # The numbers of rows and of pieces in use.
    counts: Integers


@jit
def allocate(n_consumers: int, n_options: int) -> Network:
    """Reserve the worst case; the pages that are never touched cost nothing."""
    n = padded(n_consumers)
    width = padded(n_options)
    pieces = n * n_options
    return Network(
        choice=aligned(n),
        margin=aligned(n),
        consumer=np.empty(n, np.int32),
        utilities=aligned(n * width),
        piece_row=np.empty(pieces, np.int32),
        piece_option=np.empty(pieces, np.int32),
        piece_mass=np.empty(pieces),
        piece_utility=np.empty(pieces),
        next_of_consumer=np.empty(pieces, np.int32),
        next_at_option=np.empty(pieces, np.int32),
        first_piece=np.empty(width, np.int32),
        delta=aligned(width),
        start_delta=aligned(width),
        band=aligned(width),
        excess=aligned(width),
        scratch=aligned(width * WIDTH),
        cost=aligned(n_options * width),
        cheapest_piece=aligned(n_options * width),
        near=np.empty(n_options * width // WIDTH, np.int32),
        n_near=np.empty(width, np.int32),
        far_cost=aligned(width),
        distance=aligned(width),
        parent=aligned(width),
        level=aligned(width),
        tolls=aligned(width),
        far_distance=aligned(width),
        group_least=aligned(width),
        visited=np.empty(width, np.int64),
        counts=np.empty(2, np.int64),
    )


@jit_inline
def _row_utility(net: Network, tiles: Floats, row: int, k: int, width: int) -> float:
    """Option ``k``'s utility to an active consumer."""
    return utility_to(tiles, row, k) if is_matrix(tiles) else float(net.utilities[np.uint64(row * width + k)])


@jit_inline
def update_edges(net: Network, tiles: Floats, piece: int, row: int, j: int, width: int) -> None:
    """Lower the edges out of ``j`` for a piece that is there."""
    n_options = tiles.shape[1]
    net.piece_utility[piece] = _row_utility(net, tiles, row, j, width)
    own = splat(net.piece_utility[piece])
    label = splat(piece)
    net.far_cost[j] = -np.inf
    for start in range(0, width, WIDTH):
        if is_matrix(tiles):  # which has no padding, so the last vector overlaps the one before
            k = min(start, n_options - WIDTH)
            loss = own - load(tiles, row * n_options + k)
        else:
            k = start
            loss = own - load(net.utilities, row * width + k)
        cheaper = loss <= load(net.cost, j * width + k)
        store_where(net.cost, j * width + k, cheaper, loss)
        store_where(net.cheapest_piece, j * width + k, cheaper, label)


@jit_inline
def add_piece(net: Network, row: int, j: int, mass: float) -> int:
    """List a new piece at option ``j``, in a ring of its own."""
    piece = int(net.counts[PIECES])
    net.counts[PIECES] += 1
    net.piece_row[piece] = row
    net.piece_option[piece] = j
    net.piece_mass[piece] = mass
    net.next_of_consumer[piece] = piece
    net.next_at_option[piece] = net.first_piece[j]
    net.first_piece[j] = piece
    return piece


@jit_inline
def _activate(net: Network, tiles: Floats, weights: Floats, i: int) -> None:
    """Give consumer ``i`` a row of utilities, and one whole piece at its choice."""
    n_options = tiles.shape[1]
    width = padded(n_options)
    j = int(net.choice[i])
    row = i if is_matrix(tiles) else int(net.counts[ROWS])
    net.choice[i] = -1.0
    if weights[i] > 0.0:
        net.counts[ROWS] += 1
        net.consumer[row] = i
        if not is_matrix(tiles):
            origin = (i // WIDTH) * n_options * WIDTH + i % WIDTH  # of its utilities in the tiles
            for k in range(0, width, WIDTH):
                utilities = load_spaced(tiles, origin + k * WIDTH, WIDTH, WIDTH)
                store(net.utilities, row * width + k, where(ramp() < splat(n_options - k), utilities, splat(0.0)))
        piece = add_piece(net, row, j, weights[i])
        update_edges(net, tiles, piece, row, j, width)


@jit_inline
def _activate_marked(net: Network, tiles: Floats, weights: Floats, first: int, marks: int) -> None:
    """Activate consumer ``first + i`` for each bit ``i`` that is set in ``marks``."""
    while marks:
        _activate(net, tiles, weights, first + lowest_bit(marks))
        marks &= marks - 1  # clears the lowest bit


@jit_inline
def _reset_edges(net: Network, j: int, width: int) -> None:
    """Set the edges out of ``j`` to the least that an inactive consumer there could lose by switching."""
    net.far_cost[j] = -np.inf
    for k in range(0, width, WIDTH):
        store(net.cost, j * width + k, load(net.start_delta, k) + splat(net.band[j] - net.start_delta[j]))
        store(net.cheapest_piece, j * width + k, splat(-1.0))


@jit_no_alloc
def assign(net: Network, tiles: Floats, weights: Floats, shares: Floats) -> float:
    """Send everyone to a best option at ``net.delta``, set the bands, and return the mass that has to move."""
    n_options = tiles.shape[1]
    choose(tiles, net.delta, net.choice, net.margin)
    for j in range(n_options):
        store(net.scratch, j * WIDTH, splat(0.0))
    for i in range(len(weights)):
        # Each option has four pairs of cells, for its demand and for its buyers' margins.
        # Neighbours add to different cells, so that a popular option does not make each sum wait for the last.
        cell = np.uint64(np.int64(net.choice[i]) * WIDTH + 2 * (i & 3))
        net.scratch[cell] += weights[i]
        net.scratch[cell + np.uint64(1)] += weights[i] * net.margin[i]
    misplaced = 0.0
    for j in range(n_options):
        cells = net.scratch[j * WIDTH : (j + 1) * WIDTH]
        demand = cells[0] + cells[2] + cells[4] + cells[6]
        net.excess[j] = demand - shares[j]
        misplaced += max(net.excess[j], 0.0)
        # Margins are roughly evenly spread near zero, so this band takes in about `wanted` of the demand.
        wanted = abs(net.excess[j]) + (BAND_BASE + BAND_NOISE * np.sqrt(demand * len(weights))) / len(weights)
        mean_margin = (cells[1] + cells[3] + cells[5] + cells[7]) / demand
        band = mean_margin * wanted / demand
        net.band[j] = band if wanted < 0.7 * demand and band > 0.0 else np.inf
    return misplaced


@jit_no_alloc
def build(net: Network, tiles: Floats, weights: Floats) -> None:
    """Activate the consumers inside their bands and set up the edges, after ``assign``."""
    n_options = tiles.shape[1]
    width = padded(n_options)
    net.counts[ROWS] = 0
    net.counts[PIECES] = 0
    for j in range(n_options, width):
        net.delta[j] = 0.0
    for k in range(0, width, WIDTH):
        store(net.start_delta, k, load(net.delta, k))
    for j in range(n_options):
        net.first_piece[j] = -1
        _reset_edges(net, j, width)
    # Those in a band are first marked in the bits of an integer, which avoids a branch for each consumer.
    for first in range(0, len(weights), BITS):
        found = 0
        for position in range(min(BITS, len(weights) - first)):
            i = np.uint64(first + position)
            found |= int(net.margin[i] <= net.band[np.uint64(np.int64(net.choice[i]))]) << position
        _activate_marked(net, tiles, weights, first, found)


@jit_no_alloc
def widen_band(net: Network, tiles: Floats, weights: Floats, j: int, band: float) -> None:
    """Activate the consumers at ``j`` whose margin is within ``band``, and make all of ``j``'s edges current."""
    width = padded(tiles.shape[1])
    net.band[j] = band
    _reset_edges(net, j, width)
    piece = net.first_piece[j]
    while piece >= 0:
        if net.piece_mass[piece] > 0.0:
            update_edges(net, tiles, piece, net.piece_row[piece], j, width)
        piece = net.next_at_option[piece]
    for first in range(0, len(weights), BITS):
        found = 0
        for i in range(first, min(first + BITS, len(weights)), WIDTH):
            found |= (bits(load(net.choice, i) == splat(j)) & bits(load(net.margin, i) <= splat(band))) << (i - first)
        _activate_marked(net, tiles, weights, first, found)


@jit_inline
def refresh_edge(net: Network, tiles: Floats, j: int, k: int, width: int) -> bool:
    """Recompute the edge from ``j`` to ``k``. False, and no change, if an inactive consumer might be cheaper."""
    cost = np.inf
    cheapest = -1
    edge = j * width + k
    floor = net.cost[edge]
    # Going round from the piece that was cheapest, and stopping at a tie with it, keeps a crowd of ties linear in time.
    last = int(net.cheapest_piece[edge]) if net.cheapest_piece[edge] >= 0.0 else int(net.first_piece[j])
    piece = last
    while piece >= 0 and cost > floor:
        at = np.uint64(piece)
        loss = net.piece_utility[at] - _row_utility(net, tiles, net.piece_row[at], k, width)
        loss = loss if net.piece_mass[at] > 0.0 else np.inf
        if loss < cost:
            cost = loss
            cheapest = piece
        piece = net.next_at_option[at] if net.next_at_option[at] >= 0 else net.first_piece[j]
        if piece == last:
            break
    if cost > net.start_delta[k] + (net.band[j] - net.start_delta[j]):
        return False
    net.cost[edge] = cost
    net.cheapest_piece[edge] = cheapest
    return True


@jit_inline
def move_mass(net: Network, tiles: Floats, piece: int, k: int, mass: float, width: int) -> None:
    """Move some of a piece's mass to option ``k``, where it joins the same consumer's piece if there is one."""
    net.piece_mass[piece] -= mass
    target = net.next_of_consumer[piece]
    while target != piece and net.piece_option[target] != k:
        target = net.next_of_consumer[target]
    if target == piece:
        target = add_piece(net, net.piece_row[piece], k, 0.0)
        net.next_of_consumer[target] = net.next_of_consumer[piece]
        net.next_of_consumer[piece] = target
    if net.piece_mass[target] == 0.0:
        update_edges(net, tiles, target, net.piece_row[piece], k, width)
    net.piece_mass[target] += mass
