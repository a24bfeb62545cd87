"""MPEC against the nested fixed point, with first and with second derivatives, as in table S.I of Dubé, Fox and Su.

Each row is one-step GMM from the same starts, after a fit that compiles. The first row is the peer of the others.
Usage: python applications/benchmarks/mpec.py [STARTS], or with the argument "large" for 2,000 markets of 15 products
"""

import itertools
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from examples import CEREAL, CEREAL_GMM

import pcdemand as pcd

MODEL = pcd.Model("1 + x1 + x2 + x3 + prices", "1 + x1 + x2 + x3 + prices", shock="logit")
TERMS = ["1", "x1", "x2", "x3", "prices"]
TRUTH = dict(zip((f"beta[{term}]" for term in TERMS), (2, 1.5, 1.5, 0.5, -3), strict=True))
SIGMA = dict(zip((f"sigma[{term}]" for term in TERMS), np.sqrt([0.5, 0.5, 0.5, 0.5, 0.2]), strict=True))
METHODS = {
    "nested, Gauss-Newton": (pcd.GMM, {}),
    "nested, first": (pcd.GMM, {"optimizer": "l-bfgs-b"}),
    "nested, second": (pcd.GMM, {"optimizer": "newton"}),
    "MPEC, first": (pcd.MPEC, {"optimizer": "ipopt", "hessian": False}),
    "MPEC, second": (pcd.MPEC, {"optimizer": "ipopt"}),
    "MPEC, second, SciPy": (pcd.MPEC, {"optimizer": "trust-constr"}),
}


def simulate(n_markets: int, n_products: int, draws: int) -> pcd.Markets:
    """The supplement gives the sizes, the mean intercept, and the 10 parameters and 42 moments. The rest is ours."""
    rng = np.random.default_rng(0)
    n = n_markets * n_products
    x = rng.multivariate_normal(np.zeros(3), [[1, -0.8, 0.3], [-0.8, 1, 0.3], [0.3, 0.3, 1]], n)
    common = np.repeat(rng.uniform(0, 4, n_markets), n_products)  # moves the inside share, which reveals sigma[1]
    xi = rng.normal(size=n)
    cost = rng.normal(size=n) + 1.1 * x.sum(axis=1)
    z = rng.random((n, 6)) + cost[:, None] / 4
    pairs = np.column_stack([z[:, k] * x[:, m] for k, m in itertools.product(range(6), range(2))])
    instruments = np.column_stack([z, z**2, z**3, x**2, x**3, common, common**2, pairs])
    products = pd.DataFrame(instruments).add_prefix("demand_instruments")
    products[["x1", "x2", "x3"]] = x
    products = products.assign(market_ids=np.arange(n) // n_products, xi=xi, prices=common + np.abs(0.5 * xi + cost))
    return pcd.simulate(MODEL, TRUTH | SIGMA, products, n_consumers=draws).markets


def evaluations(fit: pcd.Fit) -> int:
    return int(fit.summary().split("Search:")[1].split()[0])


def compare(model: pcd.Model, markets: pcd.Markets, starts: list[dict[str, float]], **settings: int) -> None:
    rows = {}
    peer = None
    for name, (estimator, options) in METHODS.items():
        if name in ("nested, Gauss-Newton", "nested, second", "MPEC, second"):
            pcd.fit(model, markets, estimator(1, starts[0] if peer is None else peer.params, **settings, **options))
        cpu = time.process_time()
        wall = time.perf_counter()
        fits = [pcd.fit(model, markets, estimator(1, start, **settings, **options)) for start in starts]
        cpu = time.process_time() - cpu
        wall = time.perf_counter() - wall
        best = min(fits, key=lambda fit: fit.objective)
        peer = peer or best
        rows[name] = {
            "CPU s": cpu,
            "wall s": wall,
            "evaluations": sum(map(evaluations, fits)),
            "converged": sum(fit.converged for fit in fits),
            "objective": best.objective,
            "gap in std errors": ((best.params - peer.params).abs() / peer.std_errors).max(),
        }
    table = pd.DataFrame(rows).T
    table.insert(1, "ratio", table["CPU s"] / table["CPU s"].iloc[0])
    print(table.to_string(float_format="{:.5g}".format), end="\n\n", flush=True)


def large() -> None:
    markets = simulate(2000, 15, 256)
    rows = []
    for estimator in (pcd.GMM(1), pcd.MPEC(1)):
        cpu = time.process_time()
        wall = time.perf_counter()
        fit = pcd.fit(MODEL, markets, estimator)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        rows.append(fit)
        print(
            f"{type(estimator).__name__:5}{time.process_time() - cpu:6.1f} s of CPU, {time.perf_counter() - wall:6.1f} "
            f"s in all, {evaluations(fit)} evaluations, converged {fit.converged}, {peak:,.0f} MB so far",
            flush=True,
        )
    print(f"They differ by {((rows[1].params - rows[0].params).abs() / rows[0].std_errors).max():.1e} standard errors")


def main(n_starts: int) -> None:
    print("Nevo's cereals, from his start")
    compare(CEREAL, pcd.datasets.cereal(), [dict(CEREAL_GMM.start)])
    print(f"50 markets, 25 products, 1,000 draws; the sum over {n_starts} starts")
    starts = np.random.default_rng(1).uniform(0.1, 1.5, (n_starts, len(SIGMA)))
    compare(MODEL, simulate(50, 25, 1000), [dict(zip(SIGMA, start, strict=True)) for start in starts], draws=1000)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcd.FitWarning)
    large() if sys.argv[1:] == ["large"] else main(int(sys.argv[1]) if sys.argv[1:] else 5)
