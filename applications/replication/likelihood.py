"""Monte Carlo studies of maximum likelihood, in both forms, after the supplement to Dubé, Fox and Su (2012).

Usage: python applications/replication/likelihood.py static|0.96|0.99|types [data sets] [folder]

Each data set's results are kept in the folder, so a run can be stopped, continued or extended. Empty the folder after
changing the package.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pcdemand as pcd

STATIC = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock="logit", instruments="w")
TASTES = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2, "sigma[x2]": 1}
PRICING = [1, 0, 0, 1, 0.3, 0.15, 0.1]  # pcd.simulate's price equation, and the root of its errors' covariance
DURABLE = pcd.Model("0 + C(product_ids) + prices", shock="logit")
PROCESS = [0.2, 0.8, 0, 0.2, 0, 0.8, 1, 0.5, 0.75**0.5]
PUBLISHED = {  # the root mean squared errors of MPEC in tables S.III and S.IV, in our order
    "0.96": [0.1780, 0.2015, 0.0101, 0.0345, 0.0136, 0.0098, 0.0378, 0.0168, 0.0156, 0.0173, 0.0215, 0.0152],
    "0.99": [0.7235, 0.7316, 0.0380, 0.0682, 0.0532, 0.0295, 0.1102, 0.0557, 0.0860, 0.0468, 0.0255, 0.0152],
}
FORMS = "nested", "mpec"


class Design(NamedTuple):
    model: pcd.Model
    simulate: Callable[[int], pcd.Markets]
    estimator: pcd.MLE | pcd.DynamicMLE
    truth: list[float]


def static(seed: int) -> pcd.Markets:
    return pcd.simulate(STATIC, TASTES, n_markets=50, n_products=10, seed=seed).markets


def two_types(seed: int) -> pcd.Markets:
    products = pcd.simulate_durables(0.96, {-1: 0.7, -0.5: 0.3}, n_regions=40, n_periods=15, seed=seed)
    types = pd.DataFrame({"weights": [0.7, 0.3], "nodes0": [0, 1]})
    return pcd.Markets(products, products[["market_ids"]].drop_duplicates().merge(types, how="cross"))


def one_type(discount: float) -> Design:
    def simulate(seed: int) -> pcd.Markets:
        return pcd.Markets(pcd.simulate_durables(discount, seed=seed))

    return Design(DURABLE, simulate, pcd.DynamicMLE(discount, "period", "region"), [4, 3, -1, *PROCESS])


DESIGNS = {
    "static": Design(STATIC, static, pcd.MLE(), [*TASTES.values(), *PRICING]),
    "0.96": one_type(0.96),
    "0.99": one_type(0.99),
    "types": Design(
        replace(DURABLE, random="0 + prices"), two_types, one_type(0.96).estimator, [4, 3, -1, 0.5, *PROCESS]
    ),
}


def measure(design: Design, markets: pcd.Markets, form: str) -> pd.DataFrame:
    """A row for each parameter."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=pcd.FitWarning):
        fit = pcd.fit(design.model, markets, replace(design.estimator, form=form))
    outcome = {"seconds": time.process_time() - started, "converged": fit.converged, "warnings": " ".join(fit.warnings)}
    table = pd.concat([fit.tidy()[["estimate", "std_error"]], fit.auxiliary]).rename_axis("name")
    return table.assign(truth=design.truth, form=form, **outcome)


def collect(name: str, n: int, folder: Path) -> pd.DataFrame:
    design, paths = DESIGNS[name], [folder / f"{name}-{seed}.csv" for seed in range(n)]
    for seed, path in enumerate(paths):
        if not path.exists():
            markets, draft = design.simulate(seed), path.with_suffix(".part")
            pd.concat([measure(design, markets, form) for form in FORMS]).assign(seed=seed).to_csv(draft)
            draft.replace(path)
    return pd.concat(map(pd.read_csv, paths))


def main(name: str, n: str = "20", folder: str = "results/likelihood") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    rows = collect(name, int(n), Path(folder))
    fits = rows.drop_duplicates(["seed", "form"])
    for fit in fits.dropna(subset="warnings").itertuples():
        print(f"Data set {fit.seed}, {fit.form}: {fit.warnings}")
    for form, own in fits.groupby("form", sort=False):
        print(f"{form}: {own['converged'].sum()} of {n} converged, in a median of {own['seconds'].median():.1f} s of CPU")

    nested, joint = (rows[rows["form"] == form].set_index(["seed", "name"]) for form in FORMS)
    gap = ((nested["estimate"] - joint["estimate"]).abs() / nested["std_error"]).max(skipna=False)
    print(f"The forms differ by at most {gap:.1e} standard errors.")
    error = nested["estimate"] - nested["truth"]
    columns = nested[["truth", "estimate", "std_error"]].assign(
        rmse=error**2, covered=error.abs() < 1.96 * nested["std_error"]
    )
    table = columns.groupby("name", sort=False).mean()
    print(table.assign(rmse=table["rmse"] ** 0.5, published=PUBLISHED.get(name, np.nan)).round(4).to_string())


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4 or sys.argv[1] not in DESIGNS:
        sys.exit(__doc__)
    main(*sys.argv[1:])
