"""Few clusters, and dummies that fit a row or a cluster exactly: the moments' covariance then has no inverse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, logit_products, matrices, warned

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

SLOPES = ["beta[x1]", "beta[prices]"]


@pytest.fixture(scope="module")
def products():
    return logit_products()


def assert_same_slopes(fit, other):
    assert fit.converged
    np.testing.assert_allclose(fit.params[SLOPES], other.params[SLOPES], rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors[SLOPES], other.std_errors[SLOPES], rtol=1e-7)


def test_one_step_with_four_clusters_has_the_textbook_errors_and_only_a_wald_test(products):
    with pytest.warns(pcd.FitWarning, match="only 4 clusters in 'firm_ids' for 5 moments"):
        fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.GMM(steps=1, cluster="firm_ids"))
    y, x, z = matrices(products)
    fitted = z @ np.linalg.lstsq(z, x)[0]
    beta = np.linalg.lstsq(fitted, y)[0]
    influence = fitted @ np.linalg.inv(fitted.T @ fitted) * (y - x @ beta)[:, None]
    by_firm = pd.DataFrame(influence).groupby(products["firm_ids"].to_numpy()).sum().to_numpy()
    assert fit.converged
    np.testing.assert_allclose(fit.params, beta, rtol=1e-10)
    np.testing.assert_allclose(fit.covariance, by_firm.T @ by_firm, rtol=1e-8)

    with pytest.warns(pcd.FitWarning, match="only the Wald test"):
        tests = fit.test("beta[x1] = 0")["statistic"]
    assert tests["wald"] == pytest.approx(beta[1] ** 2 / np.sum(by_firm[:, 1] ** 2))
    assert tests[["distance", "score"]].isna().all()


@pytest.mark.filterwarnings("ignore:Detected that the estimated covariance")
def test_one_step_with_five_firms_of_cereal_gives_pyblps_answer():
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    markets = pcd.datasets.cereal()
    table = markets.products.assign(clustering_ids=markets.products["firm_ids"])
    problem = pyblp.Problem(pyblp.Formulation("0 + prices", absorb="C(product_ids)"), table)
    theirs = problem.solve(method="1s", se_type="clustered")
    model = pcd.Model("0 + prices", shock="logit", absorb="product_ids")
    fit = pcd.fit(model, markets, pcd.GMM(steps=1, cluster="firm_ids"))
    assert fit.params.item() == pytest.approx(theirs.beta.item(), rel=1e-9)
    assert fit.std_errors.item() == pytest.approx(theirs.beta_se.item(), rel=1e-7)


def test_more_restrictions_than_the_clusters_can_test_are_refused(products):
    table = products.assign(half=products["market_ids"] % 2)
    fit = pcd.fit(PLAIN, pcd.Markets(table), pcd.GMM(steps=1, cluster="half"))
    with pytest.raises(pcd.InputError, match="Test fewer at once"):
        fit.test("beta[x1] = 0", "beta[prices] = 0")


@pytest.mark.parametrize("estimator", [pcd.GMM, pcd.PPML])
def test_an_exactly_identified_model_may_have_a_dummy_for_every_cluster(products, estimator):
    model = replace(PLAIN, instruments="w")
    markets = pcd.Markets(products)
    settings = estimator(cluster="market_ids")
    dummies = pcd.fit(replace(model, linear=f"{model.linear} + C(market_ids)"), markets, settings)
    assert_same_slopes(dummies, pcd.fit(replace(model, absorb="market_ids"), markets, settings))
    assert not warned(dummies, "clusters")


@pytest.mark.parametrize("cluster", [(), "market_ids"])
def test_two_steps_with_a_dummy_for_one_row_equal_two_steps_without_that_row(products, cluster):
    y, x, z = (values[1:] for values in matrices(products))
    groups = products["market_ids"].to_numpy()[1:] if cluster else np.arange(len(y))
    first = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], y)[0]
    scores = np.vstack([np.zeros(z.shape[1]), z * (y - x @ first)[:, None]])  # the dummy's row has no residual
    groups = np.append(products["market_ids"].iloc[0] if cluster else -1, groups)
    sums = pd.DataFrame(scores - scores.mean(axis=0)).groupby(groups).sum().to_numpy()
    weights = np.linalg.inv(sums.T @ sums)
    second = np.linalg.solve(x.T @ z @ weights @ z.T @ x, x.T @ z @ weights @ z.T @ y)
    moments = z.T @ (y - x @ second)

    table = products.assign(alone=np.eye(1, len(products))[0])
    model = replace(PLAIN, linear=f"{PLAIN.linear} + alone")
    fit = pcd.fit(model, pcd.Markets(table), pcd.GMM(cluster=cluster))
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(fit.params.drop("beta[alone]"), second, rtol=1e-8)
    assert fit.objective == pytest.approx(moments @ weights @ moments, rel=1e-7)
    assert fit.products["xi"].iloc[0] == pytest.approx(0, abs=1e-10)
    with pytest.raises(pcd.InputError, match=r"dummy for a single row.*pcd.GMM"):
        pcd.fit(model, pcd.Markets(table), pcd.CUE(cluster=cluster))


@pytest.mark.parametrize(
    "settings, words",
    [
        (pcd.GMM(cluster="firm_ids"), r"4 clusters in 'firm_ids' for 5 moments.*GMM\(steps=1\), which"),
        (pcd.GMM(1, cluster="firm_ids", initial_update=True), "without initial_update"),
        (pcd.CUE(1, cluster=["market_ids", "firm_ids"]), "4 clusters in 'firm_ids'"),
        (pcd.GMM(1, cluster="country"), "Every row has the same 'country'"),
    ],
)
def test_what_needs_more_clusters_is_refused(products, settings, words):
    with pytest.raises(pcd.InputError, match=words):
        pcd.fit(PLAIN, pcd.Markets(products.assign(country="US")), settings)


def test_clusters_may_be_named_by_a_tables_columns_but_not_given_as_values(products):
    assert pcd.GMM(cluster=products[["market_ids", "firm_ids"]].columns).cluster == ("market_ids", "firm_ids")
    with pytest.raises(pcd.InputError, match="give the name of its column"):
        pcd.GMM(cluster=products["firm_ids"])
