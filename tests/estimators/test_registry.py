"""An estimator that is registered, and nothing more, works everywhere."""

import sys
import types
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.cli import commands
from pcdemand.estimators import registry
from pcdemand.estimators.estimate import Estimate
from pcdemand.storage import records

MODEL = pcd.Model("1 + prices", endogenous=[], shock="logit")


@dataclass(frozen=True)
class LeastSquares:
    inflation: float = 1.0


def estimate(settings, problem):
    """Plain logit, by a regression of the log odds."""
    products = problem.products
    outside = 1 - products.totals(problem.shares)[products.market]
    delta = np.log(problem.shares / outside)
    x = problem.regressors.matrix
    beta = np.linalg.lstsq(x, delta)[0]
    xi = delta - x @ beta
    covariance = settings.inflation * xi.var() * np.linalg.inv(x.T @ x)
    columns = {"delta": delta, "xi": xi, "censored": problem.censored}
    micro = problem.micro.table(np.empty(0), np.empty(0))
    return Estimate("least squares", beta, covariance, columns, xi @ xi, True, (), {}, micro)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(sys.modules, "pcdemand.estimators.toy", types.SimpleNamespace(estimate=estimate))
    monkeypatch.setitem(registry.METHODS, "least_squares", registry.Method(LeastSquares, "toy", "logit"))
    records.record_classes.cache_clear()
    yield
    records.record_classes.cache_clear()


@pytest.fixture
def products():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.repeat(range(20), 3), "prices": rng.uniform(1, 2, 60)})
    odds = np.exp(1 - 2 * table["prices"] + rng.normal(0, 0.01, 60))
    return table.assign(shares=odds / (1 + odds.groupby(table["market_ids"]).transform("sum")))


def test_one_line_gives_a_spec_method_a_saved_fit_and_intervals(registered, products, tmp_path):
    products.to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        '[data]\nproducts = "products.csv"\n[model]\nlinear = "1 + prices"\nshock = "logit"\nendogenous = []\n'
        '[estimator]\nmethod = "least_squares"\ninflation = 4.0\n'
    )
    assert commands.main(["check", str(tmp_path / "spec.toml")]) == 0
    assert commands.main(["fit", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 0
    loaded = pcd.load(tmp_path / "out" / "fit.pcd")
    direct = pcd.fit(MODEL, pcd.Markets(products), LeastSquares())
    np.testing.assert_allclose(loaded.params, [1, -2], atol=0.03)
    np.testing.assert_allclose(loaded.conf_int()["upper"], direct.params + 2 * 1.959964 * direct.std_errors)
    assert records.record_name(LeastSquares) == "LeastSquares"


def test_unregistered_settings_are_refused(products):
    with pytest.raises(pcd.InputError, match=r"type LeastSquares\. It must be a pcd\.SMC, .*GMM, .* or \w+\."):
        pcd.fit(MODEL, pcd.Markets(products), LeastSquares())


def test_a_subclass_belongs_to_its_nearest_registered_class():
    class Mine(pcd.CUE):
        pass

    assert registry.method_of(Mine()) is registry.METHODS["cue"]


def test_every_registered_estimator_is_public():
    for name, settings in registry.settings_classes().items():
        assert name in pcd.__all__
        assert getattr(pcd, name) is settings
