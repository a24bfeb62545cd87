"""Durable goods, against data from another solution method and a plain version of the likelihood."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from derivatives import assert_exact, differences
from helpers import warned
from numpy.polynomial import chebyshev
from scipy import special, stats

import pcdemand as pcd
from pcdemand.cli import commands
from pcdemand.engines.logit.chebyshev import Grid, interpolate
from pcdemand.estimators.likelihood import dynamic
from pcdemand.estimators.likelihood.panel import read_panel
from pcdemand.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")

MODEL = pcd.Model("0 + C(product_ids) + prices", shock="logit")
SETTINGS = pcd.DynamicMLE(0.96, "period", "region")
TWO_TYPES = pcd.Model(MODEL.linear, "0 + prices", shock="logit")
AUXILIARY = [0.2, 0.8, 0, 0.2, 0, 0.8, 1, 0.5, 0.75**0.5]


@pytest.fixture(scope="module")
def products():
    return pcd.simulate_durables(0.96, n_regions=10).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(products):
    return pcd.fit(MODEL, pcd.Markets(products), SETTINGS)


def with_types(products):
    """Price coefficients of beta and beta + sigma."""
    ids = np.repeat(products["market_ids"].unique(), 2)
    agents = {"market_ids": ids, "weights": np.resize([0.7, 0.3], len(ids)), "nodes0": np.resize([0, 1], len(ids))}
    return pcd.Markets(products, pd.DataFrame(agents))


def at_truth(model, markets, discount, degree):
    problem, settings = Problem.of(model, markets, estimating=False), dataclasses.replace(SETTINGS, discount=discount)
    panel = read_panel(settings, problem)
    good = dynamic.describe_good(settings, problem, panel)
    likelihood, grid = dynamic.formulate(problem, panel, good, dynamic.Approximation(degree, 5, 3))
    x = np.zeros(likelihood.density.shape[1])
    x[: likelihood.density.n_parameters] = [4, 3, -1, *[0.5] * (model is TWO_TYPES), *AUXILIARY]
    return problem, panel, likelihood, grid, likelihood.solve_unknowns(x)


@pytest.mark.slow
def test_the_bellman_equation_is_a_plain_expectation_with_exact_derivatives(products):
    """With cross effects between prices, unequal variances, and a linear value of waiting."""
    _, _, likelihood, grid, x = at_truth(MODEL, pcd.Markets(products), 0.96, 8)
    bellman, points, process = likelihood.program.terms[0], grid.nodes(), np.array([[0.3, 0.7, 0.2], [-0.1, -0.1, 0.6]])
    assert_exact(bellman, x)
    x[3:12] = *process.ravel(), 0.5, -0.3, 0.4
    x[-len(points) :] = np.linalg.solve(grid.basis(points), 5 - points @ [0.4, 0.1])
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(4), rng=0).random(2**13)
    xi, eta = 0.5 * normals[:, :2], -0.3 * normals[:, :2] + 0.4 * normals[:, 2:]
    later = (process[:, 0] + points @ process[:, 1:].T)[:, None] + eta
    expected = np.logaddexp(5 - later @ [0.4, 0.1], special.logsumexp([4, 3] - later + xi, axis=2)).mean(axis=1)
    np.testing.assert_allclose(bellman.values(x)[-len(points) :], 5 - points @ [0.4, 0.1] - 0.96 * expected, atol=1e-3)


@pytest.mark.parametrize("dimensions", [1, 3])
def test_the_polynomials_interpolate_in_other_dimensions(dimensions):
    rng = np.random.default_rng(0)
    grid, slopes = Grid(3, -rng.random(dimensions), 1 + rng.random(dimensions)), rng.normal(size=dimensions)
    coefficients = np.linalg.solve(grid.basis(grid.nodes()), (grid.nodes() @ slopes) ** 3)
    points = rng.random((5, dimensions))
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(interpolate)(coefficients, points, *grid[1:]), (points @ slopes) ** 3)


@pytest.mark.slow
def test_one_type_is_recovered_in_both_forms(products, fit, tmp_path):
    table = pd.concat([fit.tidy(), fit.auxiliary])
    assert fit.converged and not fit.warnings and table["std_error"].max() < 0.5
    assert (abs(table["estimate"] - [4, 3, -1, *AUXILIARY]) < 3.5 * table["std_error"]).all()
    odds = products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum"))
    np.testing.assert_allclose(fit.products["delta"] - fit.products["waiting"], np.log(odds), atol=1e-9)

    products.to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        f'data = {{products = "products.csv"}}\nmodel = {{linear = "{MODEL.linear}", shock = "logit"}}\n[estimator]\n'
        'method = "dynamic_mle"\ndiscount = 0.96\nperiods = "period"\nregions = "region"\nform = "mpec"\n'
    )
    assert commands.main(["fit", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 0
    other = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0)["estimate"]
    assert (abs(other - fit.params) < 1e-3 * fit.std_errors).all()


@pytest.mark.slow
def test_no_static_answer_is_given(products, fit, tmp_path):
    for question in (
        fit.own_elasticities,
        fit.surplus,
        lambda: fit.diversion(0),
        lambda: fit.counterfactual(products),
        lambda: fit.predict(products),
        lambda: fit.bootstrap(lambda drawn: drawn.params),
        lambda: fit.report(tmp_path / "report.html"),
        lambda: pcd.compare({"dynamic": fit}),
    ):
        with pytest.raises(pcd.InputError, match="static demand only"):
            question()


@pytest.mark.slow
def test_a_coarse_approximation_and_persistent_quality_are_flagged(products, monkeypatch):
    """A box that is far too wide makes the usual polynomials coarse."""
    span = dynamic._price_range
    monkeypatch.setattr(dynamic, "_price_range", lambda *given: span(*given[:3], 30 if given[3] == 3 else 4))
    lasting = np.exp(np.random.default_rng(0).normal(0, 0.7, 10) - 2)[products["region"]]
    fit = pcd.fit(MODEL, pcd.Markets(products.assign(shares=products["shares"] * lasting)), SETTINGS)
    assert warned(fit, "Raise degree and nodes") and warned(fit, "with its last value")


@pytest.mark.slow
def test_two_types_in_ragged_regions_have_the_plain_likelihood():
    products = pcd.simulate_durables(0.9, {-1: 0.7, -0.5: 0.3}, n_regions=3, n_periods=6).query("market_ids < 16")
    problem, panel, likelihood, grid, x = at_truth(TWO_TYPES, with_types(products), 0.9, 10)
    density = likelihood.density

    # At the truth, the inversion finds the xi that another method simulated.
    xi = x[density.delta] - problem.utility.linear.matrix @ [4, 3, -1]
    np.testing.assert_allclose(xi, products["xi"], atol=5e-3)

    unit = 0.999 * (2 * (panel.prices - grid.lower) / (grid.upper - grid.lower) - 1)
    waiting = np.array([chebyshev.chebval2d(*unit.T, own) for own in x[density.delta.stop :].reshape(2, 11, 11)])
    total, left = 0, None
    for m, prices in enumerate(panel.prices):
        left, own = np.array([0.7, 0.3]) if m % 6 == 0 else left, xi[2 * m : 2 * m + 2]

        def chances(quality, prices=prices, m=m):
            buying = np.array([4, 3]) + np.outer([-1, -0.5], prices) + quality
            return special.softmax(np.column_stack([waiting[:, m], buying]), axis=1)

        np.testing.assert_allclose(left @ chances(own)[:, 1:], problem.shares[2 * m : 2 * m + 2], rtol=1e-8)
        if m % 6:
            errors = np.column_stack([own, prices - 0.2 - 0.8 * panel.prices[m - 1]])
            total += stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(errors).sum()
            total -= np.log(np.linalg.det(left @ differences(chances, own, np.eye(2))[1:]))
        left = left * chances(own)[:, 0] / (left @ chances(own)[:, 0])
    constant = dynamic.log_odds_volume(problem, 1.0)[panel.later].sum()
    assert likelihood.program.values(x)[0] + constant == pytest.approx(-total, abs=1e-6)
    assert_exact(likelihood.program.terms[1], x)


@pytest.mark.parametrize(
    "edit, words",
    [
        (lambda p: p.query("period != 7"), "'period' is 8 .* period before it is missing"),
        (lambda p: p.assign(region=0), "Another market has that period"),
        (lambda p: p.assign(period=p["period"] / 2), "Number the periods"),
        (lambda p: p.assign(period=p["period"] + (p["product_ids"] == "a")), "Another row of that market differs"),
        (lambda p: p.drop(index=5), "Market 2 lacks product 'b'"),
        (lambda p: p.assign(product_ids=p["product_ids"] + (p["region"] % 2).astype(str)), "There are 4 products"),
        (lambda p: p.query("period < 2"), "No region has three"),
        (lambda p: p.assign(market_size=1000), "last period's size less the last period's sales"),
        (lambda p: p.assign(prices=p["prices"].where(p["product_ids"] == "a", 2.0)), "price equation.*collinear"),
    ],
)
def test_data_that_are_not_a_panel_of_durables_are_refused(products, edit, words):
    with pytest.raises(pcd.InputError, match=words):
        pcd.fit(MODEL, pcd.Markets(edit(products)), SETTINGS)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"linear": "prices + period"}, "'period' of linear varies"),
        ({"random": "0 + I(prices**2)"}, "of random varies"),
        ({"linear": "0 + C(product_ids)"}, "No endogenous term involves prices"),
        ({"instruments": "period"}, "uses last period's prices"),
        ({"nests": "product_ids"}, "no nests"),
        ({"absorb": "region"}, "cannot absorb"),
        ({"random": "1 + prices + C(product_ids)"}, "27 types"),
    ],
)
def test_models_that_it_cannot_fit_are_refused(products, changes, words):
    with pytest.raises(pcd.InputError, match=words):
        pcd.fit(dataclasses.replace(MODEL, **changes), pcd.Markets(products), SETTINGS)


def test_bad_settings_and_types_are_refused(products):
    agents = with_types(products).agents
    for attempt, words in [
        (lambda: pcd.DynamicMLE(1, "period"), "below 1"),
        (lambda: pcd.DynamicMLE(0.9, "period", form="joint"), "'nested', 'mpec'"),
        (lambda: pcd.fit(MODEL, pcd.Markets(products), dataclasses.replace(SETTINGS, degree=24, nodes=24)), "Lower"),
        (lambda: pcd.fit(TWO_TYPES, pcd.Markets(products, agents.assign(nodes0=agents.index)), SETTINGS), "same types"),
        (lambda: pcd.fit(TWO_TYPES, pcd.Markets(products, agents.assign(weights=1)), SETTINGS), "sum of 1"),
        (lambda: pcd.simulate_durables(0.9, {-1: 0.5}), "weights that sum to 1"),
    ]:
        with pytest.raises(pcd.InputError, match=words):
            attempt()
