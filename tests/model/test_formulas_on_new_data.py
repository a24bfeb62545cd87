"""A formula means the same for other rows, and other values, as it did in the fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_agents

import pcdemand as pcd
from pcdemand.data.markets import arrange
from pcdemand.model.formulas import FormulaEvaluator, evaluate

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "market_ids": np.repeat(range(8), 4),
        "product_ids": np.tile(range(4), 8),
        "county": np.tile(["01001", "06037", "36061", "06037"], 8),
        "x": RNG.normal(size=32),
        "prices": RNG.uniform(1, 3, 32),
        "shares": RNG.uniform(0.05, 0.2, 32),
    }
).sample(frac=1, random_state=0)
TABLE["unit cost"] = TABLE["prices"]
OLD = TABLE["prices"]
NEW = TABLE.query("market_ids < 3").sort_index().assign(prices=lambda table: 1.3 * table["prices"])
NEW["unit cost"] = NEW["prices"]


def rows(table):
    return arrange(table, None, None)[1]


def evaluator(term, table=TABLE):
    formula = f"0 + {term}"
    return FormulaEvaluator(formula, evaluate(formula, rows(table), "linear"), rows(table))


def logit_fit(term, agents=None, **options):
    """At arbitrary coefficients, which are the same for any two formulas with as many columns."""
    model = pcd.Model(f"0 + {term}", shock="logit", **options)
    names = evaluate(model.linear, rows(TABLE), "linear").names
    values = {f"beta[{name}]": -0.3 * (k + 1) for k, name in enumerate(names)}
    return pcd.calibrate(model, pcd.Markets(TABLE, agents), values)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("I(prices - prices.mean())", lambda p: p - OLD.mean()),
        ("I(prices / np.std(prices))", lambda p: p / np.std(OLD)),
        ("log(prices / prices.max())", lambda p: np.log(p / OLD.max())),
        ("I(prices * len(prices) / prices.shape[0]**2)", lambda p: p / 32),
        ("I(prices / sum(prices[x > 0]))", lambda p: p / OLD[TABLE["x"] > 0].sum()),
        ("I(prices / (prices @ prices))", lambda p: p / (OLD @ OLD)),
        ("I(prices.clip(upper=prices.quantile(0.9)))", lambda p: np.minimum(p, OLD.quantile(0.9))),
        ("center(prices / prices.min())", lambda p: (p - OLD.mean()) / OLD.min()),
        ("I(prices - `unit cost`.median())", lambda p: p - OLD.median()),
        ("I(prices - np.median(Q('unit cost')))", lambda p: p - OLD.median()),
        ("I(prices * (prices > 2))", lambda p: p * (p > 2)),
        (
            "I(prices - market_ids.map(prices.groupby(market_ids).mean()))",
            lambda p: p - NEW["market_ids"].map(OLD.groupby(TABLE["market_ids"]).mean()),
        ),
    ],
)
def test_an_aggregate_keeps_its_fitted_value(term, expected):
    prices = NEW["prices"].to_numpy()
    fitted = evaluator(term)
    np.testing.assert_allclose(fitted.on(rows(NEW)).design.matrix[:, 0], expected(prices))
    np.testing.assert_allclose(fitted.at(slice(0, 12), prices=prices).matrix[:, 0], expected(prices))
    slopes = (expected(prices + 1e-6) - expected(prices - 1e-6)) / 2e-6
    np.testing.assert_allclose(fitted.slopes("prices", prices, slice(0, 12))[:, 0], slopes, atol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "I(prices.rank())",
        "I(prices.shift().fillna(0))",
        "np.cumsum(prices)",
        "np.roll(prices, 1)",
        "I(prices - prices.groupby(market_ids).transform('mean'))",
        "I(prices.groupby(market_ids).transform(lambda prices: prices / prices.max()))",
        "bs(prices.rank(), df=3)",
        "C(prices.rank() > 9)",
        "np.cumsum(poly(prices, 2), axis=0)",
        "np.array([k * p for k, p in enumerate(prices)])",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_when_they_change(term):
    fitted = evaluator(term)
    with pytest.raises(pcd.InputError, match="depends on other rows"):
        fitted.on(rows(TABLE.assign(prices=1.1 * OLD)))
    with pytest.raises(pcd.InputError, match="depends on other rows"):
        fitted.slopes("prices", OLD.sort_index().to_numpy())


def test_such_a_term_does_not_stand_in_the_way_of_changing_another_column():
    fitted = evaluator("I(prices * x.rank())")
    ranks = TABLE["x"].rank().sort_index()
    np.testing.assert_allclose(fitted.slopes("prices", OLD.sort_index().to_numpy())[:, 0], ranks)
    dearer = TABLE.assign(prices=2 * OLD)[::-1]
    np.testing.assert_allclose(fitted.on(rows(dearer)).design.matrix[:, 0], 2 * OLD.sort_index() * ranks)


def test_a_step_has_no_slope_even_at_the_step():
    table = TABLE.sort_index().assign(prices=np.resize([1.5, 1.999, 2, 2.001], 32))
    slopes = evaluator("prices + I(1.0 * (prices >= 2))", table).slopes("prices", table["prices"].to_numpy())
    np.testing.assert_allclose(slopes, np.tile([1.0, 0.0], (32, 1)), atol=1e-9)


def test_a_spline_extends_its_last_piece():
    """With no inner knot, a cubic B-spline basis is Bernstein's."""
    t = (NEW["prices"].to_numpy() - OLD.min()) / np.ptp(OLD)
    assert t.max() > 1
    bernstein = np.column_stack([3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    np.testing.assert_allclose(evaluator("bs(prices, df=3)").on(rows(NEW)).design.matrix, bernstein)


@pytest.mark.parametrize("kind", [int, float, "category"])
def test_categories_are_matched_however_they_are_stored(kind):
    other = NEW.assign(county=NEW["county"].astype(int).astype(kind))
    found = evaluator("C(county) + I(1.0 * (county == '06037'))").on(rows(other)).design.matrix
    np.testing.assert_array_equal(found, np.tile([[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1]], (3, 1)))


def test_a_new_category_and_a_misspelt_code_are_refused():
    with pytest.raises(pcd.InputError, match=r"'county' is '48201' in row 0.*no coefficient"):
        evaluator("C(county)").on(rows(NEW.assign(county="48201")))
    with pytest.raises(pcd.InputError, match="with '6037', which that column spells '06037'"):
        evaluator("I(1.0 * county.isin(['36061', '6037']))")
    with pytest.raises(pcd.InputError, match="takes 'prices' as categories"):
        evaluator("C(prices)").slopes("prices", OLD.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        "center(prices)",
        "scale(prices)",
        "standardize(prices)",
        "poly(prices, 2)",
        "bs(prices, df=5)",
        "bs(prices, knots=[2], degree=2)",
        "cr(prices, df=3, constraints='center')",
        "cc(prices, df=3)",
        "C(county):prices",
    ],
)
def test_each_transform_answers_questions_from_a_saved_fit(term, tmp_path):
    """An elasticity agrees with a small change in the dearest product's price, which goes beyond the fitted range."""
    logit_fit(term).save(tmp_path / "fit.pcd")
    fit = pcd.load(tmp_path / "fit.pcd")
    row = OLD.idxmax()
    dearer = TABLE[TABLE["market_ids"] == TABLE.loc[row, "market_ids"]].copy()
    dearer.loc[row, "prices"] *= 1 + 1e-6
    change = fit.counterfactual(dearer).products.loc[row, "shares"] / TABLE.loc[row, "shares"] - 1
    assert fit.own_elasticities()[row] == pytest.approx(change / 1e-6, rel=1e-3)
    np.testing.assert_allclose(fit.predict(dearer), fit.predict(TABLE)[dearer.index], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("demographic", ["I(income - income.mean())", "center(income)"])
def test_new_agents_are_centred_on_the_fitted_mean(demographic):
    agents = make_agents(range(8), 3)
    richer = agents.assign(income=agents["income"] + 1)

    def predict(formula, shift):
        fixed = {"sigma[x]": 0, f"pi[x,{formula}]": 1}
        fitted, new = (table.assign(income=table["income"] - shift) for table in (agents, richer))
        fit = logit_fit("prices", fitted, random="0 + x", demographics={"x": formula}, fixed=fixed)
        return fit.predict(pcd.Markets(TABLE, new))

    np.testing.assert_allclose(predict(demographic, 0), predict("income", agents["income"].mean()))
