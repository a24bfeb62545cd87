"""Screening out the zeros that cannot affect the criterion, when they are most of the data.

A zero share does not enter the inversion. It enters the criterion only through the sign of its bound, and only under an
instrument function whose inequality is violated. Under a function with few positive shares the second inequality always
holds, and at the truth the first is slack: a row has ``xi <= 0`` at most as often as it has a positive share.

So the sampler leaves out such functions, with the zeros that only they cover. What they would have added to the
criterion is never negative, and is computed at the end from every row, for every particle. Weighting the particles by
it makes them a sample of the full data's quasi-posterior. If the weights are too uneven, the functions that were
violated are restored, and the sampler runs again.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.instrument_functions import InstrumentFunctions, in_every_market
from pcdemand.estimators.smc.local_engines import LocalEngine
from pcdemand.estimators.smc.resampling import TARGET_ESS, effective_sample_size
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats

SPARSE = 0.25  # a function may be screened out if less of its weight than this is on positive shares
MARGIN = 10.0  # and if, at the truth, its first inequality is slack by this many standard deviations
BATCH_ROWS = 8_000_000  # summed over the particles that are inverted at once


class OmittedCriterion(NamedTuple):
    """The part of the criterion that comes from the functions that were screened out."""

    values: Floats  #: by particle; infinite where an inversion failed
    violated: Flags  #: by function, whether it adds to any particle's value

    @property
    def weights(self) -> Floats:
        """The particles' importance weights for the full data."""
        if not np.isfinite(self.values).any():
            return np.ones(len(self.values))
        return np.exp(self.values.min() - self.values)

    @property
    def is_small(self) -> bool:
        """Whether weighting the particles will do, so that the sampler need not run again."""
        if not self.violated.any():
            return True
        return self.values.min() == 0 and effective_sample_size(self.weights) >= TARGET_ESS * len(self.values)


class FullSample(NamedTuple):
    """The engine and the criterion of all the rows and all the instrument functions."""

    engine: LocalEngine
    criterion: Criterion
    screened_out: Flags  #: by function
    selected: Flags  #: the rows that may give moments

    def start_from(self, delta: Floats, kept: Problem) -> Floats:
        """Starts for inverting all the rows, from the ``kept`` rows' ``delta``. Only positive shares need one."""
        censored = self.criterion.problem.censored
        start = np.full((len(delta), len(censored)), np.nan)
        start[:, ~censored] = delta[:, ~kept.censored]
        return start

    def omitted_criterion(
        self, theta: Floats, delta: Floats, kept: Problem, rng: np.random.Generator
    ) -> OmittedCriterion:
        """At each row of ``theta``, under fresh draws. ``delta`` is each one's in the ``kept`` rows."""
        problem = self.criterion.problem
        values = []
        violated = np.zeros_like(self.screened_out)
        n_batches = min(math.ceil(len(theta) * len(problem.shares) / BATCH_ROWS), len(theta))
        for batch, starts in zip(np.array_split(theta, n_batches), np.array_split(delta, n_batches), strict=True):
            solution = self.engine.empty_solution(len(batch), self.start_from(starts, kept))
            self.engine.invert(batch, rng.integers(2**63, size=solution.solved.shape), solution)
            solved = np.asarray(solution.solved.all(axis=1))
            moments = self.criterion.moments_given_delta(solution.delta)(problem.parameters.unpack(batch).beta)
            omitted = np.where(self.screened_out & solved[:, None, None], moments.studentised, 0)
            violations = self.criterion.violations(moments._replace(studentised=omitted))
            values.append(np.where(solved, violations, np.inf))
            violated |= (omitted > 0).any(axis=(0, 1))
        return OmittedCriterion(np.concatenate(values), violated)


def screen(
    problem: Problem, functions: InstrumentFunctions, restored: Flags | bool
) -> tuple[Problem, InstrumentFunctions, Flags]:
    """The rows and the functions that are kept, and which functions are screened out.

    None is, unless that halves the rows and the rest still identify ``beta``. ``restored`` functions are always kept.
    """
    uncensored = functions.average(~problem.censored)
    least_slack = (1 - 2 * uncensored) * functions.totals / functions.norms
    screened_out = (uncensored < SPARSE) & (least_slack > MARGIN) & np.logical_not(restored)
    kept_rows = with_positive_shares(problem, functions.matrix @ ~screened_out > 0)

    if kept_rows.mean() <= 0.5 and not screened_out.all():
        kept_problem = problem.select(kept_rows)
        if _identifies_beta(kept_problem):
            names = tuple(functions.names[k] for k in np.flatnonzero(~screened_out))
            matrix = functions.matrix[kept_rows][:, ~screened_out]
            return kept_problem, InstrumentFunctions(names, matrix), screened_out
    return problem, functions, np.zeros_like(screened_out)


def with_positive_shares(problem: Problem, rows: Flags) -> Flags:
    """These rows, and those that an inversion needs: every positive share, and a row in every market."""
    return in_every_market(problem, rows | ~problem.censored)


def _identifies_beta(problem: Problem) -> bool:
    """Whether every exogenous variable varies, and two-stage least squares has full rank."""
    if not np.ptp(problem.exogenous.matrix, axis=0).all():
        return False
    return first_collinear_column(problem.project_on_instruments(problem.regressors.matrix)) is None
