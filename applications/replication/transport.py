"""What the tables on inversion share: the answer of POT's network simplex, and a timed comparison with it."""

from functools import partial

import numpy as np
import ot
import pandas as pd
from runner import timed

import pcdemand as pcd


def simplex(utilities: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Mean utilities, as the multipliers of the transportation problem."""
    weights = np.full(len(utilities), 1 / len(utilities))
    multipliers = ot.emd(weights, shares, utilities.max() - utilities, numItermax=10**9, log=True)[1]["v"]
    return multipliers - multipliers[0]


def compare(utilities: np.ndarray, shares: np.ndarray, schedules: dict[str, pcd.StepSize]) -> pd.DataFrame:
    """A row for POT, the exact inversion and each schedule. ``error`` is the largest distance from POT's answer."""
    for method in (None, *schedules.values()):  # so that loading the compiled code is not timed
        pcd.invert([[0.0, 1.0], [0.0, -1.0]], [0.4, 0.6], method=method)
    answer, seconds = timed(lambda: simplex(utilities, shares))
    rows: list[dict[str, object]] = [{"method": "POT's `ot.emd`", "seconds": seconds}]
    exact = 0.0
    for name, method in {"`pcd.invert`": None, **schedules}.items():
        result, seconds = timed(partial(pcd.invert, utilities, shares, method=method))
        # A schedule's call finds the exact answer too, to judge its own.
        row = {"seconds": seconds - exact, "iterations": result.iterations, "converged": result.converged}
        rows.append({"method": name, "error": np.abs(result.delta - answer).max()} | row)
        exact = exact or seconds
    return pd.DataFrame(rows)
