"""A huge market gets closed forms where there are any, and otherwise a refusal that states the limit."""

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, TRUTH, logit_products

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

N = 30_000


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(
        {"market_ids": 0, "shares": 1e-5, "prices": np.linspace(2, 3, N), "firm_ids": np.arange(N) // 3}
    )


@pytest.fixture(scope="module")
def fit(table):
    return pcd.calibrate(pcd.Model("0 + prices", shock="logit"), pcd.Markets(table), {"beta[prices]": -1})


def test_logit_needs_no_matrix_for_own_elasticities_costs_or_shares(fit, table):
    np.testing.assert_allclose(fit.own_elasticities(), -table["prices"] * (1 - 1e-5))
    assert fit.aggregate_elasticities()[0] == pytest.approx(-2.5 * 0.7)
    np.testing.assert_allclose(fit.costs(), table["prices"] - 1 / (1 - 3e-5))
    dearer = fit.counterfactual(table.assign(prices=table["prices"] + np.log(2)))
    assert dearer.markets.loc[0, "inside_share"] == pytest.approx(0.15 / 0.85)


@pytest.mark.parametrize(
    "question",
    [
        lambda fit, table: fit.elasticities(0),
        lambda fit, table: fit.diversion(0),
        lambda fit, table: fit.diversion_on_removal(0),
        lambda fit, table: fit.passthrough(0),
        lambda fit, table: fit.counterfactual(table, equilibrium=True),
        lambda fit, table: pcd.compare({"huge": fit}),
        lambda fit, table: pcd.calibrate(fit.model, pcd.Markets(table.assign(firm_ids=0)), {}).costs(),
        lambda fit, table: pcd.calibrate(pcd.Model("0", shock="uniform"), fit.markets, {}),
        lambda fit, table: pcd.calibrate(pcd.Model("0", shock="uniform"), pcd.Markets(table[:2]), {}).predict(table),
    ],
)
def test_what_needs_the_matrix_is_refused(fit, table, question):
    with pytest.raises(pcd.InputError, match=r"30,000 products by as many, and the limit is 20,000"):
        question(fit, table)


@pytest.mark.slow
def test_mixed_logits_closed_forms_agree_with_its_matrix():
    products = logit_products(1).sort_values("product_ids")
    fit = pcd.calibrate(MIXED, pcd.Markets(products), TRUTH)
    matrix = fit.elasticities(0, "x1").to_numpy()
    np.testing.assert_allclose(fit.own_elasticities("x1"), np.diag(matrix))
    shares = products["shares"].to_numpy()
    assert fit.aggregate_elasticities("x1")[0] == pytest.approx(shares @ matrix.sum(axis=1) / shares.sum())
    derivatives = fit.elasticities(0).to_numpy() * shares[:, None] / products["prices"].to_numpy()
    same_firm = products["firm_ids"].to_numpy()[:, None] == products["firm_ids"].to_numpy()
    np.testing.assert_allclose(fit.costs(), products["prices"] + np.linalg.solve(same_firm * derivatives.T, shares))
