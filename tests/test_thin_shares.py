"""Shares thinner than a simulated consumer, against exact shares by quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcdemand as pcd
from pcdemand.model.draws import default_draws
from pcdemand.model.problem import Problem
from pcdemand.pure.engine import Engine

LAWS = {"triangular": stats.triang(0.5, -1, 2), "uniform": stats.uniform(-1, 2), "normal": stats.norm()}


def exact_shares(delta, shock="triangular", spread=1.5, stayers_shock=True):
    """With a triangular moving cost of half-width ``spread``, summing over a grid for the best destination's utility."""
    law, reach = LAWS[shock], 7 if shock == "normal" else 1
    edges = np.linspace(delta.min() - reach, delta.max() + reach, 4001)
    below, middles = law.cdf(edges[:, None] - delta), (edges[1:] + edges[:-1]) / 2
    between = law.cdf(middles[:, None] - delta)
    others = np.column_stack([np.delete(between, j, axis=1).prod(axis=1) for j in range(len(delta))])
    costs = np.linspace(-1, 1, 401)
    chances = LAWS["triangular"].pdf(costs) / LAWS["triangular"].pdf(costs).sum()
    if stayers_shock:
        moving = law.cdf(middles[:, None] - spread * costs) @ chances
    else:
        moving = LAWS["triangular"].cdf(middles / spread)
    return moving @ (np.diff(below, axis=0) * others)


def solve(model, markets, values, n, draws=None):
    problem, rng = Problem.of(model, markets), np.random.default_rng(0)
    engine = Engine(problem, draws or default_draws(problem.shares, problem.products.offsets, model.shock), rng)
    solution = engine.blank(n)
    theta = np.tile([values.get(entry.name, 0.0) for entry in problem.parameters.free], (n, 1))
    engine.invert(theta, rng.integers(2**63, size=solution.solved.shape), solution)
    assert solution.solved.all()
    return solution.delta, problem.micro.predict(solution.slots)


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
    deviation = np.sqrt(1.5**2 / 6 + LAWS[shock].var())
    assert np.abs(bias[thin]).max() < 0.1 * deviation
    assert np.abs(bias[~thin]).max() < 0.02 * deviation
