"""Poisson on the flows themselves, against PyFixest's ``fepois``."""

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd

pytestmark = [
    pytest.mark.filterwarnings("ignore::pcdemand.FitWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning:pyfixest"),
]
QUANTITIES = pcd.PPML(outcome="quantities")


def made_up_flows():
    """Flows among 12 places over 3 years, with places that never receive any, and singletons."""
    rng = np.random.default_rng(0)
    pairs = pd.MultiIndex.from_product([range(12), range(12), range(3)], names=["origin", "destination", "year"])
    flows = pairs.to_frame(index=False).sample(frac=0.9, random_state=0)
    # Two singletons, a row that is one once the first is gone, and a zero that is alone in its destination.
    extra = pd.DataFrame({"origin": [20, 21, 21, 3], "destination": [0, 30, 1, 31], "year": 0})
    flows = pd.concat([flows, extra], ignore_index=True)
    flows["distance"] = rng.normal(size=len(flows))
    flows["border"] = rng.integers(2, size=len(flows))
    sizes = rng.normal(size=40)
    index = 1 - flows["distance"] + 0.5 * flows["border"] + sizes[flows["origin"]] + sizes[flows["destination"] + 5]
    flows["quantities"] = rng.poisson(np.exp(index + rng.normal(0, 0.5, len(flows)))) * 1.5
    flows.loc[flows["origin"] >= 20, "quantities"] += 1
    flows.loc[flows["destination"].isin([7, 31]), "quantities"] = 0
    flows.loc[(flows["destination"] == 2) & (flows["year"] == 1), "quantities"] = 0
    return flows.assign(
        market_ids=flows["origin"] * 10 + flows["year"],
        product_ids=flows["destination"],
        pair=flows["origin"] * 100 + flows["destination"],
        market_size=1e4 * (1 + flows["origin"]),
    )


FLOWS = made_up_flows()


def fit_flows(flows, absorb, cluster=(), terms="distance + border"):
    model = pcd.Model(f"1 + {terms}", shock="logit", absorb=absorb)
    return pcd.fit(model, pcd.Markets(flows), pcd.PPML(cluster, outcome="quantities"))


def fepois(flows, absorb, cluster=(), terms="distance + border"):
    pyfixest = pytest.importorskip("pyfixest")
    effects = " | " + " + ".join(absorb).replace(":", "^") if absorb else ""
    vcov = {"CRV1": "+".join(cluster)} if cluster else "hetero"
    return pyfixest.fepois(f"quantities ~ {terms}{effects}", flows, vcov=vcov, iwls_tol=1e-13)


def assert_equals_fepois(*arguments):
    fit = fit_flows(*arguments)
    expected = fepois(*arguments)
    assert fit.converged
    np.testing.assert_allclose(fit.params, expected.coef(), rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, expected.se(), rtol=1e-5)
    assert fit.objective == pytest.approx(expected.deviance, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [(), ("origin",), ("pair",), ("origin", "destination")])
@pytest.mark.parametrize(
    "absorb",
    [
        (),
        ("destination",),
        ("origin", "destination"),
        ("origin:year", "destination:year"),
        ("origin:year", "destination:year", "pair"),
    ],
)
def test_made_up_flows_equal_fepois(absorb, cluster):
    assert_equals_fepois(FLOWS, absorb, cluster)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("years", "absorb", "cluster"),
    [
        ([1986], (), ()),
        ([1986], ("exporter", "importer"), ("exporter", "importer")),
        (range(1986, 2007, 4), ("exporter:year", "importer:year"), ("pair_id",)),
    ],
)
def test_trade_equals_fepois(shared, years, absorb, cluster):
    trade = pd.read_stata(shared / "data" / "trade" / "Chapter1Application1.dta")
    trade = trade[trade["year"].isin(years) & (trade["exporter"] != trade["importer"])]
    flows = trade.assign(
        market_ids=trade["importer"] + trade["year"].astype(str),
        product_ids=trade["exporter"],
        quantities=trade["trade"],
        market_size=1e8,
        distance=np.log(trade["DIST"]),
    )
    assert_equals_fepois(flows, absorb, cluster, "distance + CNTG + LANG + CLNY")
