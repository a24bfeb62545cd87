"""What suppression by county hides: against a plain solver, a simulated truth and the IRS's files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pcdemand import migration
from pcdemand.migration import default_model
from pcdemand.migration.data import sources
from pcdemand.migration.data.county_suppression import add_hidden_parts
from pcdemand.migration.data.crosswalk import read_crosswalk
from pcdemand.migration.data.downloads import RawFolder
from pcdemand.migration.data.irs_counties import read_counties
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.pairs import returns_by_county
from pcdemand.migration.data.whole_flows import whole_flows, whole_thresholds

SIZES = pd.Series([2, 7, 1, 5, 3, 3, 3, 4], ["b", "a", "b", "b", "c", "c", "c", "d"])


@pytest.fixture(scope="module")
def simulated():
    return migration.simulate_country(40, counties=True)


@pytest.mark.parametrize("threshold", [10, 20])
def test_whole_flows_solve_their_equation(threshold):
    pairs = pd.DataFrame({"origin": list("abbccab"), "destination": list("dcabbbc")})
    pairs["returns"] = [25, 20, 31, 90, 4000, 0, 0]
    found = add_hidden_parts(pairs, SIZES, threshold)

    def whole(listed, origin, destination):
        weights = np.outer(*(SIZES[[zone]] / SIZES[[zone]].sum() for zone in (origin, destination)))
        others = np.sort(weights.ravel())[:-1]
        counts = np.arange(threshold)[:, None]
        return optimize.brentq(lambda f: listed + (counts * stats.poisson.pmf(counts, f * others)).sum() - f, 1, 1e5)

    for row in found.itertuples():
        expected = whole(row.returns, row.origin, row.destination) if row.returns else 0
        assert row.returns + row.hidden == pytest.approx(expected, rel=1e-3)
        assert row.threshold == pytest.approx(whole(threshold - 0.5, row.origin, row.destination), rel=1e-3)
    assert found.loc[0, ["hidden", "threshold"]].tolist() == [0, threshold - 0.5]  # between two single counties


@pytest.mark.slow
def test_whole_flows_are_right_on_average_where_listed_ones_are_not(simulated):
    country, _, truth = simulated
    pairs = country.pairs
    expected = truth["share"] * pairs["market_size"]
    thresholds = whole_thresholds(country)
    middling = (expected / thresholds).between(2, 6)
    assert pairs["returns"][middling].sum() < 0.85 * expected[middling].sum()
    assert whole_flows(country)[middling].sum() == pytest.approx(expected[middling].sum(), rel=0.05)
    is_listed = pairs["returns"] > 0
    assert is_listed[expected > 2 * thresholds].mean() > 0.95 and is_listed[expected < thresholds / 2].mean() < 0.05


@pytest.mark.slow
def test_no_mover_is_made_or_lost(simulated):
    """Not even if the hidden parts ask for more than an origin's unlisted movers."""
    country = simulated.country
    zones = country.zones
    for factor in (1, 100):
        edited = replace(country, pairs=country.pairs.assign(hidden=factor * country.pairs["hidden"]))
        products = default_model.pair_table(edited)
        totals = products["shares"].groupby(products["market_ids"]).sum()
        np.testing.assert_allclose(totals, 1 - zones["stayers"] / zones["market_size"])


@pytest.mark.slow
def test_other_flows_are_whole(simulated):
    large = simulated.country.pairs.query("returns >= 25")[["origin", "destination", "returns"]]
    other = migration.replace_flows(simulated.country, large, 25, households=1_500_000)
    assert (whole_flows(other) == other.pairs["returns"]).all()
    assert (whole_thresholds(other) == 24.5).all()


@pytest.mark.slow
def test_real_flows_hardly_change_when_the_threshold_is_doubled(shared):
    raw = RawFolder(shared / "data", False)
    crosswalk = raw.read(sources.CROSSWALK, read_crosswalk, Ledger())
    counties = raw.read(sources.county_flows(2010), read_counties, crosswalk, Ledger())
    sizes = returns_by_county(counties, crosswalk).droplevel("state_fips")
    ends = {end: crosswalk.zones_of(pd.Index(counties.listed[end]), "") for end in ("origin", "destination")}
    moves = counties.listed.assign(**ends).query("origin != destination and destination in @sizes.index")

    def by_zone(threshold):
        pairs = moves[moves["returns"] >= threshold].groupby(list(ends))["returns"].sum().reset_index()
        table = add_hidden_parts(pairs, sizes, threshold).set_index(list(ends))
        return pd.DataFrame({"listed": table["returns"], "whole": table["returns"] + table["hidden"]})

    changes = np.log(by_zone(20) / by_zone(10)).dropna().mean()
    assert changes.to_dict() == pytest.approx({"listed": -0.24, "whole": 0.07}, abs=0.01)
