"""The integrals of ``choice_probabilities`` on a grid of utilities, fast enough to be searched over.

A *type* of household is a group, which faces one set of rents, at one node of the random coefficients. For a type, the
best destination's utility has the distribution function ``prod_d F(m - a_d)``, so its hazard from above, the fall in
the log of that function across a cell of the grid, is a sum over the destinations. With each ``a_d`` split between the
two nearest points of the grid, that sum is a convolution. A cell's movers go to the destinations in proportion to their
hazards. So a type costs a few operations for each destination, and its shares are continuous in the utilities.

Utilities are in steps of the grid throughout. A destination that nobody would choose has minus infinity.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.migration.choice_probabilities import move_probability
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc

STEPS = 16  # to a unit of utility
CELLS = 2 * STEPS + 1  # in which the best utility can lie
_DEPTHS = np.arange(CELLS + 1) / STEPS  # below an option's highest utility
_CDF = np.where(_DEPTHS < 1, 1 - _DEPTHS**2 / 2, np.maximum(2 - _DEPTHS, 0) ** 2 / 2)  # the shock's, at those depths
CHANCES = -np.diff(_CDF)  #: of the shock, by cell from the top
HAZARDS = np.concatenate([-np.diff(np.log(_CDF[:-2])), [8.0, 8.0]])  #: the last two stand for infinity
RISING = HAZARDS[::-1].copy()  #: the same, by cell from the bottom

# An inversion ends when the shares' relative errors are this small, in total and at worst.
TOTAL_ERROR = 2e-3
WORST_ERROR = 0.05
MOST_ITERATIONS = 2000


class HouseholdTypes(NamedTuple):
    """An origin's households: every group at every node of the random coefficients."""

    offsets: np.ndarray  #: by group and destination: the rent term less the mean moving cost
    bins: np.ndarray  #: by group, its income bin, counted from 0
    tastes: np.ndarray  #: by node and destination
    masses: np.ndarray  #: by node
    move_table: np.ndarray  #: as in ``MoveProbabilities``
    floors: np.ndarray


class MoveProbabilities(NamedTuple):
    """The chance that the best destination beats a household's draw of its cost and its shock to staying."""

    table: np.ndarray  #: by bin, and by the cell of the best utility, from the floor up
    floors: np.ndarray  #: by bin, the utility below which nobody moves


def tabulate_move_probabilities(spreads: np.ndarray) -> MoveProbabilities:
    """From each bin's half-width of the moving cost."""
    floors = -np.ceil(STEPS * (1 + spreads)).astype(np.int64)
    midpoints = np.arange(1 - 2 * floors.min()) + 0.5
    table = []
    for floor, spread in zip(floors, spreads, strict=True):
        table.append([move_probability(utility, spread) for utility in (floor + midpoints) / STEPS])
    return MoveProbabilities(np.array(table), floors)


@jit_inline
def _neighbours(position: float) -> tuple[np.uint64, np.uint64, float]:
    """The points on either side, unsigned so that indexing need not wrap them, and the weight of the second."""
    point = int(position)
    return np.uint64(point), np.uint64(point + 1), position - point


@jit_inline
def _move_probability(table: np.ndarray, b: int, cell: int) -> float:
    """In bin ``b``, for any cell: none below the floor, and the last cell's above the table."""
    return table[b, min(cell, table.shape[1] - 1)] if cell >= 0 else 0.0


@jit_inline
def _move_slope(table: np.ndarray, b: int, cell: int) -> float:
    """The derivative of that probability in the best utility."""
    return (_move_probability(table, b, cell + 1) - _move_probability(table, b, cell - 1)) / 2


@jit_no_alloc
def _cell_hazards(depths: np.ndarray, amounts: np.ndarray, n_cells: int, points: np.ndarray, cells: np.ndarray) -> None:
    """Fill in ``cells`` with their hazards, the destinations being weighted by ``amounts``. ``points`` is scratch.

    Cells and depths count down from the top.
    """
    for k in range(CELLS + 1):
        points[k] = 0.0
        cells[k] = 0.0
    for i in range(len(depths)):
        if depths[i] < n_cells:
            near, far, part = _neighbours(depths[i])
            points[near] += amounts[i] * (1 - part)
            points[far] += amounts[i] * part
    for point in range(n_cells):
        amount = points[point]
        if amount != 0:
            for i in range(n_cells - point):
                cells[np.uint64(point + i)] += amount * HAZARDS[np.uint64(i)]


@jit_no_alloc
def _depths(means: np.ndarray, tastes: np.ndarray, floor: int, depths: np.ndarray) -> tuple[int, int]:
    """Fill in how far each destination's mean utility, for one type, lies below the first point above the best.

    Returns the number of cells in which the best utility can lie and beat staying, and the lowest one's height over
    the floor.
    """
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
def _present_destinations(utilities: np.ndarray, types: HouseholdTypes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The destinations with a finite utility, their utilities by group, and their tastes by node."""
    present = np.empty(len(utilities), np.int64)
    count = 0
    for d in range(len(utilities)):
        if utilities[d] > -np.inf:
            present[count] = d
            count += 1
    means = np.empty((len(types.bins), count))
    tastes = np.empty((len(types.masses), count))
    for i in range(count):
        for g in range(len(means)):
            means[g, i] = utilities[present[i]] + types.offsets[g, present[i]]
        for node in range(len(tastes)):
            tastes[node, i] = types.tastes[node, present[i]]
    return present[:count], means, tastes


@jit
def integrate(utilities: np.ndarray, types: HouseholdTypes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shares at these utilities, by group and destination, and two kinds of derivative.

    The first is each share's slope in its own utility, as if it were too small to affect its rivals. The second is the
    slope of each group's total share in a shift that is common to all the destinations.
    """
    present, means, tastes = _present_destinations(utilities, types)
    shares = np.zeros((len(means), len(utilities)))
    slopes = np.zeros((len(means), len(utilities)))
    total_slopes = np.zeros(len(means))
    depths = np.empty(len(present))
    ones = np.empty(len(present))
    share_at = np.empty(CELLS + 1)  # one type's share of a destination, by its depth
    hazards = np.empty(CELLS + 1)
    for i in range(len(present)):
        ones[i] = 1.0
    for g in range(len(means)):
        b = types.bins[g]
        for node in range(len(tastes)):
            n_cells, lowest = _depths(means[g], tastes[node], types.floors[b], depths)
            _cell_hazards(depths, ones, n_cells, share_at, hazards)
            for k in range(CELLS + 1):
                share_at[k] = 0.0
            left = types.masses[node]  # the households whose best utility lies below the cells so far
            for k in range(n_cells):
                cell = lowest + n_cells - 1 - k
                mass = left * (1.0 - np.exp(-hazards[k]))  # those whose best lies in this one
                left -= mass
                total_slopes[g] += mass * _move_slope(types.move_table, b, cell)
                mass_per_hazard = mass / hazards[k] if hazards[k] > 1e-9 else left
                rate = _move_probability(types.move_table, b, cell) * mass_per_hazard
                for j in range(k + 1):
                    share_at[np.uint64(j)] += rate * RISING[np.uint64(CELLS - 1 - k + j)]
            for i in range(len(present)):
                if depths[i] < n_cells:
                    near, far, part = _neighbours(depths[i])
                    d = np.uint64(present[i])
                    slope = share_at[near] - share_at[far]
                    shares[g, d] += share_at[near] - slope * part
                    slopes[g, d] += slope
    return shares, slopes, total_slopes


@jit
def invert(
    utilities: np.ndarray, targets: np.ndarray, types: HouseholdTypes, weights: np.ndarray
) -> tuple[bool, float, float]:
    """Move ``utilities`` until the groups' weighted shares are ``targets``.

    Newton's method on the shares' fourth roots, with a Jacobian that is diagonal but for a common shift. Each step is
    held within a radius. Returns whether it converged, the fraction of a destination's new movers who come from the
    others, and the slope of the total share in the common shift.
    """
    count = len(targets)
    steps = np.zeros(count + 1)  # the last is the common shift
    radii = np.empty(count + 1)
    for d in range(count + 1):
        radii[d] = STEPS / 2
    for _ in range(MOST_ITERATIONS):
        shares, slopes, total_slopes = integrate(utilities, types)
        total = 0.0
        missed = 0.0
        worst = 0.0
        own_slopes = 0.0
        predicted = 0.0  # the rise in the total share, if no destination took movers from another
        total_slope = 0.0
        for g in range(len(weights)):
            total_slope += weights[g] * total_slopes[g]
        for d in range(count):
            if targets[d] > 0:
                share = 0.0
                slope = 0.0
                for g in range(len(weights)):
                    share += weights[g] * shares[g, d]
                    slope += weights[g] * slopes[g, d]
                total += targets[d]
                missed += abs(share - targets[d])
                worst = max(worst, abs(share / targets[d] - 1))
                wanted = 4 * share / slope * (np.sqrt(np.sqrt(targets[d] / share)) - 1) if share > 0 else np.inf
                _bounded_step(wanted, steps, radii, d)
                own_slopes += slope
                predicted += slope * steps[d]
        diverted = max(1 - total_slope / own_slopes, 0.0) if own_slopes > 0 else 0.0
        if missed <= TOTAL_ERROR * total and worst <= WORST_ERROR:
            return True, diverted, total_slope
        _bounded_step(diverted * predicted / total_slope if total_slope > 0 else 0.0, steps, radii, count)
        for d in range(count):
            utilities[d] += steps[d] + steps[count]
    return False, 0.0, 0.0


@jit_no_alloc
def _bounded_step(wanted: float, steps: np.ndarray, radii: np.ndarray, d: int) -> None:
    """Set step ``d``, within its radius. That halves when the step turns round, and grows while it binds."""
    if wanted * steps[d] < 0:
        radii[d] = max(radii[d] / 2, 1e-6)
    elif abs(wanted) > radii[d]:
        radii[d] *= 1.3
    steps[d] = min(max(wanted, -radii[d]), radii[d])


@jit
def entry_value(
    utilities: np.ndarray,
    types: HouseholdTypes,
    present_values: np.ndarray,
    entrant_values: np.ndarray,
    trials: np.ndarray,
) -> tuple[np.ndarray, float]:
    """What one more destination would add to the value of all moves, at each of its ``trials`` of utility.

    The entrant has the rents and tastes of a destination ``d``, and the result is by ``d`` and trial. A move by group
    ``g`` is worth ``present_values[g, d]`` if to a present destination, and ``entrant_values[g, d]`` if to the entrant.
    Also returns the slope of the present moves' value in a common shift of utility.
    """
    present, means, tastes = _present_destinations(utilities, types)
    added = np.zeros((trials.shape[0], trials.shape[1]))
    common_slope = 0.0
    depths = np.empty(len(present))
    ones = np.empty(len(present))
    values = np.empty(len(present))
    points = np.empty(CELLS + 1)
    hazards = np.empty(CELLS + 1)
    valued = np.empty(CELLS + 1)  # the hazards, weighted by value
    moved = np.empty(CELLS + 1)  # the value of the moves whose utility lies in each cell
    beaten = np.empty(CELLS + 1)  # the households whose best utility lies below the middle of each cell
    highest = np.empty(len(trials))
    for d in range(len(trials)):
        highest[d] = -np.inf
        for level in range(trials.shape[1]):
            highest[d] = max(highest[d], trials[d, level])
    for g in range(len(means)):
        b = types.bins[g]
        for i in range(len(present)):
            ones[i] = 1.0
            values[i] = present_values[g, present[i]]
        for node in range(len(tastes)):
            n_cells, lowest = _depths(means[g], tastes[node], types.floors[b], depths)
            _cell_hazards(depths, ones, n_cells, points, hazards)
            _cell_hazards(depths, values, n_cells, points, valued)
            shift = STEPS - types.floors[b] - lowest
            reach = 0.0
            for d in range(len(trials)):
                reach = max(reach, highest[d] + types.offsets[g, d] + types.tastes[node, d] + shift)
            size = max(int(reach) + 2, n_cells)
            # By the height of an entrant's best utility: the movers it wins, and the value that they had.
            won = np.zeros(size + 1)
            lost = np.zeros(size + 1)
            left = types.masses[node]
            outbid = 0.0  # the value of the moves in the cells below the entrant's
            for k in range(n_cells):
                cell = lowest + n_cells - 1 - k
                mass = left * (1.0 - np.exp(-hazards[k]))
                worth = mass * valued[k] / hazards[k] if hazards[k] > 0 else 0.0
                common_slope += worth * _move_slope(types.move_table, b, cell)
                moved[k] = worth * _move_probability(types.move_table, b, cell)
                beaten[k] = left - mass / 2
                left -= mass
            for u in range(size):
                k = n_cells - 1 - u
                wins = _move_probability(types.move_table, b, lowest + u) * (
                    beaten[k] if k >= 0 else types.masses[node]
                )
                loses = outbid + (moved[k] / 2 if k >= 0 else 0.0)
                outbid += moved[k] if k >= 0 else 0.0
                for i in range(min(CELLS, size - u)):
                    won[np.uint64(u + 1 + i)] += wins * CHANCES[np.uint64(i)]
                    lost[np.uint64(u + 1 + i)] += loses * CHANCES[np.uint64(i)]
            _add_entry_values(won, lost, types.offsets[g], types.tastes[node], shift, entrant_values[g], trials, added)
    return added, common_slope


@jit_no_alloc
def _add_entry_values(
    won: np.ndarray,
    lost: np.ndarray,
    offsets: np.ndarray,
    tastes: np.ndarray,
    shift: int,
    values: np.ndarray,
    trials: np.ndarray,
    added: np.ndarray,
) -> None:
    """Add one type's part of ``entry_value``, from its tables."""
    for d in range(len(trials)):
        base = offsets[d] + tastes[d] + shift
        value = values[d]
        for level in range(trials.shape[1]):
            near, far, part = _neighbours(max(trials[d, level] + base, 0.0))
            low = value * won[near] - lost[near]
            added[d, level] += low + part * (value * won[far] - lost[far] - low)
