"""With very many buyers, CountMLE is Tobit. The designs are in count_designs.py, each with a random taste.

The table has the largest gap between the two estimators over the parameters, in Tobit's standard errors.
"""

import numpy as np
import pandas as pd
from count_designs import Design
from runner import Study, by_case, markdown

import pcdemand as pcd

DESIGNS = {"logit": Design("logit", 0, -4.0), "triangular": Design("triangular", 0, -3.0, sigma=0.15)}
BUYERS = (10**3, 10**5, 10**7)


def replicate(case: str, seed: int) -> pd.DataFrame:
    design = DESIGNS[case]
    rows = []
    for buyers in BUYERS:
        table = design.simulate_many(buyers, seed)
        counts, tobit = (
            pcd.fit(design.model, pcd.Markets(table), kind(draws=64)) for kind in (pcd.CountMLE, pcd.Tobit)
        )
        gaps = (counts.params - tobit.params).abs() / tobit.std_errors
        row = {"buyers": buyers, "zeros": (table["quantities"] == 0).mean(), "gap": np.max(gaps.to_numpy())}
        rows.append(row | {"price_gap": abs(counts.params["beta[prices]"] / tobit.params["beta[prices]"] - 1)})
    return pd.DataFrame(rows)


def report(rows: pd.DataFrame) -> str:
    table = []
    for case, fits in by_case(rows).items():
        for buyers, part in by_case(fits, "buyers").items():
            table.append(
                {
                    "Shock": case,
                    "Buyers": f"{int(buyers):,}",
                    "Zeros": f"{part['zeros'].mean():.0%}",
                    "Mean gap": f"{part['gap'].mean():.3f}",
                    "Largest": f"{part['gap'].max(skipna=False):.3f}",
                    "Mean gap in the price coefficient": f"{part['price_gap'].mean():.2%}",
                }
            )
    return markdown(table)


STUDY = Study("count_limit", list(DESIGNS), 5, replicate, report)

if __name__ == "__main__":
    STUDY.main()
