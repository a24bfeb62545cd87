"""The criterion: how far mean utilities and linear coefficients are from satisfying the moment conditions.

A zero share gives only an upper bound on ``xi``. If the median of ``xi`` is zero, then every instrument function
``psi`` has two inequalities in expectation (Lima 2024), which are called its two *sides*:

    side 0:  sum psi (1[xi <= 0] - 1/2) <= 0,                 violated when xi is too often negative;
    side 1:  sum psi (1/2 - 1[xi <= 0 or share = 0]) <= 0,    violated when xi is too often positive.

Under mean moments the sides are ``-sum psi xi`` and ``sum psi xi``. A *studentised* moment is such a sum over its
standard deviation, were rows independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from pcdemand.estimators.smc.instrument_functions import InstrumentFunctions
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.jit import jit
from pcdemand.runtime.threads import run_batches

BLOCK = 1024  # rows whose regressors stay in cache while every particle reads them


def robust_deviation(xi: Floats, least: float) -> float:
    """The standard deviation of ``xi``, were it normal around zero, and no less than ``least``."""
    return max(float(np.median(np.abs(xi)) / ndtri(0.75)), least)


class Moments(NamedTuple):
    """The instrument functions' moments, for each particle."""

    studentised: Floats  #: (particles, 2 sides, functions); a positive value is a violation
    deviations: Floats  #: what the sums were divided by; it broadcasts to the same shape


class Criterion:
    """The violations of the inequalities, plus a penalty for missing the micro moments.

    ``moments`` and ``form`` are the ``moments`` and ``criterion`` of ``SMC``, and ``micro_errors`` are the standard
    errors by which the micro moments are weighted.
    """

    def __init__(
        self, problem: Problem, functions: InstrumentFunctions, moments: str, form: str, micro_errors: Floats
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
        self.is_median = moments == "median"
        self.form = form
        self.micro_errors = micro_errors
        self._regressors = np.array(problem.utility.linear.matrix.T, order="C")  # (terms, rows)
        self._censored = problem.censored
        self._norms = functions.norms
        self._totals = functions.totals
        self._censored_totals = functions.matrix.T @ problem.censored.astype(float)

    def moments_given_delta(self, delta: Floats) -> Callable[[Floats], Moments]:
        """The moments as a function of each particle's ``beta``.

        ``delta`` costs an inversion and ``beta`` almost nothing, so the function is built to be called often.
        """
        return self._median_moments(delta) if self.is_median else self._mean_moments(delta)

    def value(self, moments: Moments, micro_sums: Floats) -> Floats:
        """The criterion of each particle."""
        return self.violations(moments) + self.micro_penalty(micro_sums)

    def violations(self, moments: Moments) -> Floats:
        """The part of the criterion that comes from the instrument functions."""
        excess = np.maximum(moments.studentised, 0)
        if self.form == "paper":  # equation 10, times the number of markets by which it divides its sums
            return (excess * moments.deviations).sum(axis=(1, 2))
        return 0.5 * np.einsum("psq,psq->p", excess, excess)

    def micro_penalty(self, micro_sums: Floats) -> Floats:
        """The part of the criterion that comes from the micro moments."""
        return self.penalise_gaps(self.micro_gaps(micro_sums))

    def penalise_gaps(self, micro_gaps: Floats) -> Floats:
        squares = (micro_gaps**2).sum(axis=1)
        return squares if self.form == "paper" else squares / 2

    def micro_gaps(self, micro_sums: Floats) -> Floats:
        """Each micro moment's distance from its observed value, in standard errors."""
        return self._gaps(self.problem.micro.parts(micro_sums))

    def moments_of_signs(self, sums: Floats) -> Moments:
        """Median moments, from each function's weighted sum of the signs of minus ``xi``.

        ``sums`` is (particles, 2, functions): over the positive shares, and then over the zeros.
        """
        sides = np.stack([sums[:, 0] + sums[:, 1], -sums[:, 0] - self._censored_totals], axis=1)
        return Moments(sides / self._norms, self._norms / 2)

    def totals(self, xi: Floats, rows: slice) -> Floats:
        """For each particle, the sums over these rows on which its moments depend. ``xi`` has only those rows."""
        functions = self.functions.matrix[rows]
        if not self.is_median:
            return np.column_stack([xi @ functions, (xi**2).sum(axis=1)])
        signs = np.where(xi <= 0, 1.0, -1.0)
        censored = self._censored[rows]
        return np.hstack([(signs * ~censored) @ functions, (signs * censored) @ functions])

    def value_of_totals(self, totals: Floats, micro_parts: Floats) -> Floats:
        """The criterion of each particle, from its ``totals`` over all the rows and its micro moments' parts."""
        if self.is_median:
            moments = self.moments_of_signs(totals.reshape(len(totals), 2, -1))
        else:
            moments = self._studentise_means(totals[:, :-1], totals[:, -1] / len(self._censored))
        return self.violations(moments) + self.penalise_gaps(self._gaps(micro_parts))

    def smoothed_moments(self, delta: Floats, beta: Floats, widths: Floats) -> Floats:
        """The studentised moments, with ``1[xi <= 0]`` replaced by a logistic curve of each particle's width."""
        if not self.is_median:
            return self._mean_moments(delta)(beta).studentised
        below = expit((beta @ self._regressors - delta) / widths)
        sides = (below - 0.5, 0.5 - np.maximum(below, self._censored))
        return np.stack([side @ self.functions.matrix for side in sides], axis=1) / (self._norms / 2)

    def _median_moments(self, delta: Floats) -> Callable[[Floats], Moments]:
        """The signs of ``xi`` are remembered from one call to the next, as a step in ``beta`` flips few of them."""
        matrix = self.functions.matrix
        censored = self._censored
        below = np.zeros(delta.shape, bool)
        counts = np.zeros((len(delta), 2, matrix.shape[1]))
        csr = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)
        deviations = self._norms / 2  # of a weighted sum of fair coin flips
        work_per_particle = (self._regressors.size + matrix.nnz) / 20

        def moments(beta: Floats) -> Moments:
            def update(batch: slice) -> None:
                update_counts(delta[batch], beta[batch], self._regressors, csr, censored, below[batch], counts[batch])

            run_batches(update, len(delta), work_per_particle)
            surely_below = counts[:, 0] + counts[:, 1]
            possibly_below = counts[:, 0] + self._censored_totals
            sums = np.stack([surely_below - self._totals / 2, self._totals / 2 - possibly_below], axis=1)
            return Moments(sums / deviations, deviations)

        return moments

    def _mean_moments(self, delta: Floats) -> Callable[[Floats], Moments]:
        """With ``X = Q R``, ``|xi|^2`` is the part of ``delta`` outside ``Q``'s span, plus ``|Q'delta - R beta|^2``."""
        q, r = np.linalg.qr(self._regressors.T)
        projected = delta @ q
        unexplained = ((delta - projected @ q.T) ** 2).sum(axis=1)
        delta_sums = delta @ self.functions.matrix
        regressor_sums = self._regressors @ self.functions.matrix

        def moments(beta: Floats) -> Moments:
            variance = (unexplained + ((projected - beta @ r.T) ** 2).sum(axis=1)) / delta.shape[1]
            return self._studentise_means(delta_sums - beta @ regressor_sums, variance)

        return moments

    def _studentise_means(self, sums: Floats, variance: Floats) -> Moments:
        deviations = np.sqrt(np.maximum(variance, 1e-200))[:, None, None] * self._norms
        return Moments(np.stack([-sums, sums], axis=1) / deviations, deviations)

    def _gaps(self, micro_parts: Floats) -> Floats:
        micro = self.problem.micro
        gaps = (micro.from_parts(micro_parts) - micro.observed) / self.micro_errors
        return np.where(np.isnan(gaps), np.inf, gaps)  # an average over nobody, or the log of a negative one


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
            block_delta = delta[p, first:last]
            block_below = below[p, first:last]
            for i in range(len(xi)):
                xi[i] = block_delta[i]
            for k in range(len(regressors)):
                slope = beta[p, k]
                x = regressors[k, first:last]
                for i in range(len(xi)):
                    xi[i] -= slope * x[i]

            # List the rows whose sign has flipped, without a branch. Unsigned indices spare numba a test of sign.
            n_flipped = np.uint64(0)
            for i in range(len(xi)):
                flipped[n_flipped] = i
                n_flipped += np.uint64((xi[i] <= 0.0) != block_below[i])

            for position in range(np.int64(n_flipped)):
                i = int(flipped[position])
                block_below[i] = not block_below[i]
                row = first + i
                change = 1.0 if block_below[i] else -1.0
                sums = counts[p, np.int64(censored[row])]
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    sums[np.uint64(columns[entry])] += change * weights[entry]
