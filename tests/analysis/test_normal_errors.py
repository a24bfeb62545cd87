"""Expected values and chances of zeros under normal errors, against plain Monte Carlo."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pcdemand as pcd
from pcdemand.estimators.estimate import NormalErrors
from pcdemand.results.fit import make_fit
from pcdemand.results.post_estimation import fitted_model

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

DEVIATION = 0.4
TRUTH = {"beta[1]": 0.8, "beta[prices]": -1, "sigma[x1]": 1}
TABLE = pd.DataFrame(
    {
        "market_ids": 0,
        "product_ids": list("abcde"),
        "firm_ids": [0, 1, 2, 0, 1],
        "x1": [1, -0.9, 0.1, 0.7, -0.5],
        "prices": [1.1, 1.0, 2.9, 3.0, 2.8],
        "xi": [0.1, 0, -3, -3, -3],
    }
)


def with_normal_errors(model, table, truth, mean=0.0):
    """A fit at the truth, as an estimator that assumes normal errors would return it. The rows must be sorted."""
    calibrated = fitted_model(pcd.calibrate(model, pcd.Markets(table), truth))
    errors = NormalErrors(np.broadcast_to(mean, len(table)), DEVIATION)
    estimate = dataclasses.replace(calibrated.estimate, method="the truth", normal_errors=errors)
    return make_fit(dataclasses.replace(calibrated, estimate=estimate))


def count_choices(shock, delta, x1, rng):
    """Shares and surplus, where each row of ``delta`` has one consumer."""
    utilities = np.pad(delta + rng.uniform(-1, 1, (len(delta), 1)) * x1, [(0, 0), (1, 0)])
    if shock == "triangular":
        utilities += rng.triangular(-1, 0, 1, utilities.shape)
    return np.bincount(utilities.argmax(axis=1), minlength=len(x1) + 1)[1:] / len(delta), utilities.max(axis=1).mean()


@pytest.mark.parametrize("shock, cut", [("none", 2.0), ("triangular", 1.8)])
@pytest.mark.slow
def test_expected_shares_profits_and_surplus_are_those_of_counted_choices(shock, cut):
    model = pcd.Model("1 + prices", "0 + x1", shock=shock, tastes="uniform")
    table = pcd.simulate(model, TRUTH, TABLE).products.drop(columns=["xi", "delta"])
    mean = np.array([0, 0, 0.2, -0.1, 0.3])
    fit = with_normal_errors(model, table, TRUTH, mean)
    cheaper = table.assign(prices=table["prices"] - cut * (table["shares"] == 0))
    result = fit.counterfactual(cheaper, costs=0.5)

    rng = np.random.default_rng(0)
    bounds = fit.products["delta"].to_numpy()
    centres = (0.8 - table["prices"] + mean).to_numpy()
    delta = np.tile(bounds, (500_000, 1))
    for j in (2, 3, 4):
        highest = (bounds[j] - centres[j]) / DEVIATION
        delta[:, j] = cut + stats.truncnorm.rvs(-np.inf, highest, centres[j], DEVIATION, len(delta), random_state=rng)
    shares, surplus = count_choices(shock, delta, table["x1"].to_numpy(), rng)
    assert (shares[2:] > 0.02).all()
    np.testing.assert_allclose(result.products["shares_expected"], shares, atol=0.004)
    assert result.markets["surplus_expected"].item() == pytest.approx(surplus, rel=0.005)
    profits = (shares * (cheaper["prices"] - 0.5)).groupby(table["firm_ids"]).sum()
    np.testing.assert_allclose(result.firms["profits_expected"], profits, atol=0.004)
    for frame, name in ((result.products, "shares"), (result.firms, "profits"), (result.markets, "surplus_change")):
        assert (frame[f"{name}_lower"] < frame[f"{name}_expected"]).all()
        assert (frame[f"{name}_expected"] < frame[f"{name}_upper"]).all()
    assert "after, expected" in result.summary()
    pd.testing.assert_frame_equal(fit.counterfactual(cheaper, costs=0.5).products, result.products, check_exact=True)
    unchanged = fit.counterfactual(table).products
    pd.testing.assert_series_equal(unchanged["shares_expected"], unchanged["shares"], check_names=False)


def limited_logit():
    table = pd.DataFrame({"market_ids": 0, "product_ids": range(3), "firm_ids": range(3), "prices": [1.0, 1.5, 3.0]})
    table = table.assign(shares=[0.3, 0.2, 0], share_limit=0.03)
    return table, with_normal_errors(pcd.Model("0 + prices", shock="logit"), table, {"beta[prices]": -1})


def test_with_a_share_limit_the_expected_share_is_an_integral_over_what_the_zero_hid():
    table, fit = limited_logit()

    def after(delta):
        """The zero's hidden share came out of the outside option's, which the others' odds are relative to."""
        outside = 0.5 / (1 + np.exp(delta))
        odds = np.array([0.3 / outside, 0.2 / outside, np.exp(delta + 2)])
        return odds / (1 + odds.sum())

    bound = np.log(0.03 / 0.47)
    density = stats.truncnorm(-np.inf, (bound + 3) / DEVIATION, -3, DEVIATION).pdf
    expected = integrate.quad_vec(lambda delta: after(delta) * density(delta), -7, bound)[0]
    result = fit.counterfactual(table.assign(prices=[1.0, 1.5, 1.0]))
    np.testing.assert_allclose(result.products["shares_expected"], expected, rtol=1e-3)


@pytest.mark.slow
def test_expected_equilibrium_prices_lie_in_their_range():
    table, fit = limited_logit()
    prices = fit.counterfactual(table.assign(firm_ids=0), equilibrium=True, costs=0.2).products
    assert (prices["prices_lower"] < prices["prices_expected"])[:2].all()
    assert (prices["prices_expected"] < prices["prices_upper"])[:2].all()


@pytest.mark.slow
def test_a_simulated_shock_with_share_limits_expects_the_hidden_shares():
    model = pcd.Model("1 + prices", "0 + x1", shock="triangular", tastes="uniform")
    table = TABLE.drop(columns="xi").assign(prices=[1.1, 1.0, 1.7, 1.8, 1.6], shares=[0.3, 0.3, 0, 0, 0])
    fit = with_normal_errors(model, table.assign(share_limit=0.004), TRUTH)
    same = fit.counterfactual(table).products["shares_expected"]
    rng = np.random.default_rng(0)
    delta = np.tile(fit.products["delta"], (1_000_000, 1))
    for j in (2, 3, 4):
        centre = 0.8 - table["prices"][j]
        delta[:, j] = stats.truncnorm.rvs(
            -np.inf, (delta[0, j] - centre) / DEVIATION, centre, DEVIATION, len(delta), random_state=rng
        )
    np.testing.assert_allclose(same[:2], 0.3, rtol=0.002)
    np.testing.assert_allclose(same[2:], count_choices("triangular", delta, table["x1"].to_numpy(), rng)[0][2:], 0.15)


def test_the_chance_of_a_zero_under_a_bounded_shock_is_that_of_trailing_the_best_by_its_range():
    """A uniform shock lies between -1 and 1, so a product sells just if its utility is within 2 of the best one's."""
    model = pcd.Model("0 + prices", shock="uniform")
    table = pd.DataFrame({"market_ids": 0, "prices": [0.5, 1.5], "shares": [0.3, 0.02]})
    fit = with_normal_errors(model, table, {"beta[prices]": -1}, mean=[-0.3, 0.3])
    new = pd.DataFrame({"market_ids": [7, 7, 7, 8], "prices": [2.3, 0.9, 1.8, 2.0]}, index=list("wxyz"))
    delta = np.random.default_rng(0).normal(-new["prices"], np.hypot(0.3, DEVIATION), (200_000, 4))
    best = np.column_stack([*[delta[:, :3].max(axis=1)] * 3, delta[:, 3]]).clip(0)
    chances = fit.predict_zeros(new)
    assert chances.index.equals(new.index)
    np.testing.assert_allclose(chances, (delta < best - 2).mean(axis=0), atol=0.04)


def test_a_share_below_its_limit_counts_as_a_zero():
    _, fit = limited_logit()
    new = pd.DataFrame({"market_ids": range(3), "prices": [3.0, 3.5, 3.5], "share_limit": [0.03, 0.03, None]})
    exact = stats.norm.cdf(np.log(0.03 / 0.97), [-3, -3.5], DEVIATION)
    np.testing.assert_allclose(fit.predict_zeros(new), [*exact, 0], atol=1 / 256)
    assert not fit.predict_zeros(new.drop(columns="share_limit")).any()


def test_a_group_that_never_sold_is_expected_never_to_sell(tmp_path):
    table = pd.DataFrame({"market_ids": [0, 0, 1, 1], "product_ids": list("abab"), "prices": 1.0})
    table = table.assign(shares=[0.3, 0, 0.2, 0])
    fit = with_normal_errors(
        pcd.Model("0 + prices", shock="uniform", absorb="product_ids"), table, {"beta[prices]": -1}
    )
    fit.save(tmp_path / "fit.pcd")
    fit = pcd.load(tmp_path / "fit.pcd")
    assert fit.products["xi"][1] == np.inf
    assert fit.predict_zeros(table)[[1, 3]].tolist() == [1, 1]
    cheaper = fit.counterfactual(table.assign(prices=0.0, xi=fit.products["xi"])).products
    assert cheaper["shares_expected"][1] == 0 < cheaper["shares_upper"][1]


def test_other_fits_have_no_expected_value_and_no_chance_of_a_zero():
    table, fit = limited_logit()
    plain = pcd.calibrate(fit.model, fit.markets, {})
    assert "shares_expected" not in plain.counterfactual(table).products
    with pytest.raises(pcd.InputError, match="needs a distribution of xi, and a fit by calibration has none"):
        plain.predict_zeros(table)


def test_a_group_of_shares_that_the_estimator_censored_counts_as_never_sold():
    table = pd.DataFrame({"market_ids": [0, 0, 1, 1], "product_ids": list("abab"), "prices": 1.0})
    table = table.assign(shares=[0.3, 1e-6, 0.2, 1e-6])
    model = pcd.Model("0 + prices", shock="logit", absorb="product_ids")
    calibrated = fitted_model(pcd.calibrate(model, pcd.Markets(table), {"beta[prices]": -1}))
    thin = (table["shares"] < 1e-5).to_numpy()
    columns = calibrated.estimate.columns
    columns = columns | {"xi": np.where(thin, np.inf, columns["xi"]), "censored": thin}
    fit = pcd.Fit(calibrated.problem, dataclasses.replace(calibrated.estimate, columns=columns))
    assert fit.effects["product_ids"]["b"] == -np.inf
    assert (fit.predict(table) == 0).tolist() == thin.tolist()
