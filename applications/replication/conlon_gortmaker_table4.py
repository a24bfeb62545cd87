"""Conlon and Gortmaker (2020), table 4: evaluations of the shares in one market's inversion, from a cold start."""

from dataclasses import replace

import numpy as np
import pandas as pd
from equilibrium_designs import SIMPLE, TRUTH, conlon_gortmaker
from runner import Study, benchmark, by_case, markdown, with_error

import pcdemand as pcd
from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.model.integration import integrate
from pcdemand.model.problem import Problem

examples = benchmark("examples")
COMPLEX = replace(SIMPLE, random="0 + x + prices")
NESTED = replace(SIMPLE, nests="nesting_ids")
SIMULATED = {
    "simple": (SIMPLE, {}),
    "simple_crowded": (SIMPLE, {"beta[1]": -1.0}),
    "complex": (COMPLEX, {"sigma[prices]": 0.2}),
    "complex_crowded": (COMPLEX, {"sigma[prices]": 0.2, "beta[1]": -1.0}),
    "nested_0.5": (NESTED, {"rho": 0.5}),
    "nested_0.8": (NESTED, {"rho": 0.8}),
}
REAL = {
    "cereal": (examples.CEREAL, pcd.datasets.cereal, examples.CEREAL_GMM.start),
    "cars": (examples.CARS, pcd.datasets.cars, examples.CARS_GMM.start),
}
METHODS = {"contraction": "iteration", "anderson": "SQUAREM", "newton": "LM"}  # each with the paper's nearest
PUBLISHED = {  # the median outside share, and the evaluations by each method
    "simple": (0.91, 41.85, 15.94, 8.91),
    "simple_crowded": (0.27, 212.09, 34.58, 8.92),
    "complex": (0.91, 45.02, 16.14, 8.98),
    "complex_crowded": (0.28, 216.80, 34.75, 8.93),
    "nested_0.5": (0.92, 93.40, 33.49, 8.89),
    "nested_0.8": (0.92, 250.34, 55.54, 9.64),
    "cereal": (0.54, 86.64, 24.06, 9.34),
    "cars": (0.89, 203.04, 40.61, 8.71),
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    """Each taste parameter is uniform within half of its true or published value. ``rho`` is the truth."""
    if case in REAL:
        model, read, params = REAL[case]
        markets = read()
    else:
        model = SIMULATED[case][0]
        params = TRUTH | SIMULATED[case][1]
        markets = pcd.Markets(conlon_gortmaker(seed, model, params))
    model = replace(model, costs=None, log_costs=False, cost_bounds=(None, None))
    rng = np.random.default_rng([8, seed])
    problem = Problem.of(model, markets, estimating=False)
    names = [entry.name for entry in problem.parameters.free]
    theta = np.array([params.get(name, 0.0) * (1 if name == "rho" else rng.uniform(0.5, 1.5)) for name in names])
    row = {"outside": float(np.median(1 - problem.products.totals(problem.shares))), "matched": True}
    for method in METHODS:
        engine = LogitEngine(problem, np.zeros(len(theta), bool), integrate(problem.utility, "product", 9, rng), method)
        row["matched"] &= engine.solve(theta).matched.all()
        row[method] = engine.evaluations / engine.inversions
    return pd.DataFrame([row])


def line(case: str, rows: pd.DataFrame) -> dict[str, object]:
    outside, *counts = PUBLISHED[case]
    return {
        "Problem": f"`{case}`",
        "Outside share": f"{rows['outside'].median():.2f} / {outside}",
        "All converged": f"{rows['matched'].sum()} of {len(rows)}",
    } | {
        f"`{method}` / {theirs}": f"{with_error(rows[method], 1)} / {count:.1f}"
        for (method, theirs), count in zip(METHODS.items(), counts, strict=True)
    }


def report(rows: pd.DataFrame) -> str:
    return markdown([line(*item) for item in by_case(rows).items()])


STUDY = Study("conlon_gortmaker_table4", list(PUBLISHED), 20, replicate, report)

if __name__ == "__main__":
    STUDY.main()
