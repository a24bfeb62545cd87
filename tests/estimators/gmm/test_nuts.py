"""NUTS against the objective that it samples, and against quadrature of that objective."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import MIXED, PLAIN, TRUTH, logit_products, make_agents, prepared, warned

import pcdemand as pcd
from pcdemand.estimators.estimate import Chains
from pcdemand.estimators.gmm import cue_jax, nuts
from pcdemand.estimators.gmm.covariance import weighting_root
from pcdemand.estimators.gmm.objective import concentrated, weight_moments

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


@pytest.mark.slow
def test_the_traced_objective_and_its_reverse_gradient_match_the_search():
    """With supply, fixed effects, a micro moment, clusters, and markets that fill no whole batch."""
    agents = make_agents(range(21), 16).assign(nodes0=lambda table: table["income"])
    micro = [pcd.MicroMoment("income", 0.3, 0.05, given="child", characteristic="x1")]
    model = dataclasses.replace(MIXED, costs="1 + w", log_costs=True, absorb="product_ids", micro_moments=micro)
    simulation = pcd.simulate(
        model,
        {"beta[x1]": 1, "beta[prices]": -2, "sigma[x1]": 2, "gamma[1]": 0, "gamma[w]": 0.5},
        agents=agents,
        n_markets=21,
    )
    settings = pcd.GMM(start=dict(simulation.truth), cluster="market_ids")
    _, covariance, theta = prepared(model, pcd.Markets(simulation.products.iloc[3:], agents), settings)
    moments, searched = covariance.moments, covariance.moments.engine.searched
    reference = weight_moments(moments, moments.at(theta), weighting_root(covariance.at(moments.at(theta)), moments.n))

    def plain(change):
        at, weighting = theta.copy(), reference.weighting
        at[searched] += change
        for _ in range(2):
            point = concentrated(moments, weighting).evaluate(at).point
            weighting = weighting_root(covariance.at(point), moments.n)
        return weight_moments(moments, point, weighting).objective

    with jax.enable_x64():
        traced = jax.jit(jax.value_and_grad(cue_jax.objective), static_argnums=2)
        value, gradient = traced(theta[searched] + 0.05, *cue_jax.make_arguments(covariance, reference))
    assert float(value) == pytest.approx(plain(0.05), rel=1e-9)
    differences = [(plain(0.05 + step) - plain(0.05 - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@pytest.mark.study
def test_the_draws_follow_the_quasi_posterior_up_to_a_bound():
    markets, grid = pcd.Markets(logit_products(16)), {"integration": "product", "draws": 9}
    best = pcd.fit(MIXED, markets, pcd.CUE(**grid))
    centre, error = best.params["sigma[x1]"], best.std_errors["sigma[x1]"]
    fit = pcd.fit(MIXED, markets, pcd.NUTS(bounds={"sigma[x1]": (centre - error / 2, None)}, progress=False, **grid))
    values = centre + error * (np.arange(20) / 4 - 0.375)
    held = (dataclasses.replace(MIXED, fixed={"sigma[x1]": value}) for value in values)
    weights = np.exp([-pcd.fit(model, markets, pcd.CUE(**grid)).objective / 2 for model in held])
    mean, deviation = np.average(values, weights=weights), np.sqrt(np.cov(values, aweights=weights, bias=True))

    row = fit.tidy().loc["sigma[x1]"]
    assert fit.converged and row["r_hat"] < 1.05 and row["basis"] == "quasi-posterior" and fit.chains.shape == (2000, 1)
    assert abs(row["estimate"] - mean) < 4 * deviation / np.sqrt(row["effective_size"])
    assert row["std_error"] == pytest.approx(deviation, rel=4 / np.sqrt(2 * row["effective_size"]))
    # The interval holds 95% of the quadrature's mass, up to the chains' error in a tail's probability.
    edges = centre + error * (np.arange(21) / 4 - 0.5)
    mass_below = np.interp([row["lower"], row["upper"]], edges, np.append(0, np.cumsum(weights)) / weights.sum())
    np.testing.assert_allclose(mass_below, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / row["effective_size"]))
    assert fit.chains["sigma[x1]"].min() > centre - error / 2
    np.testing.assert_allclose(fit.std_errors.iloc[:3], best.std_errors.iloc[:3], rtol=0.1)
    assert (
        "4 chains of 500 draws" in fit.summary() and not warned(fit, "diverged") and set(TRUTH) == set(fit.params.index)
    )


def test_chains_that_disagree_or_diverge_are_a_failure():
    chains = Chains(np.ones(2, bool), np.zeros((4, 500, 2)), np.array([1.0, 1.2]), np.array([900, 30]))
    failures, warnings, _ = nuts.check_chains(chains, ["rho", "sigma[x1]"], 25)
    assert "disagree about sigma[x1] " in failures[0] and "25 of 2,000 moves diverged" in failures[1]
    assert "under 400 for sigma[x1]." in warnings[0]


def test_a_linear_model_leaves_nothing_to_sample():
    with pytest.raises(pcd.InputError, match="none to sample"):
        pcd.fit(PLAIN, pcd.Markets(logit_products(16)), pcd.NUTS())
