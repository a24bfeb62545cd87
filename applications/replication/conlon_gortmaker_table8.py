"""Conlon and Gortmaker (2020), table 8: the cars of Berry, Levinsohn and Pakes. Nothing is random.

Both cases use the 200 consumers that come with the data, since the incomes behind the paper's 10,000 draws do not.
"""

from dataclasses import replace

import classics
import pandas as pd
from runner import Study, benchmark

import pcdemand as pcd

examples = benchmark("examples")
CASES = ["original", "best"]
PUBLISHED: classics.Published = {
    "beta[1]": ((-7.284, 2.807), (-6.679, 1.304)),
    "beta[hpwt]": ((3.460, 1.415), (2.774, 0.833)),
    "beta[air]": ((-0.999, 2.101), (0.572, 0.349)),
    "beta[mpd]": ((0.421, 0.250), (0.340, 0.098)),
    "beta[space]": ((4.178, 0.658), (3.920, 0.322)),
    "sigma[1]": ((2.025, 6.065), (2.962, 1.637)),
    "sigma[hpwt]": ((6.101, 2.200), (1.388, 2.107)),
    "sigma[air]": ((3.956, 2.110), (1.424, 0.435)),
    "sigma[mpd]": ((0.254, 0.549), (0.072, 1.002)),
    "sigma[space]": ((1.908, 1.108), (0.231, 3.837)),
    "pi[prices,I(1 / income)]": ((-44.842, 9.216), (-45.898, 11.748)),
    "gamma[1]": ((2.760, 0.116), (2.785, 0.104)),
    "gamma[log(hpwt)]": ((0.897, 0.072), (0.731, 0.071)),
    "gamma[air]": ((0.423, 0.087), (0.528, 0.040)),
    "gamma[log(mpg)]": ((-0.525, 0.073), (-0.651, 0.071)),
    "gamma[log(space)]": ((-0.261, 0.210), (-0.472, 0.125)),
    "gamma[trend]": ((0.027, 0.003), (0.018, 0.002)),
    classics.ELASTICITY: ((-3.928, None), (-3.461, None)),
    classics.MARKUP: ((0.316, None), (0.346, None)),
    classics.OBJECTIVE: ((497, None), (236, None)),
}


def replicate(case: str, seed: int) -> pd.DataFrame:
    estimator = replace(examples.CARS_GMM, optimal_instruments="approximate" if case == "best" else None)
    return classics.describe(pcd.fit(examples.CARS, pcd.datasets.cars(), estimator))


def report(rows: pd.DataFrame) -> str:
    return classics.compare(rows, CASES, PUBLISHED)


STUDY = Study("conlon_gortmaker_table8", CASES, 1, replicate, report)

if __name__ == "__main__":
    STUDY.main()
