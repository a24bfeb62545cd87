"""The distributions of tastes and of drawn shocks. Each is defined in one file, and listed once, in ``NAMES``.

Two shocks are not here because nothing is drawn for them: ``"none"``, and ``"logit"``, which is integrated exactly.
"""

import importlib
import math

from pcdemand.model.distributions.distribution import Distribution

#: The files of this folder that define a ``DISTRIBUTION``.
NAMES = (
    "normal",
    "triangular",
    "uniform",
)

#: Kernels know a distribution by its code, which is its position here.
BY_CODE: tuple[Distribution, ...] = tuple(importlib.import_module(f"{__name__}.{name}").DISTRIBUTION for name in NAMES)

#: What is drawn for each name that a model may use. A lognormal taste is the exponential of a normal one.
DISTRIBUTION_CODES = {name: code for code, name in enumerate(NAMES)} | {"lognormal": NAMES.index("normal")}
DISTRIBUTIONS = {name: BY_CODE[code] for name, code in DISTRIBUTION_CODES.items()}
GAUSS_RULES = {name: own.gauss_rule for name, own in DISTRIBUTIONS.items() if own.gauss_rule is not None}

SHOCKS = ("none", "logit", *NAMES)
TASTES = tuple(GAUSS_RULES)


def shock_deviation(shock: str) -> float:
    """The standard deviation of one option's shock."""
    if shock == "none":
        return 0.0
    if shock == "logit":
        return math.pi / 6**0.5
    return DISTRIBUTIONS[shock].deviation


def is_drawn_and_unbounded(shock: str) -> bool:
    """Whether a shock is simulated although, like the logit shock, it gives every product a positive share."""
    return shock in NAMES and not DISTRIBUTIONS[shock].bounded
