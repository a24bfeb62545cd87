"""What is refused before a fit starts: faults in ids and names, jobs past the limits, and code in a spec."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, make_agents

import pcdemand as pcd
from pcdemand.cli import commands
from pcdemand.cli.spec import read_spec
from pcdemand.data.markets import MarketData
from pcdemand.estimators.memory import check_size
from pcdemand.model.formulas import evaluate
from pcdemand.model.problem import Problem
from pcdemand.runtime import size_limits

SUPPLY = pcd.Model("1 + x1 + prices", shock="logit", costs="1 + x1")
PURE = pcd.Model("1 + x1 + prices", "0 + x1", shock="none", instruments="w")


def make_products(n_markets=6, n_products=5):
    rng, rows = np.random.default_rng(0), np.arange(n_markets * n_products)
    table = pd.DataFrame(rng.uniform(1, 2, (len(rows), 4)), columns=["x1", "w", "prices", "demand_instruments0"])
    ids = {"market_ids": rows // n_products, "product_ids": rows % n_products, "firm_ids": rows % 2}
    return table.assign(**ids, shares=rng.uniform(0.1, 0.9, len(rows)) / n_products)


PRODUCTS = make_products()


def with_cell(column, value):
    return PRODUCTS.assign(**{column: [value if row == 7 else cell for row, cell in PRODUCTS[column].items()]})


@pytest.mark.parametrize("column", ["prices", "demand_instruments0", "market_ids", "product_ids", "firm_ids"])
@pytest.mark.parametrize("value, shown", [(np.nan, "missing"), (np.inf, "inf")])
def test_a_missing_or_infinite_cell_is_located(column, value, shown, tmp_path, capsys):
    table = with_cell(column, value)
    with pytest.raises(pcd.InputError, match=f"'{column}' is {shown} in row 7 of the products.*(remove|finite)"):
        pcd.fit(SUPPLY, pcd.Markets(table))
    table.to_csv(tmp_path / "products.csv", index=False)
    assert commands.main(["check", str(tmp_path / "products.csv")]) == 2
    printed = capsys.readouterr()
    assert f"'{column}' is " in printed.err and "in row 7" in printed.err
    assert printed.err.count("\n") == 1 and not printed.out


@pytest.mark.parametrize(
    "products, agents, message",
    [
        (PRODUCTS.drop(columns="firm_ids"), None, "no column 'firm_ids', which costs and markups need"),
        (PRODUCTS.rename(columns={"firm_ids": "firm_id"}), None, "Did you mean 'firm_id'"),
        (with_cell("firm_ids", " "), None, "'firm_ids' is ' ' in row 7.*Fill it in"),
        (with_cell("market_ids", [1]), None, "'market_ids' in the products holds lists"),
        (PRODUCTS.assign(x1=3), None, "'x1' of linear is collinear with '1'"),
        (PRODUCTS.assign(shares=0.2), None, "Shares in market 0 sum to 1\\. .*outside"),
        (with_cell("shares", "5%"), None, "'5%' in row 7.*Write it as a fraction"),
        (PRODUCTS.assign(demand_instrument1=1), None, "left out. Did you mean 'demand_instruments1'"),
        (PRODUCTS.assign(Demand_Instruments0=1), None, "left out. Did you mean 'demand_instruments0'"),
        (PRODUCTS.assign(share_limits=0.01), None, "left out. Did you mean 'share_limit'"),
        (PRODUCTS, make_agents(range(6), 2).rename(columns={"weights": "weight"}), "Did you mean 'weights'"),
        (PRODUCTS, make_agents(range(6), 2).assign(node0=1), "Did you mean 'nodes0'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_tables_are_refused(products, agents, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(SUPPLY, pcd.Markets(products, agents))


def test_every_instrument_column_is_used_once():
    extra = np.random.default_rng(1).normal(size=(len(PRODUCTS), 3))
    table = PRODUCTS.copy()
    table[["demand_instruments10", "demand_instruments_2", "demand_instruments_tax"]] = extra
    markets = pcd.Markets(table, columns={"demand_instruments1": "w"})
    fit = pcd.fit(pcd.Model("0 + prices", shock="logit"), markets, pcd.GMM(steps=1))

    instruments = np.column_stack([table["demand_instruments0"], table["w"], extra])
    predicted = instruments @ np.linalg.lstsq(instruments, table["prices"])[0]
    log_odds = np.log(table["shares"] / (1 - table.groupby("market_ids")["shares"].transform("sum")))
    assert fit.params["beta[prices]"] == pytest.approx(predicted @ log_odds / (predicted @ table["prices"]))


@pytest.mark.slow
@pytest.mark.parametrize("shape, particles", [((718, 717), 256), ((20_000, 25), None), ((1, 20_000), None)])
def test_the_largest_real_jobs_are_allowed_on_any_machine(shape, particles):
    problem = Problem.of(MIXED, pcd.Markets(make_products(*shape)))
    sampler = check_size(problem, pcd.SMC(particles=particles, draws=8192))
    assert 8 * 128 * len(problem.products) < sampler < size_limits.LEAST_MEMORY
    assert check_size(problem, pcd.GMM()) < size_limits.GB


@pytest.mark.parametrize(
    "model, shape, estimator, message",
    [
        (PURE, (6, 5), pcd.SMC(draws=10**9), "draws is 1,000,000,000, and the limit is 1,000,000.* 96.0 GB"),
        (MIXED, (6, 5), pcd.GMM(draws=10**9), "draws is 1,000,000,000, and the limit.* GB"),
        (PURE, (6, 5), pcd.SMC(particles=10**9), "1,152.0 GB of memory, and the limit here is 16.0.*Lower particles"),
        (PURE, (1, 5000), pcd.SMC(draws=10**6), "GB.*1,000,000 consumers choosing among 5,001 options"),
        (MIXED, (1, 5000), pcd.GMM(draws=10**6), "GB.*1,000,000 consumers choosing among 5,000 products"),
        (MIXED, (1, 200_001), None, "200,001 products, and the limit is 200,000.*GB of memory. Check the id 0"),
    ],
)
def test_a_job_past_the_limits_is_refused_with_its_size(model, shape, estimator, message, monkeypatch):
    monkeypatch.setattr(size_limits, "memory_limit", lambda: size_limits.LEAST_MEMORY)
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(model, pcd.Markets(make_products(*shape)), estimator)


def test_check_describes_a_file(tmp_path, capsys):
    table = with_cell("x1", np.nan).rename(columns={"product_ids": "product_id"}).assign(town="Zürich")
    table.loc[:2, "shares"] = 0
    (tmp_path / "t.csv").write_bytes(("Sales\n" + table.to_csv(index=False, sep=";", decimal=",")).encode("cp1252"))
    assert commands.main(["check", str(tmp_path / "t.csv")]) == 0
    report = capsys.readouterr().out
    for words in (
        "Windows-1252 text, separated by semicolons, 1 row above the header skipped, decimal commas",
        "30 rows, 5 in a market",
        "3 (10.0%)",
        "Did you mean 'product_ids'?",
        "If used      'x1' is missing in row 7",
        "Labels       town",
    ):
        assert words in report


@pytest.fixture
def write_spec(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRODUCTS.assign(town=["Bern", "d'Or"] * 15, **{"unit cost": PRODUCTS["w"]}).to_csv("products.csv", index=False)
    make_agents(range(6), 3).to_csv("agents.csv", index=False)

    def write(rest="", linear="x1 + prices"):
        data = "data = {products = 'products.csv', agents = 'agents.csv'}"
        text = f"{data}\n[model]\nshock = 'logit'\nlinear = {json.dumps(linear)}\n{rest}"
        (tmp_path / "spec.toml").write_text(text)
        return tmp_path / "spec.toml"

    return write


def test_check_describes_a_spec_and_finds_a_misspelt_parameter(write_spec, capsys):
    assert commands.main(["check", str(write_spec())]) == 0
    report = capsys.readouterr().out
    assert "beta[1], beta[x1], beta[prices]" in report and "Endogenous   prices" in report and "GMM, with" in report
    assert commands.main(["check", str(write_spec("[estimator]\nbounds = {'beta[price]' = [-1, 0]}"))]) == 2
    assert "Did you mean 'beta[prices]'" in capsys.readouterr().err


def spec_matrix(path):
    model, markets, _ = read_spec(path)
    return evaluate(model.linear, MarketData.of(markets).products, "linear").matrix


def test_each_function_in_a_spec_is_numpys(write_spec):
    one = ["abs", "exp", "exp2", "log", "log10", "log1p", "log2", "sqrt"]
    only_with_np = ["arcsinh", "arctan", "ceil", "cos", "expm1", "floor", "sign", "sin", "square", "tan", "tanh"]
    x, w = PRODUCTS["x1"], PRODUCTS["w"]
    expected = {f"np.{name}(x1)": getattr(np, name)(x) for name in one + only_with_np}
    for prefix in ("", "np."):
        expected |= {f"{prefix}{name}(x1)": getattr(np, name)(x) for name in one}
        expected[f"{prefix}maximum(x1, w)"] = np.maximum(x, w)
        expected[f"{prefix}minimum(x1, w)"] = np.minimum(x, w)
        expected[f"{prefix}where(x1 > w, x1, 0)"] = x * (x > w)
    matrix = spec_matrix(write_spec(linear=" + ".join(["0", *expected])))
    np.testing.assert_allclose(matrix, np.column_stack(list(expected.values())))


@pytest.mark.parametrize(
    "term, expected",
    [
        ("x1:w + I(-x1**2 / 2**0.5) + {w % 1}", lambda x, w, odd: [x * w, -(x**2) / 2**0.5, w - 1]),
        ("np.log(`unit cost`) + `unit cost`", lambda x, w, odd: [np.log(w), w]),
        ("""I(1.0 * ((town == "d'Or") & ~(x1 > 1.5)))""", lambda x, w, odd: [odd * (x <= 1.5)]),
        ("center(x1) + scale(w, ddof=0)", lambda x, w, odd: [x - x.mean(), (w - w.mean()) / w.std()]),
        ("standardize(w) + poly(x1, degree=2, raw=True)", lambda x, w, odd: [(w - w.mean()) / w.std(), x, x**2]),
        (
            "bs(w, degree=1, knots=[1.5], lower_bound=-1, upper_bound=2)",
            lambda x, w, odd: [np.interp(w, [-1, 1.5, 2], peak) for peak in ([0, 1, 0], [0, 0, 1])],
        ),
        ("C(town, contr.treatment('Bern')):x1", lambda x, w, odd: [x * (1 - odd), x * odd]),
    ],
)
def test_a_spec_may_use_columns_and_transforms(write_spec, term, expected):
    columns = expected(PRODUCTS["x1"].to_numpy(), PRODUCTS["w"].to_numpy(), np.arange(30) % 2)
    np.testing.assert_allclose(spec_matrix(write_spec(linear=f"0 + {term}")), np.column_stack(columns), atol=1e-12)


@pytest.mark.parametrize(
    "term, message",
    [
        ("I(__import__('os').getpid())", "does not allow the function"),
        ("{open('made', 'w')}", "does not allow the function 'open'"),
        ("np.save('made', x1)", "does not allow the function 'np.save'"),
        ("I(x1.to_csv('made'))", "does not allow the function 'x1.to_csv'"),
        ("logg(x1)", "Did you mean 'log'"),
        ("I(x1.values)", "does not allow 'x1.values'"),
        ("I(x1[0])", r"does not allow 'x1\[0\]'"),
        ("I([v for v in x1])", "does not allow"),
        ("I(lambda: 1)", "does not allow"),
        ("I(1 < x1 < 2)", "joined by &"),
        ("I('a' * 99)", "does not allow"),
        ("I(exit)", "'exit', which is not a column"),
        ("log(`exit`)", "'exit', which is not a column"),
        ("np", "'np', which is not a column"),
        ("log(x1, w)", "Give it 1"),
        ("C(town, print)", "'print' as a setting of C"),
        ("center(x1, _state=1)", "does not allow '_state=1'"),
        ("bs(x1, knots=[exit()])", "Give a number, or for knots"),
        ("bs(x1, df=4, extrapolation=w)", "Choose from 'clip'"),
        ("poly(x1, 1000000)", "up to 100"),
        ("""center(town == 'a"b')""", "quotes or backslashes"),
        ("I(x1 * 9**9**9)", "Write out its value"),
    ],
)
def test_a_spec_may_use_nothing_else(write_spec, term, message, tmp_path):
    with pytest.raises(pcd.InputError, match=message):
        read_spec(write_spec(linear=f"x1 + {term}"))
    assert not list(tmp_path.glob("made*"))


MOMENT = "[[model.micro_moments]]\nvalue = 1\nstd_error = 1\n"


@pytest.mark.parametrize(
    "place",
    [
        *(f"{name} = CODE" for name in ("random", "instruments", "costs")),
        "random = 'x1'\ndemographics = {x1 = CODE}",
        "[estimator]\ninstrument_functions = CODE",
        MOMENT + "demographic = CODE",
        *(MOMENT + f"demographic = 'income'\n{name} = CODE" for name in ("chosen", "characteristic", "given")),
        MOMENT + "expression = 'a'\naverages = {a = {given = CODE}}",
    ],
)
def test_every_formula_and_expression_in_a_spec_is_checked(write_spec, place, tmp_path, capsys):
    assert commands.main(["fit", str(write_spec(place.replace("CODE", json.dumps("open('made', 'w')"))))]) == 2
    assert "does not allow the function 'open'" in capsys.readouterr().err and not (tmp_path / "made").exists()


def test_a_micro_expression_must_be_whole(write_spec):
    moment = MOMENT + "chosen = 'outside'\ngiven = 'child == 1'\ndemographic = "
    assert read_spec(write_spec(moment + "'exp(income)'"))[0].micro_moments[0].demographic == "exp(income)"
    with pytest.raises(pcd.InputError, match="not an expression"):
        read_spec(write_spec(moment + "'income)) + I((child'"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_crossed_effects_are_checked_fitted_and_saved_from_a_spec(write_spec, tmp_path, capsys):
    spec = str(write_spec("absorb = ['market_ids:town']"))
    assert commands.main(["check", spec]) == 0
    assert commands.main(["fit", spec, "--out", "out"]) == 0
    crossed = PRODUCTS.assign(cell=2 * PRODUCTS["market_ids"] + np.arange(30) % 2)
    with_dummies = pcd.fit(pcd.Model("x1 + prices + C(cell)", shock="logit"), pcd.Markets(crossed))
    saved = pcd.load(tmp_path / "out/fit.pcd").params
    np.testing.assert_allclose(saved, with_dummies.params[saved.index], rtol=1e-6)
    assert commands.main(["check", str(write_spec("absorb = ['market_ids:twon']"))]) == 2
    assert "no column 'twon'. Did you mean 'town'" in capsys.readouterr().err


def test_check_warns_of_data_that_cannot_mean_what_they_say(write_spec, capsys):
    spec = str(write_spec())
    table = PRODUCTS.assign(shares=0.19999, nesting_ids=0)
    table.to_csv("products.csv", index=False)
    for path in ("products.csv", spec):
        assert commands.main(["check", path]) == 0
        report = capsys.readouterr().out
        assert "Warning      In 6 of 6 markets the outside share is next to nothing" in report
    assert "Not used     nesting_ids" in report
