"""The bounds estimator, against simulated truths with sampling zeros and a plain version of its criterion."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import warned
from sampled import INSTRUMENTED, TRUTH, misses, sampled_products
from scipy import optimize

import pcdemand as pcd
from pcdemand.cli.spec import read_spec
from pcdemand.estimators.sampling_zeros.gandhi_lu_shi import hypercubes
from pcdemand.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
DESIGN = {"n_consumers": 100_000, "graded": True}
PRODUCTS = sampled_products(**DESIGN)


@pytest.mark.slow
def test_dropping_is_biased_and_the_bounds_cover():
    samples = [pcd.Markets(sampled_products(**DESIGN, seed=seed)) for seed in range(30)]
    fits = [pcd.fit(INSTRUMENTED, markets, pcd.GandhiLuShi()) for markets in samples]
    assert all(fit.converged and not fit.warnings for fit in fits)
    estimates, errors = (pd.DataFrame([getattr(fit, name) for fit in fits]) for name in ("params", "std_errors"))
    assert (estimates.mean() / TRUTH - 1).abs().max() < 0.03
    assert (errors.mean() / estimates.std()).between(2 / 3, 3 / 2).all()
    assert np.mean([misses(fit).abs() < 1.96 for fit in fits]) > 0.85
    assert misses(pcd.fit(INSTRUMENTED, pcd.treat_zeros(samples[0], "drop")))["beta[hit]"] < -5


@pytest.mark.slow
def test_random_coefficients_are_recovered():
    products = sampled_products(**DESIGN, sigma=0.8)
    model = replace(INSTRUMENTED, random="0 + v", instruments="w + I(v**2)")
    fit = pcd.fit(model, pcd.Markets(products), pcd.GandhiLuShi(draws=64))
    zero = products["shares"] == 0
    assert fit.converged and not fit.warnings and zero.mean() > 0.15
    assert misses(fit).abs().max() < 3 and fit.std_errors.max() < 0.15
    assert fit.products["censored"].equals(zero) and fit.products["delta"].isna().equals(zero)
    assert misses(pcd.fit(model, pcd.treat_zeros(pcd.Markets(products), "drop"), pcd.GMM(draws=64))).abs().max() > 5


@pytest.mark.slow
def test_the_estimate_minimises_a_plain_criterion_and_the_errors_are_its_sensitivity():
    products = sampled_products(40, **DESIGN).sort_index()
    problem = Problem.of(INSTRUMENTED, pcd.Markets(products), sampling_zeros=True)
    counts = 100_000 * products["shares"].to_numpy()
    x = products.assign(one=1)[["one", "hit", "x", "prices"]].to_numpy()
    outside = (100_000 - counts.reshape(40, 20).sum(axis=1)).repeat(20)
    tiny = 2.0**-52
    upper = np.log((counts + 2) / (outside + tiny))
    lower = np.log((counts + tiny) / (outside + 2))
    cubes = hypercubes(problem, np.log(counts + 1))

    def solve(weights):
        def violations(beta):
            high, low = (cubes @ (weights * (bound - x @ beta)) for bound in (upper, lower))
            return np.concatenate([np.minimum(high, 0), np.maximum(low, 0)])

        return optimize.least_squares(violations, TRUTH.iloc[:4], "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)

    fit = pcd.fit(INSTRUMENTED, pcd.Markets(products), pcd.GandhiLuShi(cluster="market_ids"))
    plain = solve(1)
    np.testing.assert_allclose(fit.params, plain.x, rtol=1e-6)
    assert fit.objective == pytest.approx(2 * plain.cost / 800)
    # The infinitesimal jackknife also has a term in the violations themselves, which vanishes as the data grow.
    moves = [(solve(1 + 1e-3 * (np.arange(800) // 20 == m)).x - plain.x) / 1e-3 for m in range(40)]
    np.testing.assert_allclose(fit.std_errors, np.linalg.norm(moves, axis=0), rtol=0.2)


def test_fixed_and_bounded_coefficients_agree():
    markets = pcd.Markets(PRODUCTS.drop(columns="market_size"))
    fixed = pcd.fit(replace(INSTRUMENTED, fixed={"beta[x]": 0.7}), markets, pcd.GandhiLuShi(100_000))
    bounded = pcd.fit(INSTRUMENTED, markets, pcd.GandhiLuShi(100_000, bounds={"beta[x]": (0, 0.7)}))
    assert fixed.converged and bounded.converged and warned(bounded, "beta[x] is at its bound")
    np.testing.assert_allclose(bounded.params, fixed.params, rtol=1e-5)


@pytest.mark.parametrize("design", [{"n_consumers": 100, "graded": True}, {}], ids=["few buyers", "only hits are safe"])
def test_a_set_of_estimates_says_so(design):
    fit = pcd.fit(INSTRUMENTED, pcd.Markets(sampled_products(**design)), pcd.GandhiLuShi())
    assert not fit.converged and warned(fit, "one point of a set") and fit.std_errors.isna().all()


def test_loose_bounds_that_conflict_are_warned_of():
    """Three buyers are too few to close the bounds, and a line cannot pass through both levels."""
    table = PRODUCTS.assign(shares=np.where(PRODUCTS["x"].abs() < 0.5, 1e-5, 5e-5))
    assert warned(pcd.fit(pcd.Model("1 + x", shock="logit"), pcd.Markets(table), pcd.GandhiLuShi()), "loose bounds")


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({}, {"n_consumers": None}, "no market_size"),
        ({}, {"n_consumers": "many"}, "n_consumers is 'many'"),
        ({}, {"start": {"sigma[x]": 1}}, "start names 'sigma[x]'"),
        ({}, {"cluster": 3}, "cluster is 3"),
        ({"absorb": "product_ids"}, {}, "C(column)"),
        ({"nests": "product_ids"}, {}, "nests='product_ids'"),
        ({"shock": "normal"}, {}, "shock is 'normal'"),
    ],
)
def test_refusals(changes, settings, words):
    markets = pcd.Markets(PRODUCTS.drop(columns="market_size"))
    with pytest.raises(pcd.InputError, match=re.escape(words)):
        pcd.fit(replace(INSTRUMENTED, **changes), markets, pcd.GandhiLuShi(**{"n_consumers": 1e5} | settings))


@pytest.mark.parametrize(("method", "kind"), [("ppml", pcd.PPML), ("gandhi_lu_shi", pcd.GandhiLuShi)])
def test_spec_files(method, kind, tmp_path):
    PRODUCTS.to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nproducts = "products.csv"\n[model]\nlinear = "1 + hit"\nshock = "logit"\n'
        f'[estimator]\nmethod = "{method}"\ncluster = ["market_ids"]\n'
    )
    model, markets, estimator = read_spec(tmp_path / "spec.toml")
    assert estimator == kind(cluster="market_ids")
    assert "clustered by market_ids" in pcd.fit(model, markets, estimator).summary()
