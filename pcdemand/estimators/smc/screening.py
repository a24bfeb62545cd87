"""Setting aside the zeros that cannot affect the criterion, when they are most of the data.

A zero share does not enter the inversion. It enters the criterion only through the sign of its bound, and only under an
instrument function whose inequality is violated. Under a function with few positive shares the second inequality always
holds, and at the truth the first is slack: a row has ``xi <= 0`` at most as often as it has a positive share.

So such functions *sleep* while the sampler runs, with the zeros that only they cover. What they would have added is
never negative, and is computed at the end from every row, for every particle. The particles are weighted by it, which
makes them a sample of the whole criterion's target.
"""

from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.instrument_functions import InstrumentFunctions
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats

SPARSE = 0.25  # a function may sleep if less of its weight than this is on positive shares
MARGIN = 10.0  # and if, at the truth, its first inequality is slack by this many standard deviations
BATCH_ROWS = 8_000_000  # of the particles that are checked at once


class FullSample(NamedTuple):
    """All the rows and functions."""

    engine: PureEngine
    criterion: Criterion
    asleep: Flags  #: by function

    def check(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Flags]:
        """What the sleeping functions add to each particle's criterion, and which of them add anything."""
        problem = self.engine.problem
        added = []
        violated = np.zeros_like(self.asleep)
        for batch in np.array_split(theta, min(-(-len(theta) * len(problem.shares) // BATCH_ROWS), len(theta))):
            solution = self.engine.empty_solution(len(batch))
            self.engine.invert(batch, rng.integers(2**63, size=solution.solved.shape), solution)
            studentised, deviations = self.criterion.given(solution.delta)(problem.parameters.unpack(batch).beta)
            solved = np.asarray(solution.solved.all(axis=1))
            studentised = np.where(self.asleep & solved[:, None, None], studentised, 0)
            added.append(np.where(solved, self.criterion.violations((studentised, deviations)), np.inf))
            violated |= (studentised > 0).any(axis=(0, 1))
        return np.concatenate(added), violated


def screen(
    problem: Problem, functions: InstrumentFunctions, woken: Flags | bool
) -> tuple[Problem, InstrumentFunctions, Flags]:
    """The rows and functions that stay awake, and which functions sleep. None does, unless that halves the rows."""
    positive = functions.average(~problem.censored)
    slack = (1 - 2 * positive) * functions.matrix.sum(axis=0) / functions.norms
    asleep = (positive < SPARSE) & (slack > MARGIN) & np.logical_not(woken)
    rows = ~problem.censored | (functions.matrix @ ~asleep > 0)
    rows[problem.products.offsets[:-1]] |= problem.products.totals(1.0 * rows) == 0  # no market is left empty
    if rows.mean() <= 0.5 and not asleep.all():
        part = problem.select(rows)
        varies = np.ptp(part.exogenous.matrix, axis=0).all()
        if varies and first_collinear_column(part.project_on_instruments(part.regressors.matrix)) is None:
            names = tuple(name for name, sleeps in zip(functions.names, asleep, strict=True) if not sleeps)
            return part, InstrumentFunctions(names, functions.matrix[rows][:, ~asleep]), asleep
    return problem, functions, np.zeros_like(asleep)
