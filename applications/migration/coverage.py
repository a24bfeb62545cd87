"""Fit the default model to simulated countries, and count the 95% intervals that hold the truth.

The truth is not the default model: its costs are not exactly smooth, and its taste for schooling varies. Each
country's intervals are saved in the folder, so the same command resumes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcdemand as pcd
from pcdemand import migration
from pcdemand.migration.model import ALPHA, LINEAR
from pcdemand.migration.vouchers.true_outcomes import true_outcomes

ENDS = ["estimate", "lower", "upper"]
ORIGINS = 8  # whose suppressed flows are searched, for each policy


def intervals(simulated: migration.SimulatedCountry, with_vouchers: bool, by_sampler: bool) -> pd.DataFrame:
    """By quantity and its name: the estimate, its interval, and the truth. A fit that fails has no intervals."""
    country, truth, _ = simulated
    fit = migration.quick_fit(country)
    if by_sampler and fit.converged:
        fit = migration.sampler_fit(country, fit, progress=False)
    if not fit.converged:
        return pd.DataFrame(np.nan, pd.MultiIndex.from_tuples([("failed", "fit")]), [*ENDS, "truth"])
    table = migration.estimates_of(country, fit).tidy()[ENDS].assign(truth=truth.params)
    costs = migration.moving_costs(country, fit).loc["median", ["cost", "cost_lower", "cost_upper"]]
    found = {
        "alpha": table.loc[[ALPHA]],
        "mean costs": costs.set_axis(ENDS, axis=1).assign(truth=truth.costs),
        "spreads": table.filter(like="|bin", axis=0),
        "coefficients": table.loc[[f"beta[{term}]" for term in LINEAR]],
        "taste for distance": table.loc[["sigma[distance]"]],
    }
    if with_vouchers:
        study = migration.study_vouchers(country, fit, origins=ORIGINS)
        effects = pd.concat({name: true_outcomes(simulated, policy) for name, policy in study.policies.items()})
        vouchers = study.table[["reference", "lower_95", "upper_95"]].set_axis(ENDS, axis=1).assign(truth=effects)
        found["vouchers"] = vouchers.set_axis([": ".join(names) for names in vouchers.index])
    return pd.concat(found)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """By quantity, over the countries and the names."""
    widths = table["upper"] - table["lower"]
    held = table["truth"].between(table["lower"], table["upper"])
    sizes = table["truth"].abs()
    return pd.DataFrame(
        {
            "intervals": held.groupby("quantity").size(),
            "hold the truth": held.groupby("quantity").mean(),
            "worst name": held.groupby(["quantity", "name"]).mean().groupby("quantity").min(),
            "finite": np.isfinite(widths).groupby("quantity").mean(),
            "median relative error": ((table["estimate"] - table["truth"]) / sizes).groupby("quantity").median(),
            "median relative width": (widths / sizes).groupby("quantity").median(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("countries", nargs="?", type=int, default=40)
    parser.add_argument("--zones", type=int, default=150)
    parser.add_argument("--by-zone", action="store_true", help="suppress whole pairs of zones, and not of counties")
    parser.add_argument("--no-vouchers", action="store_true")
    parser.add_argument("--sampler", action="store_true", help="test the sampler, which values no vouchers")
    parser.add_argument("--folder", type=Path, default="results/migration-coverage")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pcd.FitWarning)

    scope = "sampler" if arguments.sampler else "fit" if arguments.no_vouchers else "all"
    design = [arguments.zones, "zone" if arguments.by_zone else "county", scope]
    tables = []
    for seed in range(arguments.countries):
        path = arguments.folder / f"{'-'.join(map(str, design))}-{seed}.csv"
        if not path.exists():
            simulated = migration.simulate_country(arguments.zones, seed, counties=not arguments.by_zone)
            zeros = (simulated.country.pairs["returns"] == 0).mean()
            found = intervals(simulated, scope == "all", arguments.sampler)
            found.assign(zeros=zeros).rename_axis(["quantity", "name"]).to_csv(path)
            print(f"Country {seed + 1} of {arguments.countries}: {zeros:.1%} zeros", flush=True)
        tables.append(pd.read_csv(path, index_col=[0, 1]))
    everything = pd.concat(tables)
    print(f"Zeros: {everything['zeros'].min():.1%} to {everything['zeros'].max():.1%}")
    print(summarise(everything).round(3).to_string())
