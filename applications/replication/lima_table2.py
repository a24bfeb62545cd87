"""Lima (2024), table 2: the error in own-price elasticities, by the sampler and by GMM with a logit shock."""

from dataclasses import replace

import numpy as np
import pandas as pd
from runner import Study, by_case, markdown, timed, with_error

import pcdemand as pcd

N_MARKETS = 100
N_PRODUCTS = 6
N_SCORED = 20
PARTICLES = 64
FINE = 16_384  # consumers behind every elasticity, so that the errors are the estimates' alone
GAMMA = 0.1
TRUTH = {"beta[1]": 0.5, "beta[x1]": 0.5, "beta[prices]": -1.0, "sigma[x1]": 2.0, "sigma[x2]": 2.0}
SHOCKS = {"pure": "none", "logit": "logit"}
METHODS = {
    "smc": ("`SMC`, resampled", 1000),
    "fixed": ("`SMC`, fixed", 1000),
    "gmm": ("`GMM`, fixed", 1000),
    "gmm_fine": ("`GMM`, fixed", 10_000),
}
PUBLISHED = {  # error in per cent, and seconds
    "pure_smc": (12, 122),
    "pure_gmm": (139, 712),
    "pure_gmm_fine": (45, 5430),
    "logit_smc": (8, 72),
    "logit_gmm": (37, 21),
    "logit_gmm_fine": (7, 212),
}


def estimate(model: pcd.Model, products: pd.DataFrame, method: str, seed: int) -> pcd.Fit:
    draws = METHODS[method][1]
    if method == "smc":
        return pcd.fit(model, pcd.Markets(products), pcd.SMC(PARTICLES, draws, seed=seed, progress=False))
    nodes = np.random.default_rng([3, seed]).normal(size=(N_MARKETS * draws, 2))
    agents = pd.DataFrame(nodes, columns=["nodes0", "nodes1"]).assign(market_ids=np.arange(len(nodes)) // draws)
    if method == "fixed":
        return pcd.fit(model, pcd.Markets(products, agents), pcd.SMC(PARTICLES, seed=seed, progress=False))
    rivals = pcd.build_instruments(pcd.Markets(products), "0 + x1 + x2 + w", "quadratic")
    model = replace(model, instruments=" + ".join(["w + x2 + I(x1**2) + I(x2**2)", *rivals]))
    markets = pcd.Markets(products.join(rivals), agents)
    scale = 1.0
    if model.shock == "none":
        model = pcd.approximate(model, GAMMA)
        markets = pcd.treat_zeros(markets, "drop")
        scale = GAMMA
    start = {name: value / scale for name, value in TRUTH.items() if name.startswith("sigma")}
    return pcd.fit(model, markets, pcd.GMM(start=start))


def elasticities(model: pcd.Model, products: pd.DataFrame, params: pd.Series) -> pd.Series:
    """Of the products that sell in the first few markets."""
    sold = products.query(f"market_ids < {N_SCORED} and shares > 0")
    return pcd.calibrate(model, pcd.Markets(sold), params, FINE).own_elasticities()


def replicate(case: str, seed: int) -> pd.DataFrame:
    data, method = case.split("_", 1)
    model = pcd.Model("1 + x1 + prices", "0 + x1 + x2", shock=SHOCKS[data], instruments="w + x2")
    simulation = pcd.simulate(model, TRUTH, n_markets=N_MARKETS, n_products=N_PRODUCTS, seed=seed)
    products = simulation.products
    fit, seconds = timed(lambda: estimate(model, products, method, seed))
    found = elasticities(replace(fit.model, instruments=model.instruments), products, fit.params)
    errors = 100 * (found / elasticities(model, products, simulation.truth) - 1).abs()
    row = {"error": errors.mean(skipna=False), "median": errors.median(), "seconds": seconds}
    return pd.DataFrame([row | {"converged": fit.converged, "zeros": (products["shares"] == 0).mean()}])


def line(case: str, rows: pd.DataFrame) -> dict[str, object]:
    data, method = case.split("_", 1)
    error, seconds = PUBLISHED.get(case, ("", ""))
    return {
        "Data": f"{data}, {rows['zeros'].mean():.0%} zeros",
        "Estimator and draws": "{}, {:,}".format(*METHODS[method]),
        "Converged": f"{rows['converged'].sum()} of {len(rows)}",
        "Error, %": with_error(rows["error"], 1),
        "Published error": error,
        "Median product's error, %": with_error(rows["median"], 1),
        "Seconds": with_error(rows["seconds"], 1, np.median),
        "Published seconds": seconds,
    }


def report(rows: pd.DataFrame) -> str:
    return markdown([line(*item) for item in by_case(rows).items()])


STUDY = Study("lima_table2", [f"{data}_{method}" for data in SHOCKS for method in METHODS], 10, replicate, report)

if __name__ == "__main__":
    STUDY.main()
