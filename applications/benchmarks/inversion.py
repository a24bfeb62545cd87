"""Time pcd.invert against POT's network simplex and the plain step-size iteration, on one thread.

The markets are DGP 1 of Lima (2024, appendix A.3). Usage: python applications/benchmarks/inversion.py [markets]
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import ot
from plain import plain_iteration
from threadpoolctl import threadpool_limits

import pcdemand as pcd


def dgp1(n_goods: int, n_consumers: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Utilities and shares, outside option first."""
    rng = np.random.default_rng(seed)
    goods = rng.multivariate_normal([1.5] * 3, [[1, -0.7, 0.3], [-0.7, 1, 0.3], [0.3, 0.3, 1]], size=n_goods)
    tastes = np.array([0.5, 0.5, 0.2]) + rng.random((n_consumers, 3))
    shares = np.append(n_goods / 2, rng.random(n_goods))
    return np.column_stack([np.zeros(n_consumers), tastes @ goods.T]), shares / shares.sum()


def compare(utilities: np.ndarray, shares: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each method's least time over three turns, and its largest distance from the network simplex's answer."""
    weights = np.full(len(utilities), 1 / len(utilities))
    costs = utilities.max() - utilities

    def simplex() -> np.ndarray:
        multipliers = ot.emd(weights, shares, costs, numItermax=10**9, log=True)[1]["v"]
        return multipliers - multipliers[0]

    def plain() -> np.ndarray:
        delta = np.zeros(len(shares))
        plain_iteration(utilities, weights, shares, delta, 1.0)
        return delta

    methods: dict[str, Callable[[], np.ndarray]] = {
        "ot.emd": simplex,
        "plain": plain,
        "pcd.invert": lambda: pcd.invert(utilities, shares).delta,
    }
    seconds = dict.fromkeys(methods, np.inf)
    answers = {}
    for _ in range(3):
        for name, method in methods.items():
            start = time.perf_counter()
            answers[name] = method()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
    return {name: (seconds[name], np.abs(answers[name] - answers["ot.emd"]).max()) for name in methods}


def main(n_markets: int = 5, n_consumers: int = 10_000) -> None:
    compare(*dgp1(5, 500, 0))  # compile
    for n_goods in (50, 500):
        results = [compare(*market) for market in map(partial(dgp1, n_goods, n_consumers), range(n_markets))]
        ours = np.array([result["pcd.invert"][0] for result in results])
        print(f"{n_goods} goods, {n_consumers} consumers, {n_markets} markets")
        for name in results[0]:
            seconds, errors = np.array([result[name] for result in results]).T
            print(
                f"  {name:11}{1000 * seconds.mean():9.1f} ms {seconds.sum() / ours.sum():6.1f} times ours "
                f"(least {(seconds / ours).min():.1f}), largest error {errors.max():.0e}"
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
