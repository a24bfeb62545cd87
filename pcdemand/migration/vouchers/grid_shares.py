"""The integrals of ``choices`` on a lattice of utilities, fast enough to be searched over.

Each destination is split between the two nearest points of the lattice. The hazard of the best utility in each cell is
then a convolution, and a cell's movers go to the destinations in proportion to their hazards. So a type costs a few
operations for each destination, and its shares are continuous in the utilities.

Utilities are in steps of the lattice throughout. A destination that nobody would choose has minus infinity.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.migration.choice_probabilities import leaving
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc

STEPS = 16  # to a unit of utility
CELLS = 2 * STEPS + 1  # in which the best utility can lie
_DEPTHS = np.arange(CELLS + 1) / STEPS  # below an option's highest utility
_CDF = np.where(_DEPTHS < 1, 1 - _DEPTHS**2 / 2, np.maximum(2 - _DEPTHS, 0) ** 2 / 2)
CHANCES = -np.diff(_CDF)  #: of the shock, by cell from the top
HAZARDS = np.concatenate([-np.diff(np.log(_CDF[:-2])), [8.0, 8.0]])  #: the last two stand for infinity
RISING = HAZARDS[::-1].copy()
TOTAL_ERROR, WORST_ERROR, MOST_ITERATIONS = 2e-3, 0.05, 2000  # of an inversion; the errors are relative


class Groups(NamedTuple):
    """Groups of an origin's households, each of which faces one set of rents."""

    offsets: np.ndarray  #: by group and destination: the rent term less the mean moving cost
    bins: np.ndarray  #: by group, its row of ``leave``
    tastes: np.ndarray  #: by node and destination
    masses: np.ndarray  #: by node
    leave: np.ndarray  #: from ``tabulate_leaving``
    floors: np.ndarray  #: by bin, the utility below which nobody moves


def tabulate_leaving(spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By bin, the chance of moving when the best utility is in each cell from the floor up; and the floors."""
    floors = -np.ceil(STEPS * (1 + spreads)).astype(np.int64)
    cells = np.arange(1 - 2 * floors.min()) + 0.5
    table = [
        [leaving(x, spread) for x in (floor + cells) / STEPS] for floor, spread in zip(floors, spreads, strict=True)
    ]
    return np.array(table), floors


@jit_inline
def _split(position: float) -> tuple[np.uint64, np.uint64, float]:
    """The points on either side, unsigned so that indexing need not wrap them, and the weight of the second."""
    point = int(position)
    return np.uint64(point), np.uint64(point + 1), position - point


@jit_inline
def _chance(leave: np.ndarray, b: int, cell: int) -> float:
    return leave[b, min(cell, leave.shape[1] - 1)] if cell >= 0 else 0.0


@jit_no_alloc
def _spread(depths: np.ndarray, amounts: np.ndarray, n_cells: int, points: np.ndarray, cells: np.ndarray) -> None:
    """Each cell's hazard, with the destinations weighted by ``amounts``. Cells and depths count down from the top."""
    for k in range(CELLS + 1):
        points[k] = cells[k] = 0.0
    for i in range(len(depths)):
        if depths[i] < n_cells:
            near, far, part = _split(depths[i])
            points[near] += amounts[i] * (1 - part)
            points[far] += amounts[i] * part
    for point in range(n_cells):
        amount = points[point]
        if amount != 0:
            for i in range(n_cells - point):
                cells[np.uint64(point + i)] += amount * HAZARDS[np.uint64(i)]


@jit_no_alloc
def _place(means: np.ndarray, tastes: np.ndarray, floor: int, depths: np.ndarray) -> tuple[int, int]:
    """Fill in one type's depths. Return the number of cells that matter, and the lowest one's height over the floor."""
    best = floor - STEPS - 1.0
    for i in range(len(means)):
        depths[i] = means[i] + tastes[i]
        best = max(best, depths[i])
    top = int(np.floor(best)) + 1
    for i in range(len(means)):
        depths[i] = top - depths[i]
    height = top + STEPS - floor
    return min(height, CELLS), max(height - CELLS, 0)


@jit
def _present(utilities: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The destinations with a finite utility, their utilities by group, and their tastes by node."""
    places = np.empty(len(utilities), np.int64)
    count = 0
    for d in range(len(utilities)):
        if utilities[d] > -np.inf:
            places[count] = d
            count += 1
    means = np.empty((len(groups.bins), count))
    tastes = np.empty((len(groups.masses), count))
    for i in range(count):
        for g in range(len(means)):
            means[g, i] = utilities[places[i]] + groups.offsets[g, places[i]]
        for node in range(len(tastes)):
            tastes[node, i] = groups.tastes[node, places[i]]
    return places[:count], means, tastes


@jit
def integrate(utilities: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares by group and destination; their slopes, were each destination small; and the slope of each group's sum."""
    places, means, tastes = _present(utilities, groups)
    shares = np.zeros((len(means), len(utilities)))
    slopes = np.zeros((len(means), len(utilities)))
    growth = np.zeros(len(means))
    depths = np.empty(len(places))
    ones = np.empty(len(places))
    table = np.empty(CELLS + 1)
    hazards = np.empty(CELLS + 1)
    for i in range(len(places)):
        ones[i] = 1.0
    for g in range(len(means)):
        b = groups.bins[g]
        for node in range(len(tastes)):
            n_cells, lowest = _place(means[g], tastes[node], groups.floors[b], depths)
            _spread(depths, ones, n_cells, table, hazards)
            for k in range(CELLS + 1):
                table[k] = 0.0
            left = groups.masses[node]
            for k in range(n_cells):
                cell = lowest + n_cells - 1 - k
                mass = left * (1.0 - np.exp(-hazards[k]))
                left -= mass
                growth[g] += mass * (_chance(groups.leave, b, cell + 1) - _chance(groups.leave, b, cell - 1)) / 2
                rate = _chance(groups.leave, b, cell) * (mass / hazards[k] if hazards[k] > 1e-9 else left)
                for j in range(k + 1):
                    table[np.uint64(j)] += rate * RISING[np.uint64(CELLS - 1 - k + j)]
            for i in range(len(places)):
                if depths[i] < n_cells:
                    near, far, part = _split(depths[i])
                    d = np.uint64(places[i])
                    slope = table[near] - table[far]
                    shares[g, d] += table[near] - slope * part
                    slopes[g, d] += slope
    return shares, slopes, growth


@jit
def invert(
    utilities: np.ndarray, targets: np.ndarray, groups: Groups, weights: np.ndarray
) -> tuple[bool, float, float]:
    """Move ``utilities`` until the groups' weighted shares are ``targets``.

    Newton's method on the shares' fourth roots, with a Jacobian that is diagonal but for a common shift. Each step has
    a limit, which halves when the step turns round. Returns whether it converged, the fraction of a destination's new
    movers who come from the others, and the slope of the total share.
    """
    count = len(targets)
    steps, limits = np.zeros(count + 1), np.empty(count + 1)  # the last is the common shift
    for d in range(count + 1):
        limits[d] = STEPS / 2
    for _ in range(MOST_ITERATIONS):
        shares, slopes, growths = integrate(utilities, groups)
        total = missed = worst = own = pushed = growth = 0.0
        for g in range(len(weights)):
            growth += weights[g] * growths[g]
        for d in range(count):
            if targets[d] > 0:
                share = slope = 0.0
                for g in range(len(weights)):
                    share += weights[g] * shares[g, d]
                    slope += weights[g] * slopes[g, d]
                total += targets[d]
                missed += abs(share - targets[d])
                worst = max(worst, abs(share / targets[d] - 1))
                wanted = 4 * share / slope * (np.sqrt(np.sqrt(targets[d] / share)) - 1) if share > 0 else np.inf
                _limit(wanted, steps, limits, d)
                own += slope
                pushed += slope * steps[d]
        diverted = max(1 - growth / own, 0.0) if own > 0 else 0.0
        if missed <= TOTAL_ERROR * total and worst <= WORST_ERROR:
            return True, diverted, growth
        _limit(diverted * pushed / growth if growth > 0 else 0.0, steps, limits, count)
        for d in range(count):
            utilities[d] += steps[d] + steps[count]
    return False, 0.0, 0.0


@jit_no_alloc
def _limit(wanted: float, steps: np.ndarray, limits: np.ndarray, d: int) -> None:
    if wanted * steps[d] < 0:
        limits[d] = max(limits[d] / 2, 1e-6)
    elif abs(wanted) > limits[d]:
        limits[d] *= 1.3
    steps[d] = min(max(wanted, -limits[d]), limits[d])


@jit
def enter(
    utilities: np.ndarray, groups: Groups, held: np.ndarray, brought: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, float]:
    """What one more destination would add to the value of all moves, at each of its ``trials`` of utility.

    A group's move is worth ``held[g, d]`` if to a present destination, and ``brought[g, d]`` if to the new one, which
    is otherwise like ``d``. Also returns the slope of the present value in a common shift of utility.
    """
    places, means, tastes = _present(utilities, groups)
    added = np.zeros((trials.shape[0], trials.shape[1]))
    growth = 0.0
    depths = np.empty(len(places))
    ones = np.empty(len(places))
    values = np.empty(len(places))
    points = np.empty(CELLS + 1)
    hazards = np.empty(CELLS + 1)
    valued = np.empty(CELLS + 1)
    highest = np.empty(len(trials))
    for d in range(len(trials)):
        highest[d] = -np.inf
        for level in range(trials.shape[1]):
            highest[d] = max(highest[d], trials[d, level])
    for g in range(len(means)):
        b = groups.bins[g]
        for i in range(len(places)):
            ones[i], values[i] = 1.0, held[g, places[i]]
        for node in range(len(tastes)):
            n_cells, lowest = _place(means[g], tastes[node], groups.floors[b], depths)
            _spread(depths, ones, n_cells, points, hazards)
            _spread(depths, values, n_cells, points, valued)
            shift = STEPS - groups.floors[b] - lowest
            reach = 0.0
            for d in range(len(trials)):
                reach = max(reach, highest[d] + groups.offsets[g, d] + groups.tastes[node, d] + shift)
            size = max(int(reach) + 2, n_cells)
            # By the height of a newcomer's best utility: the movers it wins, and the value that they had.
            won = np.zeros(size + 1)
            lost = np.zeros(size + 1)
            left = groups.masses[node]
            above = 0.0
            for k in range(n_cells):
                cell = lowest + n_cells - 1 - k
                mass = left * (1.0 - np.exp(-hazards[k]))
                worth = mass * valued[k] / hazards[k] if hazards[k] > 0 else 0.0
                growth += worth * (_chance(groups.leave, b, cell + 1) - _chance(groups.leave, b, cell - 1)) / 2
                valued[k], points[k] = worth * _chance(groups.leave, b, cell), left - mass / 2
                left -= mass
            for u in range(size):
                k = n_cells - 1 - u
                wins = _chance(groups.leave, b, lowest + u) * (points[k] if k >= 0 else groups.masses[node])
                loses = above + (valued[k] / 2 if k >= 0 else 0.0)
                above += valued[k] if k >= 0 else 0.0
                for i in range(min(CELLS, size - u)):
                    won[np.uint64(u + 1 + i)] += wins * CHANCES[np.uint64(i)]
                    lost[np.uint64(u + 1 + i)] += loses * CHANCES[np.uint64(i)]
            _read(won, lost, groups.offsets[g], groups.tastes[node], shift, brought[g], trials, added)
    return added, growth


@jit_no_alloc
def _read(
    won: np.ndarray,
    lost: np.ndarray,
    offsets: np.ndarray,
    tastes: np.ndarray,
    shift: int,
    values: np.ndarray,
    trials: np.ndarray,
    added: np.ndarray,
) -> None:
    """Add one type's part of ``enter``, from its tables."""
    for d in range(len(trials)):
        base = offsets[d] + tastes[d] + shift
        value = values[d]
        for level in range(trials.shape[1]):
            near, far, part = _split(max(trials[d, level] + base, 0.0))
            low = value * won[near] - lost[near]
            added[d, level] += low + part * (value * won[far] - lost[far] - low)
