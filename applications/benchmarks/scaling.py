"""Time and peak memory of logit fits with many markets, and with large ones. Each case runs in a fresh process.

Usage: python applications/benchmarks/scaling.py [FRACTION of the full sizes]
"""

import resource
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd

import pcdemand as pcd

MODEL = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock="logit", instruments="w + I(x1**2) + I(x2**2) + I(w * x1)")
TRUTH = {"beta[1]": -1, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 1.5, "sigma[x2]": 1}
COSTS = {"gamma[1]": 1, "gamma[w]": 1}


def many_markets(size: int) -> pcd.Fit:
    markets = pcd.simulate(MODEL, TRUTH, n_markets=size, n_products=25, n_consumers=256).markets
    return timed(MODEL, markets)


def large_markets_with_supply(size: int) -> pcd.Fit:
    model = replace(MODEL, costs="1 + w")
    truth = TRUTH | COSTS | {"beta[1]": -5}
    return timed(model, pcd.simulate(model, truth, n_markets=3, n_products=size, n_consumers=256, seed=1).markets)


def timed(model: pcd.Model, markets: pcd.Markets) -> pcd.Fit:
    start = time.perf_counter()
    fit = pcd.fit(model, markets)
    print(
        f"{time.perf_counter() - start:6.1f} s, converged {fit.converged}, sigma[x1] {fit.params['sigma[x1]']:.3f}",
        end="",
    )
    return fit


def differentiation_instruments(size: int) -> None:
    rng = np.random.default_rng(0)
    products = pd.DataFrame(rng.normal(size=(size, 3)), columns=["x1", "x2", "x3"])
    markets = pcd.Markets(products.assign(market_ids=0, shares=0.5 / size, firm_ids=rng.integers(50, size=size)))
    start = time.perf_counter()
    for kind in ("local", "quadratic"):
        pcd.build_instruments(markets, "x1 + x2 + x3", kind)
    print(f"{time.perf_counter() - start:6.1f} s", end="")


CASES = [
    (many_markets, 2_000),
    (many_markets, 6_000),
    (many_markets, 20_000),
    (large_markets_with_supply, 3_000),
    (differentiation_instruments, 20_000),
]

if __name__ == "__main__":
    fraction = sys.argv[1] if sys.argv[1:] else "1"
    if sys.argv[2:]:
        case, size = CASES[int(sys.argv[2])]
        print(f"{case.__name__:28}{round(size * float(fraction)):7,}: ", end="")
        case(round(size * float(fraction)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(f", {peak:,.0f} MB")
    else:
        for number in range(len(CASES)):
            subprocess.run([sys.executable, __file__, fraction, str(number)], check=True)
