"""Write a small fit by each estimator to tests/saved, in the present format, with the answers that it gave.

Usage: PYTHONPATH=tests/support python tests/saved_fits.py

It writes only the files that are missing, since those of a released version must stay as they are.
"""

import json
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import MIXED, PLAIN, SMALL_MODEL, TRUTH, logit_products, make_agents, small_simulation
from sampled import EXOGENOUS, sampled_products

import pcdemand as pcd
from pcdemand.results.saving import FORMAT

FOLDER = Path(__file__).parent / "saved"
DURABLE = pcd.Model("0 + C(product_ids) + prices", shock="logit")
GRID = {"integration": "product", "draws": 5}


def sampler_case():
    """With agents, both kinds of micro moment, a transform, text ids under the user's name, and shuffled rows."""
    products, agents = small_simulation(12).products.sample(frac=1, random_state=0), make_agents(range(12), 4)
    products, agents = (t.assign(town=t["market_ids"].map("{:03}".format)) for t in (products, agents))
    moments = [
        pcd.MicroMoment("income", 0.1, 0.2, characteristic="x1", markets=["001", "002"]),
        pcd.MicroFunction("a - b", 0.0, 0.2, averages={"a": {"demographic": "income"}, "b": {"demographic": "child"}}),
    ]
    model = replace(SMALL_MODEL, linear="center(x1) + prices", demographics={"x1": "income"}, micro_moments=moments)
    markets = pcd.Markets(*(t.drop(columns="market_ids") for t in (products, agents)), {"market_ids": "town"})
    return model, markets, pcd.SMC(16, 32, progress=False)


def cases():
    logit, sampled = pcd.Markets(logit_products(4)), pcd.Markets(sampled_products(8))
    supply = replace(MIXED, costs="1 + w")
    priced = pcd.simulate(supply, TRUTH | {"gamma[1]": 1, "gamma[w]": 1}, n_markets=8, n_products=8).markets
    durables = pcd.Markets(pcd.simulate_durables(0.5, n_regions=4, n_periods=10))
    return {
        "SMC": sampler_case(),
        "GMM": (supply, priced, pcd.GMM(optimal_instruments="approximate", draws=32)),
        "CUE": (PLAIN, logit, pcd.CUE()),
        "NUTS": (MIXED, logit, pcd.NUTS(samples=50, progress=False, **GRID)),
        "MPEC": (MIXED, logit, pcd.MPEC(**GRID)),
        "MLE": (PLAIN, logit, pcd.MLE()),
        "DynamicMLE": (DURABLE, durables, pcd.DynamicMLE(0.5, "period", "region", degree=4, nodes=3)),
        "PPML": (EXOGENOUS, sampled, pcd.PPML()),
        "GandhiLuShi": (EXOGENOUS, sampled, pcd.GandhiLuShi()),
        "Tobit": (replace(EXOGENOUS, shock="triangular", absorb="market_ids"), sampled, pcd.Tobit()),
        "CensoredQuantile": (replace(EXOGENOUS, shock="triangular"), sampled, pcd.CensoredQuantile(0.75)),
        "CountMLE": (EXOGENOUS, sampled, pcd.CountMLE()),
    }


def answers(fit):
    """Estimates, intervals, and the shares after the best seller of one market is marked up by a tenth."""
    tables = {
        "estimates": fit.params,
        "std_errors": fit.std_errors,
        "intervals": fit.conf_int()[["lower", "upper"]],
        "products": fit.products[["delta", "xi", "censored"]].head(10),
    }
    if "waiting" not in fit.products:  # dynamic demand has no counterfactuals
        products = fit.markets.products
        market = products[products["market_ids"] == products["market_ids"].iloc[0]].copy()
        market.loc[market["shares"].idxmax(), "prices"] *= 1.1
        tables["counterfactual"] = fit.counterfactual(market).products[["shares_lower", "shares_upper"]]
    return {name: np.asarray(table, float).tolist() for name, table in tables.items()}


def assert_same(found, expected, place="fit"):
    """Every attribute, however deep, exactly. It uses nothing of the code that saves."""
    assert type(found) is type(expected), place
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True, obj=place)
        for name in expected.columns[expected.dtypes == "object"]:
            assert repr(found[name].tolist()) == repr(expected[name].tolist()), place
    elif isinstance(expected, pd.Series | pd.Index):
        assert_same(found.to_frame(), expected.to_frame(), place)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_array_equal(found, expected, place, strict=True)
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()), place)
    elif isinstance(expected, list | tuple):
        for k, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{place}[{k}]")
    elif type(expected).__module__.startswith("pcdemand"):
        for name, value in vars(expected).items():
            if not isinstance(getattr(type(expected), name, None), cached_property):
                assert_same(getattr(found, name), value, f"{place}.{name}")
    else:
        assert found == expected, place


if __name__ == "__main__":
    warnings.simplefilter("ignore", pcd.FitWarning)
    folder = FOLDER / f"v{FORMAT.version}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, case in cases().items():
        if (folder / f"{name}.pcd").exists():  # a released file is never written again
            continue
        fit = pcd.fit(*case)
        fit.save(folder / f"{name}.pcd")
        (folder / f"{name}.json").write_text(json.dumps(answers(fit)) + "\n")
