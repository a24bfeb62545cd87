"""Monte Carlo studies of maximum likelihood, in both forms, after the supplement to Dubé, Fox and Su (2012).

Usage: python applications/replication/likelihood.py static|0.96|0.99|types [DATA SETS]
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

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


def two_types(seed: int) -> pcd.Markets:
    products = pcd.simulate_durables(0.96, {-1: 0.7, -0.5: 0.3}, n_regions=40, n_periods=15, seed=seed)
    types = pd.DataFrame({"weights": [0.7, 0.3], "nodes0": [0, 1]})
    return pcd.Markets(products, products[["market_ids"]].drop_duplicates().merge(types, how="cross"))


def study(
    model: pcd.Model, simulate: Callable[[int], pcd.Markets], estimator: pcd.MLE | pcd.DynamicMLE, truth: list, n: int
) -> pd.DataFrame:
    forms = [replace(estimator, form=form) for form in ("nested", "mpec")]
    tables, seconds, converged, warned = [], np.zeros((2, 2)), np.zeros(2, int), 0
    for seed in range(n):
        markets = simulate(seed)
        for k, settings in enumerate(forms):
            started, fit = (time.process_time(), time.perf_counter()), pcd.fit(model, markets, settings)
            seconds[k] += np.subtract((time.process_time(), time.perf_counter()), started) * (seed > 0)  # compiled
            converged[k], warned = converged[k] + fit.converged, warned + bool(fit.warnings)
            tables.append(pd.concat([fit.tidy()[["estimate", "std_error"]], fit.auxiliary]))
            for warning in fit.warnings:
                print(f"Data set {seed}, {settings.form}: {warning}")
    (nested, joint), (errors, _) = np.reshape(tables, (n, 2, -1, 2)).transpose(3, 1, 0, 2)
    print(f"Of {n} data sets, {converged[0]} converged nested and {converged[1]} by MPEC; {warned} fits warned.")
    print(f"The forms differ by at most {np.max(abs(nested - joint) / errors):.1e} standard errors.")
    for name, (own, other) in zip(("CPU", "Wall"), seconds.T / max(n - 1, 1), strict=True):
        print(f"{name} time of a fit: nested {own:.1f} s, MPEC {other:.1f} s, {other / max(own, 1e-9):.2f} times that.")
    columns = {"truth": truth, "mean": nested.mean(axis=0), "rmse": np.sqrt(np.mean((nested - truth) ** 2, axis=0))}
    columns |= {"std error": errors.mean(axis=0), "covered": np.mean(abs(nested - truth) < 1.96 * errors, axis=0)}
    return pd.DataFrame(columns, tables[0].index)


def main(case: str, n: int) -> pd.DataFrame:
    if case == "static":

        def static(seed: int) -> pcd.Markets:
            return pcd.simulate(STATIC, TASTES, n_markets=50, n_products=10, seed=seed).markets

        return study(STATIC, static, pcd.MLE(), [*TASTES.values(), *PRICING], n)
    if case == "types":
        model, estimator = replace(DURABLE, random="0 + prices"), pcd.DynamicMLE(0.96, "period", "region")
        return study(model, two_types, estimator, [4, 3, -1, 0.5, *PROCESS], n)

    def durables(seed: int) -> pcd.Markets:
        return pcd.Markets(pcd.simulate_durables(float(case), seed=seed))

    table = study(DURABLE, durables, pcd.DynamicMLE(float(case), "period", "region"), [4, 3, -1, *PROCESS], n)
    return table.assign(published=PUBLISHED.get(case, np.nan))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcd.FitWarning)
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    print(main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 20).round(4).to_string())
