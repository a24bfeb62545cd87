"""What suppression by county hides of the flows between zones.

The IRS lists a pair of counties only from a threshold on. So a listed flow between two zones lacks its small county
pairs, and zones of many counties need a far larger flow before any of it is listed. Small flows lack the most. Taken
as whole, they would make every slope of utility look steeper than it is.

Movers are taken to leave and enter a zone's counties in proportion to their sizes, in Poisson numbers. A whole flow
``f`` then gives the county pair ``k`` a mean of ``f w_k``, and is estimated from its listed part ``L`` by

    f = L + sum over k of  f w_k P(Poisson(f w_k) < threshold - 1).

Each term is the mean of that pair's suppressed count. The sum leaves out the largest pair, which is taken to be listed.
"""

import numpy as np
import pandas as pd

from pcdemand.runtime.arrays import Floats, Integers
from pcdemand.runtime.jit import jit, jit_inline

TOLERANCE = 1e-3  # of the last step, relative to the flow


def add_hidden_parts(pairs: pd.DataFrame, county_sizes: pd.Series, threshold: int) -> pd.DataFrame:
    """The pairs, with each listed flow's ``hidden`` returns, and the whole flow that is each pair's ``threshold``.

    ``county_sizes`` is indexed by zone, and ``threshold`` is the least count that is listed.
    """
    sizes = county_sizes[county_sizes > 0].astype(float).sort_values(ascending=False).sort_index(kind="stable")
    parts = (sizes / sizes.groupby(level=0).transform("sum")).to_numpy(copy=True)
    zones = sizes.index.unique()
    offsets = np.append(sizes.index.searchsorted(zones), len(sizes))
    here = zones.get_indexer(pd.Index(pairs["origin"]))
    there = zones.get_indexer(pd.Index(pairs["destination"]))
    listed = pairs["returns"].to_numpy(float, copy=True)
    just_listed = np.full(len(pairs), threshold - 0.5)
    return pairs.assign(
        hidden=_whole_flows(listed, here, there, offsets, parts, threshold) - listed,
        threshold=_whole_flows(just_listed, here, there, offsets, parts, threshold),
    )


@jit_inline
def _hidden_count(mean: float, threshold: int) -> tuple[float, float]:
    """The mean of a Poisson count where it is under the threshold and zero elsewhere, and its slope in ``mean``."""
    if mean < 0.1 * threshold:  # it is almost surely under
        return mean, 1.0
    chance = np.exp(-mean)
    below = chance
    for count in range(1, threshold - 1):
        chance *= mean / count
        below += chance
    return mean * below, below - mean * chance


@jit
def _whole_flows(
    listed: Floats, here: Integers, there: Integers, offsets: Integers, parts: Floats, threshold: int
) -> Floats:
    """Solve for each whole flow by Newton's method, in a bracket. Each zone's largest county is its first."""
    flows = np.zeros(len(listed))
    for row in range(len(listed)):
        origins = range(offsets[here[row]], offsets[here[row] + 1])
        destinations = range(offsets[there[row]], offsets[there[row] + 1])
        low = listed[row]
        high = listed[row] / (parts[origins.start] * parts[destinations.start])
        flow = min(high, low + threshold * (len(origins) * len(destinations) - 1))
        step = high - low
        while abs(step) > TOLERANCE * flow:
            gap = listed[row] - flow
            slope = -1.0
            for origin in origins:
                for destination in destinations:
                    if origin > origins.start or destination > destinations.start:
                        weight = parts[origin] * parts[destination]
                        hidden, rise = _hidden_count(flow * weight, threshold)
                        gap += hidden
                        slope += weight * rise
            low, high = (flow, high) if gap > 0 else (low, flow)
            step = -gap / slope
            if not low <= flow + step <= high:
                step = (low + high) / 2 - flow
            flow += step
        flows[row] = flow
    return flows
