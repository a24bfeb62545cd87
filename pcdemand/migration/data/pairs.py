"""Market sizes, and every ordered pair of zones with a limit for each zero."""

import numpy as np
import pandas as pd

from pcdemand import InputError
from pcdemand.migration.data.crosswalk import PARENTS, Crosswalk
from pcdemand.migration.data.irs_counties import CountyFlows
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.zone_flows import PAIR


def check_whole_country(counties: CountyFlows) -> None:
    """Refuse a file in which missing rows would pass for suppressed flows."""
    if not counties.outflow:
        raise InputError(f"{counties.label} holds inflows, which do not count an origin's movers. Give the outflows.")
    destinations = counties.listed["destination"]
    absent = destinations[~destinations.isin([*counties.pools.index, *PARENTS])]
    if len(absent):
        label, row = absent.index[0]
        raise InputError(
            f"Row {row} of {label} has movers to county {absent.iloc[0]:05d}, which has no rows of its own (one of "
            f"{absent.nunique()} such counties). The file is cut short or lacks a state. Fetch it again."
        )


def returns_by_state(counties: CountyFlows, crosswalk: Crosswalk) -> pd.Series:
    """Non-migrants and all domestic movers, listed or not, by zone and by state within it."""
    origins = counties.pools.index
    listed = counties.listed.groupby("origin")["returns"].sum().reindex(origins, fill_value=0)
    parts = pd.DataFrame({"zone": crosswalk.zones_of(origins, counties.label), "state_fips": origins // 1000})
    parts["returns"] = (listed + counties.pools["unlisted"]).to_numpy()
    return parts[parts["returns"] > 0].groupby(["zone", "state_fips"])["returns"].sum()


def describe_origins(counties: CountyFlows, crosswalk: Crosswalk, flows: pd.DataFrame) -> pd.DataFrame:
    """By zone, the market's size and its three parts, and the mean income of the listed returns in dollars."""
    totals = flows.groupby("origin")[["returns", "agi"]].sum().rename_axis("zone")
    stayers = flows[flows["origin"] == flows["destination"]].set_index("origin")["returns"]
    stayers = stayers.reindex(totals.index, fill_value=0)
    unlisted = counties.pools["unlisted"].groupby(crosswalk.zones_of(counties.pools.index, counties.label)).sum()
    origins = pd.DataFrame({"stayers": stayers, "movers": totals["returns"] - stayers})
    origins["unlisted"] = unlisted
    origins.insert(0, "market_size", origins.sum(axis=1))
    return origins.assign(mean_agi=1000 * totals["agi"] / totals["returns"])


def hidden_returns(counties: CountyFlows, crosswalk: Crosswalk, year: int) -> pd.DataFrame:
    """The most returns that can have moved unlisted from each zone (rows) to each other (columns).

    An unlisted county pair has fewer than 10 returns, or 20 from 2013-14 on. A county's unlisted flows also fit inside
    its pool for its own state, and its pool for the others.
    """
    pools = counties.pools
    listed = counties.listed
    smallest = listed["returns"][listed["origin"] != listed["destination"]].min()
    most = int(np.fmax(10 if year < 2013 else 20, smallest)) - 1
    zones = crosswalk.zones_of(pools.index, counties.label)
    states = pools.index.to_numpy() // 1000
    n_counties = pd.crosstab(states, zones)
    in_state = n_counties.loc[states].to_numpy()
    out_of_state = n_counties.sum().to_numpy() - in_state

    def room(pool: str) -> np.ndarray:
        return (pools[pool] + most * pools["suppressed"]).to_numpy()[:, None]

    hidden = np.minimum(most * in_state, room("in_state")) + np.minimum(most * out_of_state, room("out_of_state"))
    return pd.DataFrame(np.minimum(hidden, room("unlisted")), columns=n_counties.columns).groupby(zones).sum()


def build_pairs(
    flows: pd.DataFrame, sizes: pd.Series, hidden: pd.DataFrame, distances: np.ndarray, ledger: Ledger
) -> pd.DataFrame:
    """A row for each ordered pair of the zones that index ``sizes``, in the order of the square ``distances``."""
    zones = sizes.index
    step = ledger.step("Pairs", len(flows), "zone pairs with listed returns")
    flows = step.drop(flows, ~flows["origin"].isin(zones), "origin outside the sample")
    flows = step.drop(flows, flows["origin"] == flows["destination"], "stayers, who are the outside option")
    flows = step.drop(flows, ~flows["destination"].isin(zones), "destination outside the sample")

    pairs = flows.set_index(PAIR).reindex(pd.MultiIndex.from_product([zones, zones], names=PAIR)).reset_index()
    pairs["returns"] = pairs["returns"].fillna(0).astype("int64")
    pairs["market_size"] = np.repeat(sizes.to_numpy(), len(zones))
    pairs["share"] = pairs["returns"] / pairs["market_size"]
    most = np.minimum(hidden.loc[zones, zones].to_numpy().ravel(), pairs["market_size"].to_numpy() - 1)
    pairs["share_limit"] = (most / pairs["market_size"]).where(pairs["returns"] == 0)
    pairs["distance"] = distances.ravel()
    pairs = pairs[pairs["origin"] != pairs["destination"]].reset_index(drop=True)
    step.close(int((pairs["returns"] > 0).sum()), f"beside {(pairs['returns'] == 0).sum():,} zeros")
    return pairs
