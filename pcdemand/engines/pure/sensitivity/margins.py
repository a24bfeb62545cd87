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
        rate = rates[j].sum()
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
    total_hazard = np.zeros(n_cells)
    for j in range(n_options):
        add_multiple(total_hazard, 1.0, hazards[j])

    # First with delta held still.
    rates = switching_rates(margins)
    delta = np.zeros((n_options, n_parameters))
    best = np.zeros((n_parameters, n_cells))
    own = np.empty(n_cells)
    for p in range(n_parameters):
        for j in range(n_options):
            add_multiple(best[p], terms[j, term_of[p]], hazards[j])
        for n in range(n_cells):
            best[p, n] *= taste_slopes[p, n]
            own[n] = total_hazard[n] * taste_slopes[p, n]
        for j in range(n_options):
            gain = terms[j, term_of[p]] * inner(gains[j], own) - inner(gains[j], best[p])
            rate = rates[j].sum()
            delta[j, p] = -gain / rate if rate > 1e-290 else 0.0

    propagate(rates, reference, delta)
    for j in range(n_options - 1, -1, -1):  # the outside option, at 0, has a delta of zero
        for p in range(n_parameters):
            delta[j, p] -= delta[0, p]
            add_multiple(best[p], delta[j, p], hazards[j])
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
    own_mass = own.sum()
    mass = marginal.sum() - own_mass
    for p in range(len(term_of)):
        # What the product's own tastes add to ``best`` cancels against their part of ``marginal``.
        rise = inner(gains, responses.best[p]) - terms[term_of[p]] * inner(marginal, responses.tastes[p])
        out[p] = (rise - own_mass * responses.delta[max(option, 0), p]) / mass if mass > 0.0 else 0.0


@jit
def purchase_slopes(
    margins: Margins, responses: Responses, terms: Floats, p: int, term: int, n_agents: int, cells_each: int
) -> Floats:
    """The derivative in parameter ``p`` of demand by agent and option. Each agent has ``cells_each`` cells."""
    slopes = np.zeros((n_agents, len(terms)))
    for j in range(len(terms)):
        for agent in range(n_agents):
            change = 0.0
            for n in range(agent * cells_each, (agent + 1) * cells_each):
                own = responses.delta[j, p] + terms[j, term] * responses.tastes[p, n]
                change += margins.gains[j, n] * (own * responses.total_hazard[n] - responses.best[p, n])
            slopes[agent, j] = change
    return slopes
