"""Lima (2024), table 4: the time to invert a market of 50 or 500 goods."""

import numpy as np
import pandas as pd
from runner import Study, benchmark, by_case, markdown, with_error
from transport import compare

import pcdemand as pcd

dgp1 = benchmark("inversion").dgp1
N_CONSUMERS = 10_000
MOST_ITERATIONS = 2000
PUBLISHED = {"50": "0.05, 0.04, 0.15", "500": "1.95, 1.46, 5.74"}
RIVAL = {"50": "0.74, 0.07, 29.12", "500": "8.72, 1.72, 312.23"}


def replicate(case: str, seed: int) -> pd.DataFrame:
    return compare(*dgp1(int(case), N_CONSUMERS, seed), {"Step size": pcd.StepSize(max_iterations=MOST_ITERATIONS)})


def line(case: str, method: str, rows: pd.DataFrame) -> dict[str, object]:
    seconds = rows["seconds"]
    ours = rows["error"].notna().any()
    return {
        "Goods": case,
        "Method": method,
        "Mean seconds": with_error(seconds, 3),
        "Median": with_error(seconds, 3, np.median),
        "Longest": f"{seconds.max():.3f}",
        "Published mean, median, longest": PUBLISHED[case] if method == "Step size" else "" if ours else RIVAL[case],
        "Reached the inverse": f"{int(rows['converged'].sum())} of {len(rows)}" if ours else "",
        "Largest error": f"{rows['error'].max():.0e}" if ours else "",
    }


def report(rows: pd.DataFrame) -> str:
    cases = by_case(rows)
    return markdown([line(case, *item) for case in cases for item in by_case(cases[case], "method").items()])


STUDY = Study("lima_table4", list(PUBLISHED), 10, replicate, report)

if __name__ == "__main__":
    STUDY.main()
