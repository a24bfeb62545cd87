"""After a fit with absorbed effects, every answer is that of dummies, or of the truth, or a refusal that says why."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

ABSORBED = pcd.Model("0 + x", shock="logit", absorb=["product_ids", "region"])
DUMMIES = pcd.Model("0 + C(product_ids) + C(region) + x", shock="logit")


def sales(level):
    """Counts for six products in 40 markets of four regions. The lower the level, the more zeros."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.repeat(range(40), 6), "product_ids": np.tile(range(6), 40)})
    table = table.assign(region=table["market_ids"] % 4, x=rng.normal(size=240), market_size=10_000)
    means = np.exp(level + 0.5 * table["product_ids"] + 0.2 * table["region"] + 0.5 * table["x"])
    return table.assign(quantities=rng.poisson(means)).sample(frac=1, random_state=0)


def calibrated(table, absorb, linear="0 + x", **params):
    model = pcd.Model(linear, shock="logit", absorb=absorb)
    return pcd.calibrate(model, pcd.Markets(table), {"beta[x]": 1.0} | params)


def logit_shares(table, delta):
    odds = np.exp(delta)
    return odds / (1 + odds.groupby(table["market_ids"]).transform("sum"))


def quietly(question):
    with warnings.catch_warnings(action="error", category=pcd.FitWarning):
        return question()


@pytest.mark.parametrize("estimator, level", [(pcd.PPML(), -1.5), (pcd.GMM(), 4)], ids=["PPML", "GMM"])
def test_effects_predictions_and_new_products_are_those_of_dummies(estimator, level):
    table = sales(level).query("not (market_ids == 1 and product_ids == 2)")
    absorbed, dummies = (pcd.fit(model, pcd.Markets(table), estimator) for model in (ABSORBED, DUMMIES))
    regions = np.append(0, dummies.params.filter(like="region"))
    np.testing.assert_allclose(absorbed.effects["region"], regions - regions.mean(), atol=1e-6)
    products = dummies.params.filter(like="product_ids") + regions.mean()
    np.testing.assert_allclose(absorbed.effects["product_ids"], products, atol=1e-6)
    assert absorbed.effects["product_ids"].index.tolist() == list(range(6))

    later = table.assign(x=table["x"] + 1)
    pd.testing.assert_series_equal(quietly(lambda: absorbed.predict(later)), dummies.predict(later), rtol=1e-5)
    respelt = later.assign(product_ids=later["product_ids"].map("{:03}".format))
    pd.testing.assert_series_equal(absorbed.predict(respelt), absorbed.predict(later))

    # The entrant is given another product's xi, and must still have its own effect.
    def enter(fit):
        market = table.assign(xi=fit.products["xi"]).query("market_ids == 1")
        entrant = market.query("product_ids == 5").assign(product_ids=2)
        return fit.counterfactual(pd.concat([market, entrant], ignore_index=True)).products["shares"]

    known = table.query("market_ids == 1")
    xi = dummies.products["xi"][known.index[known["product_ids"] == 5]].item()
    gap = dummies.params["beta[C(product_ids)[2]]"] - dummies.params["beta[C(product_ids)[5]]"]
    shares = enter(absorbed)
    assert np.isfinite(xi)
    assert shares.iloc[-1] / shares[known["product_ids"].to_numpy().argmax()] == pytest.approx(np.exp(gap), rel=1e-5)


def test_a_group_that_never_sold_has_an_effect_of_minus_infinity():
    table = sales(0)
    table.loc[table["product_ids"] == 0, "quantities"] = 0
    fit = pcd.fit(ABSORBED, pcd.Markets(table), pcd.PPML())
    assert np.isneginf(fit.effects["product_ids"]).tolist() == [True] + [False] * 5
    with pytest.warns(pcd.FitWarning, match="40 rows belong to an absorbed group whose fitted shares are all zero"):
        predicted = fit.predict(table)
    rest = table.query("product_ids > 0")
    assert (predicted.drop(rest.index) == 0).all()
    np.testing.assert_allclose(
        predicted[rest.index], pcd.fit(DUMMIES, pcd.Markets(rest), pcd.PPML()).predict(rest), 1e-5
    )


def test_crossed_effects_have_a_multiindex_and_an_unconnected_pair_is_refused():
    rng = np.random.default_rng(0)
    pairs = [(o, d, year) for year in (1, 2) for bloc in ("abc", "xyz") for o in bloc for d in bloc]
    table = pd.DataFrame(pairs, columns=["origin", "destination", "year"]).assign(x=rng.normal(size=36))
    table = table.assign(market_ids=table["origin"] + table["year"].map(str), product_ids=table["destination"])
    push = dict(zip("abcxyz", rng.normal(size=6), strict=True))
    pull = {"a": -1.0, "b": 0.0, "c": 1.0, "x": 0.5, "y": 0.5, "z": -1.0}
    delta = table["x"] + table["origin"].map(push) * table["year"] + table["destination"].map(pull)
    table["shares"] = logit_shares(table, delta)
    fit = calibrated(table.iloc[1:].assign(shares=logit_shares(table[1:], delta[1:])), ["origin:year", "destination"])
    assert fit.effects["origin:year"].index.names == ["origin", "year"]
    assert fit.effects["origin:year"].loc["y", 2] == pytest.approx(2 * push["y"])
    assert fit.effects["destination"].to_dict() == pytest.approx(pull, abs=1e-9)
    np.testing.assert_allclose(fit.predict(table), table["shares"])
    np.testing.assert_allclose(fit.counterfactual(table.drop(columns="shares")).products["shares"], table["shares"])
    across = pd.concat([table, table.iloc[[0]].assign(destination="x", product_ids="x")], ignore_index=True)
    for question in (fit.predict, fit.counterfactual):
        with pytest.raises(pcd.InputError, match=r"'destination' is 'x'.*do not connect it"):
            question(across)
    with pytest.raises(pcd.InputError, match=r"is \('a', 3\).*No fixed effect was estimated"):
        fit.predict(table.assign(year=3))


def test_with_three_columns_a_new_row_is_answered_just_where_its_dummies_are_in_the_fitted_span():
    cells = [(a, b, c) for a in range(3) for b in range(3) for c in range(3)]
    table = pd.DataFrame(cells, columns=list("abc")).assign(market_ids=range(27), x=0.0)
    table["shares"] = logit_shares(table, 0.3 * table["a"] - 0.2 * table["b"] ** 2 + 0.1 * table["c"])
    # Every two columns are connected, but c is a + b, as with ages, periods and cohorts.
    fitted = table.query("c == a + b")
    fit = calibrated(fitted, list("abc"))
    dummies = pd.get_dummies(table[list("abc")].astype(str)).to_numpy(float)
    rank = np.linalg.matrix_rank(dummies[fitted.index])
    for row in range(27):
        if np.linalg.matrix_rank(dummies[[*fitted.index, row]]) == rank:
            assert fit.predict(table.iloc[[row]]).item() == pytest.approx(table["shares"][row])
        else:
            with pytest.raises(pcd.InputError, match="not identified"):
                fit.predict(table.iloc[[row]])


@pytest.fixture(scope="module")
def cereals():
    """Sugar is fixed for each product. The table, the truth, and the truth's tastes with product effects absorbed."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.repeat(range(4), 5), "product_ids": np.tile(range(5), 4)})
    table = table.assign(sugar=table["product_ids"] / 2, fibre=table["product_ids"] % 2, firm_ids=table["product_ids"])
    table = table.assign(prices=1 + rng.random(20), xi=0.0)
    model = pcd.Model("1 + sugar + prices", "0 + sugar", shock="logit")
    truth = {"beta[1]": -2, "beta[sugar]": 1, "beta[prices]": -3, "sigma[sugar]": 1}
    table = pcd.simulate(model, truth, table).products.drop(columns=["xi", "delta"])
    absorbed = pcd.Model("0 + prices", "0 + sugar", shock="logit", absorb="product_ids")
    markets = pcd.Markets(table)
    fit = pcd.calibrate(absorbed, markets, {"beta[prices]": -3, "sigma[sugar]": 1})
    return table, pcd.calibrate(model, markets, truth), fit


@pytest.mark.parametrize(
    "question",
    [
        lambda fit, table: fit.elasticities(0, "sugar"),
        lambda fit, table: fit.own_elasticities("sugar"),
        lambda fit, table: fit.aggregate_elasticities("sugar"),
        lambda fit, table: fit.diversion(0, "sugar"),
        lambda fit, table: fit.predict(table.assign(sugar=1.0)),
        lambda fit, table: fit.counterfactual(table.assign(sugar=1.0)).products["shares"],
        lambda fit, table: (
            pcd.compare({"fit": fit}, variable="sugar").to_frame().query("section == 'Welfare'")["estimate"].values
        ),
    ],
)
def test_a_question_about_an_absorbed_characteristic_is_refused_until_its_mean_taste_is_given(cereals, question):
    table, true, fit = cereals
    with pytest.raises(pcd.InputError, match="absorbed effects of 'product_ids' contain the mean taste for 'sugar'"):
        question(fit, table)
    model = dataclasses.replace(fit.model, linear="0 + prices + sugar")
    mended = pcd.calibrate(model, fit.markets, {**fit.params, "beta[sugar]": 1})
    np.testing.assert_allclose(quietly(lambda: question(mended, table)), question(true, table), rtol=0.005)


def test_a_copy_with_another_absorbed_characteristic_is_refused_and_other_edits_are_answered(cereals):
    table, true, fit = cereals
    table = table.assign(xi=fit.products["xi"]).query("market_ids == 0")
    copy = table.iloc[[1]].assign(product_ids=9)
    with pytest.raises(pcd.InputError, match="mean taste for 'sugar'"):
        fit.counterfactual(pd.concat([table, copy.assign(sugar=3.0)]))
    edited = pd.concat([table, copy], ignore_index=True).drop(columns="xi").assign(firm_ids=[0, 0, 1, 2, 3, 4])
    found = quietly(lambda: fit.counterfactual(edited, equilibrium=True))
    pd.testing.assert_frame_equal(found.products, true.counterfactual(edited, equilibrium=True).products)
    with pytest.warns(pcd.FitWarning, match="'fibre' was constant for each 'product_ids' in the fit"):
        fit.counterfactual(table.assign(fibre=5))


def test_an_absorbed_characteristic_in_an_interaction_is_warned_of(cereals):
    table = cereals[0].assign(x=cereals[0]["prices"])
    fit = calibrated(table, "product_ids", "0 + x + x:sugar", **{"beta[x:sugar]": 1})
    sweeter = table.assign(sugar=2.0)
    for question in (fit.predict, fit.counterfactual, lambda _: fit.own_elasticities("sugar")):
        with pytest.warns(pcd.FitWarning, match="absorbed effects contain its direct effect on utility"):
            question(sweeter)
    quietly(lambda: fit.own_elasticities("x"))


def test_absorbed_prices_give_no_costs_and_no_surplus_in_money(cereals):
    table = cereals[0].assign(prices=1 + cereals[0]["sugar"] + cereals[0]["market_ids"])
    model = pcd.Model("0", "0 + prices", shock="logit", absorb=["product_ids", "market_ids"])
    fit = pcd.calibrate(model, pcd.Markets(table), {"sigma[prices]": 0.1})
    assert fit.surplus().name == "surplus in utility"
    assert "profits" not in fit.counterfactual(table.iloc[1:5]).markets
    for question in (fit.costs, lambda: fit.counterfactual(table, equilibrium=True)):
        with pytest.raises(pcd.InputError, match="mean taste for 'prices'"):
            question()


@pytest.mark.parametrize("log_costs", [False, True])
def test_a_product_that_changes_plant_takes_that_plants_cost_effect(log_costs):
    model = pcd.Model("1 + prices", shock="logit", costs="0 + C(plant) + w", log_costs=log_costs)
    demand = {"beta[1]": 1, "beta[prices]": -2, "gamma[w]": 0.5}
    truth = demand | {"gamma[C(plant)[a]]": 0.2, "gamma[C(plant)[b]]": 0.6}
    table = pd.DataFrame({"market_ids": [0, 0, 1, 1], "product_ids": [0, 1] * 2, "firm_ids": [0, 1] * 2})
    table = table.assign(plant=list("abab"), w=[0.1, 0.5, 0.9, 0.3], xi=0.0, omega=0.0)
    products = pcd.simulate(model, truth, table).products
    absorbed = dataclasses.replace(model, costs="0 + w", absorb_costs="plant")
    fit = pcd.calibrate(absorbed, pcd.Markets(products), demand)
    moved = fit.counterfactual(products.assign(plant="a"), equilibrium=True).products["prices"]
    dummies = pcd.calibrate(model, pcd.Markets(products), truth)
    np.testing.assert_allclose(
        moved, dummies.counterfactual(products.assign(plant="a"), equilibrium=True).products["prices"]
    )
    assert (moved < products["prices"] - 0.2)[[1, 3]].all()
    with pytest.raises(pcd.InputError, match=r"'plant' is 'c'.*absorb_costs"):
        fit.counterfactual(products.assign(plant="c"))
    assert fit.counterfactual(products.assign(plant="c"), costs=1.0).markets["profits"].notna().all()


def test_a_bootstrap_keeps_the_estimators_effects_and_says_that_their_error_is_left_out():
    table = sales(-1.5).query("market_ids < 12")
    fit = pcd.fit(ABSORBED, pcd.Markets(table), pcd.PPML())
    with pytest.warns(pcd.FitWarning, match="their own sampling error is left out"):
        row = fit.bootstrap(lambda drawn: drawn.predict(table).sum(), draws=20).iloc[0]
    assert row["lower"] < row["estimate"] < row["upper"]
    assert row["estimate"] == pytest.approx(table["quantities"].sum() / 10_000, rel=1e-3)
    with warnings.catch_warnings(record=True, action="always") as seen:
        fit.bootstrap(lambda drawn: drawn.surplus().mean(), draws=2)
    assert not seen
