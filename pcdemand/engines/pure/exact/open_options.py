"""The steps of Dijkstra's search: trying a closed option's edges, and finding the nearest option that is still open.

A closed option's distance is NaN. With few options each step is one pass over all of them. With many, the last
searches of an inversion each close most options, yet go only a tiny distance, and two things spare those passes:

* An option lists its few *near* edges, and keeps a lower bound for the *far* ones, which are tried only if a search
  gets that far. The bound holds until a piece arrives, since searches only ever lower ``delta``.
* Each *group* of consecutive options keeps its least distance in each lane.
"""

import numpy as np

from pcdemand.engines.pure.exact.network import Network
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline
from pcdemand.runtime.simd import (
    WIDTH,
    Lanes,
    bits,
    load,
    lowest_bit,
    minimum,
    ramp,
    smallest,
    splat,
    store,
    store_where,
    total,
    where,
)

FEW_OPTIONS = 128  # up to this, trying all of an option's edges is quicker than listing the near ones
GROUP = WIDTH * WIDTH  # options


@jit_inline
def _least(values: Floats, start: int, end: int) -> Lanes:
    """The least in each lane, NaN apart."""
    least = splat(np.inf)
    for k in range(start, end, WIDTH):
        least = minimum(load(values, k), least)
    return least


@jit_inline
def _locate(values: Floats, value: float, start: int, end: int) -> int:
    """The first position of a value, which must be there."""
    k = start
    while k + WIDTH < end and not bits(load(values, k) == splat(value)):
        k += WIDTH
    return k + lowest_bit(bits(load(values, k) == splat(value)))


@jit_inline
def _groups_end(width: int) -> int:
    """How much of ``group_least`` is in use."""
    return (width + GROUP - 1) // GROUP * WIDTH


@jit_inline
def open_all(net: Network, n_options: int, width: int) -> None:
    """Start a search."""
    for k in range(0, width, WIDTH):
        store(net.distance, k, where(ramp() < splat(n_options - k), splat(np.inf), splat(np.nan)))
    if width > FEW_OPTIONS:
        for k in range(0, width, WIDTH):
            store(net.far_distance, k, splat(np.inf))
            store(net.group_least, k, splat(np.inf))


@jit_inline
def least_distance(net: Network, k: int, width: int) -> float:
    """The least open distance, after that of ``k`` has changed."""
    first = k // GROUP * GROUP
    store(net.group_least, first // WIDTH, _least(net.distance, first, min(first + GROUP, width)))
    return smallest(_least(net.group_least, 0, _groups_end(width)))


@jit_inline
def nearest_option(net: Network, distance: float, width: int) -> int:
    """An open option at the least ``distance``."""
    first = 0
    if width > GROUP:
        first = _locate(net.group_least, distance, 0, _groups_end(width)) // WIDTH * GROUP
    return _locate(net.distance, distance, first, width)


@jit_inline
def _try_edges(net: Network, j: int, k: int, level: Lanes, width: int) -> Lanes:
    """Try the edges from ``j`` to the eight options that start at ``k``. Returns their distances."""
    known = load(net.distance, k)
    through = load(net.cost, j * width + k) - load(net.delta, k) + level
    store_where(net.parent, k, through < known, splat(j))
    known = minimum(through, known)
    store(net.distance, k, known)
    return known


@jit_inline
def _try_all_edges(net: Network, j: int, width: int) -> float:
    """Returns the least open distance."""
    level = splat(net.level[j])
    least = splat(np.inf)
    for first in range(0, width, GROUP):
        group_least = splat(np.inf)
        for k in range(first, min(first + GROUP, width), WIDTH):
            group_least = minimum(_try_edges(net, j, k, level, width), group_least)
        store(net.group_least, first // WIDTH, group_least)
        least = minimum(group_least, least)
    return smallest(least)


@jit_inline
def _list_near_edges(net: Network, j: int, width: int) -> None:
    """Those out of ``j`` that are within the mean of the lanes' least, which makes about one for each lane."""
    least = splat(np.inf)
    for k in range(0, width - WIDTH, WIDTH):  # the last vector has padding
        least = minimum(load(net.cost, j * width + k) - load(net.delta, k), least)
    limit = splat(min(total(least) / WIDTH, 1e300))  # an option without buyers has only infinite costs
    least = splat(np.inf)
    count = 0
    for k in range(0, width, WIDTH):
        costs = load(net.cost, j * width + k) - load(net.delta, k)
        net.near[np.uint64(j * (width // WIDTH) + count)] = k
        count += bits(costs <= limit) != 0
        least = minimum(where(costs <= limit, splat(np.inf), costs), least)
    net.n_near[j] = count
    net.far_cost[j] = smallest(least)


@jit_inline
def close(net: Network, j: int, distance: float, width: int) -> tuple[float, float]:
    """Close ``j``, which is at ``distance``, and try its edges.

    Returns the least open distance, and the least that the edges which were left untried could give.
    """
    own = j // WIDTH * WIDTH
    store_where(net.distance, own, ramp() == splat(j - own), splat(np.nan))
    if width <= FEW_OPTIONS:
        return _try_all_edges(net, j, width), np.inf

    if not net.far_cost[j] + net.level[j] > distance:
        _list_near_edges(net, j, width)
    if 2 * WIDTH * net.n_near[j] > width:  # as where many utilities tie
        return _try_all_edges(net, j, width), np.inf
    net.far_distance[j] = net.far_cost[j] + net.level[j]
    level = splat(net.level[j])
    first = j * (width // WIDTH)
    for position in range(first, first + net.n_near[j]):
        k = net.near[np.uint64(position)]
        distances = _try_edges(net, j, k, level, width)
        group = k // GROUP * WIDTH
        store_where(net.group_least, group, distances < load(net.group_least, group), distances)
    return least_distance(net, j, width), net.far_distance[j]


@jit_inline
def try_far_edges(net: Network, horizon: float, width: int) -> tuple[float, float]:
    """Try those of the option whose far distance, ``horizon``, is least. Returns the least open and far distances."""
    j = _locate(net.far_distance, horizon, 0, width)
    net.far_cost[j] = -np.inf
    net.far_distance[j] = np.inf
    return _try_all_edges(net, j, width), smallest(_least(net.far_distance, 0, width))
