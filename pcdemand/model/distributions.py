"""The standard distributions of tastes and shocks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pcdemand.runtime.arrays import Floats


class Distribution(NamedTuple):
    quantile: Callable[[Floats], Floats]
    deviation: float  #: standard deviation


def _triangular(p: Floats) -> Floats:
    return np.copysign(1 - np.sqrt(2 * np.minimum(p, 1 - p)), p - 0.5)


#: A lognormal taste is the exponential of a normal one.
DISTRIBUTIONS = {
    "normal": Distribution(ndtri, 1.0),
    "triangular": Distribution(_triangular, 6**-0.5),
    "uniform": Distribution(lambda p: 2 * p - 1, 3**-0.5),
    "lognormal": Distribution(ndtri, 1.0),
}
TASTES = tuple(DISTRIBUTIONS)
SHOCKS = ("none", "logit", "triangular", "uniform", "normal")


def shock_deviation(shock: str) -> float:
    """The standard deviation of one option's shock."""
    return 0.0 if shock == "none" else np.pi / 6**0.5 if shock == "logit" else DISTRIBUTIONS[shock].deviation
