"""The distributions as kernels see them, and an option's demand with its own shock integrated exactly.

Kernels name a distribution by its code in ``model.distributions``. Nothing here knows which distributions there are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pcdemand.model.distributions import BY_CODE
from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.jit import jit_inline, jit_no_alloc
from pcdemand.runtime.simd import WIDTH, Lanes, load, maximum, minimum, multiply_add, smallest, splat, total, where

TOLERANCE = 1e-3  # of the last Newton step, which leaves an error of about its square

BOUNDED = tuple(distribution.bounded for distribution in BY_CODE)  #: by code
REACH = tuple(distribution.reach(1e-18) for distribution in BY_CODE)  #: by code, the largest shock that matters


def _switch(name: str, kernels: Sequence[Callable[[Any], Any]], code: int = 0) -> Callable[[int, Any], Any]:
    """A kernel of ``(distribution, x)`` that returns ``kernels[distribution](x)``, and refuses any other code.

    Numba cannot inline a call through a table, so this builds a chain of ``if``, from ``code`` on.
    """
    own = kernels[code]
    if code + 1 < len(kernels):
        rest = _switch(name, kernels, code + 1)

        def case(distribution: int, x: Any) -> Any:
            if distribution == code:
                return own(x)
            return rest(distribution, x)
    else:

        def case(distribution: int, x: Any) -> Any:
            if distribution == code:
                return own(x)
            raise ValueError("No distribution has this code.")

    case.__name__ = case.__qualname__ = f"{name}_{code}"  # compiled code is linked and cached by name
    return jit_inline(case)


_tail_and_density = _switch("tail_and_density", [own.tail_and_density for own in BY_CODE])
_tail_and_density_in_lanes = _switch("tail_and_density_in_lanes", [own.tail_and_density_in_lanes for own in BY_CODE])


@jit_inline
def cdf_and_pdf(distribution: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """A distribution function and its density, at eight points."""
    zero = splat(0.0)
    tail, density = _tail_and_density_in_lanes(distribution, maximum(z, zero - z))
    return where(z < zero, tail, splat(1.0) - tail), density


@jit_inline
def scalar_cdf_and_pdf(distribution: int, z: float) -> tuple[float, float]:
    """A distribution function and its density, at one point and to full precision."""
    tail, density = _tail_and_density(distribution, abs(z))
    return (tail if z < 0.0 else 1.0 - tail), density


@jit_inline
def newton_step(share: float, slope: float, target: float) -> float:
    """Newton's step in ``delta`` towards a target share, given the share and its slope.

    It is taken in the fourth root of the share, which is nearly linear in a thin option's utility.
    """
    return float(4.0 * share / slope * (np.sqrt(np.sqrt(target / share)) - 1.0))


@jit_inline
def step_in_bracket(
    share: float, slope: float, target: float, delta: float, low: float, high: float
) -> tuple[float, float, float]:
    """The next ``delta`` and its bracket, by Newton's step or else by bisection. A last step closes the bracket."""
    step = newton_step(share, slope, target)
    if abs(step) < TOLERANCE and abs(share - target) < 0.02 * target:
        return delta + step, delta + step, delta + step
    if share <= target:
        low = delta
    else:
        high = delta
    return (delta + step if low < delta + step < high else (low + high) / 2.0), low, high


@jit_no_alloc
def invert_one_option(distribution: int, gaps: Floats, weights: Floats, target: float, start: float) -> float:
    """The largest ``delta`` at which one option's share, ``sum_i w_i F(delta - gap_i)``, is at most ``target``.

    ``gap_i`` is how far the option trails consumer i's best other one, before its ``delta`` and its shock. A lane
    without weight must repeat a consumer that has some. Newton's method runs from ``start``, which may be NaN, inside a
    bracket that shrinks.
    """
    least_gap = splat(np.inf)
    least_lead = splat(np.inf)
    for i in range(0, len(gaps), WIDTH):
        least_gap = minimum(load(gaps, i), least_gap)
        least_lead = minimum(splat(0.0) - load(gaps, i), least_lead)
    reach = REACH[distribution]
    low = smallest(least_gap) - reach  # nobody buys
    high = reach - smallest(least_lead)  # everybody does
    if target == 0.0:
        return low
    delta = start if low < start < high else low + 0.7 * reach
    for _ in range(200):
        shares = splat(0.0)
        slopes = splat(0.0)
        for i in range(0, len(gaps), WIDTH):
            probability, density = cdf_and_pdf(distribution, splat(delta) - load(gaps, i))
            shares = multiply_add(load(weights, i), probability, shares)
            slopes = multiply_add(load(weights, i), density, slopes)
        delta, low, high = step_in_bracket(total(shares), total(slopes), target, delta, low, high)
        if high - low < 1e-9:
            break
    return delta
