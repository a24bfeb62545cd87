"""Shares thinner than a simulated consumer, against exact shares by quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcdemand as pcd
from pcdemand.engines.pure.draws import default_draws
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.model.distributions import NAMES
from pcdemand.model.problem import Problem

KNOWN = {"triangular": stats.triang(0.5, -1, 2), "uniform": stats.uniform(-1, 2), "normal": stats.norm()}


def exact_shares(delta, shock="triangular", spread=1.5):
    """With a triangular moving cost of half-width ``spread``, over a grid for the best destination's utility."""
    known, reach = KNOWN[shock], 7 if shock == "normal" else 1
    edges = np.linspace(delta.min() - reach, delta.max() + reach, 4001)
    below, middles = known.cdf(edges[:, None] - delta), (edges[1:] + edges[:-1]) / 2
    between = known.cdf(middles[:, None] - delta)
    others = np.column_stack([np.delete(between, j, axis=1).prod(axis=1) for j in range(len(delta))])
    costs = np.linspace(-1, 1, 401)
    chances = KNOWN["triangular"].pdf(costs) / KNOWN["triangular"].pdf(costs).sum()
    moving = known.cdf(middles[:, None] - spread * costs) @ chances
    return moving @ (np.diff(below, axis=0) * others)


def solve(model, markets, values, n, draws=None):
    problem = Problem.of(model, markets)
    rng = np.random.default_rng(0)
    engine = PureEngine(problem, draws or default_draws(problem.shares, problem.products.offsets, model.shock), rng)
    solution = engine.empty_solution(n)
    theta = np.tile([values.get(entry.name, 0.0) for entry in problem.parameters.free], (n, 1))
    engine.invert(theta, rng.integers(2**63, size=solution.solved.shape), solution)
    assert solution.solved.all()
    return solution.delta, problem.micro.predict(solution.micro_sums)


@pytest.mark.parametrize(
    "shock, lowest, highest",
    [
        ("triangular", -2.35, -1.45),
        ("triangular", -3.2, -2.3),
        ("triangular", -0.7, 0.3),
        ("uniform", -3.2, -2.6),
        ("normal", -7, -4.5),
    ],
)
def test_the_default_draws_leave_little_bias(shock, lowest, highest):
    delta = np.linspace(lowest, highest, 30)
    shares = exact_shares(delta, shock)
    thin = shares < 1e-4
    assert thin.sum() >= 3
    model, markets = (
        pcd.Model("1", "1", tastes="triangular", shock=shock),
        pcd.Markets({"market_ids": 0, "shares": shares}),
    )
    bias = solve(model, markets, {"sigma[1]": 1.5}, 200)[0].mean(axis=0) - delta
    deviation = np.sqrt(1.5**2 / 6 + KNOWN[shock].var())
    assert np.abs(bias[thin]).max() < 0.1 * deviation
    assert np.abs(bias[~thin]).max() < 0.02 * deviation


def test_a_zero_limited_to_its_true_share_is_bounded_at_its_true_utility():
    delta = np.linspace(-2.35, -1.45, 30)
    shares = exact_shares(delta)
    hidden = shares < 1e-4
    products = {"market_ids": 0, "shares": shares * ~hidden, "share_limit": shares * hidden}
    found = solve(
        pcd.Model("1", "1", tastes="triangular", shock="triangular"),
        pcd.Markets(products),
        {"sigma[1]": 1.5},
        200,
        2048,
    )[0]
    np.testing.assert_allclose(found.mean(axis=0), delta, atol=0.02)


@pytest.mark.parametrize("level", [-3, -0.5])
def test_spreads_and_micro_moments_follow_each_type_of_agent(level):
    delta, weights = level + np.linspace(0, 1, 20), np.array([0.7, 0.3])
    by_type = weights[:, None] * [exact_shares(delta, spread=0.5), exact_shares(delta - 0.4, spread=2.0)]
    shares, stayers = by_type.sum(axis=0), weights - by_type.sum(axis=1)
    markets = pcd.Markets(
        {"market_ids": 0, "shares": shares, "number": range(20)}, {"market_ids": 0, "weights": weights, "young": [0, 1]}
    )
    moments = [pcd.MicroMoment("young", 0, 1, chosen=chosen) for chosen in ("number < 10", "number >= 10", "outside")]
    by_age = {"1": "young"}
    model = pcd.Model(
        "1", "1", tastes="triangular", shock="triangular", demographics=by_age, spreads=by_age, micro_moments=moments
    )
    found, micro = solve(model, markets, {"sigma[1]": 0.5, "sigma[1|young]": 1.5, "pi[1,young]": -0.4}, 100, 2048)
    np.testing.assert_allclose(found.mean(axis=0), delta, atol=0.02)
    halves = [by_type[1, half].sum() / shares[half].sum() for half in (slice(10), slice(10, 20))]
    np.testing.assert_allclose(micro.mean(axis=0), [*halves, stayers[1] / stayers.sum()], atol=0.01)


@pytest.mark.parametrize("shock", NAMES)
def test_any_start_leads_to_the_same_utilities(shock):
    rng, sizes = np.random.default_rng(0), np.tile([1, 3, 10, 40], 4)
    ids = np.repeat(range(16), sizes)
    shares = np.exp(3 * rng.normal(size=len(ids)))
    shares *= np.repeat([0.01, 0.3, 0.9, 0.999], 4)[ids] / np.bincount(ids, shares)[ids]
    markets = pcd.Markets(pd.DataFrame({"market_ids": ids, "shares": shares, "x": rng.normal(size=len(ids))}))
    engine = PureEngine(Problem.of(pcd.Model("1", "1 + x", shock=shock), markets), 512, rng)
    theta, seeds, cold = (
        np.tile([0, 0.5, 0.5], (3, 1)),
        np.tile(rng.integers(2**63, size=16), (3, 1)),
        engine.empty_solution(3),
    )
    engine.invert(theta, seeds, cold)
    warm = engine.empty_solution(3, cold.delta + np.array([[0.02], [1], [1000]]) * rng.normal(size=cold.delta.shape))
    engine.invert(theta, seeds, warm)
    assert engine.panel.thin.all()
    assert cold.solved.all()
    assert warm.solved.all()
    np.testing.assert_allclose(warm.delta, cold.delta, atol=3e-3)


def test_spreads_are_refused_where_they_cannot_be_used():
    with pytest.raises(pcd.InputError, match="needs a shock"):
        pcd.Model("1", "1", shock="none", spreads={"1": "young"})
    for extra in ({"nests": "nesting_ids"}, {"costs": "1 + w"}):
        with pytest.raises(pcd.InputError, match="No estimator fits both spreads"):
            pcd.Model("1 + prices", "1", shock="logit", instruments="w", spreads={"1": "young"}, **extra)
    model, products = (
        pcd.Model("1", "1", shock="logit", spreads={"1": "young"}),
        {"market_ids": 0, "shares": [0.1, 0.2]},
    )
    with pytest.raises(pcd.InputError, match="no agents"):
        pcd.fit(model, pcd.Markets(products))
    with pytest.raises(pcd.InputError, match=r"GMM cannot fit a model with spreads\. Use pcd\.SMC"):
        pcd.fit(model, pcd.Markets(products, {"market_ids": 0, "young": [0, 1]}), pcd.GMM())
