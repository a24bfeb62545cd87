"""Integration rules against known moments, and against exact shares."""

import dataclasses

import numpy as np
import pytest
from helpers import MIXED, at_start, logit_products, make_agents
from scipy import stats

import pcdemand as pcd
from pcdemand.engines.logit.importance_sampling import sample_buyers
from pcdemand.model import integration, quadrature
from pcdemand.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

LAWS = {"normal": stats.norm(), "uniform": stats.uniform(-1, 2), "triangular": stats.triang(0.5, -1, 2)}
THREE = pcd.Model(
    "1 + prices", "0 + x1 + x2 + x3", shock="logit", instruments="w", tastes={"x2": "uniform", "x3": "triangular"}
)


@pytest.mark.parametrize("grid", [quadrature.product_grid(LAWS, [4, 4, 4]), quadrature.sparse_grid(list(LAWS), 4)])
def test_a_grid_of_level_four_is_exact_to_degree_seven(grid):
    for powers in filter(lambda powers: sum(powers) <= 7, np.ndindex(8, 8, 8)):
        a, b, c = powers
        exact = (a % 2 == b % 2 == c % 2 == 0) * np.prod(np.arange(1, a, 2)) / (b + 1) * 2 / ((c + 1) * (c + 2))
        assert grid[1] @ (grid[0] ** powers).prod(axis=1) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("rule", integration.SEQUENCES)
def test_a_sequence_is_unbiased_and_beats_monte_carlo(rule):
    agents = make_agents(range(100), 4).assign(weights=[0.1, 0.2, 0.3, 0.4] * 100)
    utility = Problem.of(THREE, pcd.Markets(logit_products(), agents)).utility
    consumers = integration.integrate(utility, rule, 256, np.random.default_rng(0))
    values = np.exp(0.3 * consumers.nodes.sum(axis=1))
    means = np.bincount(consumers.market, consumers.weights * values)
    exact = np.prod([law.expect(lambda x: np.exp(0.3 * x)) for law in LAWS.values()])
    assert abs(means.mean() - exact) < 4 * means.std() / 10
    ratio = means.std() / (values.std() * np.linalg.norm(consumers.weights[:256]))
    assert 0.75 < ratio < 1.25 if rule == "monte_carlo" else ratio < 0.6


@pytest.mark.slow
def test_a_sparse_grid_given_as_nodes_keeps_its_negative_weights():
    products, (nodes, weights) = logit_products(8), quadrature.sparse_grid(list(LAWS), 4)
    agents = make_agents(range(8), len(weights)).assign(weights=np.tile(weights, 8))
    agents[["nodes0", "nodes1", "nodes2"]] = np.tile(nodes, (8, 1))
    model = dataclasses.replace(THREE, instruments="w + x1 + x2 + x3")
    given = at_start(model, pcd.Markets(products, agents), pcd.GMM())[1].point.outcome.values
    built = at_start(model, pcd.Markets(products), pcd.GMM(integration="sparse", draws=4))[1].point.outcome.values
    fine = at_start(model, pcd.Markets(products), pcd.GMM(draws=8192))[1].point.outcome.values
    assert weights.min() < 0
    np.testing.assert_allclose(given, built, atol=1e-10)
    np.testing.assert_allclose(given, fine, atol=2e-3)
    with pytest.raises(pcd.InputError, match="agents have nodes"):
        pcd.fit(model, pcd.Markets(products, agents), pcd.GMM(integration="halton"))


@pytest.mark.slow
def test_importance_sampling_beats_sobol_where_few_buy():
    model = dataclasses.replace(MIXED, random="1 + x1")
    truth = {"beta[1]": -9, "beta[x1]": 1, "beta[prices]": -2, "sigma[1]": 3, "sigma[x1]": 2}
    simulation = pcd.simulate(model, truth, n_markets=32, n_products=8, n_consumers=2**16)
    problem, rng = Problem.of(model, simulation.markets), np.random.default_rng(0)
    delta, x = simulation.products["delta"].to_numpy(), problem.utility.random.matrix * [3, 2]

    def error(consumers):
        odds = np.exp(delta.reshape(32, 8, 1) + x.reshape(32, 8, 2) @ consumers.nodes.reshape(32, -1, 2).mT)
        shares = (odds / (1 + odds.sum(axis=1, keepdims=True)) * consumers.weights.reshape(32, 1, -1)).sum(axis=2)
        return np.sqrt(np.mean((shares.ravel() / problem.shares - 1) ** 2))

    plain = error(integration.integrate(problem.utility, "sobol", 256, rng))
    assert error(sample_buyers(problem, simulation.truth.to_numpy(), delta, 256, rng)) < plain / 3
    fit = pcd.fit(MIXED, pcd.Markets(logit_products(32)), pcd.GMM(integration="importance"))
    assert fit.converged and abs(fit.params["sigma[x1]"] - 2) < 3 * fit.std_errors["sigma[x1]"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["draws", "nodes"])
def test_simulation_error_is_the_variance_of_the_estimate_over_draws(source):
    products = logit_products(32)

    def fit(seed, **settings):
        if source == "draws":
            settings |= {"integration": "monte_carlo", "draws": 256, "seed": seed}
        agents = make_agents(range(32), 256).drop(columns=["weights", "income", "child"])
        agents["nodes0"] = np.random.default_rng(seed).normal(size=len(agents))
        return pcd.fit(MIXED, pcd.Markets(products, agents if source == "nodes" else None), pcd.GMM(1, **settings))

    added = np.sqrt(fit(0, simulation_error=True).std_errors ** 2 - fit(0).std_errors ** 2)
    spread = np.std([fit(seed).params for seed in range(30)], axis=0, ddof=1)
    # The two estimates of a deviation have relative errors of 9% and 13%.
    np.testing.assert_allclose(np.log(added / spread)[["beta[x1]", "sigma[x1]"]], 0, atol=3 * np.hypot(0.09, 0.13))
