"""The retail application, on two stores of the real data."""

import numpy as np
import pytest

import pcdemand as pcd

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]


@pytest.fixture(autouse=True)
def scripts(monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "applications" / "retail")


def test_the_report_answers_for_products_that_sold_nothing(shared, monkeypatch):
    import mouthwash

    monkeypatch.setattr(mouthwash, "DRAWS", 2**13)
    table = mouthwash.read_sales(shared / "data" / "retail", "mouthwash")
    text = mouthwash.report(table[table["store_id"].isin(table["store_id"].unique()[:2])])
    assert "exogenous given the product and store effects" in text
    assert "| CountMLE, logit | 11 of 11 |" in text
    assert "| Zeros dropped | 11 of 11 |" not in text
    assert "nan" not in text


def test_thinning_real_baskets_moves_the_price_coefficient_less_than_dropping_zeros_does(shared):
    import thinning

    table = thinning.read_sales(shared / "data" / "retail", "cereal")
    table = table[table["store_id"].isin(table["store_id"].unique()[:4])]
    model = thinning.demand("logit")
    both = [thinning.as_markets(own) for own in (table, thinning.thin(table, 0))]
    counts = [pcd.fit(model, markets, pcd.CountMLE()).params["beta[prices]"] for markets in both]
    dropped = [pcd.fit(model, pcd.treat_zeros(markets, "drop"), pcd.Tobit()).params["beta[prices]"] for markets in both]
    assert np.abs(counts[1] / counts[0] - 1) < np.abs(dropped[1] / dropped[0] - 1)
