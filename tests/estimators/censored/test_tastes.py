"""Recovering a simulated truth, with each shock and each kind of taste."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]
ESTIMATORS = pytest.mark.parametrize("estimator", [pcd.Tobit, pcd.CensoredQuantile])


def assert_recovers(fit, truth, largest_error):
    """Within 3.5 standard errors, which must be small enough for that to mean something."""
    assert fit.converged, fit.warnings
    errors = fit.std_errors[fit.std_errors > 0]
    assert (errors < largest_error).all(), errors
    assert ((fit.params - truth)[errors.index].abs() < 3.5 * errors).all(), fit.tidy().assign(truth=truth)


@pytest.fixture(scope="module")
def zeros():
    return pcd.simulate(n_markets=80, n_consumers=10_000)


@ESTIMATORS
def test_the_zeros_design(zeros, estimator):
    fit = pcd.fit(zeros.model, zeros.markets, estimator())
    assert_recovers(fit, zeros.truth, 0.35)
    assert fit.params["beta[prices]"] == -1
    assert not fit.warnings
    sold = ~fit.products["censored"]
    assert (fit.products["xi"] - zeros.products["xi"])[sold].std() < 0.1
    assert (fit.products["delta"] > zeros.products["delta"] - 0.3)[~sold].all()


def test_without_a_shock_the_choice_of_scale_only_rescales(zeros):
    by_price = pcd.fit(zeros.model, zeros.markets, pcd.Tobit())
    held = by_price.params["sigma[x2]"]
    by_taste = pcd.fit(replace(zeros.model, fixed={"sigma[x2]": 10 * held}), zeros.markets, pcd.Tobit())
    # The two build different instruments, so they agree only to within their errors.
    rescaled = by_taste.params / -by_taste.params["beta[prices]"]
    assert ((rescaled - by_price.params).abs() <= by_price.std_errors).all()
    # By the delta method, the two ways of measuring the ratio have one relative error.
    relative = by_taste.std_errors["beta[prices]"] / -by_taste.params["beta[prices]"]
    assert relative == pytest.approx(by_price.std_errors["sigma[x2]"] / held, rel=0.1)


def test_bounds_hold_on_the_models_own_scale(zeros):
    fit = pcd.fit(zeros.model, zeros.markets, pcd.Tobit(bounds={"sigma[1]": (0, 1.1)}))
    assert fit.converged
    assert fit.params[["beta[prices]", "sigma[1]"]].tolist() == [-1, 1.1]


def test_a_price_coefficient_of_the_wrong_sign_cannot_set_the_scale(zeros):
    flipped = pcd.Markets(zeros.products.assign(prices=4 - zeros.products["prices"]))
    fit = pcd.fit(zeros.model, flipped, pcd.Tobit())
    assert not fit.converged
    assert "opposite sign" in fit.warnings[0]
    assert fit.std_errors.drop("beta[prices]").isna().all()


def products(n_markets, n_products, seed=0):
    rng = np.random.default_rng(seed)
    n = n_markets * n_products
    table = pd.DataFrame({"market_ids": np.arange(n) // n_products, "product_ids": np.arange(n) % n_products})
    table = table.assign(x=rng.uniform(-1, 1, n), w=rng.random(n), xi=rng.normal(0, 0.2, n))
    return table.assign(prices=1 + table["w"] + 0.5 * table["xi"] + rng.normal(0, 0.1, n))


@ESTIMATORS
@pytest.mark.parametrize("shock", ["triangular", "uniform", "normal", "logit"])
def test_each_shock_with_both_effects(shock, estimator):
    table = products(60, 15)
    rng = np.random.default_rng(1)
    table["xi"] += rng.normal(0, 0.2, 60)[table["market_ids"]] + rng.normal(0, 0.2, 15)[table["product_ids"]]
    model = pcd.Model("1 + x + prices", "0 + x", shock=shock, tastes="triangular", instruments="w")
    scale = 1 if shock in ("triangular", "uniform") else 2.5
    truth = {"beta[1]": 0.0, "beta[x]": 0.7 * scale, "beta[prices]": -scale, "sigma[x]": 1.2 * scale}
    table = pcd.simulate(model, truth, table, n_consumers=512 if shock == "logit" else 20_000).products
    limit = 0.004
    table = table.assign(shares=table["shares"].where(table["shares"] > limit, 0), share_limit=limit)
    assert (table["shares"] == 0).mean() > 0.02
    fit = pcd.fit(replace(model, absorb=["market_ids", "product_ids"]), pcd.Markets(table), estimator())
    assert_recovers(fit, pd.Series(truth), 0.25 * scale)


@ESTIMATORS
def test_a_lognormal_price_coefficient_without_a_shock(estimator):
    model = pcd.Model(
        "1 + x", "0 + x + I(-prices)", shock="none", tastes={"I(-prices)": "lognormal"}, instruments="w + I(w**2)"
    )
    truth = {"beta[1]": 1.0, "beta[x]": 0.5, "sigma[x]": 1.0, "sigma[I(-prices)]": 0.5}
    model = replace(model, fixed={"mu[I(-prices)]": 0.0})
    simulation = pcd.simulate(model, truth, products(120, 6), n_consumers=10_000)
    assert_recovers(pcd.fit(model, simulation.markets, estimator()), simulation.truth, 0.3)


@ESTIMATORS
def test_micro_moments_find_what_the_shares_cannot(estimator):
    """Every market has the same two incomes, so only the survey tells who likes ``x``, and who varies more."""
    table = products(60, 10)
    agents = pd.DataFrame({"market_ids": np.repeat(range(60), 2), "rich": [0.0, 1.0] * 60})
    model = pcd.Model(
        "1 + x + prices",
        "0 + x",
        shock="triangular",
        instruments="w",
        demographics={"x": "rich"},
        spreads={"x": "rich"},
    )
    truth = {
        "beta[1]": 0.3,
        "beta[x]": 0.3,
        "beta[prices]": -1,
        "sigma[x]": 0.4,
        "sigma[x|rich]": 0.3,
        "pi[x,rich]": 0.5,
    }
    poor, rich = (
        pcd.simulate(
            model, truth, table, agents.assign(weights=1.0 * (agents["rich"] == kind)), n_consumers=20_000
        ).products["shares"]
        for kind in (0, 1)
    )
    moments = [
        pcd.MicroMoment("rich", rich @ table["x"] / (poor + rich).sum(), 0.002, characteristic="x"),
        pcd.MicroMoment("rich", rich.sum() / (poor + rich).sum(), 0.002),
    ]
    markets = pcd.Markets(table.assign(shares=(poor + rich) / 2), agents)
    fit = pcd.fit(replace(model, micro_moments=moments), markets, estimator())
    assert_recovers(fit, pd.Series(truth), 0.15)
    gaps = fit.micro_moments["predicted"] - fit.micro_moments["observed"]
    assert (gaps.abs() < 3 * fit.micro_moments["error"]).all()

    vaguer = [replace(moment, std_error=0.02) for moment in moments]
    wider = pcd.fit(replace(model, micro_moments=vaguer), markets, estimator())
    assert wider.std_errors["pi[x,rich]"] > 2 * fit.std_errors["pi[x,rich]"]


def test_a_taste_that_does_not_vary_gets_a_short_interval_from_zero():
    model = pcd.Model("1 + x + prices", "0 + x", shock="triangular", instruments="w")
    truth = {"beta[1]": 0.0, "beta[x]": 0.7, "beta[prices]": -1.0, "sigma[x]": 0.0}
    fits = [
        pcd.fit(model, pcd.simulate(model, truth, products(30, 10, seed), n_consumers=10_000).markets, pcd.Tobit())
        for seed in range(6)
    ]
    assert all(fit.converged for fit in fits)
    assert all(fit.conf_int().loc["sigma[x]", "upper"] < 0.5 for fit in fits)
    at_zero = [fit for fit in fits if fit.params["sigma[x]"] == 0]
    assert at_zero
    assert all(any("cannot be told from zero" in warning for warning in fit.warnings) for fit in at_zero)


def test_a_taste_that_the_effects_undo_is_not_identified():
    """Under logit, a random constant moves every utility in a market alike."""
    model = pcd.Model("1 + x", "1", shock="logit")
    simulation = pcd.simulate(model, {"beta[1]": -2, "beta[x]": 1, "sigma[1]": 1}, products(40, 6), n_consumers=64)
    fit = pcd.fit(replace(model, absorb="market_ids"), simulation.markets, pcd.Tobit())
    assert not fit.converged
    assert fit.warnings[0].startswith("sigma[1] is not identified")


@ESTIMATORS
def test_a_wild_start_gives_way_to_the_default(estimator):
    model = pcd.Model("1 + x + prices", "0 + x", shock="triangular", instruments="w")
    truth = {"beta[1]": 0.0, "beta[x]": 0.7, "beta[prices]": -1.0, "sigma[x]": 0.6}
    simulation = pcd.simulate(model, truth, products(40, 8), n_consumers=10_000)
    fit = pcd.fit(model, simulation.markets, estimator(start={"sigma[x]": 20}))
    assert_recovers(fit, simulation.truth, 0.25)


def test_a_price_that_is_only_random_needs_an_instrument_too():
    term = "I(-prices)"
    model = pcd.Model("1 + x", f"0 + {term}", shock="triangular", tastes="lognormal", instruments="w")
    model = replace(model, fixed={f"sigma[{term}]": 0.05})
    table = products(40, 8).assign(prices=lambda table: table["prices"] - table["w"] + 0.5)
    truth = {"beta[1]": 1.2, "beta[x]": 0.5, f"mu[{term}]": 0.0}
    fit = pcd.fit(model, pcd.simulate(model, truth, table, n_consumers=5000).markets, pcd.Tobit())
    assert not fit.converged or f"The instruments are weak for {term}" in " ".join(fit.warnings)
