"""Derivatives of logit demand without nests, in closed forms that need no matrix of all products by all.

Consumer i buys j with probability ``p[i, j] = exp(u[i, j] - L[i])``, where ``L[i]`` is her expected utility. If j's
variable raises her utility from j at the rate ``a[i, j]``, the derivative of share j in k's variable is the mean over
consumers of ``a[i, k] p[i, k] (1{j = k} - p[i, j])``.
"""

import numpy as np

from pcdemand.analysis.dense_limits import check_matrix
from pcdemand.engines.protocol import ChoiceSet, Demand, MarginalUtilities
from pcdemand.runtime.arrays import Floats, Integers


class LogitDerivatives:
    """Of the shares of some products, in one of their variables."""

    def __init__(self, demand: Demand, choice_set: ChoiceSet, slopes: MarginalUtilities) -> None:
        utilities = choice_set.delta + demand.tastes @ choice_set.terms.T
        log_sums = demand.expected_utilities(choice_set)
        rates = slopes.mean + demand.tastes @ slopes.random.T
        self._outside = np.exp(-log_sums)
        self._chances = np.exp(utilities - log_sums[:, None])
        self._pushes = demand.weights[:, None] * rates * self._chances

    def own(self) -> Floats:
        """Of each share, in its own product's variable."""
        return (self._pushes * (1 - self._chances)).sum(axis=0)

    def inside(self) -> Floats:
        """Of the sum of the shares, in each product's variable."""
        return self._outside @ self._pushes

    def among(self, products: Integers) -> Floats:
        """Of share j in k's variable, at (j, k), for these products alone."""
        check_matrix(len(products), "One firm's pricing")
        pushes = self._pushes[:, products]
        return np.diag(pushes.sum(axis=0)) - self._chances[:, products].T @ pushes
