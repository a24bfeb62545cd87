"""Standard errors and tests against textbook formulas."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, PLAIN, logit_products, make_agents, matrices, prepared
from scipy import linalg, special

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


@pytest.fixture(scope="module")
def products():
    return logit_products()


def test_unadjusted_gmm_is_two_stage_least_squares_and_cue_is_liml(products):
    y, x, z = matrices(products)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    beta = np.linalg.lstsq(fitted, y)[0]
    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.GMM(covariance="unadjusted"))
    np.testing.assert_allclose(fit.params, beta, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance, np.var(y - x @ beta) * np.linalg.inv(fitted.T @ fitted), rtol=1e-8)

    both = np.column_stack([y, x])
    vector = linalg.eigh(both.T @ z @ np.linalg.lstsq(z, both)[0], both.T @ both)[1][:, 0]
    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.CUE(covariance="unadjusted"))
    np.testing.assert_allclose(fit.params, -vector[1:] / vector[0], rtol=1e-6)


def test_the_three_tests_coincide_in_a_linear_model(products):
    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.GMM(steps=6))
    matrix = np.array([[0, 2, 1], [1, 0, 0]])
    miss = matrix @ fit.params - [0.5, -0.25]
    table = fit.test("2 * beta[x1] = 0.5 - beta[prices]", "beta[1] = -1 / 4")
    np.testing.assert_allclose(
        table["statistic"], miss @ np.linalg.solve(matrix @ fit.covariance @ matrix.T, miss), 1e-6
    )
    np.testing.assert_allclose(table["p_value"], np.exp(-table["statistic"] / 2))


@pytest.mark.slow
def test_the_tests_nearly_agree_on_a_random_coefficient_and_reject_a_false_value(products):
    fit = pcd.fit(MIXED, pcd.Markets(products))
    near = fit.test(f"sigma[x1] = {fit.params['sigma[x1]'] + fit.std_errors['sigma[x1]']}")
    np.testing.assert_allclose(near["statistic"], 1, atol=0.03)
    assert (fit.test("sigma[x1] = 1")["p_value"] < 1e-6).all()
    with pytest.warns(pcd.FitWarning, match=r"sigma\[x1\] is at a bound"):
        fit.test("sigma[x1] = 0")


@pytest.mark.parametrize(
    "restrictions, message",
    [
        (["beta[x2] = 0"], r"Did you mean 'beta\[x1\]'"),
        (["beta[x1] * beta[1] = 0"], "not one linear equation"),
        (["beta[x1]"], "not one linear equation"),
        (["beta[x1] = 0", "beta[x1] = 1"], "repeat or contradict"),
        ([], "nothing to test"),
    ],
)
def test_bad_restrictions_are_refused(products, restrictions, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.fit(PLAIN, pcd.Markets(products)).test(*restrictions)


@pytest.mark.slow
def test_the_hessian_is_the_objectives_second_difference(products):
    markets = pcd.Markets(products)
    fit = pcd.fit(MIXED, markets, pcd.GMM(1))
    down, up = (
        pcd.fit(dataclasses.replace(MIXED, fixed={"sigma[x1]": fit.params["sigma[x1]"] + h}), markets, pcd.GMM(1))
        for h in (-1e-3, 1e-3)
    )
    printed = float(re.search(r"eigenvalues from (\S+)", fit.summary()).group(1))
    assert printed == pytest.approx((down.objective + up.objective - 2 * fit.objective) / 1e-6, rel=5e-3)


@pytest.mark.parametrize("settings", [{}, {"covariance": "unadjusted"}, {"cluster": "market_ids"}], ids=str)
@pytest.mark.parametrize("others", [[], ["market_ids"]], ids=str)
def test_absorbed_tastes_are_least_squares_on_estimated_dummies(products, others, settings):
    if others and "cluster" in settings:
        settings = {"cluster": "group"}
    table = products.assign(sugar=np.sqrt(products["product_ids"]), group=np.arange(len(products)) % 400)
    markets, estimator = pcd.Markets(table), pcd.GMM(1, **settings)
    fit = pcd.fit(dataclasses.replace(PLAIN, absorb=["product_ids", *others]), markets, estimator)
    linear = f"{'1' if others else '0'} + x1 + prices + C(product_ids)"
    dummies = pcd.fit(dataclasses.replace(PLAIN, linear=linear, absorb=others), markets, estimator)
    names = dummies.params.filter(like="product_ids").index
    x = np.sqrt(np.arange(1.0, 20))[:, None] if others else np.column_stack([np.ones(20), np.sqrt(np.arange(20))])
    scaled = np.linalg.solve(dummies.covariance.loc[names, names], x)
    tastes = fit.absorbed_tastes("1 + sugar")
    np.testing.assert_allclose(tastes["estimate"], np.linalg.solve(x.T @ scaled, dummies.params[names] @ scaled), 1e-6)
    np.testing.assert_allclose(tastes["nevo_std_error"], np.sqrt(np.diag(np.linalg.inv(x.T @ scaled))), rtol=1e-6)
    with pytest.raises(pcd.InputError, match="not all constant"):
        fit.absorbed_tastes("x2")


@pytest.mark.slow
def test_the_error_of_an_absorbed_taste_counts_unexplained_quality():
    rng = np.random.default_rng(0)
    products = pcd.simulate(n_markets=30, n_products=100, n_consumers=1).products
    sugar, quality = rng.normal(size=(2, 100))
    products = products.assign(sugar=np.tile(sugar, 30), xi=products["xi"] + np.tile(0.5 * sugar + quality, 30))
    model = dataclasses.replace(PLAIN, absorb="product_ids")
    markets = pcd.simulate(model, {"beta[x1]": 1, "beta[prices]": -2}, products).markets
    taste = pcd.fit(model, markets).absorbed_tastes("1 + sugar").loc["beta[sugar]"]
    assert 0.9 < taste["std_error"] / (quality.std() / sugar.std() / 10) < 1.25
    assert abs(taste["estimate"] - 0.5) < 3 * taste["std_error"] > 30 * taste["nevo_std_error"]


@pytest.mark.slow
def test_a_surveys_covariance_is_that_of_simulated_surveys():
    """A conditional average and a function, in markets of different sizes."""
    agents, rng = make_agents(range(8), 16), np.random.default_rng(0)
    agents["nodes0"] = rng.normal(size=len(agents))
    products = logit_products(8).sort_index().assign(market_size=lambda rows: 1 + rows["market_ids"])
    averages = {"x": {"characteristic": "x1"}, "d": {"demographic": "income"}}
    averages["both"] = averages["x"] | averages["d"]
    moments = [
        pcd.MicroMoment("income", 0, chosen="outside", given="child", markets=[1, 2, 3], observations=4000),
        pcd.MicroFunction("both - x * d", 0, averages=averages, observations=4000),
        pcd.MicroMoment("child", 0, 0.3),
    ]
    model = dataclasses.replace(MIXED, demographics={"x1": "income"}, micro_moments=moments)
    settings = pcd.GMM(start={"sigma[x1]": 1, "pi[x1,income]": 2})
    _, covariance, theta = prepared(model, pcd.Markets(products, agents), settings)
    point, x = covariance.moments.at(theta), products["x1"].to_numpy().reshape(8, 1, 20)
    income, child, node, weight = agents[["income", "child", "nodes0", "weights"]].to_numpy().T.reshape(4, 8, 16, 1)
    edge, market = [(0, 0), (0, 0), (1, 0)], np.arange(8)[:, None, None]
    mass = special.softmax(np.pad(point.outcome.values[0].reshape(8, 1, 20) + x * (node + 2 * income), edge), axis=2)
    mass *= weight * (1 + market)

    def statistics(counts):
        def mean(values, among):
            return (counts * among * values).sum(axis=(1, 2, 3)) / (counts * among).sum(axis=(1, 2, 3))

        inside, chosen = np.arange(21) > 0, np.pad(x, edge)
        first = mean(income, ~inside * child * np.isin(market, [1, 2, 3]))
        return np.array([first, mean(chosen * income, inside) - mean(chosen, inside) * mean(income, inside)])

    np.testing.assert_allclose(point.predicted[:2], statistics(mass[None])[:, 0], rtol=1e-10)
    surveys = statistics(rng.multinomial(4000, mass.ravel() / mass.sum(), 3000).reshape(-1, *mass.shape))
    implied = covariance.at(point)[-3:, -3:] / len(products)
    np.testing.assert_allclose(np.sqrt(np.diag(implied)), [*surveys.std(axis=1), 0.3], rtol=0.05)
    step = np.eye(5)[4] * 1e-5
    up, down = (covariance.moments.mean(covariance.moments.at(theta + sign * step)) for sign in (1, -1))
    np.testing.assert_allclose(covariance.moments.jacobian(point)[-3:, 4], (up - down)[-3:] / 2e-5, rtol=1e-6)
    assert pd.Series(implied[2, :2]).eq(0).all()


@pytest.mark.slow
def test_a_survey_covers_markets_where_its_choice_is_not_sold():
    agents, products = make_agents(range(8), 16), logit_products(8).eval("new = market_ids == 0")
    moment = pcd.MicroMoment("income", 0, chosen="new", observations=4000)
    model = dataclasses.replace(PLAIN, micro_moments=[moment])
    first = agents.query("market_ids == 0")
    buyers = 4000 / 8 * products.query("new")["shares"].sum()
    error = pcd.fit(model, pcd.Markets(products, agents)).micro_moments["error"].item()
    assert error == pytest.approx(np.sqrt(np.cov(first["income"], aweights=first["weights"], bias=True) / buyers))
