"""With a logit shock and no tastes, the estimators are textbook regressions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from censored_tables import suppressed, utilities
from scipy import optimize, stats

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
EXOGENOUS = pcd.Model("1 + x + w", shock="logit")
INSTRUMENTED = pcd.Model("1 + x + prices", shock="logit", instruments="w")


def log_likelihoods(theta, y, x, zero):
    mean = x @ theta[:-1]
    return np.where(zero, stats.norm.logcdf(y, mean, theta[-1]), stats.norm.logpdf(y, mean, theta[-1]))


def differences(function, theta, step=1e-5):
    return np.stack([(function(theta + d) - function(theta - d)) / (2 * step) for d in step * np.eye(len(theta))], -1)


def tobit_scores(theta, y, x, zero):
    return differences(lambda t: log_likelihoods(t, y, x, zero), theta)


def sandwich(scores, theta, clusters):
    bread = np.linalg.inv(differences(lambda t: scores(t).sum(axis=0), theta, 1e-4))
    sums = pd.DataFrame(scores(theta)).groupby(np.asarray(clusters)).sum().to_numpy()
    return bread @ sums.T @ sums @ bread.T


def test_tobit_maximises_the_censored_likelihood():
    table = suppressed(400)
    data = utilities(table), table.assign(one=1)[["one", "x", "w"]].to_numpy(), (table["shares"] == 0).to_numpy()
    theta = optimize.root(lambda t: tobit_scores(t, *data).mean(axis=0), [-9, 1, -1, 0.7], tol=1e-10).x
    variances = {
        name: np.diag(sandwich(lambda t: tobit_scores(t, *data), theta, clusters))
        for name, clusters in {"market": table["market_ids"], "row": table.index}.items()
    }
    for name, cluster in {"market": None, "row": ()}.items():
        fit = pcd.fit(EXOGENOUS, pcd.Markets(table), pcd.Tobit(cluster=cluster))
        np.testing.assert_allclose([*fit.params, *fit.auxiliary["estimate"]], theta, atol=1e-6)
        # Ours also allow for each cluster's leverage, which is of the order of one over their number.
        np.testing.assert_allclose([*fit.std_errors, *fit.auxiliary["std_error"]], variances[name] ** 0.5, rtol=0.01)
    np.testing.assert_allclose(fit.products["delta"], data[0], atol=1e-12)


def test_the_errors_allow_for_the_first_stage():
    table = suppressed(400).assign(one=1)
    y, zero = utilities(table), (table["shares"] == 0).to_numpy()
    z, prices = table[["one", "x", "w"]].to_numpy(), table["prices"].to_numpy()

    def scores(theta):
        residuals = prices - z @ theta[:3]
        x = np.column_stack([table[["one", "x", "prices"]], residuals])
        return np.column_stack([z * residuals[:, None], tobit_scores(theta[3:], y, x, zero)])

    theta = optimize.root(lambda t: scores(t).mean(axis=0), [1, 0, 1, -8, 1, -1, 1, 0.7], tol=1e-10).x
    fit = pcd.fit(INSTRUMENTED, pcd.Markets(table), pcd.Tobit())
    assert fit.auxiliary.index.tolist() == ["control[prices]", "deviation[xi]"]
    np.testing.assert_allclose([*fit.params, *fit.auxiliary["estimate"]], theta[3:], atol=1e-6)
    errors = np.diag(sandwich(scores, theta, table["market_ids"]))[3:] ** 0.5
    np.testing.assert_allclose([*fit.std_errors, *fit.auxiliary["std_error"]], errors, rtol=0.01)


def test_two_way_clusters_add_both_ways_and_subtract_their_intersection():
    def errors(rng, table):
        return rng.normal(size=60)[table["market_ids"]] + rng.normal(size=50)[table["product_ids"]]

    markets = pcd.Markets(suppressed(60, 50, errors=errors))
    both, first, second, neither = (
        pcd.fit(EXOGENOUS, markets, pcd.Tobit(cluster=cluster)).std_errors["beta[1]"] ** 2
        for cluster in (["market_ids", "product_ids"], "market_ids", "product_ids", ())
    )
    assert min(first, second) > 5 * neither
    assert both == pytest.approx(first + second - neither, rel=1e-3)


@pytest.mark.parametrize("model", [EXOGENOUS, INSTRUMENTED], ids=["exogenous", "instrumented"])
@pytest.mark.parametrize(
    "absorb, dummies",
    [
        (["product_ids"], "C(product_ids)"),
        (["market_ids", "product_ids"], "C(market_ids) + C(product_ids)"),
        (["product_ids:year"], "C(cell)"),
    ],
)
def test_absorbed_effects_equal_dummies(model, absorb, dummies):
    table = suppressed(40, 30, effects=0.3, shift=0.5)
    table["cell"] = 2 * table["product_ids"] + table["year"]
    markets = pcd.Markets(table)
    absorbed = pcd.fit(replace(model, absorb=absorb), markets)
    explicit = pcd.fit(replace(model, linear=f"{model.linear} + {dummies}"), markets, pcd.Tobit())
    assert "by Tobit" in absorbed.summary()
    names = absorbed.params.index
    np.testing.assert_allclose(absorbed.params, explicit.params[names], atol=1e-7)
    np.testing.assert_allclose(absorbed.std_errors, explicit.std_errors[names], rtol=0.1)
    np.testing.assert_allclose(absorbed.products["xi"], explicit.products["xi"], atol=1e-6)
    np.testing.assert_allclose(absorbed.predict(table), explicit.predict(table), rtol=1e-5)


@pytest.mark.parametrize("quantile", [0.25, 0.5, 0.8])
def test_without_zeros_the_quantile_is_that_of_a_linear_programme(quantile):
    from statsmodels.api import QuantReg

    table = suppressed(600, errors=lambda rng, t: rng.logistic(size=len(t)) * (2 + np.tanh(t["x"])) / 4, shift=3)
    table["shares"] = np.exp(-9 + table["x"] + table["xi"])
    table = table.drop(columns="share_limit").assign(one=1)
    fit = pcd.fit(EXOGENOUS, pcd.Markets(table), pcd.CensoredQuantile(quantile, cluster=()))
    plain = QuantReg(utilities(table), table[["one", "x", "w"]]).fit(quantile)
    # The smoothing moves the estimate by a fraction of its error.
    assert (np.abs(fit.params.to_numpy() - plain.params) < plain.bse).all()
    np.testing.assert_allclose(fit.std_errors, plain.bse, rtol=0.25)


def test_the_quantile_survives_errors_that_mislead_tobit():
    def errors(rng, table):
        return (rng.exponential(size=len(table)) - np.log(2)) * np.exp(0.5 * table["x"])

    markets = pcd.Markets(suppressed(1000, errors=errors))
    tobit, quantile = (pcd.fit(INSTRUMENTED, markets, estimator) for estimator in (pcd.Tobit(), pcd.CensoredQuantile()))
    truth = np.array([-8, 1, -1])
    assert (np.abs(quantile.params - truth) < 3 * quantile.std_errors).all()
    assert abs(tobit.params["beta[x]"] - 1) > 5 * tobit.std_errors["beta[x]"]
    assert any("far from" in warning and "CensoredQuantile" in warning for warning in tobit.warnings)


def test_the_bias_from_small_groups_is_taken_out():
    """With three rows to a market, the plain likelihood would put the deviation about a quarter too low."""
    table = suppressed(4000, 3, effects=0.5)
    model = pcd.Model("0 + x + w", shock="logit", absorb=["market_ids", "product_ids"])
    fit = pcd.fit(model, pcd.Markets(table), pcd.Tobit())
    assert fit.auxiliary.loc["deviation[xi]", "estimate"] == pytest.approx(0.5**0.5, rel=0.05)
    assert (np.abs(fit.params - [1, -1]) < 3 * fit.std_errors).all()


def test_bounds_and_fixed_values_are_constrained_maxima():
    table = suppressed()
    data = utilities(table), table.assign(one=1)[["one", "x", "w"]].to_numpy(), (table["shares"] == 0).to_numpy()
    free = [0, 2, 3]
    theta = optimize.root(lambda t: tobit_scores(np.insert(t, 1, 0.8), *data).mean(axis=0)[free], [-9, -1, 0.7]).x
    markets = pcd.Markets(table)
    bounded = pcd.fit(EXOGENOUS, markets, pcd.Tobit(bounds={"beta[x]": (0, 0.8)}))
    fixed = pcd.fit(replace(EXOGENOUS, fixed={"beta[x]": 0.8}), markets, pcd.Tobit())
    for fit in (bounded, fixed):
        assert fit.converged
        np.testing.assert_allclose(fit.params, [theta[0], 0.8, theta[1]], atol=1e-5)
    assert any("beta[x] is at its bound" in warning for warning in bounded.warnings)
    slack = pcd.fit(EXOGENOUS, markets, pcd.Tobit(bounds={"beta[x]": (0, 5)}))
    plain = pcd.fit(EXOGENOUS, markets, pcd.Tobit())
    np.testing.assert_allclose(slack.tidy().iloc[:, :2], plain.tidy().iloc[:, :2], rtol=2e-3)


@pytest.mark.parametrize("unit, least, threshold", [(1, 1, 0.5), (1, 10, 9.5), (1e-7, 10, 10)])
def test_a_zero_without_a_limit_is_just_below_what_is_recorded(unit, least, threshold):
    table = suppressed(400, shift=0.5).drop(columns="share_limit").assign(market_size=1e4 * least / 1.5)
    counts = (table.pop("shares") * table["market_size"] / unit).round() * unit
    table["quantities"] = counts.where(counts >= least, 0)
    table.loc[0, "quantities"] = least
    guessed = pcd.fit(EXOGENOUS, pcd.Markets(table), pcd.Tobit())
    limited = table.assign(share_limit=threshold / table["market_size"])
    told = pcd.fit(EXOGENOUS, pcd.Markets(limited), pcd.Tobit())
    np.testing.assert_allclose(guessed.params, told.params, atol=1e-3)
    assert any("just below the smallest positive quantity" in warning for warning in guessed.warnings)
    np.testing.assert_allclose(guessed.predict_zeros(table[:30]), told.predict_zeros(limited[:30]), atol=0.02)
