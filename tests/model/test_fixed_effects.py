"""Absorption against least squares on dense dummies."""

import numpy as np
import pandas as pd
import pytest

from pcdemand.data.markets import arrange
from pcdemand.model.fixed_effects import FixedEffects


def table(n=400):
    """``chain`` links neighbouring markets only, and ``region`` is made of whole markets."""
    rng = np.random.default_rng(0)
    market = np.sort(rng.integers(60, size=n))
    frame = pd.DataFrame({"market_ids": market, "good": rng.integers(9, size=n), "year": rng.integers(3, size=n)})
    return frame.assign(chain=market + rng.integers(2, size=n), region=market // 10)


@pytest.mark.parametrize("weighting", ["equal", "uneven", "some zero"])
@pytest.mark.parametrize(
    "columns",
    [
        ["good"],
        ["good", "market_ids"],
        ["market_ids", "chain"],
        ["region", "market_ids"],
        ["good:year", "market_ids", "chain", "year"],
    ],
)
def test_residuals_are_those_of_dummies(columns, weighting):
    frame = table()
    products = arrange(frame, None, None)[1]
    frame = frame.iloc[products.order]
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(len(frame), 3)) * [1, 1e6, 1e-6] + [0, 1e7, 0]
    weights = np.exp(rng.normal(0, 3, len(frame))) if weighting != "equal" else np.ones(len(frame))
    if weighting == "some zero":
        weights[(frame["good"] == 0) | (rng.random(len(frame)) < 0.2)] = 0
    groups = [frame.groupby(name.split(":")).ngroup() for name in columns]
    dummies = np.hstack([pd.get_dummies(group).to_numpy(float) for group in groups])
    root = np.sqrt(weights)[:, None]
    expected = matrix - dummies @ np.linalg.lstsq(root * dummies, root * matrix, rcond=1e-12)[0]
    found = FixedEffects(columns, products).weighted(weights).residuals(matrix)
    scale = root / matrix.std(axis=0)  # a row counts as much as it does in the sum of squares
    np.testing.assert_allclose(found * scale, expected * scale, atol=1e-7)


def test_values_add_up_to_the_column_under_their_labels():
    frame = table()
    products = arrange(frame, None, None)[1]
    frame = frame.iloc[products.order]
    kept = (frame["good"] > 1).to_numpy()
    column = (np.sin(frame["market_ids"]) + frame["good"] * frame["year"]).to_numpy()
    effects = FixedEffects(["market_ids", "good:year"], products, kept)
    by_market, by_pair = (
        dict(zip(*pair, strict=True)) for pair in zip(effects.labels, effects.values(column[kept]), strict=True)
    )
    rebuilt = [by_market[row.market_ids] + by_pair[row.good, row.year] for row in frame[kept].itertuples()]
    np.testing.assert_allclose(rebuilt, column[kept], atol=1e-9)
