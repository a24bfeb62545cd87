"""The exact inverse of simulated demand in one market.

It minimises ``sum_i w_i max_j (u_ij + delta_j) - sum_j s_j delta_j``, the dual of a transportation problem. From a
cold start shrinking steps are taken on a small subsample, whole consumers are shifted on ever larger ones, and
augmenting paths finish on the full sample. A good start goes straight to the last stage.
"""

import numpy as np

from pcdemand.engines.pure.exact.augmenting_paths import augment_until_cleared
from pcdemand.engines.pure.exact.network import PIECES, Network, assign, build, widen_band
from pcdemand.engines.pure.tiles import add_up, centre, count_tiles, is_matrix, padded, utility_to
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, shaped, store

THINNING = 4  # ratio of one subsample to the next
FEWEST_CONSUMERS = 64  # in a subsample, which also has at least one for every two options
FEWEST_STEPS = 6  # on the smallest subsample, which takes one more for each option
MOST_STEPS = 36
FEW_MISPLACED = 6.0  # consumers, for whom paths are a faster way than more steps


@jit_inline
def _mass_tolerance(n_consumers: int, n_options: int) -> float:
    """The most mass that rounding in sums of weights can explain. Less than this counts as none."""
    return 1.2e-16 * (n_consumers + n_options + 100)


@jit_no_alloc
def _step_coarsely(net: Network, tiles: Floats, weights: Floats, shares: Floats) -> int:
    """Move each option against its excess demand, by ever shorter steps. Returns their number.

    The step falls from the spread of utilities to about the gap between two consumers. An option that is off by less
    than two consumers takes only a part of it.
    """
    n_steps = min(len(shares) + FEWEST_STEPS, MOST_STEPS)
    shrinkage = (0.5 / len(weights)) ** (1.0 / n_steps)
    step = centre(tiles, weights, net.delta)
    for iteration in range(n_steps):
        if assign(net, tiles, weights, shares) * len(weights) <= FEW_MISPLACED:
            return iteration
        for j in range(len(shares)):
            net.delta[j] -= step * min(max(net.excess[j] * len(weights) / 2.0, -1.0), 1.0)
        step *= shrinkage
    return n_steps


@jit_inline
def _shift_whole(net: Network, tiles: Floats, weights: Floats, misplaced: float) -> int:
    """Move consumers, unsplit, until no option is half a consumer short. Returns the number of paths.

    With under two consumers for each option, a shortage of one is left, since its path would be long and chase noise.
    """
    shortage = 0.5 if len(weights) >= 2 * tiles.shape[1] else 1.0
    most_paths = int(2 * misplaced * len(weights))
    return augment_until_cleared(net, tiles, weights, shortage / len(weights), True, most_paths)


@jit_no_alloc
def _raise_unsold(net: Network, shares: Floats, tolerance: float) -> None:
    """Raise each option that nobody takes until someone is about to. It could be any distance below that."""
    n_options = len(shares)
    highest = net.level  # free between searches
    for k in range(n_options):
        highest[k] = np.inf
    for j in range(n_options):
        if net.excess[j] + shares[j] > tolerance:
            delta = net.delta[j]
            costs = net.cost[j * padded(n_options) :]
            for k in range(n_options):
                highest[k] = min(highest[k], delta + costs[k])
    for k in range(n_options):
        if net.excess[k] + shares[k] <= tolerance:
            net.delta[k] = highest[k]


@jit
def _thin(net: Network, tiles: Floats, weights: Floats, stride: int, masses: Floats) -> Floats:
    """Every ``stride``-th tile, with its weights normalised in ``masses``.

    The copy is put in ``net.utilities``, past any rows that its consumers can take up. Fresh memory is slow to fill.
    """
    size = len(masses) // WIDTH
    tile_size = tiles.shape[1] * WIDTH
    first = len(masses) * padded(tiles.shape[1])
    length = size
    if is_matrix(tiles):
        first = 0
        length = len(masses)
    sample = shaped(net.utilities[first:], (length, *tiles.shape[1:]))
    for t in range(size):
        store(masses, t * WIDTH, load(weights, t * stride * WIDTH))
        for k in range(0, tile_size, WIDTH):
            store(sample, t * tile_size + k, load(tiles, t * stride * tile_size + k))
    mass = add_up(masses)
    for i in range(len(masses)):
        masses[i] = masses[i] / mass if mass > 0.0 else 1.0 / len(masses)
    return sample


@jit
def _approach(net: Network, tiles: Floats, weights: Floats, shares: Floats) -> int:
    """Bring ``net.delta`` near the inverse from cold, on ever larger subsamples. Returns the iterations spent."""
    n_tiles = count_tiles(tiles)
    n_options = tiles.shape[1]
    stride = 1
    while n_tiles * WIDTH // (stride * THINNING) >= max(n_options // 2, FEWEST_CONSUMERS):
        stride *= THINNING
    if stride == 1:
        return _step_coarsely(net, tiles, weights, shares)
    iterations = 0
    coarsest = stride
    while stride > 1:
        masses = np.empty(len(range(0, n_tiles - 1, stride)) * WIDTH)  # the last tile may be partly padding
        sample = _thin(net, tiles, weights, stride, masses)
        if stride == coarsest:
            iterations += _step_coarsely(net, sample, masses, shares)
        misplaced = assign(net, sample, masses, shares)
        build(net, sample, masses)
        iterations += _shift_whole(net, sample, masses, misplaced)
        _raise_unsold(net, shares, _mass_tolerance(len(masses), n_options))
        stride //= THINNING
    return iterations


@jit_inline
def _root(groups: Floats, j: int) -> int:
    """The option that stands for ``j``'s group, in a union-find forest."""
    while groups[j] != j:
        groups[j] = groups[int(groups[j])]
        j = int(groups[j])
    return j


@jit_no_alloc
def _is_unique(net: Network, n_options: int, mass_tolerance: float) -> bool:
    """Whether split consumers tie all the options together, which leaves ``delta`` no freedom."""
    groups = net.level  # free between searches
    n_groups = n_options
    for j in range(n_options):
        groups[j] = j
    for piece in range(net.counts[PIECES]):
        other = net.next_of_consumer[piece]
        if other != piece and net.piece_mass[piece] > mass_tolerance:
            while net.piece_mass[other] <= mass_tolerance:
                other = net.next_of_consumer[other]
            a = _root(groups, net.piece_option[piece])
            b = _root(groups, net.piece_option[other])
            if a != b:
                groups[a] = b
                n_groups -= 1
    return n_groups == 1


@jit_no_alloc
def _slack(net: Network, n_options: int, outwards: bool, distance: Floats) -> None:
    """Write shortest distances from the outside option, or to it: how far each ``delta`` could rise, or fall."""
    width = padded(n_options)
    closed = net.visited  # free between searches
    for k in range(n_options):
        distance[k] = np.inf
        closed[k] = False
    j = 0
    distance[j] = 0.0
    while j >= 0:
        closed[j] = True
        nearest = -1
        for k in range(n_options):
            if not closed[k]:
                tail = j if outwards else k
                head = k if outwards else j
                edge = net.cost[tail * width + head] + net.delta[tail] - net.delta[head]
                distance[k] = min(distance[k], distance[j] + edge)
                if nearest < 0 or distance[k] < distance[nearest]:
                    nearest = k
        j = nearest


@jit_no_alloc
def _move_to_middle(net: Network, tiles: Floats, weights: Floats, mass_tolerance: float) -> None:
    """Of the inverses that fit, take the point halfway between the least and the greatest.

    With an empty outside option there is no greatest, and the least is taken. A share too small to tell from
    rounding sets no lower limit, and gets the value at which its first buyer is indifferent.
    """
    n_options = tiles.shape[1]
    for piece in range(net.counts[PIECES]):
        is_split = net.piece_mass[piece] < weights[net.consumer[net.piece_row[piece]]]
        if is_split and net.piece_mass[piece] <= mass_tolerance:
            net.piece_mass[piece] = 0.0
    for j in range(n_options):
        widen_band(net, tiles, weights, j, np.inf)
    rise = net.distance  # these two are free between searches
    fall = net.level
    _slack(net, n_options, True, rise)
    _slack(net, n_options, False, fall)
    for k in range(n_options):
        if fall[k] < np.inf:
            net.delta[k] += (rise[k] - fall[k]) / 2 if rise[k] < np.inf else -fall[k]
    for k in range(n_options):
        if fall[k] == np.inf:
            net.delta[k] = np.inf
            for j in range(n_options):
                if fall[j] < np.inf:
                    net.delta[k] = min(net.delta[k], net.delta[j] + net.cost[j * padded(n_options) + k])


@jit
def solve(net: Network, tiles: Floats, weights: Floats, shares: Floats, warm: bool) -> tuple[bool, int]:
    """Invert ``shares`` into ``net.delta``, which is read as the start if ``warm``.

    ``tiles`` comes from ``aligned``, or is a matrix of at least eight columns. Option 0 is the outside option.
    Weights (padded to whole tiles) and shares each sum to one.
    Returns whether the shares were matched, and the number of steps and paths.
    """
    n = len(weights)
    n_options = len(shares)
    iterations = 0
    misplaced = assign(net, tiles, weights, shares) if warm else np.inf
    if misplaced * n > 2.0 * np.sqrt(n * n_options):  # worse than a subsample would do
        iterations += _approach(net, tiles, weights, shares)
        misplaced = assign(net, tiles, weights, shares)
    build(net, tiles, weights)
    if misplaced * n > n_options:
        iterations += _shift_whole(net, tiles, weights, misplaced)
    mass_tolerance = _mass_tolerance(n, n_options)
    most_paths = 1000 * (n + n_options)
    iterations += augment_until_cleared(net, tiles, weights, mass_tolerance, False, most_paths)
    matched = True
    for j in range(n_options):
        matched &= abs(net.excess[j]) <= 2 * n_options * mass_tolerance
    if not _is_unique(net, n_options, mass_tolerance):
        _move_to_middle(net, tiles, weights, mass_tolerance)
    for j in range(n_options - 1, -1, -1):
        net.delta[j] -= net.delta[0]
    return matched, iterations


@jit_no_alloc
def duality_gap(net: Network, tiles: Floats, weights: Floats, shares: Floats, delta: Floats, best: Floats) -> float:
    """The dual objective at ``delta`` less the utility of the assignment that ``solve`` left, summed afresh.

    ``best`` holds the consumers' best utilities at ``delta``. The difference is taken consumer by consumer, as regret
    plus the value of unmatched demand, so that nothing large cancels.
    """
    n_options = len(shares)
    excess = net.scratch
    regret = 0.0
    unmatched = 0.0
    for j in range(n_options):
        excess[j] = -shares[j]
    for i in range(len(weights)):
        j = int(net.choice[i])
        if j >= 0:  # an inactive consumer; the others are in pieces
            regret += weights[i] * (best[i] - (utility_to(tiles, i, j) + delta[j]))
            excess[j] += weights[i]
    for piece in range(net.counts[PIECES]):
        i = net.consumer[net.piece_row[piece]]
        j = net.piece_option[piece]
        regret += net.piece_mass[piece] * (best[i] - (utility_to(tiles, i, j) + delta[j]))
        excess[j] += net.piece_mass[piece]
    for j in range(n_options):
        unmatched += excess[j] * delta[j]
    return abs(regret) + abs(unmatched)
