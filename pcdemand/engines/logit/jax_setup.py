"""How the engine runs JAX: in 64 bits, on our threads, with compiled code kept on disk.

All three hold only inside ``using_jax`` and ``run_each``. Outside them JAX's settings are the user's own.
"""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from llvmlite import binding

from pcdemand.runtime.threads import run_batches

FOLDER_SETTING = "jax_compilation_cache_dir"
SECONDS_SETTING = "jax_persistent_cache_min_compile_time_secs"  # quicker compilations than this are not kept
JAX_SECONDS = 1.0  # JAX's default, which would lose most of the engine's functions
OUR_SECONDS = 0.2


@functools.cache
def _cache_folder() -> str | None:
    """Where our compiled code is kept, or None if the home directory cannot be written to."""
    # Machines that share a home directory must not run code compiled for each other's processors.
    processor = hashlib.sha256(binding.get_host_cpu_features().flatten().encode()).hexdigest()[:12]
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pcdemand" / f"jax-{processor}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


class _TemporaryCache:
    """Gives JAX our cache folder for the length of a block, unless the user has given it one.

    The setting belongs to the process, so of several threads the first to enter makes it and the last to leave undoes
    it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._replaced: dict[str, Any] = {}  # the values to put back
        self._opened = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._apply()
            self._n_users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users and self._replaced:
                self._undo()

    def _apply(self) -> None:
        if getattr(jax.config, FOLDER_SETTING) is not None or _cache_folder() is None:
            return
        ours: dict[str, Any] = {FOLDER_SETTING: _cache_folder()}
        if getattr(jax.config, SECONDS_SETTING) == JAX_SECONDS and SECONDS_SETTING.upper() not in os.environ:
            ours[SECONDS_SETTING] = OUR_SECONDS
        for name, value in ours.items():
            self._replaced[name] = getattr(jax.config, name)
            jax.config.update(name, value)
        jax.monitoring.register_event_listener(self._notice)

    def _notice(self, event: str, **_: object) -> None:
        if event.startswith("/jax/compilation_cache/"):
            self._opened = True

    def _undo(self) -> None:
        jax.monitoring.unregister_event_listener(self._notice)
        for name, value in self._replaced.items():
            jax.config.update(name, value)
        self._replaced = {}
        # JAX keeps the first folder that it opens, so it would put the user's own functions in ours, and ignore any
        # folder that they named later. Closing writes a line to JAX's log, and so is done only after a compilation.
        if self._opened:
            compilation_cache.reset_cache()
            self._opened = False


_temporary_cache = _TemporaryCache()


@contextmanager
def using_jax() -> Iterator[None]:
    """Within the block, this thread computes in 64 bits, and what it compiles is kept for later processes."""
    with _temporary_cache, jax.enable_x64():
        yield


def run_each(task: Callable[[int], object], n_jobs: int) -> None:
    """Call ``task`` with each job's number, on all threads. The 64-bit switch is per thread, so each sets its own."""

    def run(jobs: slice) -> None:
        with jax.enable_x64():
            for job in range(n_jobs)[jobs]:
                task(job)

    with _temporary_cache:
        run_batches(run, n_jobs, np.inf)
