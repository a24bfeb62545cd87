"""Conlon and Gortmaker (2020), table 5's Simple rows: bias and error under five sets of instruments."""

import numpy as np
import pandas as pd
from equilibrium_designs import DEMAND, conlon_gortmaker, instrumented, model_and_start
from runner import Study, by_case, markdown, with_error

import pcdemand as pcd

NAMES = ["beta[prices]", "sigma[x]"]
PUBLISHED = {  # the two parameters' median biases, and then their median absolute errors
    "demand": {
        "own": (0.126, -0.045, 0.238, 0.257),
        "sums": (0.224, -0.076, 0.257, 0.208),
        "local": (0.181, -0.056, 0.242, 0.235),
        "quadratic": (0.206, -0.085, 0.263, 0.239),
        "optimal": (0.218, -0.049, 0.250, 0.174),
    },
    "supply": {
        "own": (0.021, 0.006, 0.226, 0.250),
        "sums": (0.054, -0.020, 0.193, 0.196),
        "local": (0.035, -0.006, 0.207, 0.229),
        "quadratic": (0.047, -0.022, 0.217, 0.237),
        "optimal": (0.005, 0.012, 0.170, 0.171),
    },
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    products = conlon_gortmaker(seed)
    model, start = model_and_start(case == "supply", seed)
    rows = []
    bounds = {"sigma[x]": (0.0, 33.0)} | ({"beta[prices]": (-11.0, -0.001)} if case == "supply" else {})
    for kind in PUBLISHED[case]:
        optimal = "approximate" if kind == "optimal" else None
        estimator = pcd.GMM(start=start, bounds=bounds, optimal_instruments=optimal, integration="product", draws=9)
        fit = pcd.fit(model, instrumented(products, "sums" if optimal else kind), estimator)
        rows.append({"kind": kind, "converged": fit.converged} | dict(fit.params[NAMES]))
    return pd.DataFrame(rows)


def line(case: str, kind: str, rows: pd.DataFrame) -> dict[str, object]:
    errors = {name: rows[name] - DEMAND[name] for name in NAMES}
    columns = {f"Bias, `{name}`": errors[name] for name in NAMES}
    columns |= {f"Error, `{name}`": errors[name].abs() for name in NAMES}
    return {"Moments": case, "Instruments": kind, "Converged": f"{rows['converged'].sum()} of {len(rows)}"} | {
        label: f"{with_error(values, 3, np.median)} / {published:.3f}"
        for (label, values), published in zip(columns.items(), PUBLISHED[case][kind], strict=True)
    }


def report(rows: pd.DataFrame) -> str:
    cases = by_case(rows)
    return markdown([line(case, *item) for case in cases for item in by_case(cases[case], "kind").items()])


STUDY = Study("conlon_gortmaker_table5", list(PUBLISHED), 100, replicate, report)

if __name__ == "__main__":
    STUDY.main()
