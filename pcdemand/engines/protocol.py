"""What every engine offers for one market's consumers, at known parameters."""

from typing import NamedTuple, Protocol

import numpy as np

from pcdemand.runtime.arrays import Floats, Integers


class ChoiceSet(NamedTuple):
    """Products in one market. The outside option is not among them."""

    delta: Floats
    terms: Floats  #: (products, random terms)
    nests: Integers  #: zeros if there are none
    slots: Integers  #: a product keeps its number, and so its draws of the shock, whatever else is on offer
    pulls: Floats  #: without a shock, identical products divide their buyers in proportion to these

    def select(self, keep: np.ndarray) -> "ChoiceSet":
        return ChoiceSet._make(field[keep] for field in self)


class MarginalUtilities(NamedTuple):
    """Consumer i's utility from j rises with j's variable at the rate ``mean[j] + random[j] @ tastes[i]``."""

    mean: Floats
    random: Floats

    def select(self, keep: np.ndarray) -> "MarginalUtilities":
        return MarginalUtilities(self.mean[keep], self.random[keep])


class Demand(Protocol):
    smooth: bool  #: whether ``respond`` gives the derivatives of ``shares`` to rounding, not only in expectation
    tastes: Floats  #: (consumers, random terms)
    weights: Floats

    def shares(self, offer: ChoiceSet) -> Floats: ...

    def shares_and_jacobian(self, offer: ChoiceSet, slopes: MarginalUtilities) -> tuple[Floats, Floats]:
        """The shares, and share j's derivative in product k's variable at (j, k); NaN where there is none."""

    def expected_utilities(self, offer: ChoiceSet) -> Floats:
        """Each consumer's expected utility from the best option, the outside option's mean being zero."""

    def invert(self, offer: ChoiceSet, shares: Floats) -> Floats:
        """The ``delta`` that gives these positive shares; NaN if it was not found."""

    def entry_thresholds(self, offer: ChoiceSet, others: ChoiceSet) -> Floats:
        """The ``delta`` above which each of ``others``, if added alone, would sell; -inf if it always would."""
