"""Comparisons: the common scale, each measure, and each form of output."""

import dataclasses
import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, logit_products

import pcdemand as pcd
from pcdemand import cli

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]

AWKWARD = "=<script>document.title='ran'</script> 5% & $x_1$"


@pytest.fixture(scope="module")
def zeros():
    simulation = pcd.simulate(n_markets=8, n_consumers=20_000)
    fitted, held = (pcd.Markets(simulation.products.query(rows)) for rows in ("market_ids < 4", "market_ids >= 4"))
    doubled = 2 * simulation.truth
    fits = {
        "pure": pcd.calibrate(simulation.model, fitted, simulation.truth),
        "doubled": pcd.calibrate(simulation.model, fitted, doubled),
        AWKWARD: pcd.fit(PLAIN, pcd.treat_zeros(fitted, "constant")),
    }
    return fits, fitted, held, pcd.compare(fits, held_out=held)


def test_rescaling_utility_changes_nothing_on_the_common_scale(zeros):
    table = zeros[3].to_frame().set_index(["fit", "quantity"])[["estimate", "lower", "upper"]]
    pd.testing.assert_frame_equal(table.loc["pure"], table.loc["doubled"], rtol=1e-5)
    assert table.loc[("pure", "sigma[x1]"), "estimate"] == pytest.approx(2 / 6**0.5)


def test_each_measure_is_what_the_fit_itself_answers(zeros):
    fits, markets, held, comparison = zeros
    table, products = comparison.to_frame().set_index(["fit", "quantity"]), markets.products
    pure, logit, sold = table.loc["pure"], table.loc[AWKWARD, "estimate"], products["shares"] > 0
    assert pure.loc["used as zeros", "estimate"] == (~sold).sum()
    assert logit["used as zeros"] == 0
    assert logit["mean own elasticity"] == pytest.approx(fits[AWKWARD].own_elasticities()[sold].mean())
    assert logit["beta[x1]"] == pytest.approx(fits[AWKWARD].params["beta[x1]"] / -fits[AWKWARD].params["beta[prices]"])
    without = (
        fits["pure"].counterfactual(products.drop(products.groupby("market_ids")["shares"].idxmax())).markets.mean()
    )
    gains = without["surplus_before"] - without[["surplus_upper", "surplus_lower"]]
    np.testing.assert_allclose(
        pure.loc["from the best seller, as a new product", ["lower", "upper"]].astype(float), gains
    )
    assert pure.loc["from a copy of the best seller", "estimate"] == 0 < logit["from a copy of the best seller"]
    predicted = fits["pure"].predict(held)[held.products["shares"] == 0]
    assert (
        pure.loc["zeros predicted to be zero", "estimate"]
        == (predicted == 0).mean()
        > logit["zeros predicted to be zero"]
    )


def test_an_interval_of_willingness_to_pay_is_the_delta_methods_when_prices_are_precise():
    fit = pcd.fit(PLAIN, pcd.Markets(logit_products()))
    row = pcd.compare({"plain": fit}).to_frame().set_index("quantity").loc["beta[x1]"]
    slope = np.array([0, -1, fit.params["beta[x1]"] / fit.params["beta[prices]"]]) / fit.params["beta[prices]"]
    assert row["upper"] - row["lower"] == pytest.approx(3.92 * np.sqrt(slope @ fit.covariance @ slope), rel=0.08)


def test_labels_stay_text_in_every_form(zeros, tmp_path):
    comparison = zeros[3]
    comparison.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (page, comparison._repr_html_()):
        assert "<script" not in text
        assert "&lt;script&gt;" in text
    assert page.count('src="data:image/png') == 2 == len(re.findall(r"(src|href)=", page))
    assert r"=\textless{}script" in comparison.to_latex()
    assert r"5\% \& \$x\_1\$" in comparison.to_latex()
    assert set(pd.read_csv(io.StringIO(comparison.to_csv()))["fit"]) == {"pure", "doubled", f"'{AWKWARD}"}
    assert AWKWARD in comparison.summary()
    assert "<td>" in zeros[0]["pure"]._repr_html_()
    with pytest.raises(pcd.InputError, match="would be overwritten"):
        zeros[0]["pure"].report(tmp_path / "report.html")
    zeros[0]["pure"].report(tmp_path / "report.html", overwrite=True)
    assert "by calibration" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_without_a_price_the_scales_are_said_to_differ_and_a_failed_fit_is_left_out():
    markets = pcd.Markets(logit_products(8))
    free, good = pcd.fit(pcd.Model("1 + x1", shock="logit"), markets), pcd.fit(PLAIN, markets)
    assert "its own scale" in pcd.compare({"free": free}).summary()
    assert "Responses are to x1" in pcd.compare({"free": free, "good": good}, variable="x1").summary()
    failed = dataclasses.replace(good, _estimate=dataclasses.replace(good._estimate, converged=False))
    with pytest.warns(pcd.FitWarning, match="bad: it did not converge"):
        table = pcd.compare({"bad": failed, "good": good}).to_frame()
    assert set(table.query("section == 'Welfare'")["fit"]) == {"good"}
    with pytest.raises(pcd.InputError, match="dictionary from labels to fits"):
        pcd.compare([good])


def test_the_command_compares_specs(zeros, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    zeros[1].products.to_csv("products.csv", index=False)
    zeros[2].products.to_csv("later.csv", index=False)
    for name, treatment in (("dropped", '"drop"'), ("laplace", '{method = "laplace", n_consumers = 20000}')):
        model = 'model = {linear = "1 + x1 + prices", shock = "logit", instruments = "w"}'
        (tmp_path / f"{name}.toml").write_text(f'{model}\n[data]\nproducts = "products.csv"\nzeros = {treatment}')
    command = ["compare", "dropped.toml", "laplace.toml", "--held-out", "later.csv", "--out", "out"]
    assert cli.main(command) == 0
    assert "Held-out markets" in capsys.readouterr().out
    used = pd.read_csv("out/comparison.csv").query("quantity == 'rows used'")["estimate"]
    assert used.tolist() == [(zeros[1].products["shares"] > 0).sum(), 48]
    assert (tmp_path / "out/comparison.html").exists()
    assert cli.main(command) == 2
