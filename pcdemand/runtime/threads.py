"""Running kernels that release the interpreter's lock on all of numba's threads.

Python threads are used in place of ``prange``: they balance uneven work, let Ctrl-C through between batches, and are
safe to start from several threads at once. Every job writes only its own output, so their number changes no result.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

BATCH_WORK = 3e6  # elementary operations that repay handing a batch to a thread


class _SerialBlas:
    """Holds BLAS to one thread. More would compete with the engine's, and could make sums depend on their number.

    In most builds the limit belongs to the process, so of several Python threads only the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
            limit = self._libraries.limit(limits=1)
            self._limit = self._limit if self._users else limit
            self._users += 1
            self._let_go()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()
                self._let_go()

    def _let_go(self) -> None:
        """Recent versions of threadpoolctl ignore every thread but the one that set a limit, until it lets go."""
        for library in self._libraries.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


serial_blas = _SerialBlas()


def thread_count() -> int:
    """How many threads numba may use: ``NUMBA_NUM_THREADS``, or what ``numba.set_num_threads`` last set.

    Asking numba would start its own threads, which we never use, and fix the start method of multiprocessing. If they
    have not started, nobody has called ``set_num_threads``.
    """
    try:
        numba.threading_layer()
    except ValueError:
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def run_batches(task: Callable[[slice], object], n_jobs: int, work: float) -> None:
    """Call ``task`` on slices that cover ``n_jobs`` jobs, each of about ``work`` elementary operations."""
    n_threads = thread_count()
    size = max(1, min(int(BATCH_WORK / max(work, 1.0)), -(-n_jobs // n_threads)))
    batches = [slice(start, start + size) for start in range(0, n_jobs, size)]
    if n_threads == 1 or n_jobs * work < BATCH_WORK / 10:
        for batch in batches:
            task(batch)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        list(pool.map(task, batches))
    finally:
        pool.shutdown(cancel_futures=True)
