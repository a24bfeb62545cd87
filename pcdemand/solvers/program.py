"""An objective and constraints with sparse derivatives.

The variables are the parameters, and then one unknown for each constraint. Row 0 is the objective, and each later row
must be zero.
"""

from collections.abc import Sequence
from functools import reduce
from importlib.util import find_spec
from operator import add
from typing import Protocol

import numpy as np
from scipy import sparse

from pcdemand.runtime.arrays import Floats


class Term(Protocol):
    """A function of all the variables that adds to some of the rows."""

    def values(self, x: Floats) -> Floats:
        """By row."""

    def jacobian(self, x: Floats) -> sparse.csr_array:
        """(rows, variables)."""

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        """Of the rows, weighted and summed."""

    def pattern(self, order: int) -> sparse.csr_array:
        """Positive wherever the Jacobian (1) or the Hessian (2) can be other than zero."""


class Program:
    """A sum of terms."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms

    def values(self, x: Floats) -> Floats:
        return reduce(add, (term.values(x) for term in self.terms))

    def jacobian(self, x: Floats) -> sparse.csr_array:
        return reduce(add, (term.jacobian(x) for term in self.terms))

    def hessian(self, x: Floats, multipliers: Floats) -> sparse.csr_array:
        return reduce(add, (term.hessian(x, multipliers) for term in self.terms))

    def pattern(self, order: int) -> sparse.csr_array:
        return reduce(add, (term.pattern(order) for term in self.terms))


def unbounded(n: int) -> Floats:
    """The (2, n) bounds of variables that have none."""
    return np.tile([[-np.inf], [np.inf]], n)


def default_solver() -> str:
    """The solver for a whole program: IPOPT if casadi, which carries it, is installed."""
    return "ipopt" if find_spec("casadi") else "trust-constr"
