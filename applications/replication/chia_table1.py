"""Chia (2021), table 1: the bias, error and coverage of two-step GMM, CUE and NUTS."""

import re
from functools import partial

import numpy as np
import pandas as pd
from equilibrium_designs import DEMAND, chia, instrumented, model_and_start
from runner import Study, by_case, markdown, with_error

import pcdemand as pcd

ESTIMATORS = {"gmm": pcd.GMM, "cue": pcd.CUE, "nuts": partial(pcd.NUTS, samples=500, warmup=100, progress=False)}
PUBLISHED = {  # for each parameter: mean bias, median absolute error and coverage
    "demand_gmm": [(-0.178, 0.579, 0.96), (-0.191, 0.417, 0.92), (0.060, 0.197, 0.96), (0.147, 0.429, 0.86)],
    "demand_cue": [(-0.169, 0.677, 0.94), (-0.181, 0.503, 0.94), (0.057, 0.198, 0.94), (0.131, 0.415, 0.92)],
    "demand_nuts": [(-0.210, 0.709, 0.94), (-0.173, 0.513, 0.92), (0.068, 0.207, 0.94), (0.100, 0.432, 0.92)],
    "supply_gmm": [(0.578, 0.697, 0.92), (-0.111, 0.419, 0.94), (-0.168, 0.207, 0.94), (0.325, 0.426, 0.84)],
    "supply_cue": [(-0.210, 0.705, 0.94), (-0.069, 0.443, 0.98), (0.064, 0.205, 0.94), (0.027, 0.348, 0.96)],
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    moments, method = case.split("_")
    model, start = model_and_start(moments == "supply", seed)
    estimator = ESTIMATORS[method](start=start, integration="r_d", draws=100, seed=seed)
    fit = pcd.fit(model, instrumented(chia(seed), "sums"), estimator)
    table = fit.tidy().loc[list(DEMAND)].assign(converged=fit.converged).reset_index(names="name")
    divergent = re.search(r"(\d+) divergent", fit.summary())
    return table.assign(divergent=int(divergent[1])) if divergent else table


def line(case: str, name: str, rows: pd.DataFrame) -> dict[str, object]:
    """As in the paper, fits that did not converge are left out."""
    moments, method = case.split("_")
    kept = rows[rows["converged"]]
    truth = DEMAND[name]
    bias, error, coverage = PUBLISHED[case][list(DEMAND).index(name)]
    return {
        "Fit": f"{moments}, `{method.upper()}`",
        "Converged": f"{len(kept)} of {len(rows)}",
        "Parameter": f"`{name}`",
        "Mean bias": f"{with_error(kept['estimate'] - truth, 2)} / {bias:.2f}",
        "Median absolute error": f"{with_error((kept['estimate'] - truth).abs(), 2, np.median)} / {error:.2f}",
        "Coverage": f"{with_error((kept['lower'] <= truth) & (truth <= kept['upper']), 2)} / {coverage:.2f}",
    }


def report(rows: pd.DataFrame) -> str:
    cases = by_case(rows)
    return markdown([line(case, *item) for case in cases for item in by_case(cases[case], "name").items()])


STUDY = Study("chia", list(PUBLISHED), 50, replicate, report)

if __name__ == "__main__":
    STUDY.main()
