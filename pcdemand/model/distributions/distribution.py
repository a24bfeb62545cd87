"""What the package needs to know about a distribution."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pcdemand.runtime.arrays import Floats
from pcdemand.runtime.simd import Lanes


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """A continuous distribution that is symmetric about zero, with a spread of about one.

    The engine relies on the symmetry: an option that leads by ``z`` before its shock wins with probability ``F(z)``.
    So a distribution gives only its upper tail, ``1 - F(x)`` for ``x >= 0``, which is also where precision matters.
    """

    quantile: Callable[[Floats], Floats]  #: the inverse of ``F``, by which everything is drawn
    deviation: float  #: the standard deviation
    half_width: float  #: the support runs from minus this to this; infinite if it is unbounded
    tail_and_density: Callable[[float], tuple[float, float]]  #: a kernel: ``1 - F(x)`` and ``F'(x)`` at any ``x >= 0``
    tail_and_density_in_lanes: Callable[[Lanes], tuple[Lanes, Lanes]]  #: the same, to 1e-8, at eight ``x`` at once
    #: ``n`` Gauss nodes and their weights, up to a factor. Only with this is it offered as a taste as well as a shock.
    gauss_rule: Callable[[int], tuple[Floats, Floats]] | None = None

    @property
    def bounded(self) -> bool:
        """Whether the support ends, so that with this shock a share can be exactly zero."""
        return math.isfinite(self.half_width)

    def reach(self, negligible: float) -> float:
        """The end of the support, or if it has none, the first whole number with a ``negligible`` tail beyond it."""
        if self.bounded:
            return float(self.half_width)
        return float(math.ceil(-self.quantile(np.array([negligible]))[0]))
