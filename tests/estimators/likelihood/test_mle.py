"""The static likelihood, against closed forms, a density that can be integrated, and simulated truths."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from derivatives import assert_exact
from helpers import MIXED, PLAIN, TRUTH, logit_products, matrices, warned
from scipy import linalg, stats

import pcdemand as pcd
from pcdemand.cli import commands
from pcdemand.engines.logit.engine import LogitEngine
from pcdemand.estimators.likelihood import maximise, static
from pcdemand.estimators.logit_common.search_space import make_bounds
from pcdemand.model.integration import integrate
from pcdemand.model.problem import Problem
from pcdemand.solvers import nested_fixed_point

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


@pytest.fixture(scope="module")
def products():
    return logit_products(10)


@pytest.fixture(scope="module")
def fit(products):
    return pcd.fit(MIXED, pcd.Markets(products), pcd.MLE())


def formulated(markets):
    problem = Problem.of(MIXED, markets)
    bounds, searched = make_bounds(problem, {}, "sobol")
    engine = LogitEngine(problem, searched, integrate(problem.utility, "sobol", None, np.random.default_rng(0)))
    return engine, static.formulate(engine, bounds)


@pytest.mark.slow
def test_it_recovers_the_truth_and_answers_as_a_static_fit(products, fit):
    assert fit.converged and not fit.warnings and fit.std_errors.max() < 0.2
    assert (abs(fit.params - pd.Series(TRUTH)) < 3.5 * fit.std_errors).all()
    errors = np.column_stack([products["xi"], products["prices"] - 1 - products["w"]])  # as simulated
    truth = [1, 0, 1, 0, 0, *np.linalg.cholesky(errors.T @ errors / len(errors))[np.tril_indices(2)]]
    assert (abs(fit.auxiliary["estimate"] - truth) < 3.5 * fit.auxiliary["std_error"]).all()
    assert "cholesky[eta,xi]" in fit.summary() and fit.products["xi"].corr(products["xi"]) > 0.95
    np.testing.assert_allclose(
        fit.own_elasticities(), pcd.calibrate(MIXED, pcd.Markets(products), fit.params).own_elasticities()
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ipopt", "trust-constr"])
def test_the_two_forms_agree(products, fit, solver, monkeypatch):
    monkeypatch.setattr(maximise, "default_solver", lambda: solver)
    other = pcd.fit(MIXED, pcd.Markets(products), pcd.MLE(form="mpec"))
    assert other.converged and solver in other.summary() and other.objective == pytest.approx(fit.objective)
    assert (abs(other.params - fit.params) < 1e-3 * fit.std_errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["nested", "mpec"])
def test_a_bound_that_binds_is_reported(products, fit, form):
    bounded = pcd.fit(
        MIXED, pcd.Markets(products), pcd.MLE(form=form, bounds={"sigma[x1]": (0, 1.5)}, starts=1 + (form == "nested"))
    )
    assert bounded.converged and bounded.params["sigma[x1]"] == 1.5 and bounded.objective > fit.objective
    assert bounded.std_errors.isna().tolist() == [False] * 3 + [True] and warned(bounded, "sigma[x1] is at its bound")
    assert ("2 of 2 reached" in bounded.summary()) == (form == "nested")


@pytest.mark.slow
def test_derivatives_are_exact(products):
    likelihood = formulated(pcd.Markets(products))[1]
    x = likelihood.complete_start(np.array([0, 0, 0, 1.0]))
    assert_exact(likelihood.program, x + np.random.default_rng(0).normal(0, 0.01, len(x)))


@pytest.mark.slow
def test_the_density_of_two_shares_integrates_to_one(products):
    """Each cell of a grid over the shares' log odds is a market. One wide market keeps the compiled shapes."""
    axis = np.linspace(-6.5, 6.5, 22)
    odds = np.exp(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    shares, n = odds / (1 + odds.sum(axis=1, keepdims=True)), len(odds)
    cells = pd.DataFrame({"market_ids": 1 + np.arange(2 * n) // 2, "shares": shares.ravel(), "prices": 1.0, "w": 0.0})
    cells = cells.assign(product_ids=np.tile([0, 1], n), x1=np.tile([1.0, -0.5], n))
    engine, likelihood = formulated(
        pcd.Markets(pd.concat([products.query("market_ids == 0"), cells], ignore_index=True))
    )
    x = likelihood.solve_unknowns(np.array([0, 0, 0, 2.0, 0, 0, 0, 0, 0, 1.5, 0, 1]))
    pieces, volumes = likelihood.program.terms[0], np.empty(1 + n)
    for batch, block in zip(engine.batches, pieces.blocks(0, x), strict=True):
        volumes[batch.ids] = block[:, 0]
    volumes = np.exp(volumes + static.log_odds_volume(engine.problem, 1.0))[1:]
    density = stats.norm.pdf(x[-2 * n :], scale=1.5).reshape(n, 2).prod(axis=1)
    areas = shares.prod(axis=1) * (1 - shares.sum(axis=1)) * (axis[1] - axis[0]) ** 2
    assert density / volumes @ areas == pytest.approx(1, abs=0.005)
    assert density * volumes @ areas < 0.01
    assert likelihood.program.values(x)[0] == pytest.approx(pieces.values(x)[0] + likelihood.density.values(x)[0])


@pytest.mark.slow
def test_plain_logit_is_liml_or_least_squares(products):
    y, x, z = matrices(products)
    both, logs = np.column_stack([y, x[:, 2]]), np.log(products["shares"])
    volume = logs.sum() + np.log(1 - products.groupby("market_ids")["shares"].sum()).sum()

    def net(columns, of):
        return columns - of @ np.linalg.lstsq(of, columns)[0]

    kappa = linalg.eigvalsh(both.T @ net(both, x[:, :2]), both.T @ net(both, z))[0]
    mixed = x - kappa * net(x, z)
    fit = pcd.fit(PLAIN, pcd.Markets(products), pcd.MLE())
    np.testing.assert_allclose(fit.params, np.linalg.solve(mixed.T @ x, mixed.T @ y), rtol=1e-7)
    errors = np.column_stack([y - x @ fit.params, x[:, 2] - z @ fit.auxiliary["estimate"].iloc[:5]])
    density = stats.multivariate_normal(cov=errors.T @ errors / len(y)).logpdf(errors).sum()
    assert fit.objective == pytest.approx(volume - density, rel=1e-10)

    model = pcd.Model(PLAIN.linear, shock="logit", endogenous=[], fixed={"beta[x1]": 1})
    fit, x, y = pcd.fit(model, pcd.Markets(products), pcd.MLE(form="mpec")), x[:, ::2], y - x[:, 1]
    np.testing.assert_allclose(fit.params.iloc[::2], np.linalg.lstsq(x, y)[0], rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, np.mean(net(y, x) ** 2) * np.linalg.inv(x.T @ x), rtol=1e-6)
    assert list(fit.auxiliary.index) == ["cholesky[xi]"]


def test_errors_that_break_the_assumptions_are_flagged(products):
    rng, truth = np.random.default_rng(0), {"beta[1]": -2, "beta[x1]": 1, "beta[prices]": -2}
    for xi, words in [
        (rng.exponential(size=len(products)), "takes xi to be normal"),
        (products["xi"] + rng.normal(0, 0.4, 10)[products["market_ids"]], "within markets"),
    ]:
        markets = pcd.simulate(PLAIN, truth, products.assign(xi=xi)).markets
        assert warned(pcd.fit(PLAIN, markets, pcd.MLE()), words)


@pytest.mark.slow
def test_a_search_that_fails_or_is_not_identified_says_so(products, monkeypatch):
    model = pcd.Model(PLAIN.linear, shock="logit", instruments="w")
    fit = pcd.fit(model, pcd.Markets(products.assign(w=products["x3"])), pcd.MLE())
    assert warned(fit, "instruments are weak")
    # If every consumer has the same node, the random taste is a mean taste.
    agents = pd.DataFrame({"market_ids": np.repeat(np.arange(10), 256), "nodes0": 1.0})
    fit = pcd.fit(MIXED, pcd.Markets(products, agents), pcd.MLE())
    assert not fit.converged and warned(fit, "flat in beta[x1], sigma[x1]") and fit.std_errors.isna().all()
    monkeypatch.setattr(nested_fixed_point, "EVALUATIONS", 2)
    assert not pcd.fit(MIXED, pcd.Markets(products), pcd.MLE()).converged


@pytest.mark.slow
def test_a_spec_runs(products, fit, tmp_path):
    products.to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "mle.toml").write_text(
        'estimator = {method = "mle", form = "mpec"}\ndata = {products = "products.csv"}\n[model]\n'
        + "".join(f'{key} = "{getattr(MIXED, key)}"\n' for key in ("linear", "random", "shock", "instruments"))
    )
    assert commands.main(["fit", str(tmp_path / "mle.toml"), "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/estimates.csv")["estimate"], fit.params, atol=1e-6)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"absorb": "product_ids"}, r"put C\(product_ids\) in linear"),
        ({"costs": "1 + w"}, "MLE fits demand alone"),
        ({"shock": "uniform"}, "MLE fits logit demand"),
        ({"endogenous": ["prices", "x1"], "instruments": "w + x2"}, "'x1' is endogenous other than through prices"),
        ({"linear": "prices + log(shares)"}, "'log.shares.' is endogenous other than through prices"),
        ({"linear": "log(prices) + prices:x1", "endogenous": ["prices:x1"]}, "'log.prices.' is exogenous"),
        ({"instruments": "w + I(2 * w)"}, "price equation, 'I.2 . w.' is collinear with 'w'"),
        ({"instruments": "w + copy"}, "Prices are an exact combination of 'copy'"),
    ],
)
def test_refusals(products, changes, words):
    with pytest.raises(pcd.InputError, match=words):
        pcd.fit(dataclasses.replace(MIXED, **changes), pcd.Markets(products.assign(copy=products["prices"])), pcd.MLE())
