"""Poisson pseudo-likelihood, against direct optimisation with dummy variables and a simulated truth."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import warned
from sampled import EXOGENOUS, INSTRUMENTED, misses, odds, sampled_products
from scipy import optimize

import pcdemand as pcd

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
PRODUCTS = sampled_products(30, n_consumers=30_000)
ABSORBED = [(), ("market_ids",), ("market_ids", "product_ids")]


def with_dummies(products, names, absorb):
    dummies = [pd.get_dummies(products[name], drop_first=True) for name in absorb]
    return np.column_stack([products[names], np.ones(len(products)), *dummies]).astype(float)


def poisson(x, y):
    found = optimize.minimize(
        lambda b: np.exp(x @ b).sum() - y @ x @ b,
        np.linalg.lstsq(x, np.log(y + y.mean()))[0],
        jac=lambda b: x.T @ (np.exp(x @ b) - y),
        hess=lambda b: x.T * np.exp(x @ b) @ x,
        method="trust-exact",
        options={"gtol": 1e-11},
    )
    return found.x


def errors(jacobian, scores, clusters=None):
    sums = scores if clusters is None else pd.DataFrame(scores).groupby(clusters.to_numpy()).sum().to_numpy()
    return np.linalg.norm(np.linalg.solve(jacobian, sums.T), axis=1)


@pytest.mark.parametrize("absorb", ABSORBED)
@pytest.mark.parametrize("cluster", [None, "market_ids"])
def test_poisson_equals_a_direct_optimisation(absorb, cluster):
    fit = pcd.fit(replace(EXOGENOUS, absorb=absorb), pcd.Markets(PRODUCTS), pcd.PPML(cluster))
    x = with_dummies(PRODUCTS, ["hit", "x", "prices"], absorb)
    y = odds(PRODUCTS)
    beta = poisson(x, y)
    mean = np.exp(x @ beta)
    expected = errors(x.T * mean @ x, x * (y - mean)[:, None], cluster and PRODUCTS[cluster])
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(fit.params.iloc[-3:], beta[:3], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[-3:], expected[:3], rtol=1e-6)
    assert fit.products["censored"].equals(PRODUCTS["shares"] == 0) and (y == 0).mean() > 0.1
    np.testing.assert_allclose(fit.products["xi"], np.log(np.where(y > 0, y, np.nan) / mean), atol=1e-5)


@pytest.mark.parametrize("absorb", ABSORBED)
def test_the_instrumented_form_equals_a_direct_root(absorb):
    fit = pcd.fit(replace(INSTRUMENTED, absorb=absorb), pcd.Markets(PRODUCTS), pcd.PPML())
    x, z = (with_dummies(PRODUCTS, ["hit", "x", last], absorb) for last in ("prices", "w"))
    y = odds(PRODUCTS)
    beta = optimize.root(lambda b: z.T @ (y * np.exp(-x @ b) - 1), poisson(x, y), method="lm", tol=1e-14).x
    ratio = y * np.exp(-x @ beta)
    assert fit.converged and warned(fit, "rows for each fixed effect") == bool(absorb)
    np.testing.assert_allclose(fit.params.iloc[-3:], beta[:3], rtol=1e-6)
    expected = errors(z.T * ratio @ x, z * (ratio - 1)[:, None])
    np.testing.assert_allclose(fit.std_errors.iloc[-3:], expected[:3], rtol=1e-6)


@pytest.mark.parametrize("fixed", [{}, {"beta[prices]": -1}])
def test_instruments_recover_the_slopes(fixed):
    markets = pcd.Markets(sampled_products(400))
    fit = pcd.fit(replace(INSTRUMENTED, fixed=fixed), markets, pcd.PPML())
    assert misses(fit).drop("beta[1]").abs().max() < 3
    assert abs(fit.params["beta[1]"] - (-8 + 0.5**2 / 2)) < 3 * fit.std_errors["beta[1]"]  # log E[exp(xi)]
    assert misses(pcd.fit(EXOGENOUS, markets, pcd.PPML()))["beta[prices]"] > 5


@pytest.mark.parametrize("model", [EXOGENOUS, INSTRUMENTED])
def test_a_group_that_is_never_chosen_changes_nothing(model):
    model = replace(model, absorb="product_ids")
    never = PRODUCTS["product_ids"] == 3
    fit = pcd.fit(model, pcd.Markets(PRODUCTS.assign(shares=PRODUCTS["shares"] * ~never)), pcd.PPML())
    without = pcd.fit(model, pcd.Markets(PRODUCTS[~never]), pcd.PPML())
    assert fit.converged and warned(fit, "separate 30 zero shares")
    pd.testing.assert_frame_equal(fit.tidy(), without.tidy())


def test_separation_by_two_effects_together():
    """Half the products sell in half the markets, and the rest in the rest. One half is also on offer everywhere."""
    model = replace(EXOGENOUS, absorb=["market_ids", "product_ids"])
    early = PRODUCTS["market_ids"] < 15
    low = PRODUCTS["product_ids"] < 10
    products = PRODUCTS.assign(shares=PRODUCTS["shares"] * (early == low))
    fit = pcd.fit(model, pcd.Markets(products[early | ~low]), pcd.PPML())
    assert fit.converged and warned(fit, "separate 150 zero shares")
    pd.testing.assert_frame_equal(fit.tidy(), pcd.fit(model, pcd.Markets(products[early == low]), pcd.PPML()).tidy())
    assert not pcd.fit(model, pcd.Markets(products), pcd.PPML()).warnings  # zeros on both sides hold the effects


def test_separation_by_terms():
    zero = PRODUCTS["shares"] == 0
    rare = 1.0 * (zero & (PRODUCTS["market_ids"] < 3))
    products = PRODUCTS.assign(rare=rare, sum=PRODUCTS["x"] + rare, mixed=zero * PRODUCTS["v"])
    for term, words in (("rare", "'rare' separates"), ("sum", "'sum', with 'x', separates")):
        with pytest.raises(pcd.InputError, match=f"{words}.* {int(rare.sum())} rows"):
            pcd.fit(pcd.Model(f"1 + x + {term}", shock="logit"), pcd.Markets(products), pcd.PPML())
    fit = pcd.fit(pcd.Model("1 + x + mixed", shock="logit"), pcd.Markets(products), pcd.PPML())
    assert fit.converged and not fit.warnings


def test_equations_with_no_solution_say_so():
    """The instrument's mean lies beyond all its values on the positive rows."""
    products = PRODUCTS.assign(w=PRODUCTS["w"] + 50 * (PRODUCTS["shares"] == 0))
    fit = pcd.fit(INSTRUMENTED, pcd.Markets(products), pcd.PPML())
    assert not fit.converged and warned(fit, "No solution") and fit.std_errors.isna().all()


def test_weak_instruments_and_ignored_limits_are_warned_of():
    fit = pcd.fit(replace(INSTRUMENTED, instruments="v"), pcd.Markets(PRODUCTS.assign(share_limit=1e-5)), pcd.PPML())
    assert warned(fit, "weak for prices") and warned(fit, "pcd.Tobit() and pcd.SMC() use the limits")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"random": "0 + v"}, "random='0 + v'"),
        ({"nests": "hit"}, "nests='hit'"),
        ({"costs": "1 + w"}, "costs='1 + w'"),
        ({"shock": "uniform"}, "shock is 'uniform'"),
        ({"absorb": "hit"}, "collinear with the absorbed fixed effects"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(pcd.InputError, match=re.escape(words)):
        pcd.fit(replace(INSTRUMENTED, **changes), pcd.Markets(PRODUCTS.assign(firm_ids=1)), pcd.PPML())
