"""Substitution, costs and surplus against closed forms and brute force."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, PLAIN, logit_products, make_agents
from scipy import integrate, optimize, stats

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

VERTICAL = pcd.Model("0 + quality", "0 + I(-prices)", shock="none", tastes="lognormal")
VALUES = {"beta[quality]": 1, "mu[I(-prices)]": 0, "sigma[I(-prices)]": 0.6}
QUALITY, PRICES, TASTE = np.array([1.5, 2.6, 3.6, 4.2]), np.array([1.0, 2.0, 3.2, 4.3]), stats.lognorm(0.6)


def vertical(prices):
    """Shares and their derivatives. Consumers buy above rung j if their price taste is below its cut."""
    gaps = np.diff(prices, prepend=0)
    cuts = np.diff(QUALITY, prepend=0) / gaps
    steps = np.eye(4) - np.eye(4, k=-1)
    return steps.T @ TASTE.cdf(cuts), -steps.T @ np.diag(TASTE.pdf(cuts) * cuts / gaps) @ steps


def vertical_surplus(prices):
    cuts = np.diff(QUALITY, prepend=0) / np.diff(prices, prepend=0)
    return integrate.quad(lambda a: (QUALITY / a - prices).max() * TASTE.pdf(a), 0, cuts[0], points=cuts[1:])[0]


@pytest.fixture(scope="module")
def ladder():
    table = pd.DataFrame({"product_ids": list("abcd"), "quality": QUALITY, "prices": PRICES, "firm_ids": range(4)})
    table = table.assign(market_ids="town", shares=vertical(PRICES)[0])
    return table, pcd.calibrate(VERTICAL, pcd.Markets(table), VALUES)


def test_the_vertical_model_has_a_closed_form(ladder):
    (table, fit), (shares, derivatives) = ladder, vertical(PRICES)
    np.testing.assert_allclose(fit.products["xi"], 0, atol=1e-7)
    np.testing.assert_allclose(fit.elasticities("town"), derivatives * PRICES / shares[:, None], rtol=1e-6)
    np.testing.assert_allclose(fit.costs(), PRICES + shares / np.diag(derivatives), rtol=1e-6)
    assert fit.aggregate_elasticities()["town"] == pytest.approx((derivatives @ PRICES).sum() / shares.sum(), rel=1e-6)
    assert fit.surplus()["town"] == pytest.approx(vertical_surplus(PRICES), rel=1e-3)
    assert fit.diversion("town").loc["d"].tolist() == pytest.approx([0, 0, 1, 0], abs=1e-9)
    dearer = np.array([1.05, 2.0, 3.3, 4.4])
    np.testing.assert_allclose(fit.predict(table.assign(prices=dearer)), vertical(dearer)[0], rtol=1e-9)
    after = fit.counterfactual(table.assign(prices=dearer))
    np.testing.assert_allclose(after.products["shares"], vertical(dearer)[0], rtol=1e-6)
    assert after.markets.loc["town", "surplus"] == pytest.approx(vertical_surplus(dearer), rel=1e-3)


def test_the_vertical_models_equilibrium_after_a_merger_and_its_passthrough(ladder):
    (table, fit), owners = ladder, np.array([0, 1, 2, 2])
    costs = PRICES + vertical(PRICES)[0] / np.diag(vertical(PRICES)[1])

    def equilibrium(owners, costs):
        def conditions(prices):
            shares, derivatives = vertical(prices)
            return shares + ((owners[:, None] == owners) * derivatives.T) @ (prices - costs)

        return optimize.fsolve(conditions, PRICES, xtol=1e-12)

    merged = fit.counterfactual(table.assign(firm_ids=owners), equilibrium=True)
    np.testing.assert_allclose(merged.products["prices"] - PRICES, equilibrium(owners, costs) - PRICES, rtol=0.01)
    np.testing.assert_allclose(merged.products["shares"], vertical(equilibrium(owners, costs))[0], rtol=0.01)
    assert merged.firms.loc[("town", 3), "profits"] == 0 < merged.firms.loc[("town", 3), "profits_before"]
    exact = np.transpose([(equilibrium(np.arange(4), costs + step) - PRICES) / 1e-6 for step in 1e-6 * np.eye(4)])
    np.testing.assert_allclose(fit.passthrough("town"), exact, rtol=0.01)


@pytest.mark.parametrize(
    "shock, options",
    [
        ("none", {"tastes": "triangular"}),
        (
            "none",
            {
                "tastes": {"x1": "uniform"},
                "correlated": True,
                "fixed": {"sigma[x1,1]": 0.5, "sigma[prices,1]": 0, "sigma[prices,x1]": 0.1},
            },
        ),
        ("triangular", {}),
        ("uniform", {}),
        ("normal", {}),
    ],
)
@pytest.mark.slow
def test_derivatives_match_counted_choices(shock, options):
    """Central differences of four million counted choices, on common random numbers."""
    model = pcd.Model("1 + prices", "1 + x1 + prices", shock=shock, demographics={"x1": "income"}, **options)
    truth = {
        "beta[1]": 1.3,
        "beta[prices]": -1,
        "sigma[1]": 1,
        "sigma[x1]": 2,
        "sigma[prices]": 0.3,
        "pi[x1,income]": 0.5,
    }
    products = pd.DataFrame({"market_ids": 0, "x1": [-0.8, 0.1, 0.9], "prices": [1.5, 1.0, 1.6], "xi": [0.1, -0.2, 0]})
    agents, step = make_agents([0], 8), np.array([0, 0.05, 0])
    here, up, down = (
        pcd.simulate(model, truth, products.assign(prices=products["prices"] + change), agents, n_consumers=n).products
        for change, n in ((0, 10**6), (step, 2 * 10**6), (-step, 2 * 10**6))
    )
    fit = pcd.calibrate(model, pcd.Markets(here, agents), truth, draws=2**16)
    np.testing.assert_allclose(fit.products["xi"], products["xi"], atol=0.01)
    counted = (up["shares"] - down["shares"]) / 0.1 / here["shares"]
    np.testing.assert_allclose(fit.elasticities(0)[1], counted, rtol=0.04)


def test_plain_logit_has_closed_forms_for_any_variable():
    products = logit_products(4).assign(firm_ids=lambda table: table["product_ids"])
    model = dataclasses.replace(PLAIN, linear="1 + I(x1**2) + prices")
    fit = pcd.calibrate(model, pcd.Markets(products), {"beta[1]": 0, "beta[I(x1**2)]": 0.7, "beta[prices]": -2})
    outside = 1 - products.groupby("market_ids")["shares"].sum()
    pd.testing.assert_series_equal(
        fit.own_elasticities("x1"), products.eval("1.4 * x1**2 * (1 - shares)"), check_names=False
    )
    pd.testing.assert_series_equal(fit.markups(), products.eval("0.5 / (1 - shares) / prices"), check_names=False)
    pd.testing.assert_series_equal(fit.profits(), products.eval("0.5 * shares / (1 - shares)"), check_names=False)
    np.testing.assert_allclose(fit.surplus(), -np.log(outside) / 2)
    market = products.query("market_ids == 2").set_index("product_ids")["shares"]
    ratios = np.where(np.eye(20), outside[2], market) / (1 - market.to_numpy())[:, None]
    pd.testing.assert_frame_equal(fit.diversion(2), pd.DataFrame(ratios, market.index, market.index))
    removal = fit.diversion_on_removal(2)
    np.testing.assert_allclose(removal["lower"], ratios.ravel())
    assert removal.loc[(5, "outside"), "upper"] == pytest.approx(outside[2] / (1 - market[5]))


def test_a_zero_shares_elasticity_is_missing_with_its_reason():
    simulation = pcd.simulate(n_markets=5)
    fit = pcd.calibrate(simulation.model, simulation.markets, simulation.truth)
    with pytest.warns(pcd.FitWarning, match="products have a zero share"):
        own = fit.own_elasticities()
    assert own.isna().equals(simulation.products["shares"] == 0)
    assert "zero share" in own.attrs["missing"]
    assert (own.dropna() < 0).all()
    assert fit.surplus().notna().all()
    assert (fit.products["xi"] > simulation.products["xi"] - 0.1)[fit.products["censored"]].all()


def test_products_that_differ_in_no_continuous_taste_have_no_derivative():
    model = pcd.Model("1 + prices", "0 + x1", shock="none")
    products = pd.DataFrame({"market_ids": 0, "x1": [1, 1, -1], "prices": 1.0, "shares": 0.2, "firm_ids": range(3)})
    fit = pcd.calibrate(model, pcd.Markets(products), {"beta[1]": 0, "beta[prices]": -1, "sigma[x1]": 1})
    with pytest.warns(pcd.FitWarning, match="2 products are identical to a rival"):
        assert fit.costs().isna().tolist() == [True, True, False]


@pytest.mark.slow
def test_the_bootstrap_of_a_linear_answer_is_the_delta_method():
    products = logit_products(4)
    fit = pcd.fit(PLAIN, pcd.Markets(products))
    row = fit.bootstrap(lambda drawn: drawn.own_elasticities().mean(), draws=200).iloc[0]
    exact = fit.std_errors["beta[prices]"] * products.eval("prices * (1 - shares)").mean()
    assert row["std_error"] == pytest.approx(exact, rel=3 / np.sqrt(400))
    assert row["lower"] < row["estimate"] < row["upper"]


@pytest.mark.slow
def test_predictions_keep_the_fits_centring_and_fixed_effects():
    model, products = (
        dataclasses.replace(MIXED, linear="center(x1) + prices", absorb=["product_ids", "firm_ids2"]),
        logit_products(16),
    )
    products = products.assign(firm_ids2=products["market_ids"] % 2)
    fit = pcd.fit(model, pcd.Markets(products), pcd.GMM(integration="product", draws=15))
    some = products.assign(xi=fit.products["delta"] - fit.products["xi"]).query("market_ids in [1, 2]")
    expected = pcd.simulate(pcd.Model("0", "0 + x1", shock="logit"), {"sigma[x1]": fit.params["sigma[x1]"]}, some)
    np.testing.assert_allclose(fit.predict(some.drop(columns="shares")), expected.products["shares"], rtol=0.01)
    with pytest.raises(pcd.InputError, match="No fixed effect was estimated"):
        fit.predict(some.assign(product_ids=some["product_ids"] + 1))


@pytest.mark.parametrize(
    "question, message",
    [
        (lambda fit: fit.elasticities("twon"), "Did you mean 'town'"),
        (lambda fit: fit.own_elasticities("qualty"), "Did you mean 'quality'"),
        (lambda fit: fit.bootstrap(lambda drawn: drawn.surplus()), "no standard errors"),
        (
            lambda fit: pcd.calibrate(VERTICAL, fit.markets, {"beta[quality]": 1}),
            "no value for",
        ),
    ],
)
def test_bad_questions_are_refused(ladder, question, message):
    with pytest.raises(pcd.InputError, match=message):
        question(ladder[1])
