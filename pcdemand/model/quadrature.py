"""Gaussian quadrature for each distribution of tastes, in product and sparse grids."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from pcdemand.runtime.arrays import Floats


@functools.cache
def gauss(taste: str, n: int) -> tuple[Floats, Floats]:
    """Nodes and weights that are exact for polynomials of degree ``2n - 1``."""
    if taste == "triangular":
        nodes, weights = _triangular(n)
    else:
        nodes, weights = special.roots_legendre(n) if taste == "uniform" else special.roots_hermitenorm(n)
    return (nodes - nodes[::-1]) / 2, weights / weights.sum()  # exactly symmetric, so that grids share their zeros


def _triangular(n: int) -> tuple[Floats, Floats]:
    """Golub and Welsch's method, with the recurrence found on a Legendre rule for each half, which is exact here."""
    x, w = special.roots_sh_legendre(n + 1)
    x, w = np.concatenate([-x, x]), np.tile(w * (1 - x), 2)
    previous = np.zeros(len(x))
    current = np.ones(len(x))
    links = [0.0]
    for _ in range(n - 1):
        following = x * current - links[-1] * previous
        links.append(float(np.sqrt(w @ following**2)))
        previous = current
        current = following / links[-1]
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(n), np.array(links[1:]))
    return nodes.astype(float), vectors[0] ** 2


def product_grid(tastes: Sequence[str], sizes: Sequence[int]) -> tuple[Floats, Floats]:
    nodes = np.empty((1, 0))
    weights = np.ones(1)
    for taste, size in zip(tastes, sizes, strict=True):
        x, w = gauss(taste, size)
        nodes = np.column_stack([np.repeat(nodes, size, axis=0), np.tile(x, len(nodes))])
        weights = np.outer(weights, w).ravel()
    return nodes, weights


def sparse_count(dimensions: int, level: int) -> int:
    """The nodes of a sparse grid before coinciding ones are merged."""
    return sum(math.comb(2 * dimensions + extra - 1, extra) for extra in range(max(level - dimensions, 0), level))


def sparse_grid(tastes: Sequence[str], level: int) -> tuple[Floats, Floats]:
    """Smolyak's combination of product grids, exact to total degree ``2 level - 1``. Some weights are negative."""
    d = len(tastes)
    grids = []
    for extra in range(max(level - d, 0), level):
        sign = (-1) ** (level - 1 - extra) * math.comb(d - 1, level - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(d), extra):
            nodes, weights = product_grid(tastes, [1 + raised.count(k) for k in range(d)])
            grids.append((nodes, sign * weights))
    nodes, weights = map(np.concatenate, zip(*grids, strict=True))
    nodes, position = np.unique(nodes + 0.0, axis=0, return_inverse=True)
    return nodes, np.bincount(position.ravel(), weights).astype(float)
