"""The bounds of a market's zeros under ``triangular_demand.py``, from one table.

An *entrant* is a product that joins the market while the others keep their utilities. With utility ``u`` it wins a
consumer with probability ``integral of f(v - u) C(v) dv``. Since ``C`` is constant on even cells and ``f`` is a
triangle, that is a quadratic spline in ``u``. So are the sums in the bound's derivatives. Once their coefficients are
tabulated, a zero costs a few operations for each consumer, however many cells there are.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.margins import Responses
from pcdemand.engines.pure.sensitivity.triangular_demand import (
    CELLS,
    STEPS,
    Demand,
    Market,
    cell_middle,
    outside_option,
)
from pcdemand.engines.pure.shocks import step_in_bracket
from pcdemand.model.distributions.triangular import scalar_cdf
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, maximum, minimum, multiply_add, smallest, splat, store

LEADING = 2  # coefficients of zero before the first cell's, since a spline's value takes three
# The table's columns. They are followed by two for each parameter, and by zeros up to a whole number of lanes.
SHARE = 0
MARGINAL = 1  # the consumers who are just won


class TasteSlopes(NamedTuple):
    """The derivatives of the consumers' tastes, (parameters, consumers)."""

    mean: Floats
    spread: Floats  #: of the half-width of the constant's taste


class Table(NamedTuple):
    """Its vectors by consumer repeat the last one, up to a whole number of lanes."""

    lowest: Floats  #: by consumer, the lower edge of its first cell
    coefficients: Floats  #: (consumers, cells, columns)
    shares: Floats  #: (consumers, cells, 3): within each cell, the first column's spline as a quadratic
    utilities: Floats  #: by consumer, room for an entrant's, without its ``delta``
    places: Floats  #: by consumer, room for how many cells the entrant reaches with its shock
    sums: Floats  #: room for a row of coefficients


@jit
def tabulate(
    market: Market, delta: Floats, demand: Demand, responses: Responses, slopes: TasteSlopes, option: int
) -> Table:
    """For an entrant that takes the place of ``option``, or of none if that is -1.

    The cells go on past the market's own, where only the outside option is left to beat, until an entrant beats it for
    sure.
    """
    n_parameters, n_consumers = slopes.mean.shape
    widest = np.max(1.0 + np.abs(market.spreads) - demand.lowest)
    n_cells = max(CELLS, int(widest * STEPS) + 1) + CELLS + 1
    n_columns = _whole_lanes(2 + 2 * n_parameters)
    table = np.zeros((n_consumers, LEADING + n_cells, n_columns))
    shares = np.zeros((n_consumers, n_cells, 3))
    for i in range(n_consumers):
        for q in range(n_cells):
            cell = table[i, LEADING + q]
            middle = cell_middle(demand.lowest[i], q)
            below, density, draw = outside_option(middle, market.spreads[i])
            hazard = density / below
            own_hazard = 0.0
            n = i * CELLS + q
            if q < CELLS:
                below = demand.all_below[n]
                hazard = responses.total_hazard[n]
                if option > 0:
                    below /= scalar_cdf(middle - market.utilities[option, i] - delta[option])
                    own_hazard = demand.margins.hazards[option, n]
            mass = market.weights[i] * below
            cell[SHARE] = mass
            cell[MARGINAL] = mass * (hazard - own_hazard)
            for p in range(n_parameters):
                # As in bound_slopes, what the option's own tastes add to one of these cancels against the other.
                if q < CELLS:
                    cell[2 + 2 * p] = mass * (responses.best[p, n] - own_hazard * responses.delta[max(option, 0), p])
                cell[3 + 2 * p] = mass * hazard * (slopes.mean[p, i] + draw * slopes.spread[p, i])
        _convolve(table[i])
        for q in range(n_cells):
            first, second, third = table[i, q, SHARE], table[i, q + 1, SHARE], table[i, q + 2, SHARE]
            shares[i, q, 0] = 0.5 * (first + second)
            shares[i, q, 1] = second - first
            shares[i, q, 2] = 0.5 * (first - 2.0 * second + third)
    lowest = np.empty(_whole_lanes(n_consumers))
    for i in range(len(lowest)):
        lowest[i] = demand.lowest[min(i, n_consumers - 1)]
    return Table(lowest, table, shares, np.empty(len(lowest)), np.empty(len(lowest)), np.empty(n_columns))


@jit_inline
def _whole_lanes(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@jit_no_alloc
def _convolve(values: Floats) -> None:
    """Turn each column into its spline's coefficients. A triangle is two moving averages, of a unit each."""
    n_columns = values.shape[1]
    lag = STEPS * n_columns
    for _ in range(2):
        for k in range(n_columns, values.size, WIDTH):
            store(values, k, load(values, k) + load(values, k - n_columns))
        for k in range(values.size - WIDTH, -1, -WIDTH):
            earlier = load(values, k - lag) if k >= lag else splat(0.0)
            store(values, k, (load(values, k) - earlier) * splat(1.0 / STEPS))


@jit_no_alloc
def admit(table: Table, terms: Floats, tastes: Floats) -> None:
    """Write the utilities of an entrant with these random ``terms``. The next two functions are about that entrant."""
    utilities = table.utilities
    n_consumers = tastes.shape[1]
    for i in range(n_consumers):
        utilities[i] = 0.0
    for term in range(len(terms)):
        for i in range(n_consumers):
            utilities[i] += terms[term] * tastes[term, i]
    for i in range(n_consumers, len(utilities)):
        utilities[i] = utilities[n_consumers - 1]


@jit_inline
def _write_places(table: Table, delta: float) -> None:
    last = splat(table.shares.shape[1] - 1.0)
    for i in range(0, len(table.places), WIDTH):
        places = (load(table.utilities, i) + splat(delta + 1.0) - load(table.lowest, i)) * splat(float(STEPS))
        store(table.places, i, minimum(maximum(places, splat(0.0)), last))


@jit_no_alloc
def find_bound(table: Table, share: float, start: float) -> float:
    """The ``delta`` at which the entrant would take ``share``.

    Newton's method runs from ``start``, which may be NaN, inside a bracket that shrinks.
    """
    least_gap = splat(np.inf)
    least_lead = splat(np.inf)
    for i in range(0, len(table.lowest), WIDTH):
        gaps = load(table.lowest, i) - load(table.utilities, i)
        least_gap = minimum(gaps, least_gap)
        least_lead = minimum(splat(0.0) - gaps, least_lead)
    low = smallest(least_gap) - 1.0  # nobody buys
    high = table.shares.shape[1] / STEPS - smallest(least_lead)  # everybody does
    delta = start if low < start < high else low + 0.5
    while high - low > 1e-9:
        _write_places(table, delta)
        found = 0.0
        slope = 0.0
        for i in range(len(table.shares)):
            q = int(table.places[i])
            part = table.places[i] - q
            cell = np.uint64(q)  # an unsigned index is not checked for counting from the end
            bend = part * table.shares[i, cell, 2]
            rise = table.shares[i, cell, 1] + bend
            found += table.shares[i, cell, 0] + part * rise
            slope += rise + bend
        delta, low, high = step_in_bracket(found, STEPS * slope, share, delta, low, high)
    return delta


@jit_no_alloc
def write_slopes(table: Table, bound: float, terms: Floats, term_of: Integers, out: Floats) -> None:
    """Write the derivatives of the entrant's bound into ``out``."""
    n_consumers, n_cells, n_columns = table.coefficients.shape
    sums = table.sums
    _write_places(table, bound)
    for k in range(0, n_columns, WIDTH):
        values = splat(0.0)
        for i in range(n_consumers):
            q = int(table.places[i])
            part = table.places[i] - q
            rest = 1.0 - part
            at = (i * n_cells + q) * n_columns + k
            value = splat(0.5 * rest * rest) * load(table.coefficients, at)
            value = multiply_add(splat(0.5 + part * rest), load(table.coefficients, at + n_columns), value)
            value = multiply_add(splat(0.5 * part * part), load(table.coefficients, at + 2 * n_columns), value)
            values = values + value
        store(sums, k, values)
    for p in range(len(term_of)):
        rise = sums[2 + 2 * p] - terms[term_of[p]] * sums[3 + 2 * p]
        out[p] = rise / sums[MARGINAL] if sums[MARGINAL] > 0.0 else 0.0
