"""``read_country`` on a small country whose truth is known."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas
import migration_files as made
import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.migration import read_country
from pcdemand.migration.data.place_effects import shrink

ROOT = Path(__file__).parents[2]
TRUTH = made.true_flows()
FLOWS, BRACKETS = "irs_county/countyoutflow1112.csv", "irs_state/1112inmigall.csv"
COVARIATES, EFFECTS = "opportunity_insights/cz_covariates.csv", "opportunity_insights/online_table_3.dta"
CENTRES, SHAPES = "geography/county_population_centers_2010.csv", "geography/gz_2010_us_050_00_20m.json"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return made.write_folder(tmp_path_factory.mktemp("raw"))


@pytest.fixture(scope="module")
def country(original):
    return read_country(original, 2011)


@pytest.fixture
def raw(original, tmp_path):
    return shutil.copytree(original, tmp_path / "raw")


def edit(path, change):
    if path.suffix == ".dta":
        change(pd.read_stata(path)).to_stata(path, write_index=False)
    else:
        change(pd.read_csv(path, dtype=str, encoding="latin-1")).to_csv(path, index=False)


def cell(row, column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == row, value)})


def test_markets_hold_every_domestic_return_and_every_pair(country):
    listed, true = made.by_zone(TRUTH, 10), made.by_zone(TRUTH)
    sample = made.ZONES[:-1]
    assert country.zones.index.tolist() == sample
    assert country.zones["market_size"].tolist() == [
        sum(n for (o, _), (n, _) in true.items() if o == z) for z in sample
    ]
    assert country.zones["stayers"].tolist() == [listed[zone, zone][0] for zone in sample]
    expected = [[o, d, listed.get((o, d), [0])[0]] for o in sample for d in sample if o != d]
    assert country.pairs[["origin", "destination", "returns"]].to_numpy().tolist() == expected
    markets = pcd.Markets(
        country.pairs, columns={"market_ids": "origin", "product_ids": "destination", "shares": "share"}
    )
    assert markets.ids.tolist() == sample


@pytest.mark.parametrize("year, threshold, seed", [(2011, 10, 1), (2011, 10, 2), (2013, 20, 3), (2013, 20, 4)])
def test_no_suppressed_flow_exceeds_its_limit(year, threshold, seed, raw):
    truth, years = made.true_flows(seed), f"{year - 2000}{year - 1999}"
    made.write_csv(raw / f"irs_county/countyoutflow{years}.csv", made.irs_rows(truth, threshold))
    (raw / BRACKETS).rename(raw / f"irs_state/{years}inmigall.csv")
    pairs = read_country(raw, year).pairs.set_index(["origin", "destination"])
    assert pairs["share_limit"].isna().equals(pairs["returns"] > 0)
    limits = (pairs["share_limit"] * pairs["market_size"]).dropna().round()
    true, counties = made.by_zone(truth), pd.Series(made.ZONE).value_counts()
    assert len(limits) > 5
    for (origin, destination), limit in limits.items():
        assert (
            true.get((origin, destination), [0])[0]
            <= limit
            <= (threshold - 1) * counties[origin] * counties[destination]
        )


def test_the_pools_tighten_a_limit(raw):
    rows = [(county, county, 1000, 50_000) for county in made.COUNTIES]
    rows += [(1097, 1101, 10, 500), (1097, 97000, 63, 1), (1097, 58000, 40, 1), (1097, 59000, 13, 1)]
    made.write_csv(raw / FLOWS, rows)
    limits = read_country(raw, 2011).pairs.set_index(["origin", "destination"])["share_limit"]
    # Two counties in the state; two outside it, held to the pool; one of each; and an origin with no total.
    np.testing.assert_allclose(limits[[(300, 100), (300, 700), (300, 200)]], np.array([18, 13, 18]) / 1063)
    assert limits[400, 100] == pytest.approx(9 / 1000)


def test_a_county_with_no_rows_of_its_own_is_still_a_destination(country, raw):
    """As in 1995 to 1997. Zone 700 has two counties, and its zeros may hide movers to either."""
    made.write_csv(raw / FLOWS, [row for row in made.irs_rows(TRUTH) if row[0] != 13003])
    thinner = read_country(raw, 2011)
    assert "with no rows of their own: 13003" in str(thinner.ledger)
    others = country.pairs["origin"] != 700
    published = country.pairs.columns.drop(["hidden", "threshold"])  # these two need the county's size
    pd.testing.assert_frame_equal(thinner.pairs.loc[others, published], country.pairs.loc[others, published])


def test_a_flawed_income_cell_is_left_out_of_the_means(raw):
    rows = [(county, county, 1000, 50_000) for county in made.COUNTIES]
    made.write_csv(raw / FLOWS, [*rows, (1097, 1101, 10, 500), (1097, 1001, 30, "#REF!")])
    with pytest.warns(pcd.FitWarning, match="'#REF!' for agi"):
        country = read_country(raw, 2011)
    assert country.zones.loc[300, ["movers", "mean_agi"]].tolist() == [40, 50_000]
    assert country.mover_incomes[["returns", "mean_agi"]].to_numpy().tolist() == [[10, 50_000]]


def test_geography(country):
    zones = country.zones
    assert zones.loc[100, ["population", "latitude", "longitude"]].tolist() == pytest.approx(
        [40_000, 32.25, -87], abs=1e-3
    )
    assert zones["state"].tolist() == ["AL", "FL", "AL", "AL", "FL", "FL", "GA"]
    (a, b), (c, d) = (
        np.radians(zones.loc[country.pairs[end], ["latitude", "longitude"]].to_numpy().T)
        for end in ("origin", "destination")
    )
    sphere = 6371 * np.arccos(np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d))
    np.testing.assert_allclose(country.pairs["distance"], sphere, rtol=0.005)
    assert country.shapes.index.tolist() == made.ZONES
    assert country.shapes.geometry[100].bounds == (-87.5, 31.5, -86.5, 33.5)
    assert country.shapes.geometry[100].geom_type == "Polygon"


def test_a_centre_across_the_180th_meridian(raw):
    edit(raw / CENTRES, lambda table: cell(1, "LONGITUDE", "177")(cell(0, "LONGITUDE", "-179")(table)))
    assert abs(read_country(raw, 2011).zones.loc[100, "longitude"]) == pytest.approx(180, abs=0.02)


def test_a_missing_covariate_takes_its_states_median(country):
    assert country.zones["rent"].tolist() == [500, 650, 700, 600, 900, 1400, 750]
    assert country.zones["imputed"].tolist() == ["", "", "", "rent", "", "", ""]
    np.testing.assert_allclose(country.zones["poverty_share"], (country.zones.index + 2) / 1000)


def test_incomes_add_up_to_the_states_brackets(country):
    table = made.brackets().query("agi_stub > 0").set_index(["state", "agi_stub"])
    counts = table[["nonmig_n1_0", "samest_n1_0", "outflow_n1_0"]].sum(axis=1)
    states = {state: (counts[state] / counts[state].sum()).to_numpy() for state in made.STATES.values()}
    shares = country.incomes.pivot(index="zone", columns="bin", values="share")
    sizes = country.zones["market_size"]
    np.testing.assert_allclose(country.incomes["income"], np.tile(made.BIN_INCOMES, 7) * 1000)
    # Florida's zones have the same percentiles, and the rest of zone 200 is in Alabama.
    np.testing.assert_allclose(shares.loc[[500, 600]], [states["FL"]] * 2)
    in_florida = sum(returns for (origin, _), (returns, _) in TRUTH.items() if origin == 12001)
    alabama = sizes[[100, 200, 300, 400]] @ shares.loc[[100, 200, 300, 400]] - in_florida * states["FL"]
    np.testing.assert_allclose(alabama / alabama.sum(), states["AL"])
    assert (shares.loc[300].cumsum() < shares.loc[400].cumsum()).iloc[:-1].all()


def test_movers_incomes(country):
    listed, targets = made.by_zone(TRUTH, 10), country.mover_incomes.set_index(["origin", "state"])
    returns, agi = np.sum([listed.get((700, zone), (0, 0)) for zone in (200, 500, 600)], axis=0)
    everyone = np.sum([values for (origin, _), values in listed.items() if origin == 700], axis=0)
    bins = country.incomes.query("zone == 700")
    mean, variance = bins["share"] @ bins["income"], np.cov(bins["income"], aweights=bins["share"], ddof=0)
    expected = [returns, 1000 * agi / returns, mean * (agi / returns) / (everyone[1] / everyone[0])]
    assert targets.loc[(700, "FL")].tolist() == pytest.approx([*expected, np.sqrt(variance / returns)])


def test_a_mean_income_that_no_mix_of_bins_gives_is_dropped(raw):
    rows = [(county, county, 1000, 50_000) for county in made.COUNTIES]
    made.write_csv(raw / FLOWS, [*rows, (1097, 1101, 10, 500), (1097, 12003, 10, -40), (1101, 13001, 10, 9000)])
    assert read_country(raw, 2011).mover_incomes[["origin", "state"]].to_numpy().tolist() == [[300, "AL"]]


def test_mover_rates(country, raw):
    georgia = country.mover_rates.query("state == 'GA'")
    movers = 250 - 20 * np.arange(1, 8)
    np.testing.assert_allclose(georgia["rate"], movers / (9300 - 650 * abs(np.arange(-2, 5)) + movers))
    # Georgia's zones have the state's distribution, so the shares are those of the published counts.
    np.testing.assert_allclose(georgia["mover_share"], movers / movers.sum())
    edit(raw / BRACKETS, cell(7, "outflow_n1_0", "0"))
    assert read_country(raw, 2011).mover_rates.query("state == 'AL'")["bin"].tolist() == [1, 2, 3, 4, 5, 6]


def test_shrinking_with_equal_errors_has_a_closed_form():
    rng = np.random.default_rng(0)
    x = pd.Series(rng.normal(size=60))
    raw = 0.3 * x + rng.normal(size=60)
    residuals = raw - np.polyval(np.polyfit(x, raw, 1), x)
    expected = raw - residuals * 0.5**2 / (residuals @ residuals / 58)
    np.testing.assert_allclose(shrink(raw, pd.Series(0.5, x.index), x)["effect"], expected, atol=1e-6)


def test_shrunk_effects_are_nearer_the_truth_and_know_their_error():
    rng = np.random.default_rng(0)
    x, errors = pd.Series(rng.normal(45, 5, 40_000)), pd.Series(rng.uniform(0.05, 0.8, 40_000))
    true = 0.03 * x + rng.normal(0, 0.2, 40_000)
    raw = (true + errors * rng.normal(size=40_000)).mask(x.index % 4 == 0)
    shrunk = shrink(raw, errors.where(raw.notna()), x)
    assert (shrunk["effect"] - true).std() < 0.5 * (raw - true).std()
    scores = (shrunk["effect"] - true) / shrunk["effect_error"]
    assert scores.groupby(raw.isna()).std().tolist() == pytest.approx([1, 1], abs=0.05)


def test_the_ledger_accounts_for_every_row(country, original):
    ledger = country.ledger.to_frame()
    sums = ledger.pivot_table(index="step", columns="action", values="rows", aggfunc="sum", fill_value=0)
    assert sums["read"].equals(sums["dropped"] + sums["kept"])
    assert sums.loc["IRS county file", "read"] == len((original / FLOWS).read_bytes().splitlines())
    assert sums.loc["IRS county file", "kept"] == sum(returns >= 10 for returns, _ in TRUTH.values())
    assert ledger.set_index("reason").loc["foreign flows", "rows"] == len(made.COUNTIES)


def test_the_largest_zones_keep_their_markets(country, original):
    few = read_country(original, 2011, largest=3)
    assert few.zones.equals(country.zones.loc[[100, 200, 600]])
    inside = country.pairs[["origin", "destination"]].isin([100, 200, 600]).all(axis=1)
    assert few.pairs.equals(country.pairs[inside].reset_index(drop=True))
    assert set(few.mover_rates["state"]) == set(few.mover_incomes["state"]) == {"AL", "FL"}


@pytest.mark.parametrize(
    "name, change, words",
    [
        (FLOWS, lambda table: table[table["y1_statefips"] != "13"], r"no rows for GA \(13\). It is cut short"),
        (FLOWS, lambda table: table.set_axis(made.INFLOW_HEADER.split(","), axis=1), "holds inflows"),
        (BRACKETS, lambda table: table[:-8], "no rows for state 13"),
        (BRACKETS, lambda table: table[:-1], "no row with agi_stub 7 for GA"),
        (BRACKETS, cell(2, "agi_stub", "1"), "Row 4 .* same state and bracket"),
        (BRACKETS, cell(2, "state", "FL"), "Row 4 .* 'FL' for state"),
        (BRACKETS, cell(2, "outflow_n1_0", "many"), "Row 4 .* 'many' for outflow_n1_0"),
        (BRACKETS, cell(2, "outflow_y2_agi_0", "-1"), "Row 4 .* positive incomes"),
        (COVARIATES, cell(0, "rent_twobed2015", "$500"), r"Row 2 .*cz_covariates.csv has '\$500' for rent"),
        (COVARIATES, cell(0, "rent_twobed2015", "0"), "at least 1"),
        (COVARIATES, cell(0, "poor_share2010", "12.5"), "at most 1. Check the units"),
        (COVARIATES, lambda table: table[:-1], "no row for zone 800"),
        (COVARIATES, lambda table: table.assign(emp2000=""), "lacks employment_rate for 8 of 8"),
        (EFFECTS, cell(0, "Bj_p25_czkr26_cc2_se", 0), "Row 1 .* positive standard error"),
        (EFFECTS, lambda table: table.assign(e_rank_b_kr26_p25=45.0), "needs 3"),
        (CENTRES, cell(0, "LATITUDE", "-132"), "at least -90"),
        (CENTRES, cell(1, "COUNTYFP", "1"), "same state and county"),
        (CENTRES, lambda table: table[:-2], "no county of zone 800"),
    ],
)
def test_a_bad_file_is_refused(name, change, words, raw):
    edit(raw / name, change)
    with pytest.raises(pcd.InputError, match=words):
        read_country(raw, 2011)


@pytest.mark.parametrize("row, words", [([5, 1, 2, 4, 8, 9], "must exceed"), ([5, 1, 2, None, 8, 9], "has its others")])
def test_bad_percentiles_are_refused(row, words, raw):
    made.write_percentiles(raw / "opportunity_insights/online_data_tables.xlsx", {200: row})
    with pytest.raises(pcd.InputError, match=f"Row 7 of sheet 'Online Data Table 7' .* Parent Income P75.* {words}"):
        read_country(raw, 2011)


@pytest.mark.parametrize(
    "text, words", [(made.shapes()[:-40], "not a whole"), (made.shapes().replace("STATE", "ST"), "lacks")]
)
def test_bad_shapes_are_refused(text, words, raw):
    (raw / SHAPES).write_text(text, encoding="utf-8")
    with pytest.raises(pcd.InputError, match=words):
        read_country(raw, 2011)


@pytest.mark.parametrize(
    "year, largest, words",
    [
        (1415, None, "year is 1415"),
        ("2011", None, "year is"),
        (2012, None, "no countyoutflow1213.csv"),
        (2011, 1, "largest is 1"),
        (2011, 8, "Only 7"),
    ],
)
def test_bad_arguments_are_refused(year, largest, words, original):
    with pytest.raises(pcd.InputError, match=words):
        read_country(original, year, largest=largest)


@pytest.mark.slow
def test_the_extra_loads_only_when_used(original, monkeypatch):
    code = "import sys, pcdemand.migration; sys.exit(bool({'geopandas', 'python_calamine'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(pcd.InputError, match=r"geopandas.*pcdemand\[migration\]"):
        read_country(original, 2011)


def test_the_script_writes_tables_and_overwrites_only_when_asked(country, original, tmp_path, monkeypatch, capsys):
    def run(*more):
        monkeypatch.setattr(sys, "argv", ["migration.py", str(original), str(tmp_path), "--year", "2011", *more])
        runpy.run_path(str(ROOT / "data_scripts/migration.py"), run_name="__main__")

    (tmp_path / "pairs.csv").write_text("mine")
    with pytest.raises(SystemExit, match=r"pairs\.csv exists"):
        run()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("pairs.csv", "mine")]
    run("--overwrite")
    assert str(country.ledger) in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "pairs.csv"), country.pairs)
    assert geopandas.read_file(tmp_path / "shapes.geojson")["zone"].tolist() == made.ZONES
