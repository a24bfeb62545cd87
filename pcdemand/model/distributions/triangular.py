"""The triangular distribution on [-1, 1], whose density is ``1 - |x|``."""

import math

import numpy as np
from scipy import linalg, special

from pcdemand.model.distributions.distribution import Distribution
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline
from pcdemand.runtime.simd import Lanes, maximum, splat


def _quantile(p: Floats) -> Floats:
    tail = np.minimum(p, 1 - p)
    return np.copysign(1 - np.sqrt(2 * tail), p - 0.5)


@jit_inline
def scalar_quantile(p: float) -> float:
    """``_quantile`` for kernels. In a loop it is quicker than a table, which does not stay in cache."""
    depth = math.sqrt(2.0 * min(p, 1.0 - p))
    return depth - 1.0 if p < 0.5 else 1.0 - depth


@jit_inline
def scalar_cdf(x: float) -> float:
    """The distribution function, for kernels that know their distribution."""
    tail = _tail_and_density(abs(x))[0]
    return tail if x < 0 else 1.0 - tail


@jit_inline
def _tail_and_density(x: float) -> tuple[float, float]:
    if x >= 1.0:
        return 0.0, 0.0
    density = 1.0 - x
    return 0.5 * density * density, density


@jit_inline
def _tail_and_density_in_lanes(x: Lanes) -> tuple[Lanes, Lanes]:
    density = maximum(splat(1.0) - x, splat(0.0))
    return splat(0.5) * density * density, density


def _gauss_rule(n: int) -> tuple[Floats, Floats]:
    """Golub and Welsch's method: the nodes are the eigenvalues of the orthonormal polynomials' recurrence.

    That is ``b[k + 1] p[k + 1](x) = x p[k](x) - b[k] p[k - 1](x)``. Each ``b`` is a norm, which a Legendre rule on
    each half of the support gives exactly.
    """
    half, half_weights = special.roots_sh_legendre(n + 1)
    x = np.concatenate([-half, half])
    masses = np.tile(half_weights * (1 - half), 2)
    previous = np.zeros(len(x))
    current = np.ones(len(x))
    b = [0.0]
    for _ in range(n - 1):
        following = x * current - b[-1] * previous
        b.append(float(np.sqrt(masses @ following**2)))
        previous = current
        current = following / b[-1]
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(n), np.array(b[1:]))
    return nodes.astype(float), vectors[0] ** 2


DISTRIBUTION = Distribution(
    quantile=_quantile,
    deviation=6**-0.5,
    half_width=1.0,
    tail_and_density=_tail_and_density,
    tail_and_density_in_lanes=_tail_and_density_in_lanes,
    gauss_rule=_gauss_rule,
)
