"""Derivatives of mean utilities and of bounds, by the implicit function theorem.

Demand moves only through consumers at a margin between two options. Every shock's margins are written in one form,
as a sum over *cells* ``n``, which are consumers or, for a shock that is integrated on a grid, their grid points:

    d share_j = sum_n sum_k gains[j, n] hazards[k, n] (d u_jn - d u_kn)

Here ``u`` is utility without the shock. Under logit, ``gains`` is weight times choice probability, and ``hazards`` is
the choice probability. Holding every share fixed gives a linear system for ``d delta``.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.sensitivity.consumers import add_multiple
from pcdemand.engines.pure.tiles import add_up
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, multiply_add, splat, total

LEAK = 1e-10  # keeps the system solvable if some options share no margin with the rest


class Margins(NamedTuple):
    gains: Floats  #: (options, cells)
    hazards: Floats  #: (options, cells)


class Responses(NamedTuple):
    """How a market moves with each parameter while its shares stay as they are."""

    delta: Floats  #: (options, parameters)
    tastes: Floats  #: (parameters, cells): the derivative of the taste that the parameter enters
    total_hazard: Floats  #: by cell
    best: Floats  #: (parameters, cells): ``sum_k hazards[k] d u_k``, the rise in the best option's utility


@jit_no_alloc
def inner(left: Floats, right: Floats) -> float:
    """The inner product of two vectors whose length is a whole number of lanes."""
    sums = splat(0.0)
    for i in range(0, len(left), WIDTH):
        sums = multiply_add(load(left, i), load(right, i), sums)
    return total(sums)


@jit
def switching_rates(margins: Margins) -> Floats:
    """At (j, k), the rate at which option ``j`` loses demand as ``delta_k`` rises. The diagonal is zero."""
    rates = np.dot(margins.gains, margins.hazards.T)
    for j in range(len(rates)):
        rates[j, j] = 0.0
    return rates


@jit
def propagate(rates: Floats, reference: int, steps: Floats) -> None:
    """Turn each option's own step into its step when all move, in place, for each column of ``steps``.

    An option must also match the average move of its rivals, weighted by ``rates``, which are overwritten. The
    ``reference`` option stays still. The system is diagonally dominant, so elimination needs no pivoting.
    """
    n = len(rates)
    for j in range(n):
        rate = add_up(rates[j])
        scale = -(1.0 - LEAK) / rate if rate > 1e-290 and j != reference else 0.0
        for k in range(n):
            rates[j, k] *= scale
        rates[j, j] = 1.0
    steps[reference] = 0.0
    for j in range(n):
        for k in range(j + 1, n):
            factor = -rates[k, j] / rates[j, j]
            add_multiple(rates[k, j + 1 :], factor, rates[j, j + 1 :])
            add_multiple(steps[k], factor, steps[j])
    for j in range(n - 1, -1, -1):
        for k in range(j + 1, n):
            add_multiple(steps[j], -rates[j, k], steps[k])
        for column in range(steps.shape[1]):
            steps[j, column] /= rates[j, j]


@jit
def respond(margins: Margins, terms: Floats, taste_slopes: Floats, term_of: Integers, reference: int) -> Responses:
    """``terms`` are the options' random terms, and ``taste_slopes`` has a row of cells for each parameter."""
    gains, hazards = margins
    n_options, n_cells = gains.shape
    n_parameters = len(term_of)
    # The sums over options and over cells are matrix products, which read the margins once for all parameters.
    factors = np.ones((n_parameters + 1, n_options))
    for p in range(n_parameters):
        for j in range(n_options):
            factors[p, j] = terms[j, term_of[p]]
    weighted_hazards = np.dot(factors, hazards)
    total_hazard = weighted_hazards[n_parameters]
    best = weighted_hazards[:n_parameters]
    if n_parameters == 0:
        return Responses(np.zeros((n_options, 0)), taste_slopes, total_hazard, best)

    # First with delta held still.
    rises = np.empty((2 * n_parameters, n_cells))  # of the options' own tastes, and then of the best option
    for p in range(n_parameters):
        for n in range(n_cells):
            best[p, n] *= taste_slopes[p, n]
            rises[p, n] = total_hazard[n] * taste_slopes[p, n]
            rises[n_parameters + p, n] = best[p, n]
    gained = np.dot(gains, rises.T)
    rates = switching_rates(margins)
    delta = np.zeros((n_options, n_parameters))
    for j in range(n_options):
        rate = add_up(rates[j])
        for p in range(n_parameters):
            gain = factors[p, j] * gained[j, p] - gained[j, n_parameters + p]
            delta[j, p] = -gain / rate if rate > 1e-290 else 0.0

    propagate(rates, reference, delta)
    for p in range(n_parameters):
        for j in range(n_options - 1, -1, -1):  # the outside option, at 0, has a delta of zero
            delta[j, p] -= delta[0, p]
            factors[p, j] = delta[j, p]
    through_delta = np.dot(factors[:n_parameters], hazards)
    for p in range(n_parameters):
        add_multiple(best[p], 1.0, through_delta[p])
    return Responses(delta, taste_slopes, total_hazard, best)


@jit
def bound_slopes(
    margins: Margins, responses: Responses, gains: Floats, terms: Floats, term_of: Integers, option: int, out: Floats
) -> None:
    """Write the derivatives of a product's bound, given its ``gains`` by cell at the bound and its random ``terms``.

    The bound follows the best other option of the product's marginal consumers, less their taste for it. ``option``
    is the product's place in the market, or -1 if it sold nothing and so has none.
    """
    marginal = np.empty(len(gains))
    own = np.zeros(len(gains))
    for n in range(len(gains)):
        marginal[n] = gains[n] * responses.total_hazard[n]
        if option > 0:
            own[n] = gains[n] * margins.hazards[option, n]
    own_mass = add_up(own)
    mass = add_up(marginal) - own_mass
    for p in range(len(term_of)):
        # What the product's own tastes add to ``best`` cancels against their part of ``marginal``.
        rise = inner(gains, responses.best[p]) - terms[term_of[p]] * inner(marginal, responses.tastes[p])
        out[p] = (rise - own_mass * responses.delta[max(option, 0), p]) / mass if mass > 0.0 else 0.0


@jit
def purchase_slopes(
    margins: Margins, responses: Responses, terms: Floats, term_of: Integers, n_agents: int, cells_each: int
) -> Floats:
    """The derivatives of demand, (parameters, agents, options). Each agent has ``cells_each`` cells."""
    n_options = len(terms)
    n_parameters = len(term_of)
    slopes = np.empty((n_parameters, n_agents, n_options))
    gains = np.empty((n_options, cells_each))
    rises = np.empty((2 * n_parameters + 1, cells_each))  # as in ``respond``, and then from a unit of delta
    for agent in range(n_agents):
        own = slice(agent * cells_each, (agent + 1) * cells_each)
        total_hazard = responses.total_hazard[own]
        for j in range(n_options):
            _copy(margins.gains[j, own], gains[j])
        for p in range(n_parameters):
            tastes = responses.tastes[p, own]
            for n in range(cells_each):
                rises[p, n] = total_hazard[n] * tastes[n]
            _copy(responses.best[p, own], rises[n_parameters + p])
        _copy(total_hazard, rises[-1])
        gained = np.dot(gains, rises.T)
        for p in range(n_parameters):
            for j in range(n_options):
                own_rise = responses.delta[j, p] * gained[j, -1] + terms[j, term_of[p]] * gained[j, p]
                slopes[p, agent, j] = own_rise - gained[j, n_parameters + p]
    return slopes


@jit_no_alloc
def _copy(source: Floats, target: Floats) -> None:
    for n in range(len(source)):
        target[n] = source[n]
