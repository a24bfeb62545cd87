"""Fit simulated countries of 150 zones, and see whether the intervals and the voucher bounds hold the truth.

Each fit keeps a checkpoint in the folder, so the same command resumes.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import pcdemand as pcd
from pcdemand import migration
from pcdemand.migration.model import ALPHA, DOLLARS
from pcdemand.migration.vouchers.true_outcomes import true_outcomes


def replicate(seed: int, folder: Path) -> dict[str, object]:
    """Simulate and fit one country, and count the intervals that contain the truth."""
    simulated = migration.simulate_country(seed=seed)
    country = simulated.country
    truth = simulated.preferences
    fit = migration.fit_country(country, seed=seed, checkpoint=folder / f"{seed}.checkpoint", progress=False)
    ends = fit.conf_int().loc[truth.params.index]
    costs = migration.moving_costs(country, fit).loc["median"].assign(truth=truth.costs)
    study = migration.study_vouchers(country, fit)
    known = migration.study_vouchers(country, truth, study.policies).table
    effects = pd.concat({name: true_outcomes(simulated, policy) for name, policy in study.policies.items()})

    def held(values: pd.Series, lower: pd.Series, upper: pd.Series) -> str:
        return f"{((lower <= values.to_numpy()) & (values.to_numpy() <= upper)).sum()} of {len(values)}"

    alpha, alpha_lower, alpha_upper = DOLLARS * pd.Series([fit.params[ALPHA], *ends.loc[ALPHA]])
    return {
        "zeros": f"{(country.pairs['returns'] == 0).mean():.1%}",
        "alpha": f"{alpha:,.0f} ({alpha_lower:,.0f} to {alpha_upper:,.0f})",
        "parameters": held(truth.params, ends["lower"], ends["upper"]),
        "mean costs": held(costs["truth"], costs["cost_lower"], costs["cost_upper"]),
        "largest cost error": f"{(costs['cost'] - costs['truth']).abs().max():.2f}",
        "unbounded costs": int((costs["cost_upper"] - costs["cost_lower"] == float("inf")).sum()),
        "effects: true preferences": held(effects, known["lower"], known["upper"]),
        "estimate": held(effects, study.table["lower"], study.table["upper"]),
        "95%": held(effects, study.table["lower_95"], study.table["upper_95"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("countries", nargs="?", type=int, default=10)
    parser.add_argument("--folder", type=Path, default="results/recovery")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pcd.FitWarning)
    print(pd.DataFrame(replicate(seed, arguments.folder) for seed in range(arguments.countries)).to_string())
