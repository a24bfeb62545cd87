"""Sobol points that many markets or options can share, each with its own digital shift.

The points are kept as whole numbers of 30 bits. Their exclusive-or with a random mask is as evenly spread as they are,
and makes each point uniform, so one sequence serves for any number of independent copies.
"""

import numpy as np
from scipy.stats import qmc

from pcdemand.runtime.arrays import Floats, Integers

BITS = 30
CELLS = 2**BITS  #: points and masks are whole numbers below this


def sobol_points(n: int, dimensions: int, rng: np.random.Generator | int) -> Integers:
    """The first ``n`` points of a scrambled Sobol sequence, as (points, dimensions)."""
    points = qmc.Sobol(dimensions, bits=BITS, rng=rng).random_base2((n - 1).bit_length())
    return (points[:n] * CELLS).astype(np.int32)


def to_uniform(points: Integers) -> Floats:
    """The middle of each point's cell, which lies strictly between 0 and 1."""
    return np.asarray((points + 0.5) / CELLS, dtype=np.float64)
