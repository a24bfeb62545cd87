"""GMM and CUE against textbook formulas and simulated truths, and their refusals."""

import dataclasses
import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, PLAIN, TRUTH, logit_products, make_agents, matrices, warned
from scipy import optimize, special

import pcdemand as pcd
from pcdemand.engines.logit import engine
from pcdemand.engines.logit.small_markets.all_markets import solve_markets
from pcdemand.solvers import trust_region

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]


@pytest.fixture(scope="module")
def products():
    return logit_products()


def test_the_default_for_logit_is_gmm_and_it_recovers_the_truth(products):
    fit = pcd.fit(MIXED, pcd.Markets(products))
    assert "2-step GMM" in fit.summary() and fit.converged and not fit.warnings
    assert (abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.std_errors).all() and fit.std_errors.max() < 0.06
    np.testing.assert_allclose(fit.conf_int(0.9)["upper"], fit.params + 1.644854 * fit.std_errors, atol=1e-7)
    assert fit.products["xi"].corr(products["xi"]) > 0.99
    assert not jax.config.jax_enable_x64 and not hasattr(fit, "particles")

    compiled = solve_markets.signatures, engine._solve_batch._cache_size()
    assert pcd.fit(MIXED, pcd.Markets(logit_products(71, seed=1))).converged
    assert (solve_markets.signatures, engine._solve_batch._cache_size()) == compiled


def test_one_step_is_two_stage_least_squares_with_two_way_clustered_errors(products):
    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.GMM(steps=1, cluster=["market_ids", "product_ids"]))
    y, x, z = matrices(products)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    beta = np.linalg.lstsq(fitted, y)[0]
    influence = fitted @ np.linalg.inv(fitted.T @ fitted) * (y - x @ beta)[:, None]
    market, product = (products[name].to_numpy() for name in ("market_ids", "product_ids"))
    related = (market[:, None] == market) | (product[:, None] == product)
    np.testing.assert_allclose(fit.params, beta, rtol=1e-10)
    np.testing.assert_allclose(fit.std_errors, np.sqrt(np.diag(influence.T @ related @ influence)), rtol=1e-8)


def test_cue_minimises_its_own_objective(products):
    y, x, z = matrices(products)

    def objective(beta):
        scores = z * (y - x @ beta)[:, None]
        return len(y) * scores.mean(axis=0) @ np.linalg.solve(np.cov(scores.T, bias=True), scores.mean(axis=0))

    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.CUE())
    direct = optimize.minimize(objective, [0, 1, -2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    assert fit.converged and fit.objective == pytest.approx(direct.fun, rel=1e-9)
    np.testing.assert_allclose(fit.params, direct.x, atol=1e-6)


def test_two_absorbed_effects_equal_dummies(products):
    markets = pcd.Markets(products.iloc[:1500])
    absorbed = pcd.fit(dataclasses.replace(PLAIN, absorb=["market_ids", "product_ids"]), markets, pcd.GMM(1))
    dummies = pcd.fit(
        dataclasses.replace(PLAIN, linear=f"{PLAIN.linear} + C(market_ids) + C(product_ids)"), markets, pcd.GMM(1)
    )
    pd.testing.assert_frame_equal(absorbed.tidy(), dummies.tidy().loc[["beta[x1]", "beta[prices]"]], rtol=1e-8)
    pd.testing.assert_frame_equal(absorbed.products, dummies.products, atol=1e-8)


def test_plain_logit_margins_have_a_closed_form_and_negative_costs_are_warned_of(products):
    model = dataclasses.replace(PLAIN, costs="1 + w", fixed={"beta[prices]": -0.8})
    fit = pcd.fit(model, pcd.Markets(products))
    own = products.groupby(["market_ids", "firm_ids"])["shares"].transform("sum")
    np.testing.assert_allclose(fit.products["costs"], products["prices"] - 1 / (0.8 * (1 - own)), atol=1e-10)
    assert warned(fit, "implied marginal costs are negative")
    with pytest.raises(pcd.InputError, match=r"'marginal cost' is -.*cost_bounds"):
        pcd.fit(dataclasses.replace(model, log_costs=True), pcd.Markets(products))


def test_a_binding_bound_acts_like_fixing_and_is_warned_of(products):
    bounded = pcd.fit(MIXED, pcd.Markets(products), pcd.GMM(1, bounds={"beta[prices]": (-1, None)}))
    fixed = pcd.fit(dataclasses.replace(MIXED, fixed={"beta[prices]": -1}), pcd.Markets(products), pcd.GMM(1))
    np.testing.assert_allclose(bounded.params, fixed.params, atol=1e-5)
    assert bounded.converged and warned(bounded, "beta[prices] is at its bound")


def test_a_search_cut_short_has_not_converged(products, monkeypatch):
    monkeypatch.setattr(trust_region, "MAX_EVALUATIONS", 2)
    fit = pcd.fit(MIXED, pcd.Markets(products))
    assert not fit.converged and warned(fit, "standard errors from where its gradient points")


def test_a_parameter_that_mimics_another_is_not_identified(products):
    agents = make_agents(range(100), 1).assign(income=3.0)
    fit = pcd.fit(dataclasses.replace(MIXED, demographics={"x1": "income"}), pcd.Markets(products, agents))
    assert not fit.converged and warned(fit, "pi[x1,income] is not identified apart from beta[x1]")
    assert fit.std_errors.isna().all()


def test_weak_instruments_are_warned_of(products):
    assert warned(pcd.fit(dataclasses.replace(PLAIN, instruments="x2 + x3"), pcd.Markets(products)), "weak for prices")


@pytest.mark.parametrize("optimizer", ["l-bfgs-b", "adabelief"])
@pytest.mark.parametrize("bounds", [{}, {"sigma[x1]": (0, 1.5), "beta[x1]": (0, None)}])
def test_the_other_optimizers_find_the_same_minimum(products, optimizer, bounds):
    usual, other = (
        pcd.fit(MIXED, pcd.Markets(products), pcd.GMM(1, bounds=bounds, optimizer=name, integration="product", draws=9))
        for name in ("gauss-newton", optimizer)
    )
    assert other.converged and (abs(other.params - usual.params) < 1e-3 * usual.std_errors).all()


def test_a_saddle_is_no_success_and_more_starts_leave_it(products):
    """With symmetric nodes every derivative in sigma vanishes at zero, and two mirror minima lie either side."""
    nodes, weights = special.roots_hermitenorm(9)
    agents = pd.DataFrame({"market_ids": np.repeat(range(100), 9), "nodes0": [*nodes] * 100})
    markets = pcd.Markets(products, agents.assign(weights=[*weights / weights.sum()] * 100))
    stuck, freed = (pcd.fit(MIXED, markets, pcd.GMM(start={"sigma[x1]": 0}, starts=n)) for n in (1, 4))
    assert not stuck.converged or abs(stuck.params["sigma[x1]"]) > 1.9
    assert freed.converged and abs(freed.params["sigma[x1]"]) == pytest.approx(2, abs=0.1)
    assert "of 4 reached this minimum" in freed.summary()
    own = pcd.fit(MIXED, pcd.Markets(products), pcd.GMM(start={"sigma[x1]": 0}, integration="product", draws=9))
    assert own.converged and own.params["sigma[x1]"] == pytest.approx(abs(freed.params["sigma[x1]"]), abs=1e-5)


def test_tastes_that_do_not_differ_end_at_the_bound(products):
    y, x, _ = matrices(products)
    odds = np.exp(y - 0.5 * x[:, 1] ** 2 * 4.5)  # less spread than plain logit has
    table = products.assign(odds=odds)
    table["shares"] = odds / (1 + table.groupby("market_ids")["odds"].transform("sum"))
    fit = pcd.fit(MIXED, pcd.Markets(table), pcd.GMM(integration="product", draws=9))
    assert fit.converged and fit.params["sigma[x1]"] < 1e-3 and warned(fit, "sigma[x1] is at its bound")


def test_noise_in_the_draws_does_not_hold_a_deviation_at_zero(products):
    markets = pcd.Markets(products.query("market_ids < 32"))
    for seed in range(6):
        fit = pcd.fit(MIXED, markets, pcd.GMM(start={"sigma[x1]": 0}, seed=seed))
        assert fit.converged and abs(fit.params["sigma[x1]"] - 2) < 3.5 * fit.std_errors["sigma[x1]"]


def test_a_true_deviation_of_zero_converges_and_leaves_usable_optimal_instruments():
    model = dataclasses.replace(MIXED, instruments="w + I(x1**2)")
    for seed in range(6):
        markets = pcd.simulate(model, TRUTH | {"sigma[x1]": 0}, n_markets=32, n_products=20, seed=seed).markets
        for form in (None, "approximate"):
            fit = pcd.fit(model, markets, pcd.GMM(optimal_instruments=form))
            assert fit.converged and fit.params["sigma[x1]"] < 0.6 and abs(fit.params["beta[x1]"] - 1) < 0.1


def test_default_starts_serve_demographics_alone_and_high_margins():
    agents = make_agents(range(32), 2).assign(weights=[0.7, 0.3] * 32, child=[0, 1] * 32)
    model = dataclasses.replace(MIXED, demographics={"x1": "child"}, fixed={"sigma[x1]": 0})
    truth = TRUTH | {"sigma[x1]": 0, "pi[x1,child]": 3}
    costly = dataclasses.replace(PLAIN, costs="1 + w", log_costs=True, cost_bounds=(0.001, None))
    margins = {"beta[1]": 1, "beta[x1]": 1, "beta[prices]": -2, "gamma[1]": -2.5, "gamma[w]": 1.5}
    for simulation in (
        pcd.simulate(model, truth, agents=agents, n_markets=32),
        pcd.simulate(costly, margins, n_markets=32),
    ):
        fit = pcd.fit(simulation.model, simulation.markets)
        assert fit.converged and (abs(fit.params - simulation.truth) <= 3.5 * fit.std_errors).all()


def test_chained_and_constant_effects_equal_dummies_in_estimates_and_first_stage(products):
    table = products.query("market_ids < 30").eval(
        "vintage = 1000 * product_ids + (market_ids + product_ids) // 4\nyear = 1"
    )
    model = dataclasses.replace(PLAIN, absorb=["market_ids", "vintage", "year"])
    absorbed = pcd.fit(model, pcd.Markets(table), pcd.GMM(1))
    dummies = pcd.fit(
        dataclasses.replace(PLAIN, linear=f"{PLAIN.linear} + C(market_ids) + C(vintage)"),
        pcd.Markets(table),
        pcd.GMM(1),
    )
    pd.testing.assert_frame_equal(absorbed.products, dummies.products, atol=1e-10)
    assert re.findall("First stage.*", absorbed.summary()) == re.findall("First stage.*", dummies.summary())


def test_a_fit_can_be_pickled(products):
    fit = pcd.fit(PLAIN, pcd.Markets(products))
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize(
    "changes, settings, message",
    [
        ({"instruments": "w"}, {}, r"3 instruments \(1, x1, w\) for 4 parameters"),
        ({"instruments": "w + x2 + I(w + x2)"}, {}, r"'I\(w \+ x2\)' is collinear with 'w', 'x2'"),
        ({"linear": "prices + firm_ids", "absorb": "product_ids"}, {}, "of linear is collinear with the absorbed"),
        ({}, {"cluster": "firm_ids"}, "4 clusters in 'firm_ids' for 5 moments"),
        ({}, {"cluster": "market"}, "no column 'market'"),
        ({}, {"start": {"sigma[x2]": 1}}, "Did you mean"),
        ({}, {"start": {"sigma[x1]": 1}, "bounds": {"sigma[x1]": (2, 3)}}, "outside its bounds"),
        ({"shock": "uniform"}, {}, r"Use pcd.SMC\(\) or pcd.Tobit\(\)"),
        ({"shock": "none", "nests": "firm_ids"}, {}, "needs shock='logit'"),
        ({"linear": "1 + x1", "costs": "1"}, {}, "no term of linear or random involves prices"),
        ({}, {"cluster": "market_ids", "covariance": "unadjusted"}, "has no clusters"),
        ({}, {"optimizer": "lbfgs"}, "Did you mean 'l-bfgs-b'"),
        ({}, {"integration": "product", "simulation_error": True}, "not random"),
        ({"random": "x1 + x2 + x3 + w"}, {"integration": "product", "draws": 20}, "need 3,200,000 nodes in a market"),
        ({"random": "x1 + x2 + x3 + w"}, {"integration": "sparse", "draws": 40}, "nodes in a market"),
        ({"nests": "product_ids"}, {}, "rho is not identified"),
        ({"log_costs": True}, {}, "no supply side"),
    ],
)
def test_what_cannot_be_estimated_is_refused(products, changes, settings, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(dataclasses.replace(MIXED, **changes), pcd.Markets(products), pcd.GMM(**settings))


def test_zeros_are_sent_to_the_estimators_that_fit_them(products):
    zeros = products.assign(shares=products["shares"].mask(products["shares"] < 0.01, 0), share_limit=0.01)
    with pytest.raises(pcd.InputError, match=r"one of \d+ such rows.*Use pcd.SMC.. or pcd.Tobit"):
        pcd.fit(MIXED, pcd.Markets(zeros), pcd.GMM())
