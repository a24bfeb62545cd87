"""How the engine runs JAX: in 64 bits, on our threads, with compiled code kept on disk."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from llvmlite import binding

from pcdemand.runtime.threads import run_batches


@functools.cache
def keep_compilations() -> None:
    """Give JAX a cache folder, unless it has one or the home directory is read-only."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    # Machines that share a home directory must not run code compiled for each other's processors.
    processor = hashlib.sha256(binding.get_host_cpu_features().flatten().encode()).hexdigest()[:12]
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pcdemand" / f"jax-{processor}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def run_each(task: Callable[[int], object], n_jobs: int) -> None:
    """Call ``task`` with each job's number. The 64-bit switch belongs to a thread, so each sets its own."""

    def run(jobs: slice) -> None:
        with jax.enable_x64():
            for job in range(n_jobs)[jobs]:
                task(job)

    keep_compilations()
    run_batches(run, n_jobs, np.inf)
