"""The numba engine, with its inversions made on a cluster.

An inversion's last bits depend on where it starts. So for the result to be exactly this process's, a job carries the
starts of its positive shares along with its parameters and seeds. Zero shares are bounded afresh, and need none.

A *pair* is one market under one parameter vector, which is the smallest unit of work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pcdemand.engines.pure.exact.all_markets import Inversions
from pcdemand.estimators.smc.local_engines import LocalEngine
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers
from pcdemand.runtime.cluster import Client, Workers

JOBS_PER_THREAD = 2  # more would even out the work, but each costs the scheduler time
JOB_BYTES = 8_000_000  # of solutions, at most about


class _Job(NamedTuple):
    """What a worker is sent."""

    theta: Floats
    where: Flags  #: (parameter vectors, markets): the pairs to invert
    seeds: Integers  #: of those pairs
    starts: Floats | None  #: of their positive shares, or None if no pair has a start


class RemoteEngine:
    """Stands in for a ``LocalEngine``, of which each worker holds a copy."""

    def __init__(self, local: LocalEngine, workers: Workers[LocalEngine]) -> None:
        self.local = local
        self._workers = workers

    def empty_solution(self, n: int, start: Floats | None = None) -> Inversions:
        return self.local.empty_solution(n, start)

    def invert(self, theta: Floats, seeds: Integers, solution: Inversions, where: Flags | bool = True) -> None:
        """As ``PureEngine.invert``."""
        problem = self.local.problem
        wanted = np.broadcast_to(where, seeds.shape)
        n_bytes = sum(array.nbytes for array in solution)
        n_jobs = max(JOBS_PER_THREAD * self._workers.n_threads, 1 + n_bytes // JOB_BYTES)
        pieces = list(_split_pairs(wanted, n_jobs))

        def make_job(vectors: slice, pairs: Flags) -> _Job:
            starts = solution.delta[vectors][_entries_read(problem, pairs)]
            return _Job(theta[vectors], pairs, seeds[vectors][pairs], None if np.isnan(starts).all() else starts)

        solution.solved[wanted] = False
        answers = self._workers.map(_run_job, (make_job(*piece) for piece in pieces))
        for (vectors, _), (solved, arrays) in zip(pieces, answers, strict=True):
            for array, entries, values in zip(solution, _entries_written(problem, solved), arrays, strict=True):
                array[vectors][entries] = values
        # What a failed inversion leaves behind depends on entries that were not sent, so it is repeated here.
        failed = wanted & ~solution.solved
        if failed.any():
            self.local.invert(theta, seeds, solution, failed)


@contextmanager
def on_cluster(engine: LocalEngine, client: Client | None) -> Iterator[LocalEngine | RemoteEngine]:
    """The same engine, inverting on the client's workers if there is a client."""
    if client is None:
        yield engine
        return
    with Workers(client, engine) as workers:
        yield RemoteEngine(engine, workers)


def _split_pairs(where: Flags, n_pieces: int) -> Iterator[tuple[slice, Flags]]:
    """Runs of equally many pairs. For each run, the parameter vectors that it touches, and its pairs among those."""
    n_markets = where.shape[1]
    for run in np.array_split(np.flatnonzero(where), n_pieces):
        if len(run) == 0:
            continue
        first = run[0] // n_markets
        end = run[-1] // n_markets + 1
        pairs = np.zeros((end - first, n_markets), bool)
        pairs.flat[run - first * n_markets] = True
        yield slice(first, end), pairs


def _entries_read(problem: Problem, pairs: Flags) -> Flags:
    """The entries of ``delta`` that inverting these pairs starts from."""
    return pairs.take(problem.products.market, axis=1) & ~problem.censored


def _entries_written(problem: Problem, pairs: Flags) -> tuple[Flags, Flags, Flags]:
    """For each array of an ``Inversions``, the entries that inverting these pairs writes."""
    rows = pairs.take(problem.products.market, axis=1)
    micro_sums = pairs.take(problem.micro.slot_market, axis=1)
    return rows, micro_sums, pairs


def _run_job(engine: LocalEngine, job: _Job) -> tuple[Flags, list[np.ndarray]]:
    """On a worker. Returns the pairs that were solved, and their entries of each array of the solution."""
    seeds = np.zeros(job.where.shape, job.seeds.dtype)
    seeds[job.where] = job.seeds
    solution = engine.empty_solution(len(job.theta))
    if job.starts is not None:
        solution.delta[_entries_read(engine.problem, job.where)] = job.starts
    engine.invert(job.theta, seeds, solution, job.where)
    solved = job.where & solution.solved
    written = _entries_written(engine.problem, solved)
    return solved, [array[entries] for array, entries in zip(solution, written, strict=True)]
