"""Linear algebra for one market's small matrices, on the calling thread.

Numba's ``@`` and ``np.linalg`` take seconds to compile, keep no factors, and cannot skip the zeros that separate firms.
An axis of consumers is padded to a multiple of the vector width.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, load, multiply_add, splat, total


class Factors(NamedTuple):
    """A square matrix, or after ``factorise`` its LU decomposition."""

    columns: Floats  #: entry (j, k) is ``columns[k, j]``
    pivots: Integers  #: the row that was swapped with each


@jit_no_alloc
def dot(left: Floats, right: Floats) -> float:
    """``left @ right``, for two vectors by consumer."""
    sums = splat(0.0)
    for i in range(0, len(left), WIDTH):
        sums = multiply_add(load(left, i), load(right, i), sums)
    return float(total(sums))


@jit_inline
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """``target += factor * source``, which costs nothing if the factor is zero."""
    if factor != 0.0:
        for i in range(len(target)):
            target[i] += factor * source[i]


@jit
def combine_rows(factors: Floats, rows: Floats) -> Floats:
    """``factors @ rows``. Any rows beyond the factors' columns are left out."""
    result = np.zeros((len(factors), rows.shape[1]))
    for k in range(factors.shape[1]):
        for j in range(len(factors)):
            add_multiple(result[j], factors[j, k], rows[k])
    return result


@jit
def weighted_products(left: Floats, right: Floats, weights: Floats, symmetric: bool) -> Floats:
    """``left @ (right * weights).T``. If that is ``symmetric``, only the diagonal and what is below it are sure."""
    n = len(weights)
    result = np.zeros((len(left), len(right)))
    block = np.zeros((4, n))  # so that each load from `left` serves four sums
    for first in range(0, len(right), 4):
        count = min(4, len(right) - first)
        for k in range(count):
            for i in range(n):
                block[k, i] = right[first + k, i] * weights[i]
        for j in range(first if symmetric else 0, len(left)):
            a = b = c = d = splat(0.0)
            for i in range(0, n, WIDTH):
                own = load(left, j * n + i)
                a = multiply_add(own, load(block, i), a)
                b = multiply_add(own, load(block, n + i), b)
                c = multiply_add(own, load(block, 2 * n + i), c)
                d = multiply_add(own, load(block, 3 * n + i), d)
            sums = total(a), total(b), total(c), total(d)
            for k in range(count):
                result[j, first + k] = sums[k]
    return result


@jit
def empty_factors(size: int) -> Factors:
    """A matrix of zeros, to be filled in and factorised."""
    return Factors(np.zeros((size, size)), np.zeros(size, np.int64))


@jit_no_alloc
def factorise(factors: Factors) -> None:
    """Gaussian elimination with partial pivoting, in place. A singular matrix gives solutions that are not finite."""
    columns = factors.columns
    size = len(columns)
    for k in range(size):
        pivot = k
        for j in range(k + 1, size):
            if abs(columns[k, j]) > abs(columns[k, pivot]):
                pivot = j
        factors.pivots[k] = pivot
        for later in range(k, size):
            columns[later, k], columns[later, pivot] = columns[later, pivot], columns[later, k]
        multipliers = columns[k][k + 1 :]
        diagonal = columns[k, k]
        for j in range(len(multipliers)):
            multipliers[j] /= diagonal
        for later in range(k + 1, size):
            add_multiple(columns[later][k + 1 :], -columns[later, k], multipliers)


@jit_no_alloc
def substitute(factors: Factors, right: Floats) -> None:
    """Replace ``right`` with the ``x`` that solves ``matrix @ x = right``."""
    columns = factors.columns
    for k in range(len(right)):
        pivot = factors.pivots[k]
        right[k], right[pivot] = right[pivot], right[k]
        add_multiple(right[k + 1 :], -right[k], columns[k][k + 1 :])
    for k in range(len(right) - 1, -1, -1):
        right[k] /= columns[k, k]
        add_multiple(right[:k], -right[k], columns[k])
