"""What the estimators refuse and warn of, and that their fits answer as any other does."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from censored_tables import suppressed

import pcdemand as pcd
from pcdemand.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
MODEL = pcd.Model("1 + x + prices", shock="logit", instruments="w")
ABSORBED = replace(MODEL, absorb=["market_ids", "product_ids"])
ESTIMATORS = pytest.mark.parametrize("estimator", [pcd.Tobit, pcd.CensoredQuantile])


def said(model, table, estimator):
    return " ".join(pcd.fit(model, pcd.Markets(table), estimator).warnings)


@ESTIMATORS
def test_sound_data_raise_no_warning(estimator):
    assert said(MODEL, suppressed(), estimator()) == ""


@pytest.mark.parametrize(
    "errors, words",
    [
        (lambda rng, t: rng.exponential(size=len(t)), "skewness"),
        (lambda rng, t: rng.standard_t(3, size=len(t)), "kurtosis"),
        (lambda rng, t: rng.normal(size=len(t)) * np.exp(t["x"] / 3), "variance for a standard deviation of x"),
        (lambda rng, t: rng.normal(size=len(t)) + rng.normal(size=len(t))[t["market_ids"]], "correlation within"),
    ],
)
def test_tobit_says_how_the_errors_differ_from_normal_ones(errors, words):
    table = suppressed(500)
    rng = np.random.default_rng(1)
    odds = np.exp(-8.5 + table["x"] + errors(rng, table).clip(-9, 5))
    table["shares"] = odds.where(odds > 1e-4, 0) / 10
    text = said(pcd.Model("1 + x", shock="logit"), table.assign(share_limit=1e-5), pcd.Tobit())
    assert words in text
    assert "pcd.CensoredQuantile()" in text


@ESTIMATORS
def test_weak_instruments(estimator):
    table = suppressed(shift=2)
    table["w"] = np.random.default_rng(1).normal(size=len(table)) + 0.05 * table["w"]
    assert "The instruments are weak for prices" in said(MODEL, table, estimator())


def test_too_few_rows_that_are_sure_to_sell():
    table = suppressed(shift=-3.5)
    assert "Too few rows are sure to sell" in said(MODEL, table, pcd.Tobit())
    with pytest.raises(pcd.InputError, match=r"sure enough to sell.*Raise quantile above 0\.5.*pcd\.Tobit"):
        said(MODEL, table, pcd.CensoredQuantile())


@ESTIMATORS
def test_an_effect_whose_rows_are_all_zero_changes_nothing_else(estimator):
    table = suppressed(40, 20, effects=0.3, shift=1)
    never = table["product_ids"] == 3
    table.loc[never, "shares"] = 0.0
    fit = pcd.fit(ABSORBED, pcd.Markets(table), estimator())
    without = pcd.fit(ABSORBED, pcd.Markets(table[~never]), estimator())
    np.testing.assert_allclose(fit.params, without.params, atol=1e-5)
    assert any("all zero or censored: 1 of 'product_ids'" in warning for warning in fit.warnings)
    assert fit.effects["product_ids"].loc[3] == -np.inf
    assert (fit.predict(table)[never] == 0).all()


@ESTIMATORS
def test_the_effects_are_the_true_ones(estimator):
    table = suppressed(200, 10)
    quality = np.linspace(-1, 1, 10)
    odds = np.exp(-8 + quality[table["product_ids"]] + table["x"] - table["prices"] + table["xi"])
    table["shares"] = odds.where(odds > 1e-4, 0)
    effects = pcd.fit(replace(MODEL, absorb="product_ids"), pcd.Markets(table), estimator()).effects["product_ids"]
    np.testing.assert_allclose(effects.sort_index(), quality - 8, atol=0.4)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"linear": "1 + x + prices + unsold"}, "the term 'unsold' is collinear"),
        ({"instruments": "year", "absorb": "market_ids"}, "instrument"),
        ({"nests": "year"}, "Tobit cannot fit a model with nests"),
        ({"absorb": "market_ids:product_ids"}, "effects"),
    ],
)
def test_refusals(change, message):
    table = suppressed()
    table["unsold"] = (table["shares"] == 0) & (table["product_ids"] == 0)
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(replace(MODEL, **change), pcd.Markets(table), pcd.Tobit())


def test_one_market_needs_another_cluster():
    markets = pcd.Markets(suppressed(1, 400))
    with pytest.raises(pcd.InputError, match=r"one value of 'market_ids'.*cluster=\(\)"):
        pcd.fit(MODEL, markets, pcd.Tobit())
    assert pcd.fit(MODEL, markets, pcd.Tobit(cluster=())).converged


@pytest.mark.parametrize(
    "settings", [{"quantile": 1}, {"quantile": "half"}, {"cluster": 3}, {"draws": 0}, {"seed": -1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(pcd.InputError, match=next(iter(settings))):
        pcd.CensoredQuantile(**settings)


@ESTIMATORS
def test_the_units_and_order_of_the_rows_do_not_matter(estimator):
    table = suppressed(40, 20, effects=0.3, shift=1)
    fit = pcd.fit(ABSORBED, pcd.Markets(table), estimator())
    other = table.assign(x=1e6 * table["x"] + 1e7, prices=table["prices"] / 1e4).sample(frac=1, random_state=0)
    again = pcd.fit(ABSORBED, pcd.Markets(other), estimator())
    np.testing.assert_allclose(again.params * [1e6, 1e-4], fit.params, rtol=1e-4)
    np.testing.assert_allclose(again.std_errors * [1e6, 1e-4], fit.std_errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method, extra", [("tobit", ""), ("censored_quantile", "quantile = 0.6\n")])
def test_from_a_spec_to_a_counterfactual(method, extra, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = pcd.Model("1 + x1 + prices", "0 + x1", shock="triangular", tastes="triangular", instruments="w")
    truth = {"beta[1]": 0.0, "beta[x1]": 0.7, "beta[prices]": -1.0, "sigma[x1]": 1.0}
    table = pcd.simulate(model, truth, n_markets=60, n_products=8, n_consumers=10_000).products
    table.to_csv("products.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'data = {products = "products.csv"}\n[model]\nlinear = "0 + x1 + prices"\nrandom = "0 + x1"\n'
        'shock = "triangular"\ntastes = "triangular"\ninstruments = "w"\nabsorb = ["product_ids"]\n'
        f'[estimator]\nmethod = "{method}"\n{extra}'
    )
    assert main(["fit", "spec.toml", "--out", "out"]) == 0
    fit = pcd.load("out/fit.pcd")
    true = pcd.calibrate(model, pcd.Markets(table), truth)
    ratios = np.diag(fit.elasticities(0)) / np.diag(true.elasticities(0))
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.2)

    cheaper = table[table["market_ids"] < 4].assign(prices=lambda t: t["prices"] - 0.4)
    found = fit.counterfactual(cheaper).products
    assert ("shares_expected" in found) == (method == "tobit")
    actual = pcd.simulate(model, truth, cheaper, n_consumers=20_000).products["shares"]
    middle = found.get("shares_expected", (found["shares_lower"] + found["shares_upper"]) / 2)
    np.testing.assert_allclose(middle, actual, atol=0.05)
    assert "beta[prices]" in pcd.compare({"fit": fit}, coefficients_only=True).summary()
    assert isinstance(fit.effects["product_ids"], pd.Series)


def test_limits_that_are_only_upper_bounds_mislead_tobit_but_not_the_quantile():
    table = suppressed(600)
    loose = 1e-4 * np.random.default_rng(1).choice([1, 3, 9], len(table))
    table["share_limit"] = np.where(table["shares"] == 0, loose, np.nan)
    assert "only an upper bound" in said(MODEL, table, pcd.Tobit())
    fit = pcd.fit(MODEL, pcd.Markets(table), pcd.CensoredQuantile())
    assert (np.abs(fit.params - [-8, 1, -1]) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.15).all()


@ESTIMATORS
@pytest.mark.parametrize("bounds", [{"beta[prices]": (None, 0)}, {"beta[1]": (-100, 0)}, {"beta[x]": (0, 5)}])
def test_a_bound_that_does_not_bind_changes_nothing(estimator, bounds):
    markets = pcd.Markets(suppressed(errors=lambda rng, table: 0.2 * rng.normal(size=len(table))))
    bounded, plain = (pcd.fit(MODEL, markets, estimator(bounds=given)) for given in (bounds, {}))
    assert bounded.converged
    assert ((bounded.params - plain.params).abs() < 0.01 * plain.std_errors).all()


@ESTIMATORS
def test_limits_that_hide_much_of_a_market(estimator):
    table = suppressed(100, 50)
    odds = np.exp(-4 + 0.7 * table["x"] + table["xi"] / 2)
    shares = odds / (1 + odds.groupby(table["market_ids"]).transform("sum"))
    table = table.assign(shares=shares.where(shares > 0.01, 0), share_limit=0.01)
    hidden = (shares - table["shares"]).sum() / 100
    model = pcd.Model("1 + x", shock="logit")
    found = re.search(r"hide about ([\d.]+)% of a market", said(model, table, estimator()))
    assert float(found[1]) / 100 == pytest.approx(hidden, rel=0.3)
    absorbed = pcd.fit(replace(model, absorb="market_ids"), pcd.Markets(table), estimator())
    assert "hide" not in " ".join(absorbed.warnings)
    assert abs(absorbed.params["beta[x]"] - 0.7) < 3 * absorbed.std_errors["beta[x]"]


def test_zeros_link_two_blocks_of_effects_only_if_they_run_both_ways():
    table = suppressed(40, 20, effects=0.3, shift=1)
    table["product_ids"] += 100 * table["year"]
    links = table.drop_duplicates("market_ids").head(2).assign(product_ids=[100, 0], shares=0.0)
    across = table.head(1).assign(product_ids=101)
    one_way = pcd.fit(ABSORBED, pcd.Markets(pd.concat([table, links[:1]], ignore_index=True)))
    assert any("1 zeros are all that links" in warning for warning in one_way.warnings)
    with pytest.raises(pcd.InputError, match="do not connect"):
        one_way.predict(across)
    both_ways = pcd.fit(ABSORBED, pcd.Markets(pd.concat([table, links], ignore_index=True)))
    assert 0 < both_ways.predict(across).iloc[0] < 0.05


def test_a_high_quantile_needs_an_intercept():
    model = replace(MODEL, fixed={"beta[1]": -8})
    assert "no free intercept" in said(model, suppressed(), pcd.CensoredQuantile(0.8))
