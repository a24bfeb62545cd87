"""Tables and models: what is accepted, and how the rest is refused."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_MODEL, make_agents, quick_fit, small_simulation

import pcdemand as pcd
from pcdemand.model.problem import Problem


@pytest.fixture(scope="module")
def products():
    return small_simulation(12).products


def edited(table, column, row, value):
    table = table.astype({column: object}) if isinstance(value, str) else table.astype({column: float})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("shares", -0.1, "'shares' is -0.1 in row 5 of the products, market 1, product 1. It cannot be negative"),
        ("shares", np.nan, "'shares' is missing in row 5.*Write 0 if nobody chose it"),
        ("shares", "n/a", "'shares' is 'n/a' in row 5"),
        ("shares", 1.0, "Shares in market 1 sum to 1.*leave room"),
        ("shares", 35.0, "percentages"),
        ("market_ids", np.nan, "'market_ids' is missing in row 5"),
        ("product_ids", 0, "row 5.*already in this market"),
        ("prices", np.inf, "'prices' is inf in row 5"),
        ("w", np.nan, "'w' is missing in row 5"),
        ("x1", "0,5", r"'x1' is '0,5' in row 5.*C\(x1\)"),
    ],
)
def test_a_bad_cell_is_located(products, column, value, message):
    with pytest.raises(pcd.InputError, match=message):
        Problem.of(SMALL_MODEL, pcd.Markets(edited(products, column, 5, value)))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda p: pcd.Markets(p.rename(columns={"shares": "Share"})), "no column 'shares'. Did you mean 'Share'"),
        (lambda p: pcd.Markets(p, columns={"x1": "market_ids"}), "'x1' is not a standard name"),
        (lambda p: pcd.Markets(p, columns={"prices": "price"}), "no such column exists. Did you mean 'prices'"),
        (lambda p: pcd.Markets(p.iloc[:0]), "no rows"),
        (lambda p: pcd.Markets([1, 2]), "are a list"),
        (lambda p: pcd.Markets("absent.csv"), "no file 'absent.csv'"),
        (lambda p: pcd.Markets(pd.concat([p, p["w"]], axis=1)), "two columns named 'w'"),
        (lambda p: pcd.Markets(p.assign(share_limit=10)), "not a count"),
        (lambda p: pcd.Markets(p.assign(share_limit=np.nan)), "'share_limit' is missing"),
        (lambda p: pcd.Markets(p.rename(columns={"shares": "quantities"})), "no column 'market_size'"),
        (lambda p: pcd.Markets(p.assign(market_size=p["w"])), "different size"),
        (lambda p: pcd.Markets(p, make_agents(range(13), 2)), "'market_ids' is 12 in row 24 of the agents"),
        (lambda p: pcd.Markets(p, make_agents(range(11), 2)), "Market 11 has no agents"),
        (lambda p: pcd.Markets(p, make_agents(range(12), 2).assign(weights=0)), "no positive sum"),
        (lambda p: pcd.fit(SMALL_MODEL, p), "markets is of type DataFrame"),
        (lambda p: pcd.fit(SMALL_MODEL, pcd.Markets(p.assign(shares=0))), "Every share is zero"),
        (
            lambda p: pcd.fit(SMALL_MODEL, pcd.Markets(p, make_agents(range(12), 2).assign(weights=[2, -1] * 12))),
            "weight -1",
        ),
        (
            lambda p: pcd.fit(SMALL_MODEL, pcd.Markets(p, make_agents(range(12), 2).assign(nodes0=1))),
            "1 nodes columns for 2",
        ),
        (lambda p: pcd.fit(SMALL_MODEL, pcd.Markets(p.assign(prices=0))), "'prices' of linear is zero in every row"),
        (lambda p: pcd.simulate(SMALL_MODEL, {"beta[1]": 0}), r"no value for beta\[x1\]"),
        (lambda p: pcd.simulate(truth={"sigma[x4]": 0}), "Did you mean"),
    ],
)
def test_bad_tables_are_refused(products, make, message):
    with pytest.raises(pcd.InputError, match=message):
        make(products)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"shock": "gumbel"}, "Choose from 'none'"),
        ({"tastes": "triangle"}, "Did you mean 'triangular'"),
        ({"tastes": {"x3": "normal"}}, "'x3', which is not a random term"),
        ({"linear": "1 + price"}, "uses 'price'.*Did you mean 'prices'"),
        ({"linear": "1 + (x1"}, "not a formula"),
        ({"linear": "shares ~ x1"}, "several parts"),
        ({"linear": "prices + logg(w)"}, "logg"),
        ({"linear": "prices + log(x1)"}, r"'log\(x1\)' is nan in row"),
        ({"linear": "x1 + prices + I(2*x1)"}, r"'I\(2\*x1\)' of linear is collinear with 'x1'"),
        ({"random": "x1 + I(0*x1)"}, "zero in every row"),
        ({"random": None}, "no shock and no random coefficient"),
        ({"linear": "1 + x1"}, r"scale of utility is free.*fixed=\{'sigma\[x2\]': 1\}"),
        ({"fixed": {"beta[prices]": 0}}, "scale of utility is free"),
        ({"fixed": {"beta[price]": -1}}, r"Did you mean 'beta\[prices\]'"),
        ({"fixed": {"beta[prices]": "one"}}, "finite number"),
        ({"shock": "logit"}, r"'shares' is 0.0 in row .*\(one of \d+ such rows\).*share_limit"),
        (
            {"shock": "uniform", "instruments": None, "random": None},
            "No instrument is left for the endogenous term 'prices'",
        ),
        ({"instruments": "log(prices)"}, "itself endogenous"),
        ({"endogenous": ["rent"]}, "'rent', which no term involves"),
        ({"demographics": {"x1": "income"}}, "no agents"),
        ({"micro_moments": [pcd.MicroMoment("income", 1, 1)]}, "no agents"),
    ],
)
def test_bad_models_are_refused(products, changes, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(pcd.Model(**vars(SMALL_MODEL) | changes), pcd.Markets(products))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"particles": 2}, "particles is 2"),
        ({"draws": 10.5}, "whole number"),
        ({"seed": -1}, "seed is -1"),
        ({"engine": "jax"}, "Choose from 'native'"),
        ({"bounds": {"sigma[x1]": (2, 1)}}, "lower below upper"),
        ({"bounds": {"sigma[x9]": (0, 1)}}, "not a parameter"),
        ({"bounds": {"beta[prices]": (0, 1)}}, "fixed at -1"),
        pytest.param({"moments": "mean"}, "Use moments='median'", marks=pytest.mark.slow),
        ({"instrument_functions": "box"}, "uses 'box'"),
    ],
)
def test_bad_settings_are_refused(products, settings, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(SMALL_MODEL, pcd.Markets(products), pcd.SMC(**settings))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"demographic": "incme"}, "Did you mean 'income'"),
        ({"chosen": "x1 > 5"}, "Nobody makes the choice"),
        ({"chosen": "x1"}, "true or false"),
        ({"markets": ["north"]}, "names market 'north'"),
        ({"std_error": -1}, "not negative"),
        ({"chosen": "outside", "characteristic": "x1"}, "outside option"),
        ({"demographic": "market_ids"}, "does not vary"),
        ({"given": "income"}, "given must be true or false"),
        ({"given": "income > 99"}, "Nobody makes the choice"),
        ({"observations": 100}, "Give one"),
        ({"std_error": None, "observations": 100}, "sampler weights the micro moment"),
        ({"chosen": [1, 2]}, "chosen is of type list"),
        ({"chosen": "market_ids != '06'"}, "Drop the quotes"),
    ],
)
def test_bad_micro_moments_are_refused(products, arguments, message):
    with pytest.raises(pcd.InputError, match=message):
        moment = pcd.MicroMoment(**{"demographic": "income", "value": 0, "std_error": 1} | arguments)
        model = pcd.Model(**vars(SMALL_MODEL) | {"micro_moments": [moment]})
        pcd.fit(model, pcd.Markets(products, make_agents(range(12), 3)))


@pytest.mark.parametrize(
    "expression, average, message",
    [
        ("a / c", {}, "'c' is not defined"),
        ("abs(a)", {}, r"'abs\(a\)' is not allowed"),
        ("a +", {}, "Give an expression"),
        ("a", {"choosen": "x1 > 0"}, "Did you mean 'chosen'"),
    ],
)
def test_bad_micro_functions_are_refused(expression, average, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.MicroFunction(expression, 0, 1, averages={"a": average})


def test_parameters_are_named_as_written(products):
    model = pcd.Model(
        "x1:x2 + I(x1**2) + sqrt( w ) + C(product_ids)",
        "0 + x1 + I(-prices)",
        shock="uniform",
        correlated=True,
        tastes={"I(-prices)": "lognormal"},
        demographics={"I(- prices)": "income + child"},
        fixed={"sigma[I(-prices), x1]": 0.25},
    )
    parameters = Problem.of(model, pcd.Markets(products, make_agents(range(12), 3))).parameters
    assert parameters.names == [
        *("beta[1]", "beta[x1:x2]", "beta[I(x1**2)]", "beta[sqrt( w )]"),
        *(f"beta[C(product_ids)[T.{k}]]" for k in (1, 2, 3)),
        *("mu[I(-prices)]", "sigma[x1]", "sigma[I(-prices),x1]", "sigma[I(-prices)]"),
        *("pi[I(-prices),income]", "pi[I(-prices),child]"),
    ]
    assert parameters.unpack(np.zeros((1, 12))).sigma.tolist() == [[[0, 0], [0.25, 0]]]


@pytest.mark.parametrize(
    "endogenous, exogenous",
    [
        (None, ("x1", "log(w)", "I(w**2)", "x2", "x3")),
        ([], ("x1", "prices", "x1:prices", "log(w)", "I(w**2)", "x2", "x3")),
        (["log(w)"], ("x1", "prices", "x1:prices", "x2", "x3")),
        ("w", ("x1", "prices", "x1:prices", "x2", "x3")),
        ("x1:prices", ("x1", "prices", "log(w)", "I(w**2)", "x2", "x3")),
    ],
)
def test_any_term_may_be_endogenous(products, endogenous, exogenous):
    model = pcd.Model(
        "x1 + prices + x1:prices + log(w) + I(w**2)", shock="uniform", instruments="x2 + x3", endogenous=endogenous
    )
    assert Problem.of(model, pcd.Markets(products)).exogenous.names == exogenous


@pytest.mark.slow
def test_every_form_of_one_table_gives_one_fit(products, tmp_path):
    expected = quick_fit(SMALL_MODEL, pcd.Markets(products)).particles.to_numpy()
    text = products.to_csv(index=False)
    files = {
        "plain.csv": text.encode(),
        "excel.csv": text.replace("\n", "\r\n").replace(",", ";").encode("utf-8-sig"),
        "unicode.txt": text.replace(",", "\t").encode("utf-16"),
        "packed.csv.gz": gzip.compress(text.encode()),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    products.to_stata(tmp_path / "stata.dta", write_index=False)
    counts = products.assign(quantities=1024 * products["shares"], market_size=1024).drop(columns="shares")
    labels = products.astype({"market_ids": str, "product_ids": "category"})
    for source in (*tmp_path.iterdir(), counts, labels, products.to_records(), products.to_dict("list")):
        np.testing.assert_array_equal(quick_fit(SMALL_MODEL, pcd.Markets(source)).particles, expected)

    renamed = products.rename(columns={"market_ids": "origin", "prices": "rent", "w": "demand_instruments7"})
    model = pcd.Model("1 + x1 + rent", "0 + x1 + x2", shock="none", tastes="uniform")
    fit = quick_fit(model, pcd.Markets(renamed, columns={"market_ids": "origin", "prices": "rent"}))
    np.testing.assert_array_equal(fit.particles, expected)
    assert fit.params["beta[rent]"] == -1


def test_ids_in_a_file_stay_as_written(tmp_path):
    (tmp_path / "flows.csv").write_text("to,product_ids,shares\nNA,01,0.1\nNA,1,0\nZA,01,0.2\n")
    markets = pcd.Markets(tmp_path / "flows.csv", columns={"market_ids": "to"})
    assert markets.ids.tolist() == ["NA", "ZA"] and markets.products["product_ids"].tolist() == ["01", "1", "01"]


@pytest.mark.parametrize(
    "data, message",
    [
        (b"market_ids,shares\n1,0,25\n", "Line 2 .* has 3 fields"),
        (b"market_ids,shares,x\n1,0.25,3\n1,0.5\n", "Line 3 .* has 2 fields"),
        (b"market_ids,shares,shares\n1,0.2,0.3\n", "two columns named 'shares'"),
        (b"market_ids,shares\nBern,0.2\nbern,0.3\n", "'bern' in row 1.*Other rows have 'Bern'"),
        (b"", "no rows|Could not read"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, data, message):
    (tmp_path / "table.csv").write_bytes(data)
    with pytest.raises(pcd.InputError, match=message):
        pcd.Markets(tmp_path / "table.csv")


def test_markets_keep_their_own_copy(products):
    table = products.copy()
    markets = pcd.Markets(table)
    for frame in (table, markets.products):
        frame["x1"] = 0.0
    pd.testing.assert_frame_equal(markets.products, products)


@pytest.mark.parametrize(
    "term, expected, endogenous",
    [
        ("center(prices)", lambda p: p["prices"] - p["prices"].mean(), True),
        ("I(x1 * (prices > 1.5).astype(float))", lambda p: p["x1"] * (p["prices"] > 1.5), True),
        ("I(shares**0.5)", lambda p: p["shares"] ** 0.5, True),
        ("np.log(`unit cost`)", lambda p: np.log(p["w"]), False),
        ("I(1.0 * (state != '02'))", lambda p: p["market_ids"] != 2, False),
        ("I(1.0 * state.isin(['02', 'prices']))", lambda p: p["market_ids"] == 2, False),
    ],
)
def test_expressions_read_the_columns_they_name(products, term, expected, endogenous):
    table = products.assign(state=products["market_ids"].map("{:02}".format), **{"unit cost": products["w"]})
    problem = Problem.of(pcd.Model(f"0 + {term}", shock="uniform", instruments="x2"), pcd.Markets(table))
    np.testing.assert_allclose(problem.utility.linear.matrix[:, 0], expected(products), atol=1e-12)
    assert bool(problem.endogenous) == endogenous
