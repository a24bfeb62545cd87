"""Markets in Bertrand equilibrium, as Conlon and Gortmaker (2020) and Chia (2021) simulate them."""

from dataclasses import replace

import numpy as np
import pandas as pd

import pcdemand as pcd

N_MARKETS = 20
N_CONSUMERS = 1000
SIMPLE = pcd.Model("1 + x + prices", "0 + x", shock="logit", costs="1 + x + w")
DEMAND = {"beta[1]": -7.0, "beta[x]": 6.0, "beta[prices]": -1.0, "sigma[x]": 3.0}
TRUTH = DEMAND | {"gamma[1]": 2.0, "gamma[x]": 1.0, "gamma[w]": 0.2}


def _products(firm_counts: list[int], rng: np.random.Generator) -> pd.DataFrame:
    markets = np.repeat(np.arange(N_MARKETS), rng.choice(firm_counts, N_MARKETS))
    firms = np.repeat(np.arange(len(markets)), rng.integers(3, 6, len(markets)))
    x, w = rng.random((2, len(firms)))
    return pd.DataFrame({"market_ids": markets[firms], "firm_ids": firms, "x": x, "w": w})


def _equilibrium(
    model: pcd.Model, truth: dict[str, float], products: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Consumers are drawn independently, as in the papers, so the shares carry their sampling noise."""
    tastes = sum(name.startswith("sigma") for name in truth)
    agents = pd.DataFrame(rng.normal(size=(N_MARKETS * N_CONSUMERS, tastes))).add_prefix("nodes")
    return pcd.simulate(model, truth, products, agents.assign(market_ids=agents.index // N_CONSUMERS)).products


def conlon_gortmaker(seed: int, model: pcd.Model = SIMPLE, truth: dict[str, float] = TRUTH) -> pd.DataFrame:
    rng = np.random.default_rng([5, seed])
    products = _products([2, 5, 10], rng)
    products[["xi", "omega"]] = rng.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.2]], len(products))
    products["nesting_ids"] = rng.integers(2, size=len(products))
    return _equilibrium(model, truth, products, rng)


def chia(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([6, seed])
    products = _products(list(range(2, 11)), rng)
    products[["xi", "omega"]] = rng.normal(0, 0.2**0.5, (len(products), 2)) * rng.uniform(0.5, 2, (len(products), 2))
    return _equilibrium(SIMPLE, TRUTH | {"gamma[w]": 0.5}, products, rng)


def instrumented(products: pd.DataFrame, kind: str) -> pcd.Markets:
    """With a product's own squares and cross-product and, unless ``kind`` is ``"own"``, that kind of its rivals'."""
    x = products["x"]
    w = products["w"]
    columns = [x**2, w**2, x * w]
    if kind != "own":
        columns += [column for _, column in pcd.build_instruments(pcd.Markets(products), "1 + x", kind).items()]
    sides = {"demand": [w, *columns], "supply": columns}
    named = {f"{side}_instruments{k}": column for side in sides for k, column in enumerate(sides[side])}
    return pcd.Markets(products.assign(**named))


def model_and_start(supply: bool, seed: int) -> tuple[pcd.Model, dict[str, float]]:
    """The start is uniform within half the truth of it."""
    factors = np.random.default_rng([7, seed]).uniform(0.5, 1.5, 2)
    start = {"sigma[x]": DEMAND["sigma[x]"] * factors[0]}
    if supply:
        return SIMPLE, start | {"beta[prices]": DEMAND["beta[prices]"] * factors[1]}
    return replace(SIMPLE, costs=None), start
