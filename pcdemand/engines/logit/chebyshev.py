"""Tensor products of Chebyshev polynomials on a box of prices."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from pcdemand.runtime.arrays import Floats

EDGE = 0.999  # the box is mapped to this part of [-1, 1], which holds every node and keeps clear of arccos's poles


class Grid(NamedTuple):
    """Polynomials of up to ``degree`` in each price, between that price's ``lower`` and ``upper`` end."""

    degree: int
    lower: Floats
    upper: Floats

    def nodes(self) -> Floats:
        """As many points as there are polynomials."""
        unit = combinations(chebyshev.chebpts1(self.degree + 1), len(self.lower))
        return self.lower + (self.upper - self.lower) * (unit / EDGE + 1) / 2

    def basis(self, points: Floats) -> Floats:
        """(points, polynomials), for points in the box."""
        matrix = np.ones((len(points), 1))
        for unit in _to_unit(points, self.lower, self.upper).T:
            matrix = (matrix[:, :, None] * chebyshev.chebvander(unit, self.degree)[:, None]).reshape(len(points), -1)
        return matrix


def combinations(values: Floats, dimensions: int) -> Floats:
    """Every combination of the values, as rows."""
    return np.stack(np.meshgrid(*[values] * dimensions, indexing="ij"), axis=-1).reshape(-1, dimensions)


def _to_unit(points: Any, lower: Any, upper: Any) -> Any:
    return EDGE * (2 * (points - lower) / (upper - lower) - 1)


def interpolate(coefficients: Array, points: Array, lower: Floats, upper: Floats) -> Array:
    """The polynomial with these coefficients, at each row of ``points``.

    Beyond the box each Chebyshev polynomial continues as a straight line, since there it would explode.
    """
    unit = _to_unit(points, lower, upper)[..., None]
    dimensions = points.shape[1]
    orders = np.arange(round(len(coefficients) ** (1 / dimensions)))
    inner = jnp.clip(unit, -EDGE, EDGE)
    upper_slopes = orders * np.sin(orders * np.arccos(EDGE)) / np.sqrt(1 - EDGE**2)
    lower_slopes = -((-1.0) ** orders) * upper_slopes
    slopes = jnp.where(unit > 0, upper_slopes, lower_slopes)
    basis = jnp.cos(orders * jnp.arccos(inner)) + slopes * (unit - inner)
    # Summing over one price's polynomials at a time never forms the (points, polynomials) matrix.
    values = basis[:, 0] @ coefficients.reshape(len(orders), -1)
    for k in range(1, dimensions):
        values = (basis[:, k, :, None] * values.reshape(len(points), len(orders), -1)).sum(axis=1)
    return values[:, 0]
