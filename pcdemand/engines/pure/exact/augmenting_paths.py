"""Shortest augmenting paths over the options, which clear the last excess demand exactly.

A path leads from an option with too much demand to the nearest with too little. Lowering ``delta`` on the options
passed makes one consumer on each edge indifferent, and shifting them along keeps everyone at a best option.

Paths often tie, since a consumer can reach an option directly or by way of another. Each edge therefore carries a toll
just above rounding error, so that the path with fewest edges wins, as in Edmonds and Karp's algorithm. Without it a
thin share can become a bottleneck that millions of paths squeeze through. The toll never enters ``delta``.
"""

import numpy as np

from pcdemand.engines.pure.exact.network import Network, move_mass, refresh_edge, widen_band
from pcdemand.engines.pure.exact.open_options import close, least_distance, nearest_option, open_all, try_far_edges
from pcdemand.engines.pure.tiles import padded
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, minimum, smallest, splat


@jit_inline
def _through(net: Network, j: int, k: int, width: int) -> float:
    """The distance to ``k`` by way of ``j``, which is closed."""
    return float(net.cost[np.uint64(j * width + k)] - net.delta[np.uint64(k)] + net.level[np.uint64(j)])


@jit_inline
def _reconsider(net: Network, k: int, n_visited: int, width: int) -> float:
    """Find the best way into ``k`` again, after an edge into it became dearer. Returns the least open distance."""
    distance = np.inf
    parent = 0
    for position in range(n_visited):
        j = net.visited[position]
        through = _through(net, j, k, width)
        if through < distance:
            distance = through
            parent = j
    net.distance[k] = distance
    net.parent[k] = parent
    return least_distance(net, k, width)


@jit_inline
def _confirm(net: Network, tiles: Floats, weights: Floats, j: int, k: int, width: int) -> bool:
    """Whether the distance to ``k`` by way of ``j`` is exact. If it was only a lower bound, a better one is found."""
    piece = int(net.cheapest_piece[np.uint64(j * width + k)])
    if piece >= 0 and net.piece_mass[piece] > 0.0:
        return _through(net, j, k, width) <= net.distance[k]
    if not refresh_edge(net, tiles, j, k, width):
        # A band that has been widened many times over is not going to be enough.
        widenings = net.scratch[j]
        growth = 3.0 if widenings < 6 else np.inf
        net.scratch[j] = widenings + 1
        widen_band(net, tiles, weights, j, growth * net.band[j])
    return False


@jit_inline
def _toll(net: Network, width: int) -> float:
    """A little more than the rounding error in the largest ``delta``."""
    negated_size = splat(-1e-280)
    for k in range(0, width, WIDTH):
        negated_size = minimum(minimum(load(net.delta, k), splat(0.0) - load(net.delta, k)), negated_size)
    return float(-4e-15 * smallest(negated_size))


@jit_inline
def _search(net: Network, tiles: Floats, weights: Floats, source: int, deficit: float) -> int:
    """Dijkstra's search for an option short by more than ``deficit``; lowers ``delta`` on the way. -1 if none."""
    width = padded(tiles.shape[1])
    toll = _toll(net, width)
    open_all(net, tiles.shape[1], width)
    n_visited = 1
    net.visited[0] = source
    net.level[source] = net.delta[source] + toll
    net.tolls[source] = toll
    distance, horizon = close(net, source, 0.0, width)  # no untried edge gives a distance below the horizon
    while min(distance, horizon) < np.inf:
        if horizon < distance:
            distance, horizon = try_far_edges(net, horizon, width)
            continue
        k = nearest_option(net, distance, width)
        parent = int(net.parent[k])
        if not _confirm(net, tiles, weights, parent, k, width):
            distance = _reconsider(net, k, n_visited, width)
        elif net.excess[k] < -deficit:
            for position in range(n_visited):
                j = net.visited[position]
                net.delta[j] = net.level[j] - distance + (net.tolls[parent] - net.tolls[j])
            return k
        else:
            net.visited[n_visited] = k
            net.level[k] = distance + net.delta[k] + toll
            net.tolls[k] = net.tolls[parent] + toll
            n_visited += 1
            distance, far_distance = close(net, k, distance, width)
            horizon = min(horizon, far_distance)
    return -1


@jit_inline
def _augment(net: Network, tiles: Floats, source: int, sink: int, whole: bool) -> None:
    """Shift consumers along the path just found: as much mass as fits, or each of them whole."""
    width = padded(tiles.shape[1])
    mass = min(net.excess[source], -net.excess[sink])
    k = sink
    length = 0
    while k != source:
        j = int(net.parent[k])
        piece = int(net.cheapest_piece[j * width + k])
        net.visited[length] = piece  # the search is over, so this list is free to hold the path
        mass = min(mass, net.piece_mass[piece])
        k = j
        length += 1
    k = sink
    for position in range(length):
        piece = net.visited[position]
        j = net.piece_option[piece]
        if whole:
            mass = net.piece_mass[piece]
            net.excess[j] -= mass
            net.excess[k] += mass
        move_mass(net, tiles, piece, k, mass, width)
        k = j
    if not whole:
        net.excess[source] -= mass
        net.excess[sink] += mass


@jit_no_alloc
def augment_until_cleared(
    net: Network, tiles: Floats, weights: Floats, tolerance: float, whole: bool, limit: int
) -> int:
    """Augment until no excess is above ``tolerance``. Returns the number of paths, which is ``limit`` if cut short.

    With ``whole`` nobody is split, and it stops when no option is short by ``tolerance``. That is a quick first pass:
    split consumers are bottlenecks, and make every later path carry less.
    """
    n_options = tiles.shape[1]
    deficit = tolerance if whole else 0.0
    n_paths = 0
    busy = True
    for j in range(n_options):
        net.scratch[j] = 0.0  # how often each band has been widened
    while busy:
        busy = False
        for source in range(n_options):
            # Taking turns would let two sources pass a thin piece back and forth, gaining only its mass each time.
            while net.excess[source] > tolerance:
                sink = _search(net, tiles, weights, source, deficit)
                if sink < 0 or n_paths == limit:
                    return n_paths
                _augment(net, tiles, source, sink, whole)
                n_paths += 1
                busy = True
                if whole:
                    break
    return n_paths
