"""GMM against PyBLP: its stored answers on the classic data."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from helpers import at_start, prepared

import pcdemand as pcd
from applications.benchmarks.examples import CARS, CARS_GMM, CEREAL, CEREAL_GMM, MINIVANS, MINIVANS_GMM
from pcdemand.estimators.gmm.covariance import weighting_root
from pcdemand.estimators.gmm.objective import concentrated, weight_moments
from pcdemand.estimators.gmm.optimal_instruments import optimal_columns
from pcdemand.estimators.gmm.standard_errors import build_estimate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]

NESTED_TERMS = ["1", "prices", "sugar"]
CASES = {
    "nevo_logit": (pcd.Model("0 + prices", shock="logit", absorb="product_ids"), pcd.GMM()),
    "nevo_nested_logit": (pcd.Model("0 + prices", shock="logit", nests="mushy"), pcd.GMM(start={"rho": 0.7})),
    "nevo_full": (CEREAL, CEREAL_GMM),
    "nevo_rcnl": (
        dataclasses.replace(
            CEREAL, random="1 + prices + sugar", nests="mushy", demographics=dict.fromkeys(NESTED_TERMS, "income")
        ),
        pcd.GMM(
            start={"rho": 0.3, "sigma[1]": 0.5, "sigma[prices]": 2, "sigma[sugar]": 0.02}
            | {"pi[1,income]": 2, "pi[prices,income]": -2, "pi[sugar,income]": -0.1}
        ),
    ),
    "blp_supply": (CARS, CARS_GMM),
}


def load(shared, case):
    folder = shared / "reference" / "pyblp"
    reference = json.loads((folder / f"{case}.json").read_text())
    products, agents = (reference["specification"].get(name) for name in ("products", "agents"))
    table = pd.read_csv(folder / products)
    if case == "nevo_nested_logit":
        table["demand_instruments20"] = table.groupby(["market_ids", "mushy"])["shares"].transform("size")
    return reference, pcd.Markets(table, agents and folder / agents)


def in_our_order(rows):
    order = ["beta", "sigma", "pi", "rho", "gamma"]
    return pd.DataFrame(sorted(rows, key=lambda row: order.index(row["label"].split(":")[0])))


def assert_same(ours, theirs, searched, products):
    assert ours.objective == pytest.approx(theirs["objective"], rel=1e-9)
    np.testing.assert_allclose((2 * ours.residuals @ ours.jacobian)[searched], theirs["gradient"], rtol=1e-7)
    delta = products.to_input_order(ours.point.outcome.values[0])
    np.testing.assert_allclose(delta[: len(theirs["delta_first_market"])], theirs["delta_first_market"], rtol=1e-9)


def assert_same_optimum(fit, final):
    ours, theirs = fit.tidy().query("basis != 'fixed'"), in_our_order(final["table"])
    assert fit.converged
    assert (np.abs(ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["se"]).max() < 1e-4
    # PyBLP's own optimum is no closer than this, and it sets the second step's weights.
    assert fit.objective == pytest.approx(final["objective"], rel=1e-6, abs=1e-12)
    np.testing.assert_allclose(ours["std_error"], theirs["se"], rtol=1e-4)
    np.testing.assert_allclose(fit.products["xi"][: len(final["xi_first_market"])], final["xi_first_market"], atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_a_reference_case(shared, case):
    (model, settings), (reference, markets) = CASES[case], load(shared, case)
    moments, point = at_start(model, markets, settings)
    assert_same(point, reference["at_start"], moments.engine.searched, moments.problem.products)
    fit, theirs = pcd.fit(model, markets, settings), reference["post_estimation"]
    assert_same_optimum(fit, reference["final"])
    ours = {"own_elasticity": fit.own_elasticities(), "cost": fit.costs(), "markup": fit.markups()}
    for name, values in ours.items():
        assert values.mean() == pytest.approx(theirs[f"mean_{name}"], rel=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_objective_and_errors_at_pyblps_optimum_under_its_weights(shared, case):
    (model, settings), (reference, markets) = CASES[case], load(shared, case)
    (setup, covariance, theta), final = prepared(model, markets, settings), reference["final"]
    moments, problem = covariance.moments, setup.problem
    theta[moments.engine.searched] = final["theta"]
    # PyBLP lists each side's excluded instruments first.
    sides = [problem.instruments.names, problem.supply.instruments.names if problem.supply else ()]
    keys = [2 * side + ("_instruments" not in name) for side, names in enumerate(sides) for name in names]
    order = np.argsort(np.argsort(keys, kind="stable"))
    weighting = np.sqrt(moments.n) * np.linalg.cholesky(np.array(final["W"])[np.ix_(order, order)]).T
    estimate = build_estimate(setup, covariance, concentrated(moments, weighting).evaluate(theta))
    assert estimate.objective == pytest.approx(final["objective"], rel=1e-9)
    np.testing.assert_allclose(np.sqrt(np.diag(estimate.covariance)), in_our_order(final["table"])["se"], rtol=1e-6)


def test_the_minivan_model_at_its_start(shared):
    reference, markets = load(shared, "petrin_micro_at_start")
    setup, covariance, theta = prepared(MINIVANS, markets, MINIVANS_GMM)
    moments = covariance.moments
    first = concentrated(moments, covariance.two_stage_weighting()).evaluate(theta)
    second = concentrated(moments, weighting_root(covariance.at(first.point), moments.n)).evaluate(theta)
    assert_same(first, reference["at_start"], moments.engine.searched, setup.problem.products)
    # PyBLP's linear step leaves a gradient of 4e-5 here, against our 1e-9, so compare at its linear parameters.
    updated = reference["at_start_after_initial_update"]
    theta[~moments.engine.searched] = updated["beta"] + updated["gamma"]
    np.testing.assert_allclose(second.point.theta, theta, atol=1e-7)
    ours = weight_moments(moments, moments.at(theta), second.weighting)
    assert_same(ours, updated, moments.engine.searched, setup.problem.products)
    np.testing.assert_allclose(first.point.predicted, reference["at_start"]["micro_model_values"], rtol=1e-9)
    micro = covariance.at(first.point)[-10:, -10:] / moments.n
    np.testing.assert_allclose(micro, reference["micro_covariances_before_scaling_by_N"], rtol=1e-8, atol=1e-15)
    errors = np.sqrt(np.diag(build_estimate(setup, covariance, second).covariance))
    theirs = in_our_order(reference["final"]["table"])["se"]
    np.testing.assert_allclose(errors, theirs, rtol=1e-6)


def test_optimal_instruments_for_cereal(shared):
    reference, markets = load(shared, "nevo_full")
    settings, theirs = (
        dataclasses.replace(CEREAL_GMM, optimal_instruments="approximate"),
        reference["optimal_instruments"],
    )
    _, covariance, theta = prepared(CEREAL, markets, settings)
    moments = covariance.moments
    theta[moments.engine.searched] = reference["final"]["theta"]
    point = concentrated(moments, covariance.two_stage_weighting()).evaluate(theta).point
    columns = moments.problem.products.to_input_order(optimal_columns(moments, point)[0])[:24, moments.engine.searched]
    np.testing.assert_allclose(
        columns, np.array(theirs["instruments_first_market_before_projection"])[:, :13], rtol=1e-7
    )
    assert_same_optimum(pcd.fit(CEREAL, markets, settings), theirs["final"])


def test_substitution_and_a_merger_for_cereal_at_pyblps_parameters(shared):
    reference, markets = load(shared, "nevo_full")
    params = dict(zip(CEREAL_GMM.start, reference["final"]["theta"], strict=True))
    fit = pcd.calibrate(CEREAL, markets, params | {"beta[prices]": reference["final"]["beta"][0]})
    substitution, merger, products = reference["substitution_first_market"], reference["merger"], markets.products
    merged = fit.counterfactual(products.replace({"firm_ids": {2: 1}}), equilibrium=True)
    by_market = merged.markets.loc[merger["market_ids"]]
    assert fit.elasticities("C01Q1").index.tolist() == substitution["product_ids"] and by_market["converged"].all()
    for ours, theirs in [
        (fit.elasticities("C01Q1"), substitution["elasticities"]),
        (fit.diversion("C01Q1"), substitution["diversion_ratios"]),
        (fit.costs()[:24], reference["post_estimation"]["costs_first_market"]),
        (merged.products["prices"][:24], merger["prices_first_market"]),
        (merged.products["shares"][:24], merger["shares_first_market"]),
        (merged.products["prices"].mean(), merger["mean_price"]),
        (fit.concentration()[merger["market_ids"]], merger["by_market"]["hhi_before"]),
        (by_market["concentration"], merger["by_market"]["hhi_after"]),
        (fit.surplus()[merger["market_ids"]], merger["by_market"]["consumer_surplus_before"]),
        (by_market["surplus"], merger["by_market"]["consumer_surplus_after"]),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
