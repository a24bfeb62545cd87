"""Market sizes, and every ordered pair of zones with a limit for each zero."""

import numpy as np
import pandas as pd

from pcdemand.migration.data.crosswalk import Crosswalk
from pcdemand.migration.data.irs_counties import CountyFlows
from pcdemand.migration.data.irs_coverage import absent_counties
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.zone_flows import PAIR


def returns_by_county(counties: CountyFlows, crosswalk: Crosswalk) -> pd.Series:
    """Each county's non-migrants and domestic movers, listed or not, indexed by its zone and its state."""
    origins = counties.pools.index
    listed = counties.listed.groupby("origin")["returns"].sum().reindex(origins, fill_value=0)
    parts = pd.DataFrame({"zone": crosswalk.zones_of(origins, counties.label), "state_fips": origins // 1000})
    parts["returns"] = (listed + counties.pools["unlisted"]).to_numpy()
    return parts[parts["returns"] > 0].set_index(["zone", "state_fips"])["returns"]


def least_listed(counties: CountyFlows, year: int) -> int:
    """The count from which a pair of counties is listed: 10, or 20 from 2013-14 on."""
    listed = counties.listed
    smallest = listed["returns"][listed["origin"] != listed["destination"]].min()
    return int(np.fmax(10 if year < 2013 else 20, smallest))


def describe_origins(counties: CountyFlows, crosswalk: Crosswalk, flows: pd.DataFrame) -> pd.DataFrame:
    """By zone, the market's size and its three parts, and the mean income of the listed returns in dollars."""
    totals = flows.groupby("origin")[["returns", "agi", "returns_with_agi"]].sum().rename_axis("zone")
    stayers = flows[flows["origin"] == flows["destination"]].set_index("origin")["returns"]
    stayers = stayers.reindex(totals.index, fill_value=0)
    unlisted = counties.pools["unlisted"].groupby(crosswalk.zones_of(counties.pools.index, counties.label)).sum()
    origins = pd.DataFrame({"stayers": stayers, "movers": totals["returns"] - stayers})
    origins["unlisted"] = unlisted
    origins.insert(0, "market_size", origins.sum(axis=1))
    return origins.assign(mean_agi=1000 * totals["agi"] / totals["returns_with_agi"])


def hidden_returns(counties: CountyFlows, crosswalk: Crosswalk, year: int) -> pd.DataFrame:
    """The most returns that can have moved unlisted from each zone (rows) to each other (columns).

    An unlisted county pair has fewer than 10 returns, or 20 from 2013-14 on. A county's unlisted flows also fit inside
    its pool for its own state, and its pool for the others.
    """
    pools = counties.pools
    most_per_pair = least_listed(counties, year) - 1

    destinations = pools.index.union(absent_counties(counties).index)
    n_counties = pd.crosstab(destinations.to_numpy() // 1000, crosswalk.zones_of(destinations, counties.label))
    # By origin county and destination zone, the zone's counties in the origin's state, and outside it.
    n_in_state = n_counties.loc[pools.index // 1000].to_numpy()
    n_out_of_state = n_counties.sum().to_numpy() - n_in_state

    def room(pool: str) -> np.ndarray:
        """By origin county, the most movers in a pool. A suppressed total is itself under the threshold."""
        return (pools[pool] + most_per_pair * pools["suppressed"]).to_numpy()[:, None]

    in_state = np.minimum(most_per_pair * n_in_state, room("in_state"))
    out_of_state = np.minimum(most_per_pair * n_out_of_state, room("out_of_state"))
    hidden = pd.DataFrame(np.minimum(in_state + out_of_state, room("unlisted")), columns=n_counties.columns)
    return hidden.groupby(crosswalk.zones_of(pools.index, counties.label)).sum()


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
    pairs["agi"] = pairs["agi"].where(pairs.pop("returns_with_agi") == pairs["returns"])
    pairs["returns"] = pairs["returns"].fillna(0).astype("int64")
    pairs["market_size"] = np.repeat(sizes.to_numpy(), len(zones))
    pairs["share"] = pairs["returns"] / pairs["market_size"]
    most = np.minimum(hidden.loc[zones, zones].to_numpy().ravel(), pairs["market_size"].to_numpy() - 1)
    pairs["share_limit"] = (most / pairs["market_size"]).where(pairs["returns"] == 0)
    pairs["distance"] = distances.ravel()
    pairs = pairs[pairs["origin"] != pairs["destination"]].reset_index(drop=True)
    step.close(int((pairs["returns"] > 0).sum()), f"beside {(pairs['returns'] == 0).sum():,} zeros")
    return pairs
