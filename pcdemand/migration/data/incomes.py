"""Each zone's distribution of tax returns over the seven income bins."""

import numpy as np
import pandas as pd
from scipy import interpolate, special

from pcdemand.migration.data.irs_income_brackets import BINS


def distribute_incomes(percentiles: pd.DataFrame, returns: pd.Series, brackets: pd.DataFrame) -> pd.DataFrame:
    """By ``zone`` and ``bin``, the ``share`` of the zone's returns and their mean ``income``.

    The percentiles are of parents in the late 1990s, who were richer than the filers whom the flows count, so they only
    rank households within a state. The state's ranking is cut where its zones together have the IRS's shares in each
    bracket. ``returns`` is by zone and state: a zone that straddles a border is the sum of its parts.
    """
    below = _distribution_functions(percentiles)
    parts: list[tuple[int, int, float, float]] = []
    for state, sizes in returns.groupby(level="state_fips"):
        zones = sizes.index.get_level_values("zone")
        counts = brackets["returns"].xs(state).to_numpy()
        incomes = brackets["income"].xs(state).to_numpy()
        curves = below.loc[zones].to_numpy()
        state_curve = np.average(curves, axis=0, weights=sizes)
        cuts = np.cumsum(counts)[:-1] / counts.sum()  # the state's share below each bin's top
        for zone, size, curve in zip(zones, sizes, curves, strict=True):
            below_cuts = np.interp(cuts, state_curve, curve)
            in_bins = size * np.diff(below_cuts, prepend=0, append=1)
            parts += zip([zone] * len(BINS), BINS, in_bins, in_bins * incomes, strict=True)
    sums = pd.DataFrame(parts, columns=["zone", "bin", "returns", "agi"]).groupby(["zone", "bin"]).sum()
    share = sums["returns"] / sums["returns"].groupby("zone").transform("sum")
    return pd.DataFrame({"share": share, "income": sums["agi"] / sums["returns"]}).reset_index()


def _distribution_functions(percentiles: pd.DataFrame) -> pd.DataFrame:
    """Each zone's share below each income of a grid. Log odds are piecewise linear in log income: Pareto tails."""
    logs = np.log(percentiles.to_numpy())
    scores = special.logit(percentiles.columns.to_numpy(float) / 100)
    grid = np.linspace(logs.min() - 3, logs.max() + 3, 1000)
    curves = special.expit([interpolate.make_interp_spline(row, scores, k=1)(grid) for row in logs])
    return pd.DataFrame(np.pad(curves, ((0, 0), (1, 1)), constant_values=(0, 1)), index=percentiles.index)
