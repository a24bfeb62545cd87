"""Lima (2024), figures 1 and 2: the criterion under single sets of draws, averaged over them, and without simulation.

A replication is one set of draws. The data are always the same.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from runner import Study, markdown, with_error
from scipy.special import logsumexp

import pcdemand as pcd
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions
from pcdemand.model.problem import Problem

N_MARKETS = 50
DRAWS = 32
MANY_DRAWS = 16_384
SIGMA = 2.0
GRID = np.linspace(1, 3, 41)
NEAR = 0.5
HELD = {"beta[1]": 0.5, "beta[x1]": 0.5, "beta[prices]": -1.0, "sigma[x2]": 2.0}
MODEL = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock="none", instruments="w + x2", fixed=HELD)
SHOWN = 20  # sets of draws


def profile(n_markets: int, draws: int, seed: int) -> np.ndarray:
    """The paper's criterion along the grid, under one set of draws."""
    simulation = pcd.simulate(MODEL, {"sigma[x1]": SIGMA}, n_markets=n_markets, n_products=6, n_consumers=5000)
    problem = Problem.of(MODEL, simulation.markets)
    rng = np.random.default_rng([4, seed])
    criterion = Criterion(problem, make_instrument_functions("boxes", problem), "median", "paper", np.empty(0))
    engine = PureEngine(problem, draws, rng)
    solution = engine.empty_solution(len(GRID))
    seeds = np.tile(rng.integers(2**63, size=n_markets), (len(GRID), 1))
    engine.invert(GRID[:, None], seeds, solution)
    if not solution.solved.all():
        raise RuntimeError("An inversion failed.")
    moments = criterion.moments_given_delta(solution.delta)(problem.parameters.unpack(GRID[:, None]).beta)
    return criterion.violations(moments) / n_markets


def replicate(case: str, seed: int) -> pd.DataFrame:
    """The first replication also holds the criterion with very many draws."""
    table = pd.DataFrame({"sigma": GRID, "criterion": profile(N_MARKETS, DRAWS, seed)})
    return table if seed else table.assign(exact=profile(N_MARKETS, MANY_DRAWS, seed))


def curves(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """By ``sigma``: each set's criterion, equation 6's average of them, and the criterion without simulation."""
    each = rows.pivot(index="sigma", columns="seed", values="criterion")
    average = -logsumexp(-N_MARKETS * each.to_numpy(), axis=1, b=1 / each.shape[1]) / N_MARKETS
    return each, pd.Series(average, each.index), rows.groupby("sigma")["exact"].first()


def describe(curve: pd.Series) -> dict[str, float]:
    """``Curvature`` is the second derivative of a parabola fitted near the truth, and ``Roughness`` its misfit."""
    near = curve[np.abs(curve.index - SIGMA) <= NEAR + 1e-9]
    parabola = np.polyfit(near.index, near, 2)
    roughness = np.std(near - np.polyval(parabola, near.index))
    return {"Minimiser": float(curve.idxmin()), "Curvature": 2 * parabola[0], "Roughness": roughness}


def report(rows: pd.DataFrame) -> str:
    each, average, exact = curves(rows)
    single = pd.DataFrame(describe(each[seed]) for seed in each)
    lines = [{"Criterion": f"One set of draws, mean of {len(single)}"} | {k: with_error(single[k], 2) for k in single}]
    for name, curve in (("Averaged over the sets", average), ("Without simulation", exact)):
        lines.append({"Criterion": name} | {key: f"{value:.2f}" for key, value in describe(curve).items()})
    return markdown(lines)


def draw(rows: pd.DataFrame) -> Figure:
    each, average, exact = curves(rows)
    figure = Figure((9, 3.4), dpi=90, layout="constrained")
    first, second = figure.subplots(1, 2, sharey=True)
    first.plot(each.iloc[:, :SHOWN], color="tab:blue", alpha=0.35, linewidth=0.7)[0].set_label("One set of draws")
    second.plot(exact, color="tab:red", label="Without simulation")
    for number, axes in enumerate((first, second), 1):
        axes.plot(average, color="black", linewidth=2, label="Averaged over the sets")
        axes.axvline(SIGMA, color="grey", linestyle=":", label="Truth")
        axes.set(title=f"Figure {number}", xlabel="sigma[x1]")
        axes.legend(loc="upper center", framealpha=1)
    first.set_ylabel("Criterion")
    return figure


STUDY = Study("lima_figures", ["draws"], 200, replicate, report, draw)

if __name__ == "__main__":
    STUDY.main()
