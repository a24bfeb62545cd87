"""The flows as the default model reads them: each listed one with the part that suppression by county hides."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcdemand.migration.data.country import Country

MOST_OF_UNLISTED = 0.9  # of an origin's unlisted movers, that its listed pairs may take; the zeros have some too


def whole_flows(country: Country) -> pd.Series:
    """By pair, the listed ``returns`` and their ``hidden`` ones, as far as the origin's unlisted movers allow."""
    pairs = country.pairs
    if "hidden" not in pairs:
        return pairs["returns"].astype(float)
    hidden = pairs["hidden"].where(pairs["returns"] > 0, 0.0)
    room = MOST_OF_UNLISTED * country.zones["unlisted"] / hidden.groupby(pairs["origin"]).sum()
    return pairs["returns"] + hidden * pairs["origin"].map(room.clip(upper=1).fillna(1.0))


def reporting_threshold(country: Country) -> float:
    """The count at which a flow begins to be listed: half a return under the least, unless the limits say less."""
    pairs = country.pairs
    least_listed = pairs["returns"][pairs["returns"] > 0].min()
    most_hidden = (pairs["share_limit"] * pairs["market_size"]).max()
    return float(np.fmin(least_listed - 0.5, most_hidden + 0.5))


def whole_thresholds(country: Country) -> pd.Series:
    """By pair, the whole flow at which some of it begins to be listed."""
    pairs = country.pairs
    return pairs["threshold"] if "threshold" in pairs else pd.Series(reporting_threshold(country), pairs.index)


def as_listed(country: Country) -> Country:
    """The country, with its listed flows taken to be whole."""
    return replace(country, pairs=country.pairs.drop(columns=["hidden", "threshold"], errors="ignore"))
