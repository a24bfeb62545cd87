"""An option's demand with its own shock integrated exactly, given what each consumer's best other option is worth."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from pcdemand.engines.pure.exact.logit_shock import exp
from pcdemand.engines.pure.simd import WIDTH, Lanes, load, maximum, minimum, multiply_add, smallest, splat, total, where
from pcdemand.model.distributions import DISTRIBUTIONS
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline, jit_no_alloc

NORMAL, TRIANGULAR = (list(DISTRIBUTIONS).index(name) for name in ("normal", "triangular"))
TOLERANCE = 1e-3  # of the last Newton step, which leaves an error of about its square

#: The normal tail beyond ``z``, over ``exp(-z^2 / 2)``, as a polynomial in ``1 / (1 + z / 4)``: good to 1e-9 of itself.
_TAIL = tuple(
    Chebyshev.interpolate(lambda t: erfcx((4 / t - 4) / 2**0.5) / 2, 12, (0.1, 1)).convert(kind=Polynomial).coef[::-1]
)


@jit_inline
def cdf_and_pdf(kind: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """The distribution function and the density of a shock."""
    zero = splat(0.0)
    one = splat(1.0)
    size = maximum(z, zero - z)
    if kind == TRIANGULAR:
        density = maximum(one - size, zero)
        tail = splat(0.5) * density * density
    elif kind == NORMAL:
        bell = exp(splat(-0.5) * z * z)
        t = one / multiply_add(minimum(size, splat(36.0)), splat(0.25), one)
        tail = zero
        for coefficient in _TAIL:
            tail = multiply_add(tail, t, splat(coefficient))
        tail = tail * bell
        density = bell * splat((2 * np.pi) ** -0.5)
    else:
        tail = splat(0.5) * maximum(one - size, zero)
        density = where(size < one, splat(0.5), zero)
    return where(z < zero, tail, one - tail), density


@jit_inline
def newton_step(share: float, slope: float, target: float) -> float:
    """In the fourth root of the share, which is nearly linear in a thin option's utility."""
    return float(4.0 * share / slope * (np.sqrt(np.sqrt(target / share)) - 1.0))


@jit_no_alloc
def invert_one_option(kind: int, gaps: Floats, weights: Floats, target: float, start: float) -> float:
    """The largest ``delta`` at which an option takes no more than ``target``, where it trails by ``gaps`` before its
    shock. A lane without weight must repeat a consumer that has some."""
    least = most = splat(np.inf)
    for i in range(0, len(gaps), WIDTH):
        least = minimum(load(gaps, i), least)
        most = minimum(splat(0.0) - load(gaps, i), most)
    reach = 9.0 if kind == NORMAL else 1.0
    low = smallest(least) - reach
    high = reach - smallest(most)
    if target == 0.0:
        return low
    delta = start if low < start < high else low + 0.7 * reach
    for _ in range(200):
        shares = slopes = splat(0.0)
        for i in range(0, len(gaps), WIDTH):
            chance, density = cdf_and_pdf(kind, splat(delta) - load(gaps, i))
            shares = multiply_add(load(weights, i), chance, shares)
            slopes = multiply_add(load(weights, i), density, slopes)
        share = total(shares)
        step = newton_step(share, total(slopes), target)
        if abs(step) < TOLERANCE and abs(share - target) < 0.02 * target:
            return delta + step
        low, high = (delta, high) if share <= target else (low, delta)
        delta = delta + step if low < delta + step < high else (low + high) / 2.0
        if high - low < 1e-9:
            break
    return delta
