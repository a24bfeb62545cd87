"""Using the package leaves the user's process as it was. A fresh interpreter is needed to see what a first use does."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import locale, logging, multiprocessing, os, random, signal, sys, threading, warnings
from pathlib import Path

# What these libraries do on being imported is not ours to undo.
import formulaic, jax, matplotlib, numba, numpy as np, pandas as pd, scipy.stats, scipy.sparse.linalg, threadpoolctl


def state():
    return {
        "jax": dict(jax.config.values),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "environment": dict(os.environ),
        "numpy": (np.geterr(), np.get_printoptions(), repr(np.random.get_state())),
        "random": random.getstate(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "matplotlib": (dict.copy(matplotlib.rcParams), "matplotlib.pyplot" in sys.modules),
        "numba": numba.config.NUMBA_NUM_THREADS,
        "blas": {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()},
        "logging": (logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "pandas": pd.describe_option(_print_desc=False),
        "interpreter": (os.getcwd(), sys.stdout, sys.stderr, sys.getrecursionlimit(), locale.setlocale(locale.LC_ALL)),
        "threads": threading.active_count(),
    }


def files(folder):
    return sorted(Path(folder).rglob("*-cache"))


before = state()
import pcdemand as pcd

model = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w + I(x1**2)")
truth = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2}
fit = pcd.fit(model, pcd.simulate(model, truth, n_markets=8, n_products=8).markets, pcd.GMM(draws=16))
fit.elasticities(0)
fit.report("report.html")
pcd.fit(pcd.Model("1 + x1", shock="logit"), fit.markets, pcd.MPEC(steps=1))
changed = [name for name, value in state().items() if value != before[name]]
assert not changed, changed
ours = files("cache")
assert ours, "nothing that was compiled was kept"

# The user's own functions stay out of our folder, and a folder that they name later is used.
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: x + 1)(1.0)
jax.config.update("jax_compilation_cache_dir", "theirs")
jax.jit(lambda x: x + 2)(1.0)
theirs = files("theirs")
assert theirs

before = state()
fit.surplus()
fit.counterfactual(fit.markets.products)
pcd.fit(model, fit.markets, pcd.GMM(draws=8, inversion="anderson"))
assert state() == before and files("cache") == ours and len(files("theirs")) > len(theirs)
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.slow
def test_a_fit_leaves_the_process_as_it_was_and_still_keeps_what_it_compiled(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    environment["OPENBLAS_NUM_THREADS"] = "2"
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
