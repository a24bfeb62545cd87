"""Lima (2024), table 3: iterations in a market of three goods, as one of them becomes a copy of the outside option."""

import numpy as np
import pandas as pd
from runner import Study, by_case, markdown, with_error
from scipy import integrate, stats
from transport import compare

import pcdemand as pcd

N_CONSUMERS = 10_001  # odd, so that the outside option's half is no whole number of them and the inverse is unique
SCHEDULES = {"Step size": pcd.StepSize(), "Step size, coarse": pcd.StepSize(rho=0.5, tolerance=1e-5)}
PUBLISHED = {"1": (37, 97), "0.01": (37, 993), "0.0001": (59, 45_125), "0": ("converges", "fails")}


def true_shares(sigma: float) -> np.ndarray:
    """Good 2 has utility ``v2 - 1``, and good 1 ``sigma (v1 - cut)``, which leaves half to the outside option."""
    normal = stats.norm
    cut = normal.ppf(0.5 / normal.cdf(1))
    beyond = integrate.quad(lambda v: normal.pdf(v) * normal.sf(1 + sigma * (v - cut)), cut, np.inf)[0]
    second = normal.cdf(cut) * normal.sf(1) + beyond
    return np.array([0.5, 0.5 - second, second])


def replicate(case: str, seed: int) -> pd.DataFrame:
    tastes = np.random.default_rng(seed).normal(size=(N_CONSUMERS, 3))
    return compare(tastes * [0, float(case), 1], true_shares(float(case)), SCHEDULES)


def line(case: str, rows: pd.DataFrame) -> dict[str, object]:
    simplex, exact, *_ = (methods := by_case(rows, "method")).values()
    return {
        "sigma": case,
        **{name: with_error(methods[name]["iterations"], 0, np.median) for name in SCHEDULES},
        "Published": PUBLISHED[case][0],
        "Published rival": PUBLISHED[case][1],
        "Largest errors": ", ".join(f"{methods[name]['error'].max():.0e}" for name in SCHEDULES),
        "`pcd.invert`: iterations": with_error(exact["iterations"], 0, np.median),
        "Largest error": f"{exact['error'].max():.0e}",
        "ms": with_error(1000 * exact["seconds"], 1),
        "POT, ms": with_error(1000 * simplex["seconds"], 0),
    }


def report(rows: pd.DataFrame) -> str:
    return markdown([line(*item) for item in by_case(rows).items()])


STUDY = Study("lima_table3", list(PUBLISHED), 20, replicate, report)

if __name__ == "__main__":
    STUDY.main()
