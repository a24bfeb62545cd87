"""Whole fits against simulated truths, and on real data."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SMALL_MODEL, make_agents, quiet_fit, small_simulation

import pcdemand as pcd
from applications.trade.fit_trade import MODEL, read_markets

pytestmark = pytest.mark.study


def assert_recovers(fit, truth, tolerance):
    assert fit.converged
    for name in fit.particles:
        assert max(abs(fit.params[name] - truth[name]), fit.particles[name].std()) < tolerance, fit.summary()


def test_the_zeros_design_with_default_settings():
    simulation = pcd.simulate(seed=1)
    fit = quiet_fit(simulation.model, simulation.markets)
    limits = {"beta[1]": 0.12, "beta[x1]": 0.06, "sigma[1]": 0.5} | {f"sigma[x{k}]": 0.25 for k in (1, 2, 3)}
    for name, root_mean_square in limits.items():
        assert abs(fit.params[name] - simulation.truth[name]) < 2 * root_mean_square
    assert fit.converged
    assert not fit.warnings
    products = fit.products
    truth = simulation.products
    assert products["censored"].equals(truth["shares"] == 0)
    assert products["xi"][~products["censored"]].corr(truth["xi"]) > 0.9
    assert (products["xi"] > truth["xi"])[products["censored"]].mean() > 0.95


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "paper"},
        {"redraw": "paper"},
        {"instrument_functions": "0 + C(w > 0.5):C(x1 > 0):C(abs(x1) > 0.5):C(abs(x2) > 0.5)"},
    ],
)
def test_the_options_land_near_the_truth(settings):
    simulation = small_simulation(250)
    fit = quiet_fit(SMALL_MODEL, simulation.markets, particles=64, draws=128, **settings)
    assert_recovers(fit, simulation.truth, 0.5)


@pytest.mark.parametrize("moments", ["median", "mean"])
def test_mixed_logit_with_an_endogenous_price(moments):
    model = pcd.Model("1 + x1 + prices", "0 + x1", shock="logit", instruments="w")
    truth = {"beta[1]": 0, "beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2}
    markets = pcd.simulate(model, truth, n_markets=150, n_products=5, n_consumers=5000).markets
    assert_recovers(quiet_fit(model, markets, particles=64, draws=64, moments=moments), truth, 0.2)


def test_mostly_zeros_with_a_bounded_shock_and_no_price():
    model = pcd.Model("1 + x1 + x2", shock="uniform")
    truth = {"beta[1]": -2.5, "beta[x1]": 2, "beta[x2]": 1}
    simulation = pcd.simulate(model, truth, n_markets=150, n_products=15, n_consumers=20_000)
    assert (simulation.products["shares"] == 0).mean() > 0.65
    assert_recovers(quiet_fit(model, simulation.markets, particles=64), truth, 0.15)


def test_the_vertical_model_is_normalised_on_its_lognormal_price_taste():
    model = pcd.Model("1 + x1", "0 + I(-prices)", shock="none", tastes="lognormal", instruments="w")
    truth = {"beta[1]": 1.5, "beta[x1]": 0.5, "mu[I(-prices)]": 0, "sigma[I(-prices)]": 0.8}
    fit = quiet_fit(
        model, pcd.simulate(model, truth, n_markets=500, n_products=2, n_consumers=5000).markets, particles=64
    )
    assert "mu[I(-prices)] = 0 sets the scale" in fit.summary()
    assert_recovers(fit, truth, 0.15)


def test_a_micro_moment_pins_down_a_demographic_taste():
    """Incomes are symmetric and alike in all markets, so shares alone cannot even sign the coefficient."""
    terms = {"linear": "1 + x1", "random": "0 + x1", "shock": "uniform", "demographics": {"x1": "income"}}
    agents = make_agents(range(500), 2).assign(weights=0.5, income=[-1, 1] * 500)
    truth = {"beta[1]": -1, "beta[x1]": 0.5, "sigma[x1]": 0.5, "pi[x1,income]": -0.8}
    simulation = pcd.simulate(pcd.Model(**terms), truth, agents=agents, n_markets=500, n_products=4, n_consumers=5_000)
    # Each income group's purchases, simulated separately, give the observed average.
    rich, poor = (
        pcd.simulate(
            simulation.model, truth, simulation.products, agents[agents["income"] == income], n_consumers=5_000
        ).products
        for income in (1, -1)
    )
    value = ((rich["shares"] - poor["shares"]) @ rich["x1"]) / (rich["shares"] + poor["shares"]).sum()
    moment = pcd.MicroMoment("income", value, 0.002, characteristic="x1")
    fit = quiet_fit(pcd.Model(**terms, micro_moments=[moment]), simulation.markets, particles=64)
    assert_recovers(fit, truth, 0.15)
    assert fit.particles["pi[x1,income]"].std() < 0.05
    assert fit.micro_moments["predicted"].iloc[0] == pytest.approx(value, abs=0.02)
    assert fit.micro_moments["error"].iloc[0] > 0.002


def test_distance_deters_trade(shared):
    markets = read_markets(shared / "data" / "trade", 1986)
    assert repr(markets) == "<Markets: 69 markets, 4,692 rows, 17.9% zero shares>"
    fit = quiet_fit(MODEL, markets, particles=32, draws=128)
    assert fit.particles["beta[distance]"].between(fit.bounds.loc["beta[distance]", "lower"] / 10, 0).all()
    # A wider taste for distance offsets a lower mean, so the interval is sharp only without one.
    lower, upper = (
        quiet_fit(replace(MODEL, random=None), markets, particles=32, draws=128).conf_int().loc["beta[distance]"]
    )
    assert -np.inf < lower < upper < 0
