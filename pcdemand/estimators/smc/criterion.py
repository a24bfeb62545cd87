"""How far mean utilities and linear coefficients are from satisfying the moment conditions.

Each kind of moment offers ``given(delta)``, a function from ``beta`` to studentised moments in which a positive value
is a violation. ``delta`` costs an inversion and ``beta`` almost nothing, so that function is built to be called often.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from pcdemand.estimators.smc.instrument_functions import InstrumentFunctions
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit
from pcdemand.runtime.threads import run_batches

#: From rows of ``beta`` to studentised moments (particles, 2, functions), and their standard deviations.
Moments = Callable[[Floats], tuple[Floats, Floats]]


class Criterion:
    """The sampler's target is proportional to ``exp(-criterion)``.

    Side 0 of each function is violated when ``xi`` is too often negative, and side 1 when it is too often positive.
    """

    def __init__(
        self, problem: Problem, functions: InstrumentFunctions, moments: str, form: str, errors: Floats
    ) -> None:
        if moments == "mean":
            problem.products.table.refuse(
                problem.products.to_input_order(problem.censored),
                "shares",
                "A zero share only bounds xi, so its mean is unknown. Use moments='median'.",
                problem.products.to_input_order(problem.shares),
            )
        self.problem = problem
        self.functions = functions
        self.form = form
        self.micro_errors = errors
        self._is_median = moments == "median"
        self.given = self._median if self._is_median else self._mean
        self._regressors = np.array(problem.utility.linear.matrix.T, order="C")
        self._norms = functions.norms
        self._totals = functions.matrix.sum(axis=0)
        self._zeros = functions.matrix.T @ problem.censored.astype(float)

    def value(self, moments: tuple[Floats, Floats], slots: Floats) -> Floats:
        """The criterion of each particle."""
        return self.violations(moments) + self.misfit(slots)

    def misfit(self, slots: Floats) -> Floats:
        """The part of it that comes from the micro moments."""
        return (self.micro_gaps(slots) ** 2).sum(axis=1) / (1 if self.form == "paper" else 2)

    def violations(self, moments: tuple[Floats, Floats]) -> Floats:
        """The part of it that comes from the instrument functions."""
        studentised, deviations = moments
        excess = np.maximum(studentised, 0)
        if self.form == "paper":  # M times equation 10, whose sums are divided by M
            return (excess * deviations).sum(axis=(1, 2))
        return 0.5 * np.einsum("psq,psq->p", excess, excess)

    def micro_gaps(self, slots: Floats) -> Floats:
        """Each micro moment's distance from its observed value, studentised."""
        micro = self.problem.micro
        gaps = (micro.predict(slots) - micro.observed) / self.micro_errors
        return np.where(np.isnan(gaps), np.inf, gaps)  # an average over nobody, or the log of a negative one

    def smoothed(self, delta: Floats, beta: Floats, widths: Floats) -> Floats:
        """The studentised moments, with each particle's signs blurred over its width so that they have slopes."""
        if not self._is_median:
            return self._mean(delta)(beta)[0]
        below = expit((beta @ self._regressors - delta) / widths)
        sides = below - 0.5, 0.5 - np.maximum(below, self.problem.censored)
        return np.stack([side @ self.functions.matrix for side in sides], axis=1) / (self._norms / 2)

    def _median(self, delta: Floats) -> Moments:
        matrix = self.functions.matrix
        censored = self.problem.censored
        below = np.zeros(delta.shape, bool)
        counts = np.zeros((len(delta), 2, matrix.shape[1]))
        triple = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
        deviations = self._norms / 2  # of a sum of fair coin flips

        def moments(beta: Floats) -> tuple[Floats, Floats]:
            def update(part: slice) -> None:
                update_counts(delta[part], beta[part], self._regressors, triple, censored, below[part], counts[part])

            run_batches(update, len(delta), (self._regressors.size + matrix.nnz) / 20)
            surely_below = counts[:, 0] + counts[:, 1]
            possibly_below = counts[:, 0] + self._zeros
            sums = np.stack([surely_below - self._totals / 2, self._totals / 2 - possibly_below], axis=1)
            return sums / deviations, deviations

        return moments

    def _mean(self, delta: Floats) -> Moments:
        # With X = Q R, |xi|^2 is the part of delta outside Q's span plus |Q'delta - R beta|^2.
        basis, triangle = np.linalg.qr(self._regressors.T)
        inside = delta @ basis
        outside = ((delta - inside @ basis.T) ** 2).sum(axis=1)
        of_delta = delta @ self.functions.matrix
        of_regressors = self._regressors @ self.functions.matrix

        def moments(beta: Floats) -> tuple[Floats, Floats]:
            variance = (outside + ((inside - beta @ triangle.T) ** 2).sum(axis=1)) / delta.shape[1]
            deviations = np.sqrt(np.maximum(variance, 1e-200))[:, None, None] * self._norms
            sums = of_delta - beta @ of_regressors
            return np.stack([-sums, sums], axis=1) / deviations, deviations

        return moments


BLOCK = 1024  # rows whose regressors stay in cache while every particle reads them


@jit
def update_counts(
    delta: Floats,
    beta: Floats,
    regressors: Floats,
    functions: tuple[Integers, Integers, Floats],
    censored: Flags,
    below: Flags,
    counts: Floats,
) -> None:
    """Bring ``below``, which is ``xi <= 0``, up to date with ``beta``, touching ``counts`` only where a sign flips.

    ``regressors`` is (terms, rows) and ``functions`` is the instrument functions' CSR triple. ``counts[p, c, q]`` sums
    function ``q`` over particle ``p``'s rows that are below, uncensored for ``c = 0`` and censored for ``c = 1``.
    """
    starts, columns, weights = functions
    buffer = np.empty(BLOCK)
    flipped = np.empty(BLOCK + 1, np.int64)
    for first in range(0, len(censored), BLOCK):
        last = min(first + BLOCK, len(censored))
        for p in range(len(delta)):
            xi = buffer[: last - first]
            own = delta[p, first:last]
            signs = below[p, first:last]
            for i in range(len(xi)):
                xi[i] = own[i]
            for k in range(len(regressors)):
                slope = beta[p, k]
                x = regressors[k, first:last]
                for i in range(len(xi)):
                    xi[i] -= slope * x[i]
            count = np.uint64(0)
            for i in range(len(xi)):
                flipped[count] = i
                count += np.uint64((xi[i] <= 0.0) != signs[i])
            for position in range(np.int64(count)):
                i = int(flipped[position])
                signs[i] = not signs[i]
                row = first + i
                change = 1.0 if signs[i] else -1.0
                sums = counts[p, np.int64(censored[row])]
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    sums[np.uint64(columns[entry])] += change * weights[entry]
