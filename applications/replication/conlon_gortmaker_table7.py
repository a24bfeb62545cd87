"""Conlon and Gortmaker (2020), table 7: Nevo's cereals. Nothing is random, so one replication is enough."""

from dataclasses import replace

import classics
import pandas as pd
from runner import Study, benchmark

import pcdemand as pcd

examples = benchmark("examples")
CASES = ["tight", "best"]
PUBLISHED: classics.Published = {
    "beta[prices]": ((-62.729, 14.803), (-27.489, 4.383)),
    "sigma[prices]": ((3.313, 1.340), (2.910, 0.669)),
    "sigma[1]": ((0.558, 0.163), (0.196, 0.085)),
    "sigma[sugar]": ((0.006, 0.014), (0.028, 0.008)),
    "sigma[mushy]": ((0.093, 0.185), (0.324, 0.110)),
    "pi[prices,income]": ((588.318, 270.441), (15.957, 98.164)),
    "pi[prices,income_squared]": ((-30.192, 14.101), (-1.282, 5.119)),
    "pi[prices,child]": ((11.054, 4.123), (4.551, 2.405)),
    "pi[1,income]": ((2.292, 1.209), (6.253, 0.541)),
    "pi[1,age]": ((1.284, 0.631), (0.162, 0.207)),
    "pi[sugar,income]": ((-0.385, 0.121), (-0.289, 0.037)),
    "pi[sugar,age]": ((0.052, 0.026), (0.046, 0.014)),
    "pi[mushy,income]": ((0.748, 0.802), (0.998, 0.303)),
    "pi[mushy,age]": ((-1.353, 0.667), (-0.523, 0.188)),
    classics.ELASTICITY: ((-3.618, None), (-3.685, None)),
    classics.MARKUP: ((0.364, None), (0.363, None)),
    classics.OBJECTIVE: ((4.56, None), (0.459, None)),
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    estimator = replace(examples.CEREAL_GMM, optimal_instruments="approximate" if case == "best" else None)
    return classics.describe(pcd.fit(examples.CEREAL, pcd.datasets.cereal(), estimator))


def report(rows: pd.DataFrame) -> str:
    return classics.compare(rows, CASES, PUBLISHED)


STUDY = Study("conlon_gortmaker_table7", CASES, 1, replicate, report)

if __name__ == "__main__":
    STUDY.main()
