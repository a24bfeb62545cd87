"""The sampler's intervals, against closed forms."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import make_agents, quick_fit, quiet_fit, warned
from saved_fits import assert_same
from scipy import optimize, stats

import pcdemand as pcd
from pcdemand.estimators.smc.inference.linearised import Linearisation, support_bound

N_MARKETS = 40
MODEL = pcd.Model("1 + prices", shock="logit", instruments="w")
EXACT = {"moments": "mean", "instrument_functions": "0 + C(w > 0)"}  # two functions for two parameters
STUDENT = stats.t.ppf(0.975, N_MARKETS - 1)


def make_products(n_products=10, seed=0):
    """Most of ``xi`` and of the instrument is common to a market."""
    rng = np.random.default_rng(seed)
    market = np.repeat(np.arange(N_MARKETS), n_products)
    xi, w = (rng.normal(size=N_MARKETS)[market] + 0.5 * rng.normal(size=len(market)) for _ in range(2))
    products = pd.DataFrame({"market_ids": market, "xi": 0.3 * xi, "w": w, "prices": 3 + w + 0.2 * xi})
    return with_shares(products, -6 - products["prices"] + products["xi"])


def with_shares(products, delta):
    odds = np.exp(delta)
    return products.assign(delta=delta, shares=odds / (1 + odds.groupby(products["market_ids"]).transform("sum")))


@pytest.fixture(scope="module")
def products():
    return make_products()


@pytest.fixture(scope="module")
def fit(products):
    return quiet_fit(MODEL, pcd.Markets(products), **EXACT)


@pytest.fixture(scope="module")
def instrumental(products):
    """The textbook estimate, and its covariance clustered by market."""
    x, z = (np.column_stack([np.ones(len(products)), column]) for column in (products["prices"], products["w"] > 0))
    beta = np.linalg.solve(z.T @ x, z.T @ products["delta"])
    scores = (z * (products["delta"].to_numpy() - x @ beta)[:, None]).reshape(N_MARKETS, -1, 2).sum(axis=1)
    moves = np.linalg.solve(z.T @ x, scores.T)
    return beta, moves @ moves.T * N_MARKETS / (N_MARKETS - 1)


@pytest.fixture(scope="module")
def unbounded():
    model = pcd.Model("1", shock="triangular")
    return quick_fit(model, pcd.simulate(model, {"beta[1]": -2.1}, n_markets=30, n_consumers=2000).markets)


def test_with_little_noise_a_bound_is_the_linear_programmes():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(40, 3))
    slack = rng.uniform(1, 3, 40)
    ones = np.ones(3)
    scores = 1e-5 * rng.normal(size=(30, 40))
    factors = np.zeros((40, 0))
    model = Linearisation(0 * ones, -9 * ones, 9 * ones, ones, -slack, slopes, slack, scores, factors, 1.0)
    for direction in rng.normal(size=(5, 3)):
        found = support_bound(model, direction)
        exact = optimize.linprog(-direction, slopes, slack, bounds=(-9, 9))
        assert found.distance == pytest.approx(-exact.fun, rel=1e-3)
        np.testing.assert_allclose(found.weights @ slopes, direction, atol=1e-5)


def test_a_ray_does_not_wander_along_a_direction_that_the_moments_do_not_see():
    """The second parameter only loosens an inequality, and very slowly, so the best bound takes it to its limit."""
    slopes = np.array([[1, -1e-4], [-1, 0]])
    scores = np.random.default_rng(0).normal(size=(100, 2)) / 10
    ones = np.ones(2)
    model = Linearisation(0 * ones, -300 * ones, 300 * ones, ones, 0 * ones, slopes, 0 * ones, scores, slopes[:, :0], 1)
    np.testing.assert_allclose(support_bound(model, np.array([1.0, 0])).ray, [1, 0], atol=0.01)


def test_exactly_identified_means_give_the_clustered_instrumental_variables_interval(fit, instrumental):
    beta, covariance = instrumental
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.covariance, covariance, rtol=0.03)
    assert (fit.particles.std() < 0.6 * errors).all()
    ends = np.sort(np.column_stack([beta, fit.params]))  # the set holds the estimate too
    np.testing.assert_allclose(fit.identified_set(), ends, atol=1e-5)
    for level in (0.8, 0.95):
        expected = ends + stats.t.ppf((1 + level) / 2, N_MARKETS - 1) * np.outer(fit.std_errors, [-1, 1])
        np.testing.assert_allclose(fit.conf_int(level), expected, atol=1e-5)


def test_a_wide_identified_set_is_found_with_its_quantiles_errors():
    """With a third of the shares hidden under a loose limit, the median lies between two quantiles of the rest."""
    rng = np.random.default_rng(0)
    n = 4000
    products = with_shares(pd.DataFrame({"market_ids": np.arange(n) // 20}), pd.Series(rng.normal(-12, 1, n)))
    hidden = rng.random(n) < 1 / 3
    products = products.assign(shares=products["shares"].mask(hidden, 0), share_limit=0.01)
    fit = quiet_fit(pcd.Model("1", shock="logit"), pcd.Markets(products))
    edges = [np.median(products["delta"].mask(hidden, fill)) for fill in (-np.inf, np.inf)]
    error = 0.5 / np.sqrt(n) / (2 / 3 * stats.norm.pdf(stats.norm.ppf(0.75)))
    # An end may be too far out, by the moments' curvature across the set, but not too far in.
    for ends, margin in ((fit.identified_set(), 0), (fit.conf_int(), 1.96 * error)):
        beyond = (ends.to_numpy()[0] - edges) * [-1, 1] - margin
        assert (beyond > -error).all(), beyond / error
        assert (beyond < 0.15 * np.ptp(edges)).all(), beyond / error
    assert fit.std_errors.iloc[0] == pytest.approx(error, rel=0.3)


def test_a_function_gets_the_delta_methods_interval_and_keeps_its_curvature(fit, instrumental):
    beta, covariance = instrumental
    region = fit.confidence_set()
    loading = np.array([1, 3])
    row = region.interval(lambda params: params @ loading).iloc[0]
    error = np.sqrt(loading @ covariance @ loading)
    assert row["std_error"] == pytest.approx(error, rel=0.03)
    expected = np.sort([beta @ loading, fit.params @ loading]) + STUDENT * error * np.array([-1, 1])
    np.testing.assert_allclose(row[["lower", "upper"]], expected, atol=0.1 * error)
    pd.testing.assert_frame_equal(region.interval(lambda params: params)[["lower", "upper"]], fit.conf_int())
    curved = region.interval(lambda params: np.exp(3 * params["beta[prices]"]))
    np.testing.assert_allclose(curved.iloc[0, 2:4], np.exp(3 * fit.conf_int().loc["beta[prices]"]), rtol=0.02)
    flat = region.interval(lambda params: (params["beta[prices]"] - fit.params["beta[prices]"]) ** 2).iloc[0]
    assert flat["lower"] <= 0
    assert flat["upper"] > 0.5 * STUDENT**2 * covariance[1, 1]


def test_an_elasticitys_interval_is_the_price_coefficients_rescaled(fit, products):
    table = fit.bootstrap(lambda drawn: drawn.own_elasticities().iloc[:20])
    expected = np.outer(products.eval("prices * (1 - shares)")[:20], fit.conf_int().loc["beta[prices]"])
    np.testing.assert_allclose(table[["lower", "upper"]], expected, rtol=1e-5)


def test_a_function_that_fails_or_changes_shape_is_not_passed_over(fit):
    def only_at_the_estimate(params):
        if not params.equals(fit.params):
            raise pcd.InputError("No answer.")
        return 1.0

    region = fit.confidence_set()
    with pytest.warns(pcd.FitWarning, match="gave no answer"):
        row = region.interval(only_at_the_estimate).iloc[0]
    assert row["draws"] == 0
    assert row[["lower", "upper"]].isna().all()
    with pytest.raises(pcd.InputError, match="labels changed"):
        region.interval(lambda params: params[params >= fit.params])
    with pytest.raises(pcd.InputError, match="gave a list"):
        region.interval(list)


def test_the_joint_set_holds_its_level_of_the_estimators_distribution(fit, instrumental):
    region = fit.confidence_set(0.8)
    names = fit.params.index
    draws = np.random.default_rng(0).multivariate_normal(*instrumental, 1000)
    share = np.mean([region.contains(dict(zip(names, draw, strict=True))) for draw in draws])
    assert 0.8 - 3 * 0.013 < share < 0.87
    assert (np.diff(region.bounds) > np.diff(fit.conf_int(0.8))).all()
    assert not region.contains(region.bounds["upper"] - 1e-9)  # a corner, against the errors' correlation
    assert region.points.shape == (5, 2)
    assert np.linalg.matrix_rank(region.points - fit.params) == 2
    assert all(region.contains(0.9 * point + 0.1 * fit.params) for _, point in region.points.iterrows())
    for params, words in (
        ({"beta[1]": 0}, r"no value for beta\[prices\]"),
        ({"beta[1]": np.nan}, "finite"),
        (3, "int"),
    ):
        with pytest.raises(pcd.InputError, match=words):
            region.contains(params)


@pytest.mark.slow
def test_an_end_that_only_another_parameter_s_bound_holds_is_unbounded():
    """The base product mostly does not sell, so its utility can fall while the other's dummy rises to match."""
    rng = np.random.default_rng(0)
    is_other = np.arange(200) % 2
    odds = np.exp(rng.normal(-2, 0.3, 200)) * np.maximum(is_other, rng.random(200) < 0.2)
    table = {"market_ids": np.arange(200) // 2, "other": is_other, "shares": odds / 2, "share_limit": 0.01}
    fit = quiet_fit(pcd.Model("1 + other", shock="logit"), pcd.Markets(table), bounds={"beta[1]": (-30, 30)})
    assert fit.conf_int().loc["beta[1]", "lower"] == -np.inf
    assert fit.conf_int().loc["beta[other]", "upper"] == np.inf


@pytest.mark.slow
def test_a_product_that_mostly_does_not_sell_leaves_the_price_coefficient_bounded():
    rng = np.random.default_rng(0)
    product = np.arange(900) % 3
    prices = rng.uniform(1, 2, 900)
    odds = np.exp(rng.normal(-4 - prices, 0.3)) * ((product > 0) | (rng.random(900) < 0.2))
    table = {"market_ids": np.arange(900) // 3, "product_ids": product, "prices": prices, "shares": odds}
    model = pcd.Model("1 + prices + C(product_ids)", shock="logit", endogenous=[])
    ends = quiet_fit(model, pcd.Markets(table | {"share_limit": 1e-4}), particles=32).conf_int()
    assert ends.loc["beta[1]", "lower"] == -np.inf
    error = np.sqrt(np.pi / 2) * 0.3 / prices.std() / np.sqrt(600)  # of a median regression on the other two products
    lower, upper = ends.loc["beta[prices]"]
    assert lower < -1 < upper
    assert upper - lower < 2 * 3.92 * error


def test_an_unbounded_side_is_reported_everywhere(unbounded, tmp_path):
    lower, upper = unbounded.conf_int().iloc[0]
    assert lower == unbounded.identified_set().iloc[0, 0] == -np.inf
    assert -2.1 < upper < -1
    assert warned(unbounded, "unbounded: beta[1] below")
    assert "unbounded" in unbounded.summary().split("Warning")[0]
    row = unbounded.confidence_set().interval(lambda params: -2 * params["beta[1]"]).iloc[0]
    assert (row["lower"], row["upper"]) == (pytest.approx(-2 * upper), np.inf)
    comparison = pcd.compare({"fit": unbounded})
    assert f"(unbounded, {upper:.3g})" in comparison.summary()
    assert [line.get_marker() for line in comparison.plot_estimates().axes[0].lines] == ["<"]
    band = unbounded.plot_particles().axes[0].patches[0]
    assert (band.get_x(), band.get_x() + band.get_width()) == pytest.approx((unbounded.bounds.iloc[0, 0], upper))


def test_few_markets_are_warned_of_and_one_gives_no_interval(products):
    few, one = (quick_fit(MODEL, pcd.Markets(products.query(f"market_ids < {n}")), moments="mean") for n in (8, 1))
    assert warned(few, "8 are too few")
    assert np.isinf(one.conf_int()).all(axis=None)
    assert np.isnan(one.specification_test()["p_value"])


def test_an_effect_that_one_market_decides_gets_no_clustered_interval(products):
    markets = pcd.Markets(products.assign(first=1.0 * (products["market_ids"] == 0)))
    fit = quick_fit(dataclasses.replace(MODEL, linear="1 + first + prices"), markets, moments="mean")
    assert np.isinf(fit.conf_int()).all(axis=1).tolist() == [False, True, False]
    assert warned(fit, "one or two markets")


def test_the_specification_test_sees_an_omitted_term_and_allows_for_clusters(products):
    right = quick_fit(MODEL, pcd.Markets(products))
    assert right.specification_test()["p_value"] > 0.05
    assert not warned(right, "rejects")
    wrong = quick_fit(MODEL, pcd.Markets(with_shares(products, products["delta"] - products["w"] ** 2)))
    assert wrong.specification_test()["p_value"] < 0.01
    assert warned(wrong, "specification test rejects")


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds(products):
    markets = pcd.Markets(products)
    tables = pd.concat(quick_fit(MODEL, markets, seed=seed, **EXACT).tidy() for seed in range(11)).groupby("parameter")
    ratios = tables["monte_carlo_error"].mean() / tables["estimate"].std()
    np.testing.assert_allclose(np.log(ratios), 0, atol=3 / np.sqrt(2 * 10))


@pytest.mark.slow
def test_the_bootstrap_over_markets_has_the_clustered_spread(products, instrumental):
    markets = pcd.Markets(products.sample(frac=1, random_state=0))
    functions = pd.get_dummies(markets.products["w"] > 0)
    estimator = pcd.SMC(16, progress=False, moments="mean", instrument_functions=functions)
    table = pcd.bootstrap_markets(MODEL, markets, estimator, 17)
    np.testing.assert_allclose(np.log(table.var() / np.diag(instrumental[1])), 0, atol=3 * np.sqrt(2 / 16))
    pd.testing.assert_frame_equal(pcd.bootstrap_markets(MODEL, markets, estimator, 1), table[:1])


def test_the_bootstrap_over_markets_keeps_names_and_agents_and_reports_failures(products):
    model = pcd.Model("1 + cost", "0 + w", shock="logit", instruments="w", demographics={"w": "income"})
    model = dataclasses.replace(model, fixed={"sigma[w]": 0, "pi[w,income]": 0.1})
    names = {"market_ids": "town", "prices": "cost"}
    agents = make_agents(range(N_MARKETS), 2).rename(columns=names)
    estimator = pcd.SMC(16, 2, progress=False)
    markets = pcd.Markets(products.rename(columns=names), agents, names)
    assert pcd.bootstrap_markets(model, markets, estimator, 1)["beta[cost]"][0] == pytest.approx(-1, abs=0.3)
    surveyed = dataclasses.replace(model, micro_moments=[pcd.MicroMoment("income", 0, 1)])
    with pytest.raises(pcd.InputError, match="micro moments"):
        pcd.bootstrap_markets(surveyed, markets, estimator)
    with pytest.raises(pcd.InputError, match="has a checkpoint"):
        pcd.bootstrap_markets(model, markets, dataclasses.replace(estimator, checkpoint="fit.checkpoint"))
    rare = pcd.Model("1 + I(1.0 * (w > 9))", shock="logit")
    markets = pcd.Markets(products.assign(w=10.0 * (products["market_ids"] == 0)))
    with pytest.warns(pcd.FitWarning, match="of 4 resamples gave no estimate.*zero in every row"):
        assert 0 < pcd.bootstrap_markets(rare, markets, estimator, 4)["beta[1]"].count() < 4


def test_other_estimators_say_that_they_have_no_such_sets(products):
    fit = pcd.calibrate(MODEL, pcd.Markets(products), {"beta[1]": -6, "beta[prices]": -1})
    for method in (fit.confidence_set, fit.identified_set, fit.specification_test):
        with pytest.raises(pcd.InputError, match=r"needs a fit by pcd\.SMC"):
            method()


def test_a_loaded_fit_has_the_same_intervals_and_sets(fit, unbounded, tmp_path):
    def answers(fit):
        region = fit.confidence_set(0.9)
        tables = fit.conf_int(0.8), fit.identified_set(), fit.specification_test(), fit.tidy(), region.bounds
        return *tables, region.points, region.interval(lambda params: params.sum()), region.contains(fit.params + 0.05)

    for original in (fit, unbounded):
        original.save(tmp_path / "fit.pcd", overwrite=True)
        assert_same(answers(pcd.load(tmp_path / "fit.pcd")), answers(original))
