"""How the sampler's evaluation grows with ten times the markets, products or draws of the zeros design.

One evaluation inverts every market for one parameter vector and computes the criterion. It is timed from cold, and
warm from parameters 5% away, in processor seconds on one thread. Each case runs in a fresh process. Its memory is the
peak of what setting up and evaluating allocate, the kernels' arrays included, and then the whole process's.

Usage: python applications/benchmarks/growth.py [FRACTION of the markets]
"""

import multiprocessing
import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand.estimators.smc.estimator import make_posterior
from pcdemand.model.problem import Problem
from pcdemand.runtime.threads import serial_blas

DESIGN = {"markets": 200, "products": 12, "draws": 256}
PARTICLES = 8
REPEATS = 3


def measure(model: pcd.Model, markets: pcd.Markets, truth: pd.Series, draws: int) -> dict[str, float]:
    numba.set_num_threads(1)
    rng = np.random.default_rng(0)

    def evaluate(repeats: int) -> np.ndarray:
        posterior = make_posterior(pcd.SMC(draws=draws), Problem.of(model, markets), rng)
        engine = posterior.engine
        parameters = posterior.problem.parameters
        seconds = []
        for _ in range(repeats):
            seeds = posterior.fresh_seeds(PARTICLES, rng)
            solution = engine.empty_solution(PARTICLES)
            for _ in ("cold", "warm"):
                theta = truth.to_numpy()[parameters.is_free] * rng.normal(1, 0.035, (PARTICLES, len(parameters.free)))
                start = time.process_time()
                engine.invert(theta, seeds, solution)
                moments = posterior.criterion.moments_given_delta(solution.delta)(parameters.unpack(theta).beta)
                posterior.criterion.value(moments, solution.micro_sums)
                seconds.append(time.process_time() - start)
                if not solution.solved.all():
                    raise RuntimeError("An inversion failed.")
        return np.reshape(seconds, (-1, 2)).min(axis=0) / PARTICLES

    with serial_blas:
        cold, warm = 1000 * evaluate(REPEATS)
        process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        tracemalloc.start()  # numba allocates through Python, so this sees its arrays too
        evaluate(1)
    allocated = tracemalloc.get_traced_memory()[1] / 2**20
    return {"cold, ms": cold, "warm, ms": warm, "allocated, MB": allocated, "process, MB": process}


def main(fraction: float) -> None:
    rows = {}
    for grown in ("nothing", *DESIGN):
        markets, products, draws = (size * (10 if name == grown else 1) for name, size in DESIGN.items())
        simulation = pcd.simulate(n_markets=round(markets * fraction), n_products=products, n_consumers=10_000)
        print(f"Measuring with ten times {grown}", file=sys.stderr)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows[grown] = pool.submit(measure, simulation.model, simulation.markets, simulation.truth, draws).result()
    table = pd.DataFrame(rows).T.rename_axis("ten times")
    print(table.round(1), (table / table.loc["nothing"]).iloc[1:].round(1).rename_axis("ratio"), sep="\n\n")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1.0)
