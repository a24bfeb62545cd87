"""Simulated equilibria, and the optimal instruments that rest on them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, TRUTH, logit_products, make_agents, prepared

import pcdemand as pcd
from pcdemand.estimators.gmm.optimal_instruments import optimal_columns, with_optimal_instruments

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]

MODEL = dataclasses.replace(MIXED, costs="1 + x1 + w")
VALUES = TRUTH | {"beta[1]": 1, "gamma[1]": 1, "gamma[x1]": 0.2, "gamma[w]": 1}


@pytest.fixture(scope="module")
def agents():
    table = make_agents(range(40), 16)
    return table.assign(nodes0=table["income"])


@pytest.fixture(scope="module")
def simulation(agents):
    return pcd.simulate(MODEL, VALUES, agents=agents, n_markets=40)


def test_prices_maximise_each_firms_profit_with_nests_log_prices_and_rising_costs(agents):
    model = pcd.Model(
        "1 + log(prices)", "0 + prices", shock="logit", nests="nesting_ids", costs="1 + w + shares", log_costs=True
    )
    truth = {"beta[1]": 2, "beta[log(prices)]": -4, "sigma[prices]": 0.05, "rho": 0.4}
    costs = {"gamma[1]": 0, "gamma[w]": 0.5, "gamma[shares]": 2}
    table = pcd.simulate(model, truth | costs, agents=agents, n_markets=40).products
    np.testing.assert_allclose(np.log(table["costs"]), table.eval("0.5 * w + 2 * shares + omega"), atol=1e-10)
    market, people = table.query("market_ids == 3"), agents.query("market_ids == 3")
    nests, same = pd.get_dummies(market["nesting_ids"]).to_numpy(float), market["firm_ids"].to_numpy()

    def shares(prices):
        utilities = (2 - 4 * np.log(prices) + market["xi"].to_numpy())[:, None] + 0.05 * np.outer(
            prices, people["nodes0"]
        )
        totals = nests.T @ np.exp(utilities / 0.6)
        return np.exp(utilities / 0.6) * (nests @ totals**-0.4) / (1 + (totals**0.6).sum(axis=0)) @ people["weights"]

    prices = market["prices"].to_numpy()
    np.testing.assert_allclose(shares(prices), market["shares"], rtol=1e-10)
    for j, step in enumerate(1e-4 * np.eye(12)):
        down, here, up = (
            ((p - market["costs"]) * shares(p))[same == same[j]].sum() for p in (prices - step, prices, prices + step)
        )
        assert here > max(down, up) and abs(up - down) < 1e-9


@pytest.mark.parametrize(
    "changes, values, message",
    [
        ({}, {"beta[prices]": 2}, "consumers dislike prices"),
        ({"linear": "1 + x1 + center(prices)"}, {"beta[center(prices)]": -2}, "other rows' prices"),
        ({"shock": "uniform"}, {}, "need shock='logit'"),
    ],
)
def test_what_has_no_equilibrium_is_refused(agents, changes, values, message):
    truth = {name: value for name, value in VALUES.items() if name != "beta[prices]" or "linear" not in changes}
    with pytest.raises(pcd.InputError, match=message):
        pcd.simulate(dataclasses.replace(MODEL, **changes), truth | values, agents=agents, n_markets=40)


def test_optimal_instruments_with_supply_match_pyblp(simulation, agents):
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    products = simulation.products.eval(
        "demand_instruments0 = w\ndemand_instruments1 = x1**2\ndemand_instruments2 = w * x1"
    )
    formulas = [pyblp.Formulation(text) for text in (MODEL.linear, MODEL.random, MODEL.costs)]
    result = pyblp.Problem(formulas, products.assign(supply_instruments0=products["x2"]), None, agents).solve(
        sigma=2,
        beta=[None, None, -2],
        method="1s",
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    theirs = result.compute_optimal_instruments()
    _, covariance, _ = prepared(MODEL, simulation.markets, pcd.GMM(optimal_instruments="approximate"))
    point = covariance.moments.at(np.concatenate([result.beta[:, 0], [2], result.gamma[:, 0]]))
    ours = optimal_columns(covariance.moments, point)[:, :, [3, 2]] * 479 / 480  # with supply, PyBLP divides by N - 1
    np.testing.assert_allclose(ours, [theirs.demand_instruments, theirs.supply_instruments], rtol=1e-6, atol=1e-7)
    problem, wanted = with_optimal_instruments(covariance.moments, point), theirs.to_problem()
    assert (len(problem.instruments), len(problem.supply.instruments)) == (wanted.MD, wanted.MS)


@pytest.mark.parametrize("form, supply", [("approximate", True), ("normal", False), ("empirical", True)])
def test_optimal_instruments_recover_the_truth_more_precisely(simulation, form, supply):
    model = MODEL if supply else MIXED
    plain, best = (pcd.fit(model, simulation.markets, pcd.GMM(optimal_instruments=name)) for name in (None, form))
    assert best.converged and (abs(best.params - pd.Series(VALUES)[best.params.index]) < 3.5 * best.std_errors).all()
    assert best.std_errors["sigma[x1]"] < plain.std_errors["sigma[x1]"]


def test_optimal_instruments_need_no_price_column():
    products = logit_products()
    renamed = dataclasses.replace(MIXED, linear="1 + x1 + rent", endogenous=["rent"])
    usual, other = (
        pcd.fit(model, pcd.Markets(table), pcd.GMM(optimal_instruments="approximate"))
        for model, table in ((MIXED, products), (renamed, products.rename(columns={"prices": "rent"})))
    )
    np.testing.assert_allclose(other.params, usual.params, atol=1e-7)
