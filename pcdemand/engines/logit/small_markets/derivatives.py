"""How one market's mean utilities and choices change with the parameters, when the shares must stay as they are.

A parameter moves only one taste. So it changes utility ``V_ji`` by ``x_j t_i``, with ``x`` the products' term and ``t``
the change in each consumer's taste for it, and by the change in ``delta_j``. The log of a probability changes by that,
less the consumer's mean of it over the options.
"""

import numpy as np

from pcdemand.engines.logit.small_markets.algebra import add_multiple, combine_rows, substitute, weighted_products
from pcdemand.engines.logit.small_markets.shares import Market
from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit


@jit
def delta_changes(market: Market, terms: Floats, term_of: Integers, taste_changes: Floats) -> Floats:
    """(parameters, products), by the implicit function theorem.

    ``terms`` is (random terms, products). Parameter ``p`` moves the taste for ``term_of[p]`` by ``taste_changes[p]``.
    """
    n_parameters, n = taste_changes.shape
    mean_terms = combine_rows(terms, market.probabilities)
    mean_changes = np.zeros((n_parameters, n))
    for p in range(n_parameters):
        for i in range(n):
            mean_changes[p, i] = taste_changes[p, i] * mean_terms[term_of[p], i]
    by_tastes = weighted_products(market.probabilities, taste_changes, market.weights, False)
    by_means = weighted_products(market.probabilities, mean_changes, market.weights, False)

    changes = np.zeros((n_parameters, len(market.delta)))
    for p in range(n_parameters):
        log_outside = -by_means[-1, p] / market.shares[-1]  # these two are changes with `delta` held still
        for j in range(len(market.delta)):
            log_share = (terms[term_of[p], j] * by_tastes[j, p] - by_means[j, p]) / market.shares[j]
            changes[p, j] = log_outside - log_share
        substitute(market.factors, changes[p])
    return changes


@jit
def probability_changes(market: Market, term: Floats, taste_change: Floats, delta_change: Floats) -> Floats:
    """(options, consumers), for one parameter."""
    probabilities = market.probabilities
    n_options, n = probabilities.shape
    changes = np.zeros((n_options, n))
    mean_change = np.zeros(n)
    for j in range(n_options - 1):
        slope = term[j]
        intercept = delta_change[j]
        for i in range(n):
            changes[j, i] = probabilities[j, i] * (slope * taste_change[i] + intercept)
        add_multiple(mean_change, 1.0, changes[j])
    for j in range(n_options):
        for i in range(n):
            changes[j, i] -= probabilities[j, i] * mean_change[i]
    return changes
