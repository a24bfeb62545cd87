"""MPEC and the exact Hessian, against the nested fixed point and finite differences."""

import dataclasses

import numpy as np
import pytest
from derivatives import assert_exact, differences
from helpers import MIXED, PLAIN, at_start, logit_products, make_agents, prepared, warned

import pcdemand as pcd
from pcdemand.cli import commands
from pcdemand.engines.logit.sparse_derivatives import SeparableFunction
from pcdemand.estimators.gmm import mpec
from pcdemand.estimators.gmm.objective import concentrated
from pcdemand.solvers import mpec as mpec_solver

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]


# One model has every feature, since each new shape takes seconds to compile.
SIMULATED = pcd.Model(
    "x1 + prices + x3",
    "0 + I(-prices)",
    shock="logit",
    tastes="lognormal",
    nests="nesting_ids",
    demographics={"I(-prices)": "income"},
    instruments="w + x2 + I(w**2) + I(x1**2) + I(w * x1) + rivals + I(rivals * w)",
    fixed={"beta[prices]": 0, "beta[x3]": 0.5, "sigma[I(-prices)]": 0},
)
MODEL = dataclasses.replace(SIMULATED, absorb="product_ids")


@pytest.fixture(scope="module")
def markets():
    """Ragged, shuffled, and too many for whole batches."""
    products = pcd.simulate(n_markets=45, n_products=8, n_consumers=1).products.sample(frac=0.75, random_state=0)
    products["nesting_ids"] = np.random.default_rng(0).integers(2, size=len(products))
    products["rivals"] = products.groupby(["market_ids", "nesting_ids"])["w"].transform("size")
    truth = {"beta[1]": 1, "beta[x1]": 1, "mu[I(-prices)]": 0, "pi[I(-prices),income]": 0.5, "rho": 0.4}
    products["xi"] /= 10
    return pcd.simulate(SIMULATED, truth, products, make_agents(np.arange(45), 6)).markets


def assert_same(fit, peer):
    assert fit.converged and peer.converged
    assert (abs(fit.params - peer.params) <= 1e-3 * peer.std_errors).all()
    np.testing.assert_allclose(fit.std_errors, peer.std_errors, rtol=1e-3)


@pytest.mark.parametrize(
    "estimator, options",
    [
        (pcd.MPEC, {}),
        (pcd.MPEC, {"hessian": False}),
        (pcd.MPEC, {"optimizer": "trust-constr"}),
        (pcd.GMM, {"optimizer": "newton"}),
    ],
)
@pytest.mark.parametrize("bounds", [{}, {"rho": (0, 0.3)}])
def test_every_solver_reaches_the_nested_fixed_points_estimate(markets, estimator, options, bounds):
    shared = {"cluster": "market_ids", "bounds": bounds}
    fit = pcd.fit(MODEL, markets, estimator(**shared, **options))
    assert_same(fit, pcd.fit(MODEL, markets, pcd.GMM(**shared)))
    assert ("MPEC" in fit.summary()) == (estimator is pcd.MPEC)
    assert warned(fit, "rho is at its bound") == bool(bounds)


def test_the_derivatives_are_exact_and_sparse(markets):
    (moments, at), products, rng = at_start(MODEL, markets, pcd.GMM()), markets.products, np.random.default_rng(0)
    program, x = mpec.formulate(moments, at)
    assert np.abs(program.values(x)[1:]).max() < 1e-9 and program.values(x)[0] == pytest.approx(at.objective)
    assert_exact(program, x + rng.normal(0, 0.05, len(x)))
    blocks = np.sum(products.groupby("market_ids").size() ** 2)
    assert program.pattern(2).nnz == blocks + 2 * 3 * len(products) + 3**2 + moments.size


@pytest.mark.parametrize("supply", [False, True])
def test_the_nested_fixed_points_hessian_is_the_derivative_of_its_gradient(markets, supply):
    model = dataclasses.replace(PLAIN, costs="1 + w", log_costs=True, cost_bounds=(0.6, None)) if supply else MODEL
    markets = pcd.Markets(logit_products(10).eval("supply_instruments0 = w**2")) if supply else markets
    _, covariance, theta = prepared(model, markets, pcd.GMM())
    objective = concentrated(covariance.moments, covariance.two_stage_weighting())
    at, along = objective.evaluate(theta), np.eye(len(theta))[:, objective.searched]
    plain, second = objective.net_jacobian(at).T @ objective.net_jacobian(at), objective.second_order(at)

    def gradient(values):
        found = objective.evaluate(values)
        return found.residuals @ found.jacobian @ along

    np.testing.assert_allclose(second, differences(gradient, theta, along) - plain, rtol=1e-5)
    assert abs(second).min() > 1e-4


def test_a_solver_that_stops_short_is_reported(markets, monkeypatch):
    monkeypatch.setattr(mpec_solver, "ITERATIONS", 1)
    fit = pcd.fit(MODEL, markets, pcd.MPEC(steps=1))
    assert not fit.converged and warned(fit, "standard errors from where its gradient points")


def test_an_interrupt_passes_through_ipopt(markets, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(SeparableFunction, "hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        pcd.fit(MODEL, markets, pcd.MPEC())


def test_without_casadi_scipy_is_the_default_and_a_spec_runs(markets, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("pcdemand.solvers.program.find_spec", lambda _: None)
    markets.products.to_csv(tmp_path / "products.csv", index=False)
    markets.agents.to_csv(tmp_path / "agents.csv", index=False)
    keys = "linear", "random", "shock", "tastes", "nests", "instruments"
    (tmp_path / "spec.toml").write_text(
        'data = {products = "products.csv", agents = "agents.csv"}\nestimator = {method = "mpec", steps = 1}\n[model]\n'
        + "".join(f'{key} = "{getattr(MODEL, key)}"\n' for key in keys)
        + 'absorb = "product_ids"\ndemographics = {"I(-prices)" = "income"}\n[model.fixed]\n'
        + "".join(f'"{name}" = {value}\n' for name, value in MODEL.fixed.items())
    )
    assert commands.main(["fit", str(tmp_path / "spec.toml")]) == 0 and "by trust-constr" in capsys.readouterr().out
    with pytest.raises(pcd.InputError, match=r"Install pcdemand\[mpec\]"):
        pcd.fit(MODEL, markets, pcd.MPEC(optimizer="ipopt"))


def test_refusals_give_the_way_out(markets):
    surveyed = dataclasses.replace(MIXED, micro_moments=[pcd.MicroMoment("income", 0, chosen="any", std_error=0.1)])
    large = pcd.Markets(markets.products.drop(columns="product_ids").assign(market_ids="all", shares=1e-3))
    for model, data, estimator, words in [
        (
            dataclasses.replace(MIXED, costs="1 + w"),
            pcd.Markets(markets.products.assign(firm_ids=0)),
            pcd.MPEC(),
            "fits demand alone.*pcd.GMM",
        ),
        (surveyed, markets, pcd.MPEC(), "cannot use the micro moment.*pcd.GMM"),
        (surveyed, markets, pcd.GMM(optimizer="newton"), "no exact Hessian. Use 'gauss-newton'"),
        (dataclasses.replace(MIXED, shock="uniform"), markets, pcd.MPEC(), "MPEC fits logit demand"),
        (MIXED, large, pcd.MPEC(), "'all' has 270 products.*pcd.GMM"),
    ]:
        with pytest.raises(pcd.InputError, match=words):
            pcd.fit(model, data, estimator)
    for estimator, options, words in [
        (pcd.MPEC, {"optimizer": "adabelief"}, "'ipopt', 'trust-constr'"),
        (pcd.MPEC, {"optimizer": "trust-constr", "hessian": False}, "dense matrix"),
        (pcd.MPEC, {"hessian": "exact"}, "true or false"),
        (pcd.CUE, {"optimizer": "newton"}, "gauss-newton"),
    ]:
        with pytest.raises(pcd.InputError, match=words):
            estimator(**options)
