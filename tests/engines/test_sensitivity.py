"""Mean utilities, bounds and their derivatives, against quadrature, counted choices and finite differences."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_agents
from scipy import integrate, optimize, stats

import pcdemand as pcd
from pcdemand.engines.pure.sensitivity.engine import SensitivityEngine
from pcdemand.estimators.censored.equations import predict_micro
from pcdemand.model.problem import Problem

pytestmark = pytest.mark.slow
SHOCKS = {"triangular": stats.triang(0.5, -1, 2), "uniform": stats.uniform(-1, 2), "normal": stats.norm()}


def engine_for(model, markets, draws=64):
    problem = Problem.of(model, markets, sampling_zeros=True, estimating=False)
    return SensitivityEngine(problem, draws, np.random.default_rng(0))


def exact_share(shock, own, others):
    """One integral over the product's own shock, split at each kink."""
    law = SHOCKS[shock]
    reach = 9 if shock == "normal" else 1
    kinks = [kink for other in others for kink in other - own + np.array([-1, 0, 1]) if abs(kink) < reach]
    return integrate.quad(
        lambda e: law.pdf(e) * law.cdf(own + e - others).prod(),
        -reach,
        reach,
        points=[0, *kinks],
        epsabs=0,
        epsrel=1e-7,
    )[0]


@pytest.mark.parametrize("shock, thinnest", [("triangular", -1.98), ("uniform", -1.99), ("normal", -8.0)])
def test_shares_down_to_one_in_a_hundred_million_are_inverted_and_bounded(shock, thinnest):
    delta = thinnest * np.array([0, 0.1, 0.3, 0.6, 0.9, 1.0])
    shares = [exact_share(shock, delta[j], np.delete(delta, j)) for j in range(1, 6)]
    assert shares[-1] < (2e-5 if shock == "uniform" else 1e-8)
    table = pd.DataFrame({"market_ids": 0, "shares": [*shares, 0.0]})
    engine = engine_for(pcd.Model("1", shock=shock), pcd.Markets(table))
    order = engine.problem.products.order
    limits = np.array([0, 0, 0, 0.004, 0, 0.001])
    found = engine.invert(np.empty(0), limits[order])
    expected = delta[1:].tolist()
    expected[3] = optimize.brentq(lambda d: exact_share(shock, d, np.delete(delta, 4)) - 0.004, thinnest, 0)
    expected.append(optimize.brentq(lambda d: exact_share(shock, d, delta) - 0.001, thinnest, 0))
    np.testing.assert_allclose(found.outcomes, np.array(expected)[order], rtol=2e-3, atol=1e-3)


def rich_model(shock):
    """Every kind of taste parameter, and a micro moment."""
    return pcd.Model(
        "1 + x1",
        "0 + x1 + x2 + w",
        shock=shock,
        tastes={"x1": "triangular", "w": "lognormal"},
        correlated=True,
        demographics={"x1": "income", "w": "income"},
        spreads={} if shock == "none" else {"x2": "child"},
        micro_moments=[pcd.MicroMoment("income", 0.1, 0.1, characteristic="x1")],
        fixed={"sigma[w,x1]": 0, "sigma[w,x2]": 0, "beta[x1]": 1},
    )


def rich_case(shock):
    model = rich_model(shock)
    truth = {"beta[1]": -1.5, "sigma[x1]": 1.2, "sigma[x2,x1]": 0.3, "sigma[x2]": 0.6, "mu[w]": -0.5, "sigma[w]": 0.4}
    truth |= {"pi[x1,income]": 0.4, "pi[w,income]": -0.2} | ({} if shock == "none" else {"sigma[x2|child]": 0.3})
    agents = make_agents(range(4), 4)
    agents = agents.drop(columns=[name for name in agents if name.startswith("nodes")])
    simulation = pcd.simulate(model, truth, agents=agents, n_markets=4, n_products=8, n_consumers=100_000)
    engine = engine_for(model, simulation.markets, 16384 if shock == "none" else 512)
    names = [entry.name for entry in engine.problem.parameters.free if entry.block != "beta"]
    return engine, simulation.truth[names].to_numpy()


@pytest.mark.parametrize("shock", ["none", "logit", *SHOCKS])
def test_the_inverse_is_the_truth_and_its_derivatives_are_differences(shock):
    engine, tastes = rich_case(shock)
    problem = engine.problem
    limit = 0.06 if shock == "logit" else 0.02
    limits = np.where(problem.shares < limit, limit, 0.0)
    assert (limits > 0).any()
    found = engine.invert(tastes, limits)
    assert found.solved.all()
    thick = problem.shares > 0.02
    np.testing.assert_allclose(found.delta[thick], problem.products.numbers("delta")[thick], atol=0.06)
    delta = np.where(problem.shares > 0, found.delta, -100)
    np.testing.assert_allclose(engine.shares(tastes, delta), problem.shares, atol=1e-3 if shock == "none" else 1e-5)

    # Without a shock both sides are smoothed: the derivative over near ties, and the difference over a wide step.
    step, tolerance = {"none": (0.05, 0.06), "logit": (1e-5, 1e-6)}.get(shock, (1e-3, 0.01))
    micro_slopes = predict_micro(problem.micro, found)[1]
    for k, direction in enumerate(step * np.eye(len(tastes))):
        up, down = (engine.invert(tastes + sign * direction, limits, found.delta) for sign in (1, -1))
        differences = (up.outcomes - down.outcomes) / (2 * step)
        assert np.sqrt(np.mean((found.slopes[:, k] - differences) ** 2)) < tolerance
        change = predict_micro(problem.micro, up)[0] - predict_micro(problem.micro, down)[0]
        np.testing.assert_allclose(micro_slopes[:, k], change / (2 * step), atol=tolerance / 2)


@pytest.mark.parametrize("shock", SHOCKS)
def test_awkward_markets_are_inverted_from_cold(shock):
    """Nothing sold; almost no outside option; a hundred equal products; shares of every order of magnitude."""
    rng = np.random.default_rng(0)
    shares = [np.zeros(3), np.array([0.9, 0.099, 0.000999]), np.full(100, 0.0099), 0.5 * 0.1 ** np.arange(12)]
    table = pd.DataFrame({"market_ids": np.repeat(range(4), list(map(len, shares))), "shares": np.concatenate(shares)})
    table["x"] = rng.normal(size=len(table))
    engine = engine_for(pcd.Model("1", "0 + x", shock=shock), pcd.Markets(table))
    wanted = engine.problem.shares
    for sigma in (0.01, 0.5, 4.0):
        found = engine.invert(np.array([sigma]), np.where(wanted == 0, 1e-4, 0.0))
        assert found.solved.all()
        assert np.isfinite(found.outcomes).all() and np.isfinite(found.slopes).all()
        again = engine.shares(np.array([sigma]), np.where(wanted > 0, found.delta, -100))
        np.testing.assert_allclose(again, wanted, rtol=1e-2, atol=1e-12)
