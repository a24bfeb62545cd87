"""Fit a gravity model of manufacturing trade, with its zeros and with exporter and importer effects.

Each importer in each year is a market, and its purchases from itself are the outside option. The data are
Chapter1Application1.dta from Yotov, Piermartini, Monteiro and Larch (2016), An Advanced Guide to Trade Policy Analysis:
The Structural Gravity Model, WTO and UNCTAD.

Usage: python applications/trade/gravity.py FOLDER [--year 1986 | --panel] [--seeds N] [--report FILE.html]
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd
from trade_report import write_report
from trade_table import MODEL, read_flows

import pcdemand as pcd


def fit_seeds(markets: pcd.Markets, estimator: type[pcd.Tobit] | type[pcd.CensoredQuantile], n_seeds: int) -> pcd.Fit:
    """Print the first seed's fit, and how far the others' are from it."""
    fits = []
    for seed in range(n_seeds):
        began = time.perf_counter()
        fits.append(pcd.fit(MODEL, markets, estimator(cluster="importer", seed=seed)))
        seconds = time.perf_counter() - began
    print(f"{fits[0].summary()}\n\nThe last fit took {seconds:.1f} seconds.\n", flush=True)
    if n_seeds > 1:
        estimates = pd.concat([fit.params for fit in fits], axis=1)
        interval = fits[0].conf_int()
        gaps = (estimates.max(axis=1) - estimates.min(axis=1)) / (interval["upper"] - interval["lower"])
        print(f"The range over {n_seeds} seeds, as a part of the interval's width:\n{gaps.round(3).to_string()}\n")
    return fits[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="the folder that holds Chapter1Application1.dta")
    years = parser.add_mutually_exclusive_group()
    years.add_argument("--year", type=int, default=1986)
    years.add_argument("--panel", action="store_true", help="fit all 21 years together")
    parser.add_argument("--seeds", type=int, default=1, help="how many sets of draws to compare")
    parser.add_argument("--report", type=Path, help="a new file, in which three shocks are set beside PPML")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error(f"--seeds is {arguments.seeds}. It must be at least 1.")
    if arguments.report and arguments.report.exists():
        parser.error(f"{arguments.report} exists. Name a new file.")

    warnings.simplefilter("ignore", pcd.FitWarning)  # the summaries and the report show them
    flows = read_flows(arguments.folder, None if arguments.panel else arguments.year)
    for estimator in (pcd.Tobit, pcd.CensoredQuantile):
        fit_seeds(pcd.Markets(flows), estimator, arguments.seeds)
    if arguments.report:
        write_report(flows, arguments.report)


if __name__ == "__main__":
    main()
