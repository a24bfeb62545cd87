"""Fitting from two Python threads, and where nothing can be written."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import PLAIN, SMALL_MODEL, logit_products, small_simulation
from saved_fits import assert_same
from threadpoolctl import threadpool_info, threadpool_limits

import pcdemand as pcd
from pcdemand.estimators.smc import estimator


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
def test_two_threads_get_the_fits_of_one():
    markets, logit = small_simulation(12).markets, pcd.Markets(logit_products(4))
    calls = [(SMALL_MODEL, markets, pcd.SMC(16, 32, seed=seed, progress=False)) for seed in (0, 1)]
    calls += [(PLAIN, logit, pcd.GMM()), (PLAIN, logit, pcd.CUE())]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda call: pcd.fit(*call), calls))
    assert_same(together, [pcd.fit(*call) for call in calls])


@pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
def test_a_fit_that_ends_leaves_blas_serial_for_one_that_began_later(monkeypatch):
    call = SMALL_MODEL, small_simulation(12).markets, pcd.SMC(16, 32, progress=False)
    result, first_began, second_began, seen = pcd.fit(*call)._estimate, threading.Event(), threading.Event(), []

    def estimate(*_):
        if first_began.is_set():
            second_began.set()
            first.result()
            seen.append(blas_threads())
        first_began.set()
        second_began.wait()
        return result

    monkeypatch.setattr(estimator, "estimate", estimate)
    with ThreadPoolExecutor(1) as pool:  # a thread that set a limit would keep others from it while it lived
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    with limit, ThreadPoolExecutor(1) as pool:
        first = pool.submit(pcd.fit, *call)
        first_began.wait()
        pcd.fit(*call)
        assert seen == [{1}] and blas_threads() == {2}


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would go, which stops even a user who may write anywhere."""
    shutil.copytree(Path(pcd.__file__).parent, tmp_path / "pcdemand", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in tmp_path.rglob("__init__.py"):
        (folder.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    ours = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTHONPATH")
    names = {name: value for name, value in os.environ.items() if name not in ours} | {"HOME": str(tmp_path / "home")}
    code = (
        "from pcdemand.engines.pure import tiles; print(tiles.__file__, tiles.padded(9), tiles.padded.stats.cache_path)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=names, capture_output=True, text=True)
    assert run.stdout.split() == [str(tmp_path / "pcdemand/engines/pure/tiles.py"), "16", "None"], run.stderr
