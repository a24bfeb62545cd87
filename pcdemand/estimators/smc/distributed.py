"""The numba engine, with its inversions made on a cluster.

An inversion's last bits depend on where it starts. So for the result to be exactly this process's, a job carries the
starts of its positive shares along with its parameters and seeds. Zero shares are bounded afresh, and need none.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.engine import PureEngine
from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.cluster import Client, Workers

JOBS_PER_THREAD = 2  # more would even out the work, but each costs the scheduler time
JOB_BYTES = 8_000_000  # of solutions, at most about


class _Job(NamedTuple):
    theta: Floats
    where: Flags
    seeds: Integers  #: of the pairs in ``where``
    starts: Floats | None  #: of their positive shares, unless all are cold


@contextmanager
def on_cluster(engine: PureEngine, client: Client | None) -> Iterator[PureEngine]:
    """The same engine, inverting on the client's workers if there is a client."""
    if client is None:
        yield engine
        return
    with Workers(client, engine) as workers:
        yield RemoteEngine(engine, workers)


class RemoteEngine(PureEngine):
    def __init__(self, local: PureEngine, workers: Workers[PureEngine]) -> None:
        vars(self).update(vars(local))
        self._local = local
        self._workers = workers

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        wanted = np.broadcast_to(where, seeds.shape)
        size = sum(array.nbytes for array in solution)
        pieces = list(_split(wanted, max(JOBS_PER_THREAD * self._workers.n_threads, 1 + size // JOB_BYTES)))

        def job(rows: slice, own: Flags) -> _Job:
            starts = solution.delta[rows][_started(self, own)]
            return _Job(theta[rows], own, seeds[rows][own], None if np.isnan(starts).all() else starts)

        solution.solved[wanted] = False
        answers = self._workers.map(_invert, (job(*piece) for piece in pieces))
        for (rows, _), (solved, found) in zip(pieces, answers, strict=True):
            for array, written, values in zip(solution, _written(self, solved), found, strict=True):
                array[rows][written] = values
        # What a failure leaves behind depends on entries that were not sent.
        if (failed := wanted & ~solution.solved).any():
            self._local.invert(theta, seeds, solution, failed)


def _split(where: Flags, n_pieces: int) -> Iterator[tuple[slice, Flags]]:
    """Runs of equally many (parameter vector, market) pairs: the vectors that each touches, and its pairs there."""
    pairs = np.flatnonzero(where)
    n_markets = where.shape[1]
    for run in filter(len, np.array_split(pairs, n_pieces)):
        first = run[0] // n_markets
        end = run[-1] // n_markets + 1
        own = np.zeros((end - first, n_markets), bool)
        own.flat[run - first * n_markets] = True
        yield slice(first, end), own


def _started(engine: PureEngine, where: Flags) -> Flags:
    """The entries of ``delta`` that inverting these pairs reads."""
    return where.take(engine.problem.products.market, axis=1) & ~engine.problem.censored


def _written(engine: PureEngine, where: Flags) -> list[Flags]:
    """The entries of each array of a solution that inverting them writes."""
    problem = engine.problem
    markets = {"delta": problem.products.market, "slots": problem.micro.slot_market, "solved": range(problem.n_markets)}
    return [where.take(np.asarray(markets[name]), axis=1) for name in Inversions._fields]


def _invert(engine: PureEngine, job: _Job) -> tuple[Flags, list[np.ndarray]]:
    """The pairs that were solved, and their entries."""
    seeds = np.zeros(job.where.shape, job.seeds.dtype)
    solution = engine.empty_solution(len(job.theta))
    seeds[job.where] = job.seeds
    if job.starts is not None:
        solution.delta[_started(engine, job.where)] = job.starts
    engine.invert(job.theta, seeds, solution, job.where)
    solved = job.where & solution.solved
    return solved, [array[written] for array, written in zip(solution, _written(engine, solved), strict=True)]
