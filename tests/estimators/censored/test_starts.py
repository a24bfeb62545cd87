"""The estimate must not depend on the start, and the fit must say so where it does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.estimators.censored import rounds
from pcdemand.model.problem import Problem

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]
MODEL = pcd.Model("1 + x1", "0 + x1", shock="logit", demographics={"x1": "age"})
TRUTH = {"beta[1]": -2, "beta[x1]": 0.5, "sigma[x1]": 1.0, "pi[x1,age]": 1.5}
NODES = {"integration": "product"}


@pytest.fixture(scope="module")
def markets():
    """Half of every market is young and half is old, so the shares cannot tell which half likes ``x1``."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.repeat(range(40), 6), "x1": rng.normal(size=240)})
    table["xi"] = rng.normal(0, 0.3, 240)
    agents = pd.DataFrame({"market_ids": np.repeat(range(40), 2), "weights": 0.5, "age": np.tile([-1.0, 1.0], 40)})
    shares = pcd.simulate(MODEL, TRUTH, table, agents, n_consumers=512).products["shares"]
    return pcd.Markets(table.drop(columns="xi").assign(shares=shares), agents)


@pytest.fixture(scope="module")
def contradicted():
    """The survey finds far less sorting than the shares need, so the moments cannot all be met."""
    moment = pcd.MicroMoment("age", 0.1, 0.1, characteristic="x1")
    return replace(MODEL, fixed={"sigma[x1]": 0.2}, micro_moments=[moment])


def test_the_rounds_end_at_one_place_from_any_start(markets, contradicted):
    fit = pcd.fit(contradicted, markets, pcd.Tobit(**NODES))
    assert fit.converged and fit.objective > 10
    search = rounds.Search(Problem.of(contradicted, markets), pcd.Tobit(**NODES))
    for start in (0.05, 0.5, 3.0):
        values = np.where(search.space.is_taste, start, fit.params)
        found = search._tobit_from(values).point.values  # without the check by the default start
        assert (np.abs(found - fit.params) <= 0.25 * fit.std_errors).all()


def test_the_quantile_regression_does_not_depend_on_the_start(markets, contradicted):
    low, high = (
        pcd.fit(contradicted, markets, pcd.CensoredQuantile(start={"pi[x1,age]": start}, **NODES))
        for start in (0.05, 3.0)
    )
    assert ((low.params - high.params).abs() <= 0.25 * low.std_errors).all()
    assert not any("start matters" in warning for warning in (*low.warnings, *high.warnings))


@pytest.mark.parametrize("estimator", [pcd.Tobit, pcd.CensoredQuantile])
def test_two_solutions_that_fit_alike_are_reported(markets, estimator):
    model = replace(MODEL, fixed={"sigma[x1]": 0.0})
    fit = pcd.fit(model, markets, estimator(start={"pi[x1,age]": -1}, **NODES))
    assert fit.params["pi[x1,age]"] < -1
    assert any("start matters" in warning and "pi[x1,age]" in warning for warning in fit.warnings)


def test_the_better_of_two_solutions_is_kept(markets):
    """A vague survey says that the old like ``x1``."""
    moment = pcd.MicroMoment("age", 0.8, 0.5, characteristic="x1")
    model = replace(MODEL, fixed={"sigma[x1]": 1.0}, micro_moments=[moment])
    fit = pcd.fit(model, markets, pcd.Tobit(start={"pi[x1,age]": -1.5}, **NODES))
    assert fit.params["pi[x1,age]"] == pytest.approx(1.5, abs=0.25)
    assert any("start matters" in warning for warning in fit.warnings)


def test_rounds_that_do_not_settle_are_reported(markets, contradicted, monkeypatch):
    monkeypatch.setattr(rounds, "MAX_ROUNDS", 1)
    fit = pcd.fit(contradicted, markets, pcd.Tobit(**NODES))
    assert any("did not settle" in warning for warning in fit.warnings)
