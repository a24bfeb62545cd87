"""The uniform distribution on [-1, 1]."""

from scipy import special

from pcdemand.model.distributions.distribution import Distribution
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline
from pcdemand.runtime.simd import Lanes, maximum, splat, where


def _quantile(p: Floats) -> Floats:
    return 2 * p - 1


@jit_inline
def _tail_and_density(x: float) -> tuple[float, float]:
    if x >= 1.0:
        return 0.0, 0.0
    return 0.5 * (1.0 - x), 0.5


@jit_inline
def _tail_and_density_in_lanes(x: Lanes) -> tuple[Lanes, Lanes]:
    tail = splat(0.5) * maximum(splat(1.0) - x, splat(0.0))
    return tail, where(x < splat(1.0), splat(0.5), splat(0.0))


DISTRIBUTION = Distribution(
    quantile=_quantile,
    deviation=3**-0.5,
    half_width=1.0,
    tail_and_density=_tail_and_density,
    tail_and_density_in_lanes=_tail_and_density_in_lanes,
    gauss_rule=special.roots_legendre,
)
