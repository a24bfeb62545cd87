"""Setting zeros aside must leave the sampler's target as it was."""

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.estimators.smc import estimator, screening
from pcdemand.model.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


def mostly_zeros(linear):
    """Nodes leave nothing random. Among the rows that are far, only a handful have a positive share."""
    rng, ids = np.random.default_rng(0), np.repeat(range(40), 150)
    x = rng.normal(size=len(ids))
    utility = x - 1.2 + np.where(rng.random(len(ids)) < 0.002, 3, 0.3 * rng.normal(size=len(ids)))
    products = pd.DataFrame({"market_ids": ids, "x": x, "far": np.maximum(-x, 0), "share_limit": 1e-4})
    odds = 1e-4 * np.exp(utility)
    products["shares"] = odds / (1 + np.bincount(ids, odds * (utility > 0))[ids]) * (utility > 0)
    return pcd.Model(linear, shock="logit"), pcd.Markets(products)


def test_the_two_parts_add_up_to_the_whole_criterion():
    rng = np.random.default_rng(0)
    target = estimator.make_target(pcd.SMC(), Problem.of(*mostly_zeros("1 + x")), rng)
    assert len(target.engine.problem.shares) < 3000
    cloud, whole = target.draw(64, rng), target.whole
    theta, solution = cloud.position.theta, whole.engine.empty_solution(64)
    whole.engine.invert(theta, cloud.seeds, solution)
    added, violated = whole.check(theta, rng)
    assert (added == 0).any() and (added > 0).any() and violated.any()
    everything = whole.criterion.value(whole.criterion.given(solution.delta)(theta), solution.slots)
    np.testing.assert_allclose(cloud.position.criterion + added, everything)


@pytest.mark.parametrize("linear, runs", [("1 + x", 1), ("1 + x + far", 2)])
def test_the_fit_is_that_of_all_the_rows(linear, runs, monkeypatch):
    """Only the sleeping functions bound the coefficient on ``far`` from above."""
    model, markets = mostly_zeros(linear)
    made, make_target = [], estimator.make_target
    monkeypatch.setattr(estimator, "make_target", lambda *arguments: made.append(0) or make_target(*arguments))
    settings = pcd.SMC(particles=400, bounds={"beta[far]": (-5, 30)} if "far" in linear else {}, progress=False)
    screened = pcd.fit(model, markets, settings)
    assert len(made) == runs
    monkeypatch.setattr(screening, "MARGIN", np.inf)
    plain = pcd.fit(model, markets, settings)
    spread = plain.particles.std()
    assert ((screened.particles.mean() - plain.particles.mean()).abs() < 0.4 * spread).all()
    np.testing.assert_allclose(screened.particles.std(), spread, rtol=0.25)
    assert screened.inequalities.index.equals(plain.inequalities.index)
    np.testing.assert_allclose(screened.products["delta"], plain.products["delta"])
