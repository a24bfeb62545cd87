"""The small-shock approximation, against the closed form of the vertical model."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcdemand as pcd

PURE = pcd.Model("1 + x + prices", "0 + x", shock="none")
VERTICAL = pcd.Model("0 + x", "0 + I(-prices)", shock="none", tastes="lognormal")
MIXED = pcd.Model(
    "1 + prices", "0 + pow(x, 2) + I(-prices)", shock="none", tastes={"I( -prices )": "lognormal"}, correlated=True
)


@pytest.mark.parametrize(
    ("model", "fixed", "expected"),
    [
        (PURE, {}, {"beta[prices]": -10}),
        (PURE, {"beta[1]": 0}, {"beta[1]": 0, "beta[prices]": -10}),
        (PURE, {"sigma[x]": 2, "beta[1]": 1}, {"sigma[x]": 20, "beta[1]": 10}),
        (VERTICAL, {"sigma[I(-prices)]": 0.5}, {"sigma[I(-prices)]": 0.5, "mu[I(-prices)]": np.log(10)}),
        (MIXED, {"mu[I(-prices)]": 0}, {"mu[I(-prices)]": np.log(10)}),
        (MIXED, {"beta[prices]": 0}, {"beta[prices]": 0, "mu[I(-prices)]": np.log(10)}),
        (MIXED, {"sigma[I(-prices),pow(x, 2)]": 1}, {"sigma[I(-prices),pow(x, 2)]": 1, "beta[prices]": -10}),
        (MIXED, {"pi[pow(x, 2),age]": 1, "pi[I(-prices),age]": 1}, {"pi[pow(x, 2),age]": 10, "pi[I(-prices),age]": 1}),
    ],
)
def test_what_is_held(model, fixed, expected):
    result = pcd.approximate(replace(model, fixed=fixed), 0.1)
    assert result.fixed == pytest.approx(expected)
    assert replace(result, shock="none", fixed={}) == model and result.shock == "logit"


def test_estimates_approach_the_vertical_model():
    """With ``u = 2 x - alpha p`` and ``log alpha`` standard normal, buyers sort by ``alpha``."""
    x, prices = np.array([1.0, 2, 3]), np.array([1.0, 3, 7])
    below = stats.norm.cdf(np.log(2 * np.diff(x, prepend=0) / np.diff(prices, prepend=0)))
    table = pd.DataFrame({"market_ids": 0, "x": x, "prices": prices, "shares": -np.diff(below, append=0)})
    model = replace(VERTICAL, fixed={"sigma[I(-prices)]": 1}, endogenous=[])
    fits = {g: pcd.fit(pcd.approximate(model, g), pcd.Markets(table), pcd.GMM(1, draws=4096)) for g in (0.3, 0.03)}
    errors = {gamma: np.abs(gamma * fit.products["delta"] / (2 * x) - 1).max() for gamma, fit in fits.items()}
    assert errors[0.03] < min(0.002, errors[0.3] / 10)
    assert 0.03 * fits[0.03].params["beta[x]"] == pytest.approx(2, rel=0.002)


@pytest.mark.parametrize(
    ("model", "gamma", "words"),
    [
        (PURE, 0, "gamma is 0"),
        (PURE, "0.1", "gamma is '0.1'"),
        ("1 + x", 0.1, "must be a pcd.Model"),
        (replace(PURE, shock="logit"), 0.1, "shock is 'logit'"),
        (replace(PURE, random=None), 0.1, "Give random terms"),
        (replace(PURE, linear="1 + rent"), 0.1, "nothing sets the scale"),
    ],
)
def test_bad_input(model, gamma, words):
    with pytest.raises(pcd.InputError, match=re.escape(words)):
        pcd.approximate(model, gamma)
