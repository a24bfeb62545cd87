"""Kernels give what plain Python does, whichever compiler makes them."""

import gc
import tracemalloc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from pcdemand.runtime import jit as decorators


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


@pytest.fixture(params=["ours", "numba's"])
def jit(request, monkeypatch):
    """The decorator, without a cache, for a tested version of numba and for another."""
    monkeypatch.setattr(decorators, "KernelCache", lambda *_: numba.core.caching.NullCache())
    if request.param != "ours":
        monkeypatch.setattr(decorators, "TESTED_VERSIONS", ((0, 0), (0, 1)))
    return decorators.jit


def shuffle_elements(cube, flags, small, strided, i):
    cube[-1, i, np.uint64(2)] = cube[0, -i, -1] ** 2 + small[small[-i]] // 2
    flags[i] = not flags[-i]
    small[np.uint8(0)] = -7.9
    strided[-i] = cube[1, small[1], 0] % 5 - flags[0]
    i -= 2
    return cube[i, i, i], 1 << small[1], -7 // small[2]


def test_elements_and_arithmetic_are_numpys(jit):
    def run(function):
        arrays = np.arange(24.0).reshape(2, 3, 4), np.arange(4) > 1, np.array([3, -1, 2], np.int32), np.zeros(6)[::2]
        arrays[2][1] = 1
        return function(*arrays, 1), [array.tolist() for array in arrays]

    assert run(jit(shuffle_elements)) == run(shuffle_elements)


def test_a_kernel_serves_python_and_other_kernels_and_frees_what_it_allocates(jit):
    @jit
    def passed_on(pair, refused=-1):
        if len(pair.values) == refused:
            raise ValueError("refused")
        return Pair(pair.values, 2 * pair.scale)

    @jit
    def twice(n, refused):
        return passed_on(passed_on(Pair(np.ones(n), 1.0)), refused=refused)

    with pytest.raises(ValueError, match="refused"):
        twice(3, 3)
    assert passed_on(Pair(np.zeros(1), 3.0)).scale == 6
    tracemalloc.start()  # numba allocates through Python
    pair = twice(100_000, 0)
    held = tracemalloc.get_traced_memory()[0]
    assert (pair.values.sum(), pair.scale) == (100_000, 4)
    del pair
    freed = held - tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert freed > 790_000


def fill_new_arrays(n, matrix):
    counts = np.zeros((n, 2), np.int32)
    flags = np.zeros(n, np.bool_)
    powers = np.empty(np.int32(n))
    row = matrix[-n]
    for i in range(n):
        counts[i][1] += i
        powers[i] = row[i] ** 2 + row[i] ** 5
    return counts, flags, powers, row, matrix[1] * 2 + row


def test_new_arrays_and_rows_are_numpys(jit):
    matrix = np.arange(12.0).reshape(4, 3) - 4.5
    kernel = jit(fill_new_arrays)
    for ours, theirs in zip(kernel(3, matrix), fill_new_arrays(3, matrix), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    with pytest.raises(ValueError, match="negative dimensions"):
        kernel(-1, matrix)


def test_parts_of_an_argument_live_as_long_as_they_are_used_and_no_longer(jit):
    @jit
    def last_row(pair, is_replaced):
        row = pair.values[0]
        for i in range(1, len(pair.values)):
            row = pair.values[i]
        chosen = row[1:]
        if is_replaced:
            chosen = np.zeros(len(row))
        return chosen

    @jit
    def from_a_temporary(n, is_replaced):
        row = last_row(Pair(np.full((3, n), 7.0), 1.0), is_replaced)
        np.full((3, n), -1.0)  # which would take the matrix's place, had that been freed
        return row

    from_a_temporary(2, False)
    for is_replaced, value, n_bytes in [(False, 7, 240_000), (True, 0, 80_000)]:
        tracemalloc.start()
        row = from_a_temporary(10_000, is_replaced)
        held = tracemalloc.get_traced_memory()[0]
        ends = row[0], row[-1]
        del row
        left = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert ends == (value, value) and abs(held - n_bytes) < 10_000 and left < 10_000


def test_a_failed_compilation_leaves_the_garbage_collector_on(jit):
    with pytest.raises(numba.TypingError):
        jit(lambda x: x.missing)(1)
    assert gc.isenabled()
