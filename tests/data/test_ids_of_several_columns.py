"""Each answer must be the one for the same ids pasted into a single column."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:There are only . clusters")

PARTS = {
    "market_ids": ["store", "week"],
    "product_ids": ["brand", "size"],
    "firm_ids": ["maker", "country"],
    "clustering_ids": ["store", "brand"],
}
WEEKS = pd.date_range("2011-01-05", periods=3, freq="7D")


def make_sales():
    rng = np.random.default_rng(0)
    cells = itertools.product([10, 9, 8], WEEKS, ["x", "y"], [6, 12])
    sales = pd.DataFrame(cells, columns=["store", "week", "brand", "size"])
    sales["maker"] = sales["brand"].str.upper()
    sales["country"] = "US"
    sales["prices"] = rng.uniform(1, 2, len(sales))
    sales["quantities"] = rng.poisson(400 * np.exp(-2 * sales["prices"]))
    return sales.assign(market_size=1000)


SALES = make_sales()


def pasted(frame):
    return frame.assign(**{name: frame[parts].astype(str).agg(" ".join, axis=1) for name, parts in PARTS.items()})


def fit_both(absorb, cluster=None):
    model = pcd.Model("0 + prices", shock="logit", absorb=absorb, endogenous=[])
    both = [pcd.Markets(SALES, columns=PARTS), pcd.Markets(pasted(SALES))]
    return [pcd.fit(model, markets, pcd.PPML(cluster=cluster)) for markets in both]


@pytest.fixture(scope="module")
def fits():
    return fit_both(["market_ids", "product_ids"], "clustering_ids")


def test_markets_are_sorted_by_each_column_in_turn():
    ids = pcd.Markets(SALES, columns=PARTS).ids
    pd.testing.assert_index_equal(ids, pd.MultiIndex.from_product([[8, 9, 10], WEEKS], names=["store", "week"]))


def test_effects_and_clusters_may_be_the_ids_or_their_parts(fits):
    for crossed, plain in (fits, fit_both(["store", "week", "market_ids", "brand"], "store")):
        pd.testing.assert_frame_equal(crossed.tidy(), plain.tidy(), rtol=1e-6)
    assert fits[0].effects["product_ids"].index.names == ["brand", "size"]
    assert "prices" in str(fits[0].summary())


def test_a_market_is_asked_for_by_a_tuple_however_its_parts_are_stored(fits):
    crossed, plain = fits
    table = crossed.elasticities(("09", "2011-01-12"))
    np.testing.assert_allclose(table, plain.elasticities("9 2011-01-12"), rtol=1e-6)
    assert table.loc[("x", 6), ("x", 6)] < 0
    assert crossed.concentration().loc[9, WEEKS[1]] == pytest.approx(plain.concentration()["9 2011-01-12"])
    with pytest.raises(pcd.InputError, match=r"no market 9\. Ids look like \(8, "):
        crossed.elasticities(9)


def test_a_saved_fit_predicts_from_a_file(fits, tmp_path):
    crossed, plain = fits
    crossed.save(tmp_path / "fit.pcd")
    dearer = SALES.assign(prices=SALES["prices"] + 0.1 * (SALES["size"] == 6))
    dearer.drop(columns="maker").to_csv(tmp_path / "new.csv", index=False)
    predicted = pcd.load(tmp_path / "fit.pcd").predict(tmp_path / "new.csv")
    np.testing.assert_allclose(predicted, plain.predict(pasted(dearer)), rtol=1e-6)


@pytest.mark.parametrize("edit", ["parts alone", "parts", "whole", "file"])
def test_a_merger_may_edit_the_id_or_its_parts(fits, edit, tmp_path):
    crossed, plain = fits
    products = pcd.Markets(SALES, columns=PARTS).products
    products.assign(maker="X").to_csv(tmp_path / "merged.csv", index=False)
    tables = {
        "parts alone": SALES.assign(maker="X"),
        "parts": products.assign(maker="X"),
        "whole": products.assign(firm_ids="merged"),
        "file": tmp_path / "merged.csv",
    }
    found = crossed.counterfactual(tables[edit], equilibrium=True)
    expected = plain.counterfactual(pasted(SALES.assign(maker="X")), equilibrium=True)
    np.testing.assert_allclose(found.products["prices"], expected.products["prices"], rtol=1e-6)
    assert (found.products["prices"] > SALES["prices"]).all()
    assert found.products.columns[:4].tolist() == ["store", "week", "brand", "size"]
    assert found.markets.index.names == ["store", "week"]
    assert found.firms.index.names == ["store", "week", "firm_ids"]
    assert found.warnings == expected.warnings


def test_an_id_may_be_a_formulas_dummies(fits):
    model = pcd.Model("prices + C(product_ids)", shock="logit", absorb="market_ids", endogenous=[])
    fit = pcd.fit(model, pcd.Markets(SALES, columns=PARTS), pcd.PPML())
    assert fit.params["beta[prices]"] == pytest.approx(fits[1].params["beta[prices]"], rel=1e-6)


def test_a_spec_joins_agents_by_the_same_columns(tmp_path, capsys):
    SALES.to_csv(tmp_path / "sales.csv", index=False)
    agents = SALES.query("brand == 'x' or store == 8")[["week", "store"]]
    agents.assign(store=agents["store"].map("{:03}".format)).to_csv(tmp_path / "agents.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nproducts = "sales.csv"\nagents = "agents.csv"\ncolumns = {market_ids = ["store", "week"]}\n'
        '[model]\nlinear = "1 + prices"\nshock = "logit"\nendogenous = []\n'
    )
    assert main(["check", str(tmp_path / "spec.toml")]) == 0
    report = capsys.readouterr().out
    assert "9: (8, '2011-01-05'), (8, '2011-01-12')" in report
    assert "2 to 4 in a market" in report


@pytest.mark.parametrize(
    "changes, columns, message",
    [
        ({}, {"market_ids": ["store", "weak"]}, "products have no column 'weak'. Did you mean 'week'"),
        ({}, {"market_ids": ["store", "store"]}, "each column once"),
        ({}, {"market_ids": []}, "a list of names"),
        ({}, {"prices": ["size", "store"]}, "only an id"),
        ({"market_ids": 1}, {"market_ids": ["market_ids", "week"]}, "Rename that column"),
        ({}, {"product_ids": ["brand", "maker"]}, r"'brand:maker' is \('x', 'X'\) in row 1.*already in this market"),
        ({"store": [None, *SALES["store"][1:]]}, {}, "'store' is missing in row 0"),
        ({"brand": ["X", *SALES["brand"][1:]]}, {}, "'brand' is 'x' in row 1.*Other rows have 'X'"),
    ],
)
def test_doubtful_ids_are_refused(changes, columns, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.Markets(SALES.assign(**changes), columns=PARTS | columns)


def test_agents_need_every_column_of_the_market():
    with pytest.raises(pcd.InputError, match="agents have no column 'week'"):
        pcd.Markets(SALES, {"store": [8, 9, 10]}, PARTS)
