"""Time Tobit beside a peer in the same run. Each side is run once beforehand, so that nothing is left to compile.

zeros      A fit of the zeros design, against the default sampler.
migration  The 2010-11 pairs of commuting zones with origin and destination effects, against PyFixest's fepois.
           Then Tobit's peak memory, and its time on a tenth of the origins and on ten copies of them.

Usage: python applications/benchmarks/censored.py zeros [--release FOLDER]
       python applications/benchmarks/censored.py migration RAW
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand import migration

TERMS = ["distance", "same_state"]
FLOWS = pcd.Model(f"0 + {' + '.join(TERMS)}", shock="triangular", absorb=["market_ids", "product_ids"])
SAMPLER = """
import time, warnings, pcdemand as pcd
warnings.simplefilter("ignore")
small, simulation = pcd.simulate(n_markets=20, n_consumers=2000), pcd.simulate()
pcd.fit(small.model, small.markets, pcd.SMC(particles=32, progress=False))
began = time.perf_counter()
pcd.fit(simulation.model, simulation.markets, pcd.SMC(progress=False))
print(time.perf_counter() - began)
"""


def seconds(task: Callable[[], object], repeats: int = 3) -> float:
    """The median time on the clock."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def time_zeros(release: str | None) -> None:
    environment = os.environ | ({"PYTHONPATH": release} if release else {})
    sampler = float(subprocess.check_output([sys.executable, "-P", "-c", SAMPLER], env=environment, text=True))
    print(f"SMC: {sampler:.1f} s")
    simulation = pcd.simulate()
    for estimator in (pcd.Tobit(), pcd.CensoredQuantile()):
        pcd.fit(simulation.model, simulation.markets, estimator)
        ours = seconds(lambda estimator=estimator: pcd.fit(simulation.model, simulation.markets, estimator))
        print(f"{type(estimator).__name__}: {ours:.2f} s, {sampler / ours:.0f} times as fast")


def read_pairs(raw: str) -> pd.DataFrame:
    country = migration.read_country(raw, 2010)
    pairs = migration.build_markets(country).products.query("not pooled")
    states = country.zones["state"]
    pairs["same_state"] = 1.0 * (pairs["market_ids"].map(states) == pairs["product_ids"].map(states))
    return pairs[["market_ids", "product_ids", "shares", "share_limit", "market_size", *TERMS]]


def time_migration(raw: str) -> None:
    pairs = read_pairs(raw)

    def tobit(table: pd.DataFrame) -> pcd.Fit:
        return pcd.fit(FLOWS, pcd.Markets(table), pcd.Tobit())

    print(tobit(pairs).summary())
    ours = seconds(lambda: tobit(pairs))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\nTobit: {ours:.2f} s on {len(pairs):,} rows, and the process has peaked at {peak / 1e9:.2f} GB")

    import pyfixest

    flows = pairs.assign(movers=pairs["shares"] * pairs["market_size"])
    formula = f"movers ~ {' + '.join(TERMS)} | market_ids + product_ids"
    pyfixest.fepois(formula, flows.head(50_000), vcov={"CRV1": "market_ids"})
    theirs = seconds(lambda: pyfixest.fepois(formula, flows, vcov={"CRV1": "market_ids"}))
    print(f"fepois: {theirs:.2f} s, {theirs / ours:.1f} times as long")

    tenth = pairs[pairs["market_ids"].isin(pairs["market_ids"].unique()[::10])]
    copies = pd.concat([tenth.assign(market_ids=10 * tenth["market_ids"].astype(int) + k) for k in range(10)])
    small = seconds(lambda: tobit(tenth))
    large = seconds(lambda: tobit(copies.reset_index(drop=True)))
    print(f"{len(tenth):,} rows: {small:.2f} s. Ten times as many: {large:.2f} s, {large / small:.1f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=["zeros", "migration"])
    parser.add_argument("raw", nargs="?", help="the folder of migration data")
    parser.add_argument("--release", metavar="FOLDER", help="a checkout whose sampler is timed, in place of this one's")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.benchmark == "zeros":
        time_zeros(arguments.release)
    elif arguments.raw is None:
        parser.error("migration needs the folder of its data.")
    else:
        time_migration(arguments.raw)


if __name__ == "__main__":
    main()
