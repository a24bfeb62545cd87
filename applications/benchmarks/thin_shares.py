"""The bias in the mean utilities of thin shares, in one market whose exact shares come from quadrature.

It has 30 destinations with mean utilities from -2.35 to -1.45, triangular shocks, and a triangular moving cost of
half-width 1.5. The bias is in standard deviations of utility, for the shares under 1e-4, over 400 sets of draws.
"""

import numpy as np

import pcdemand as pcd
from pcdemand.engines.pure.draws import default_draws
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.migration import simulate_country
from pcdemand.migration.choice_probabilities import Origin, choose
from pcdemand.model.problem import Problem

DELTA = np.linspace(-2.35, -1.45, 30)
SPREAD = 1.5
SETS = 400

if __name__ == "__main__":
    origin = Origin(
        rows=np.arange(len(DELTA)),
        weights=np.ones(1),
        incomes=np.ones(1),
        log_rents=np.zeros(len(DELTA)),
        random=np.zeros((2, len(DELTA))),
    )
    rng = np.random.default_rng(0)
    tastes = simulate_country(8).preferences._replace(costs=np.zeros(1), spreads=np.array([SPREAD]))
    shares = choose(origin, tastes, DELTA)[0]
    model = pcd.Model("1", "1", tastes="triangular", shock="triangular")
    problem = Problem.of(model, pcd.Markets({"market_ids": 0, "shares": shares}))
    print(f"The default is {default_draws(problem.shares, problem.products.offsets, model.shock):,} draws.")
    for draws in (256, 512, 1024):
        solution = (engine := PureEngine(problem, draws, rng)).empty_solution(SETS)
        engine.invert(np.tile([0, SPREAD], (SETS, 1)), rng.integers(2**63, size=(SETS, 1)), solution)
        bias = np.abs(solution.delta.mean(axis=0) - DELTA)[shares < 1e-4] / np.sqrt((SPREAD**2 + 1) / 6)
        print(f"{draws:,} draws: {bias.mean():.3f} on average, and at most {bias.max():.3f}")
