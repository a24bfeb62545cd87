"""Running independent jobs in this process, or on the workers of a Dask client. Dask is imported only for those."""

import asyncio
import functools
import hashlib
import math
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any, Generic, TypeAlias, TypeVar

import numba

from pcdemand.errors import InputError
from pcdemand.runtime.threads import serial_blas

Client: TypeAlias = Any  #: a ``dask.distributed.Client``
Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")

FETCHED = 16  # results at a time
ATTEMPTS = 3  # to hand out the data, which fails if a worker dies just then
WORKER_WAIT = 600  # seconds without any worker, unless PCDEMAND_WORKER_WAIT gives another number
POLL = 2.0  # seconds between looks at whether there is one


def check_client(client: object) -> None:
    if client is not None and not isinstance(client, getattr(sys.modules.get("distributed"), "Client", ())):
        raise InputError(
            f"client is {client!r}. Give a dask.distributed.Client, or on the command line --scheduler ADDRESS."
        )


def connect(address: str) -> Client:
    if not address.strip():
        raise InputError(f"The scheduler's address is {address!r}. Give the one that `dask scheduler` printed.")
    try:
        import distributed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` printed."
        ) from None


class Workers(Generic[Shared]):
    """A client's workers, which within the block all hold ``shared``, even those that join late."""

    def __init__(self, client: Client, shared: Shared) -> None:
        check_client(client)
        self._client = client
        self._shared = shared
        self._worker_wait = _read_worker_wait()
        self._name = f"pcdemand-{uuid.uuid4().hex}"

    def __enter__(self) -> "Workers[Shared]":
        # Scattered data would die with their workers, and Dask drops the copies of a result between uses.
        import cloudpickle
        from distributed import WorkerPlugin

        class Holder(WorkerPlugin):
            def __init__(self, data: bytes) -> None:
                self.data = data

        with self._explaining():
            if not self.n_threads:
                warnings.warn(
                    f"The scheduler has no workers yet. Waiting {self._worker_wait:g} s for one: see `dask worker`.",
                    stacklevel=2,
                )
            holder = Holder(cloudpickle.dumps(self._shared))
            for _ in range(ATTEMPTS - 1):
                with suppress(OSError):
                    self._client.register_plugin(holder, name=self._name)
                    return self
            self._client.register_plugin(holder, name=self._name)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):  # a cluster that has gone must not take the result with it
            if self._client.status == "running":
                self._client.unregister_worker_plugin(self._name)

    @property
    def n_threads(self) -> int:
        with self._explaining():
            return sum(self._client.nthreads().values())

    def map(self, function: Callable[[Shared, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        import cloudpickle

        futures = []
        try:
            with self._explaining():
                for job in jobs:
                    call = cloudpickle.dumps((function, job))  # so that Dask does not look for tasks inside it
                    futures.append(self._client.submit(_run, self._name, _source_digest(), call, pure=False))
                while futures:
                    results = self._gather(futures[:FETCHED])
                    del futures[:FETCHED]
                    yield from results
        finally:
            for future in futures:
                future.release()

    def _gather(self, futures: list[Any]) -> list[Any]:
        """The jobs' results, however long they take. Dask alone would also wait for ever with no worker to run them."""

        async def gather() -> list[Any]:
            return await self._client.gather(futures, asynchronous=True)

        results = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
        last_seen = monotonic()
        try:
            while not wait([results], timeout=POLL).done:
                if self.n_threads:
                    last_seen = monotonic()
                elif monotonic() - last_seen >= self._worker_wait:
                    raise InputError(
                        f"The scheduler at {self._client.scheduler.address} has had no worker for "
                        f"{self._worker_wait:g} s. See the workers' logs; with a checkpoint, a fit then resumes. If "
                        "they are only queued, set PCDEMAND_WORKER_WAIT to more seconds."
                    )
            return results.result()
        finally:
            results.cancel()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        lost = "The connection to the scheduler is closed. Connect again; with a checkpoint, a fit then resumes."
        if self._client.status != "running":
            raise InputError(lost)
        try:
            yield
        except (CancelledError, CommClosedError) as error:
            raise InputError(lost) from error
        except KilledWorker as error:
            raise InputError(
                "Several workers in turn died on one job. See their logs, and give them more memory or time."
            ) from error


def _read_worker_wait() -> float:
    text = os.environ.get("PCDEMAND_WORKER_WAIT") or str(WORKER_WAIT)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"PCDEMAND_WORKER_WAIT is {text!r}. Give a number of seconds, or inf to wait for ever.")
    return seconds


def _run(name: str, source: str, call: bytes) -> object:
    """On one thread, as the worker runs a job on each of its own."""
    from distributed import get_worker

    worker = get_worker()
    if source != _source_digest():
        raise InputError(f"The worker at {worker.address} has another pcdemand. Install the same, and restart it.")
    holder = worker.plugins[name]
    function, job = pickle.loads(call)
    n_threads = numba.get_num_threads()
    if not hasattr(holder, "shared"):
        holder.shared = pickle.loads(holder.data)
    numba.set_num_threads(1)
    try:
        with serial_blas:
            return function(holder.shared, job)
    finally:
        numba.set_num_threads(n_threads)


@functools.cache
def _source_digest() -> str:
    texts = sorted(path.read_text(encoding="utf-8") for path in Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:16]
