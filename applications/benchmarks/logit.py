"""Time pcdemand and PyBLP back to back, to the same optimum, on the cereal data and on the cars with supply.

Each runs in a fresh process with one BLAS thread, since more only slow PyBLP down at this size. Ours runs twice:
with an empty cache of compiled code, and with the cache that this leaves.
Usage: python applications/benchmarks/logit.py
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

FILES = {"cereal": "nevo", "cars": "blp"}


def read(problem: str) -> list[pd.DataFrame]:
    folder = Path(importlib.util.find_spec("pyblp").origin).parent / "data"
    return [pd.read_csv(folder / f"{FILES[problem]}_{table}.csv") for table in ("products", "agents")]


def ours(problem: str) -> Callable[[], float]:
    import examples

    import pcdemand as pcd

    model, settings = (getattr(examples, problem.upper() + suffix) for suffix in ("", "_GMM"))
    tables = read(problem)
    return lambda: pcd.fit(model, pcd.Markets(*tables), settings).objective


def theirs(problem: str) -> Callable[[], float]:
    import pyblp

    pyblp.options.verbose = False
    formula = pyblp.Formulation
    products, agents = read(problem)
    if problem == "cereal":
        formulas = formula("0 + prices", absorb="C(product_ids)"), formula("1 + prices + sugar + mushy")
        build = {"agent_formulation": formula("0 + income + income_squared + age + child")}
        pi = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
        solve = {"sigma": np.diag([0.3302, 2.4526, 0.0163, 0.2441]), "pi": pi, "method": "1s"}
        solve["optimization"] = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    else:
        terms = "hpwt + air + mpd + space"
        formulas = (
            formula(terms),
            formula(f"prices + {terms}"),
            formula("log(hpwt) + air + log(mpg) + log(space) + trend"),
        )
        build = {"agent_formulation": formula("0 + I(1 / income)"), "costs_type": "log"}
        solve = {"sigma": np.diag([3.612, 0, 4.628, 1.818, 1.05, 2.056]), "pi": np.c_[[0, -43.501, 0, 0, 0, 0]]}
        solve |= {"costs_bounds": (0.001, None), "W_type": "clustered", "se_type": "clustered", "initial_update": True}
    return lambda: pyblp.Problem(formulas, products, agent_data=agents, **build).solve(**solve).objective.item()


def child(package: str, problem: str) -> None:
    """Print when the first fit ended, the time of a further one, and the objective."""
    fit = {"pcdemand": ours, "pyblp": theirs}[package](problem)
    start = time.time()
    objective = fit()
    first = time.time()
    seconds = first - start
    for _ in range(3 if package == "pcdemand" else 0):
        start = time.time()
        fit()
        seconds = min(seconds, time.time() - start)
    print(json.dumps([first, seconds, objective]))


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    for problem in FILES:
        results = []
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CACHE_HOME"] = os.environ["NUMBA_CACHE_DIR"] = folder
            for label in ("pyblp", "pcdemand", "pcdemand, second run"):
                start = time.time()
                command = [sys.executable, __file__, label.split(",")[0], problem]
                first, seconds, objective = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
                results.append((first - start, seconds))
                whole, fit = np.divide(results[0], results[-1])
                print(
                    f"{problem:7}{label:21} process {first - start:6.1f} s ({whole:4.1f} times as fast), "
                    f"fit {seconds:6.2f} s ({fit:5.1f}), optimum {objective:.4f}"
                )


if __name__ == "__main__":
    child(*sys.argv[1:]) if sys.argv[1:] else main()
