"""Time one evaluation of the national migration objective against the plain step-size iteration, on one thread.

Ours is timed on every origin, in two ways: bounding every zero from a cold start, and as the sampler does it, from the
last solution and with most zeros screened out. The plain iteration runs over all destinations for a random sample
of origins, with the same number of consumers. It gets its utilities free of charge, and computes no moments.
Usage: python applications/benchmarks/migration.py RAW FIT [origins], where FIT is the national run's fit.pcd.
"""

import sys
import time
from collections.abc import Callable

import numba
import numpy as np
from objective import utilities
from plain import plain_iteration
from threadpoolctl import threadpool_limits

import pcdemand as pcd
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.estimator import make_posterior
from pcdemand.migration import build_markets, build_model, read_country
from pcdemand.migration.model import BOUNDS, DRAWS
from pcdemand.model.problem import Problem

REPEATS = 16


def seconds(task: Callable[[], object]) -> float:
    began = time.process_time()
    task()
    return time.process_time() - began


def time_ours(
    engine: PureEngine, criterion: Criterion, theta: np.ndarray, warm: bool, rng: np.random.Generator
) -> float:
    """For each of the particles after the first, which compiles and gives the start."""
    seeds = rng.integers(2**63, size=(1, engine.problem.n_markets))
    solution = engine.empty_solution(1)
    times = []

    def evaluate(values: np.ndarray) -> None:
        engine.invert(values, seeds, solution)
        criterion.value(
            criterion.moments_given_delta(solution.delta)(engine.problem.parameters.unpack(values).beta),
            solution.micro_sums,
        )

    for values in theta:
        if not warm:
            solution.delta[:] = np.nan
        times.append(seconds(lambda values=values: evaluate(values[None])))
    return float(np.mean(times[1:]))


def main(raw: str, saved: str, n_origins: str = "40") -> None:
    country = read_country(raw, 2010)
    rng = np.random.default_rng(0)
    problem = Problem.of(build_model(country), build_markets(country))
    posterior = make_posterior(pcd.SMC(draws=DRAWS, bounds=BOUNDS, omit="pooled"), problem, rng)
    full_sample = posterior.full_sample
    theta = rng.permutation(pcd.load(saved).particles.to_numpy())[: REPEATS + 1]
    numba.set_num_threads(1)
    ours = {
        "every zero bounded, cold": time_ours(full_sample.engine, full_sample.criterion, theta, False, rng),
        "as in the sampler": time_ours(posterior.engine, posterior.criterion, theta, True, rng),
    }

    plain_iteration(np.eye(2), np.full(2, 0.5), np.full(2, 0.5), np.zeros(2), 1.0)  # compile
    draws = full_sample.engine.draws
    offsets = problem.products.offsets
    times = []
    rounds = []
    for m in rng.choice(problem.n_markets, int(n_origins), replace=False):
        inside = problem.shares[offsets[m] : offsets[m + 1]]
        weights = np.repeat(draws.weights[draws.offsets[m] : draws.offsets[m + 1]], draws.copies[m])
        arguments = utilities(full_sample.engine, theta[0], m, m), weights, np.append(1 - inside.sum(), inside)
        start = np.zeros(len(inside) + 1)
        times.append(seconds(lambda given=(*arguments, start, 1.0): rounds.append(plain_iteration(*given))))
    plain = problem.n_markets * np.mean(times)
    error = problem.n_markets * np.std(times) / len(times) ** 0.5
    print(f"{len(problem.shares):,} pairs, {len(posterior.problem.shares):,} kept, {DRAWS} consumers an origin")
    print(f"  plain iteration           {plain:8.3f} s (standard error {error:.2f}), {np.mean(rounds):,.0f} rounds")
    for name, value in ours.items():
        print(f"  {name:26}{value:8.3f} s, {plain / value:,.0f} times as fast")


if __name__ == "__main__":
    with threadpool_limits(1, user_api="blas"):
        main(*sys.argv[1:])
