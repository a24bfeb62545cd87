"""Gaussian quadrature for each distribution of tastes, in product and sparse grids."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from pcdemand.model.distributions import GAUSS_RULES
from pcdemand.runtime.arrays import Floats


@functools.cache
def gauss(taste: str, n: int) -> tuple[Floats, Floats]:
    """``n`` nodes, and weights that sum to one, which give the exact mean of polynomials of degree ``2n - 1``."""
    nodes, weights = GAUSS_RULES[taste](n)
    return (nodes - nodes[::-1]) / 2, weights / weights.sum()  # exactly symmetric, so that grids share their zeros


def product_grid(tastes: Sequence[str], sizes: Sequence[int]) -> tuple[Floats, Floats]:
    """Every combination of the tastes' Gauss nodes, as (nodes, tastes), and the products of their weights."""
    nodes = np.empty((1, 0))
    weights = np.ones(1)
    for taste, size in zip(tastes, sizes, strict=True):
        own_nodes, own_weights = gauss(taste, size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(own_nodes, len(nodes))])
        weights = np.outer(weights, own_weights).ravel()
    return nodes, weights


def sparse_count(dimensions: int, level: int) -> int:
    """The nodes of a sparse grid before coinciding ones are merged."""
    return sum(math.comb(2 * dimensions + extra - 1, extra) for extra in range(max(level - dimensions, 0), level))


def sparse_grid(tastes: Sequence[str], level: int) -> tuple[Floats, Floats]:
    """Smolyak's combination of product grids, exact to total degree ``2 level - 1``. Some weights are negative."""
    dimensions = len(tastes)
    all_nodes = []
    all_weights = []
    # A grid has one node for each taste, and `extra` more that are dealt out among the tastes in every possible way.
    for extra in range(max(level - dimensions, 0), level):
        coefficient = (-1) ** (level - 1 - extra) * math.comb(dimensions - 1, level - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(dimensions), extra):
            nodes, weights = product_grid(tastes, [1 + raised.count(k) for k in range(dimensions)])
            all_nodes.append(nodes + 0.0)  # turns -0.0 into 0.0
            all_weights.append(coefficient * weights)
    nodes, position = np.unique(np.concatenate(all_nodes), axis=0, return_inverse=True)
    return nodes, np.bincount(position.ravel(), np.concatenate(all_weights)).astype(float)
