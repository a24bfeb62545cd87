"""The sampler with absorbed effects, against a simulated truth and against a linear programme."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit, quiet_fit
from scipy import optimize, sparse

import pcdemand as pcd
from pcdemand.estimators.smc.effects import ProfiledEffects, select_rows
from pcdemand.model.problem import Problem

MODEL = pcd.Model("0 + x", shock="logit", absorb=["market_ids", "product_ids"])


def flows(n=40, seed=0, threshold=-np.inf):
    """Logit shares with skewed errors of median zero. Mean utilities under the threshold are hidden."""
    rng = np.random.default_rng(seed)
    market, product = np.divmod(np.arange(n * n), n)
    product_effects = rng.normal(size=n)
    effects = rng.normal(-6, 0.5, n)[market] + product_effects[product]
    x = rng.normal(size=n * n) + product_effects[product]  # so that the effects cannot be ignored
    delta = effects + x + 0.5 * (rng.exponential(size=n * n) - np.log(2))
    odds = np.exp(delta) * (delta > threshold)
    totals = 1 + np.bincount(market, odds)[market]
    table = {"market_ids": market, "product_ids": product, "x": x, "shares": odds / totals}
    return pd.DataFrame(table).assign(share_limit=np.exp(max(threshold, -50)) / totals, effects=effects, delta=delta)


def median_regression(table):
    """The coefficient on x, with a dummy for every effect."""
    dummies = pd.get_dummies(table[["market_ids", "product_ids"]].astype(str)).to_numpy(float)
    regressors = sparse.csr_array(np.column_stack([table["x"], dummies]))
    dual = optimize.linprog(-table["delta"], A_eq=regressors.T, b_eq=np.zeros(regressors.shape[1]), bounds=(-1, 1))
    return -dual.eqlin.marginals[0]


@pytest.mark.slow
def test_without_zeros_it_agrees_with_a_median_regression_on_dummies():
    table = flows()
    fit = quiet_fit(MODEL, pcd.Markets(table))
    error = fit.std_errors["beta[x]"]
    assert fit.params["beta[x]"] == pytest.approx(median_regression(table), abs=1.5 * error)
    # A median regression's error is 1 / (2 f root(n)), where the density f is 1 and x has a variance of 1 in a group.
    assert 0.7 < error / (0.5 / 40) < 1.7
    assert "Rows kept" not in fit.summary()


@pytest.mark.slow
def test_with_a_third_of_the_shares_hidden_it_finds_the_truth_and_the_effects():
    table = flows(threshold=-7)
    assert 0.25 < (table["shares"] == 0).mean() < 0.45
    fit = quiet_fit(MODEL, pcd.Markets(table))
    lower, upper = fit.conf_int(0.99).loc["beta[x]", ["lower", "upper"]]
    assert lower < 1 < upper < lower + 0.25
    assert "Rows kept" in fit.summary()

    fitted = sum(table[name].map(fit.effects[name]) for name in MODEL.absorb)
    often_sold = table.groupby("product_ids")["shares"].transform(lambda shares: (shares > 0).mean() > 0.7)
    assert (fitted - table["effects"])[often_sold].abs().median() < 0.15
    np.testing.assert_allclose(
        (fit.products["delta"] - fit.products["xi"] - fit.params["beta[x]"] * table["x"])[often_sold],
        fitted[often_sold],
        atol=1e-5,
    )


def test_the_fitted_effects_leave_half_of_each_group_below_them():
    table = flows(n=80)
    problem = Problem.of(MODEL, pcd.Markets(table))
    xi = (table["delta"] - table["x"]).to_numpy()
    below = pd.Series(xi < ProfiledEffects(problem, np.ones(len(xi), bool)).median_fit(xi))
    assert below.mean() == pytest.approx(0.5, abs=0.001)  # least squares would leave 63%
    for name in MODEL.absorb:
        assert below.groupby(table[name]).mean().between(0.4, 0.6).all()


def test_the_effects_slopes_are_those_of_fitting_them_again():
    """The change grows with xi, which is skewed, so its mean in a group is not its value at the median."""
    table = flows(n=60)
    effects = ProfiledEffects(Problem.of(MODEL, pcd.Markets(table)), np.ones(len(table), bool))
    xi = (table["delta"] - table["x"]).to_numpy()
    xi = xi - effects.median_fit(xi)
    change = xi * (1 + table["market_ids"].to_numpy() / 60) + table["x"].to_numpy() / 4
    refitted = change - (effects.median_fit(xi + 0.1 * change) - effects.median_fit(xi - 0.1 * change)) / 0.2
    error = np.abs(effects.net_of_median_fit(xi, change[:, None])[:, 0] - refitted).mean()
    assert error < np.abs(effects.net(change[None])[0] - refitted).mean() / 4


def test_the_selected_rows_mostly_sell_and_are_not_alone_in_a_group():
    table = flows(threshold=-5)
    problem = Problem.of(MODEL, pcd.Markets(table))
    selected = table[select_rows(problem, np.ones(len(table), bool))]
    assert (table["shares"] > 0).mean() < 0.4
    assert (selected["shares"] > 0).mean() > 0.9
    assert min(selected[name].value_counts().min() for name in MODEL.absorb) >= 2


@pytest.mark.slow
def test_a_product_that_never_sold_has_an_effect_of_minus_infinity():
    table = flows(n=12)
    table.loc[table["product_ids"] == 3, "shares"] = 0
    fit = quick_fit(MODEL, pcd.Markets(table))
    assert fit.effects["product_ids"][3] == -np.inf
    assert np.isfinite(fit.effects["product_ids"].drop(3)).all()
    assert "rows with moments for each absorbed effect" in fit.summary()


def test_too_few_rows_that_sell_are_refused_with_a_way_out():
    table = flows(n=12)
    table.loc[table["market_ids"] != table["product_ids"], "shares"] = 0
    with pytest.raises(pcd.InputError, match=r"unlikely to be zeros.*pcd\.Tobit"):
        quick_fit(MODEL, pcd.Markets(table))


def test_a_term_that_varies_only_among_unused_rows_is_refused():
    table = flows(n=12).assign(pooled=lambda table: table.index % 13 == 0)
    model = dataclasses.replace(MODEL, linear="0 + x + I(1.0 * pooled)")
    with pytest.raises(pcd.InputError, match=r"pooled.* is collinear"):
        quick_fit(model, pcd.Markets(table), omit="pooled")


@pytest.mark.parametrize("setting", [{"moments": "mean"}, {"redraw": "paper"}])
def test_settings_that_cannot_absorb_say_so(setting):
    with pytest.raises(pcd.InputError, match=f"{next(iter(setting))}=.* cannot fit a model with absorb"):
        quick_fit(MODEL, pcd.Markets(flows(n=12)), **setting)
