"""How often the sampler's 95% intervals cover the truth, how wide they are, and how often its test rejects.

Usage: python applications/replication/interval_coverage.py [replications] [folder] [design ...]

Each fit's results are kept in the folder, so a run can be stopped, continued or extended. Empty the folder after
changing the package.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from coverage_designs import DESIGNS, Case

import pcdemand as pcd

NORMAL = 1.96
UTILITY = "utility"


def utility(params: pd.Series) -> float:
    """A function of the parameters: mean utility at the average price."""
    return params["beta[1]"] + 1.5 * params.get("beta[prices]", 0.0)


def measure(case: Case) -> pd.DataFrame:
    """A row for each free parameter, and one for ``utility``."""
    with warnings.catch_warnings(action="ignore", category=pcd.FitWarning):
        fit = pcd.fit(case.model, case.markets, case.estimator)
    region, particles = fit.confidence_set(), fit.particles
    table = fit.tidy().loc[particles.columns, ["estimate", "std_error", "lower", "upper"]].assign(truth=case.truth)
    table.loc[UTILITY] = region.interval(utility).assign(truth=utility(case.truth)).iloc[0]
    low, high = particles.quantile(0.025), particles.quantile(0.975)
    joint, p_value = region.contains(case.truth[fit.params.index]), fit.specification_test()["p_value"]
    return table.assign(particles_lower=low, particles_upper=high, joint=joint, p_value=p_value).rename_axis("name")


def collect(design: str, replications: int, folder: Path) -> pd.DataFrame:
    paths = [folder / f"{design}-{seed}.csv" for seed in range(replications)]
    for seed, path in enumerate(paths):
        if not path.exists():
            measure(DESIGNS[design](seed)).to_csv(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
    return pd.concat(map(pd.read_csv, paths))


def by_parameter(rows: pd.DataFrame) -> pd.DataFrame:
    """Coverage by three methods, and median widths over that of an interval built from the true sampling error."""
    error, name = rows["estimate"] - rows["truth"], rows["name"]
    methods = {
        "conf_int": (rows["lower"], rows["upper"]),
        "normal": (rows["estimate"] - NORMAL * rows["std_error"], rows["estimate"] + NORMAL * rows["std_error"]),
        "particles": (rows["particles_lower"], rows["particles_upper"]),
    }
    deviation = error.groupby(name, sort=False).std()
    columns = {"bias": error.groupby(name, sort=False).mean(), "sd": deviation}
    for method, (lower, upper) in methods.items():
        covered = rows["truth"].between(lower, upper).where(lower.notna()).astype(float)
        columns[f"{method} covers"] = covered.groupby(name).mean()
        columns[f"{method} width"] = (upper - lower).groupby(name).median() / (2 * NORMAL * deviation)
    columns["unbounded"] = np.isinf(rows["upper"] - rows["lower"]).groupby(name).mean()
    return pd.DataFrame(columns).loc[deviation.index]


def main(replications: str = "100", folder: str = "results/coverage", *designs: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    for design in designs or DESIGNS:
        rows = collect(design, int(replications), Path(folder))
        fits = rows[rows["name"] == UTILITY]
        print(
            f"\n{design}, {len(fits)} data sets: the joint set covers in {fits['joint'].mean():.0%}, and the "
            f"specification test rejects at 5% in {(fits['p_value'] <= 0.05).mean():.0%}"
        )
        print(by_parameter(rows).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
