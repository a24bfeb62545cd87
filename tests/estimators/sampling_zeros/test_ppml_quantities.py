"""Poisson on the flows themselves, against PyFixest's ``fepois``."""

import subprocess
import sys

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


@pytest.mark.parametrize("absorb", [(), ("destination",), ("origin", "destination"), ("origin:year", "destination")])
def test_predictions_are_the_poisson_means_of_a_fit_with_dummies(absorb):
    flows = FLOWS[(FLOWS["origin"] < 12) & (FLOWS["destination"] < 12)]
    held_out = flows.iloc[::7]
    fitted = flows.drop(held_out.index)
    fit = fit_flows(fitted, absorb)

    dummies = [pd.get_dummies(flows.groupby(name.split(":")).ngroup()) for name in absorb]
    x = pd.concat([flows[["distance", "border"]].assign(constant=1), *dummies], axis=1).astype(float)
    y = fitted["quantities"].to_numpy()
    mean = (y + y.mean()) / 2
    for _ in range(25):  # iteratively reweighted least squares
        root = np.sqrt(mean)
        beta = np.linalg.lstsq(root[:, None] * x.loc[fitted.index], root * (np.log(mean) + y / mean - 1))[0]
        mean = np.exp(x.loc[fitted.index].to_numpy() @ beta)
    expected = np.exp(x @ beta)

    np.testing.assert_allclose(fit.products["expected_quantities"], expected[fitted.index], rtol=1e-7, atol=1e-7)
    for table in (held_out, held_out.drop(columns=["quantities", "market_size"]), pcd.Markets(held_out)):
        predicted = fit.predict(table) * held_out["market_size"]
        np.testing.assert_allclose(predicted, expected[held_out.index], rtol=1e-7, atol=1e-7)


def test_a_negative_two_way_variance_is_warned_of():
    fit = fit_flows(FLOWS, ("origin:year", "destination:year"), ("origin", "destination"))
    assert fit.std_errors.isna().any()
    assert any("came out negative" in warning for warning in fit.warnings)


def test_a_new_market_needs_its_size():
    fit = fit_flows(FLOWS, ())
    row = pd.DataFrame({"market_ids": [-1], "distance": 0.0, "border": 0})
    level = np.exp(fit.params["beta[1]"])
    assert fit.predict(row.assign(market_size=500)).item() == pytest.approx(level / 500)
    with pytest.warns(pcd.FitWarning, match="more than market_size"):
        fit.predict(row.assign(market_size=level / 2))
    with pytest.raises(pcd.InputError, match="its size is unknown"):
        fit.predict(row)


def test_without_market_effects_there_are_effects_but_no_demand():
    fit = fit_flows(FLOWS, ("destination",))
    means = np.exp(FLOWS[["distance", "border"]] @ fit.params.to_numpy()).groupby(FLOWS["destination"]).sum()
    totals = FLOWS.groupby("destination")["quantities"].sum()
    np.testing.assert_allclose(np.exp(fit.effects["destination"]), totals / means, rtol=1e-8)
    for question in (fit.surplus, lambda: fit.own_elasticities("distance"), lambda: fit.counterfactual(FLOWS)):
        with pytest.raises(pcd.InputError, match="without an absorbed effect for each market"):
            question()


@pytest.mark.slow
def test_with_market_effects_it_is_logit_demand():
    fit = fit_flows(FLOWS, ("origin:year",))
    shares = FLOWS["quantities"] / FLOWS["market_size"]
    expected = fit.params["beta[distance]"] * FLOWS["distance"] * (1 - shares)
    np.testing.assert_allclose(fit.own_elasticities("distance"), expected.where(shares > 0), rtol=1e-6)
    table = pcd.compare({"gravity": fit}, held_out=pcd.Markets(FLOWS)).to_frame().set_index("quantity")
    error = np.sqrt(np.mean((fit.products["expected_quantities"] / FLOWS["market_size"] - shares) ** 2))
    assert table.loc["root mean squared error of shares", "estimate"] == pytest.approx(error)


def test_a_bootstrap_predicts_quantities_at_each_draw():
    fit = fit_flows(FLOWS, ())
    row = pd.DataFrame({"market_ids": [-1], "distance": 0.0, "border": 0, "market_size": 500})
    by_predict = fit.bootstrap(lambda drawn: drawn.predict(row).item(), draws=5)
    by_hand = fit.bootstrap(lambda drawn: np.exp(drawn.params["beta[1]"]) / 500, draws=5)
    pd.testing.assert_frame_equal(by_predict, by_hand)


def test_the_effects_follow_a_draw_so_that_totals_hardly_move():
    fit = fit_flows(FLOWS, ("destination",))
    table = fit.bootstrap(lambda drawn: drawn.predict(FLOWS) @ FLOWS["market_size"], draws=5)
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], FLOWS["quantities"].sum(), rtol=0.02)


def test_instruments_solve_the_multiplicative_moments():
    flows = FLOWS.assign(w=FLOWS["distance"] + np.random.default_rng(1).normal(size=len(FLOWS)))
    model = pcd.Model("1 + distance", shock="logit", instruments="w", endogenous=["distance"])
    fit = pcd.fit(model, pcd.Markets(flows), QUANTITIES)
    errors = flows["quantities"] / np.exp(fit.params["beta[1]"] + fit.params["beta[distance]"] * flows["distance"]) - 1
    assert fit.converged
    np.testing.assert_allclose([errors.mean(), (errors * flows["w"]).mean()], 0, atol=1e-8)


@pytest.mark.parametrize(
    ("dropped", "scale", "words"),
    [
        (["quantities"], 1, "needs the column 'quantities'"),
        (["market_size"], 1, "needs the column 'market_size'"),
        ([], 0.5, "not the row's share times its market_size"),
    ],
)
def test_tables_without_usable_quantities_are_refused(dropped, scale, words):
    flows = FLOWS.assign(shares=scale * FLOWS["quantities"] / FLOWS["market_size"]).drop(columns=dropped)
    with pytest.raises(pcd.InputError, match=words):
        fit_flows(flows, ())


def test_an_unknown_outcome_is_refused():
    with pytest.raises(pcd.InputError, match="outcome cannot be 'flows'"):
        pcd.PPML(outcome="flows")


@pytest.mark.parametrize("absorb", [("destination",), ("market_ids",)])
def test_a_saved_fit_still_predicts_quantities(absorb, tmp_path):
    fit = fit_flows(FLOWS, absorb)
    fit.save(tmp_path / "fit.pcd")
    loaded = pcd.load(tmp_path / "fit.pcd")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_series_equal(loaded.predict(FLOWS), fit.predict(FLOWS))


@pytest.mark.slow
def test_a_spec_file_fits_quantities_without_loading_jax(tmp_path):
    FLOWS.to_csv(tmp_path / "flows.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nproducts = "flows.csv"\n[model]\nlinear = "1 + distance + border"\nshock = "logit"\n'
        '[estimator]\nmethod = "ppml"\noutcome = "quantities"\n'
    )
    script = (
        "import sys; from pcdemand.cli.commands import main; "
        "assert main(['fit', sys.argv[1], '--out', sys.argv[2]]) == 0; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "spec.toml", tmp_path / "out"], check=True)
    pd.testing.assert_frame_equal(pcd.load(tmp_path / "out" / "fit.pcd").tidy(), fit_flows(FLOWS, ()).tidy())
