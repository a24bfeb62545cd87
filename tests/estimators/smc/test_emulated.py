"""The emulator, the surrogate and the exact moves, each against a direct calculation."""

import dataclasses
import re

import numpy as np
import pytest
from helpers import SMALL_MODEL, quick_fit, small_simulation
from scipy import stats

import pcdemand as pcd
from pcdemand.estimators.smc import estimator
from pcdemand.estimators.smc.emulated import sweeps
from pcdemand.estimators.smc.emulated.emulator import Design, Neighbourhood, fit_emulator
from pcdemand.estimators.smc.emulated.exact_moves import redraw_markets
from pcdemand.estimators.smc.emulated.islands import choose_islands
from pcdemand.estimators.smc.emulated.surrogate import RowBlocks, Surrogate
from pcdemand.estimators.smc.emulated.tempering import Island
from pcdemand.estimators.smc.inference.confidence_bounds import critical_for_a_point
from pcdemand.estimators.smc.setup import make_posterior
from pcdemand.model.problem import Problem


def test_the_emulator_finds_a_parabola_and_the_noise_around_it():
    rng = np.random.default_rng(0)
    tastes = rng.normal(2, 0.5, (4000, 1))
    delta = np.hstack([1 + tastes, tastes**2]) + rng.normal(0, [0.1, 0.3], (100, 2)).repeat(40, axis=0)
    emulator = fit_emulator(Design(tastes, delta, np.empty((4000, 0)), np.arange(4000) // 40), Neighbourhood.of(tastes))
    low, high = emulator.predict(np.array([[1.5], [3.0]]))
    np.testing.assert_allclose(low, [2.5, 2.25], atol=0.1)  # a mean over 100 groups
    np.testing.assert_allclose(high - low, [1.5, 6.75], atol=0.002)  # which a difference is free of
    np.testing.assert_allclose(emulator.deviations, [0.1, 0.3], rtol=0.25)
    np.testing.assert_allclose(emulator.linear_part()[:, 0], [1, 1], atol=0.03)


def test_the_surrogate_is_the_criterion_of_the_mean_moments_under_the_emulator_s_error():
    rng = np.random.default_rng(0)
    posterior = make_posterior(pcd.SMC(draws=32), Problem.of(SMALL_MODEL, small_simulation(40).markets), rng)
    problem = posterior.problem
    particles = posterior.draw(16, rng)
    theta = particles.values.theta
    tastes = theta[:, ~problem.parameters.is_linear]
    emulator = fit_emulator(Design(tastes, particles.delta, np.empty((16, 0)), np.arange(16)), Neighbourhood.of(tastes))
    emulator = emulator._replace(deviations=np.full(len(problem.shares), 20.0))  # far above the least that is used
    surrogate = Surrogate(posterior, RowBlocks(posterior.criterion), emulator, theta)
    found = surrogate.values(surrogate.coordinates(theta))
    np.testing.assert_allclose(found.theta, theta, rtol=1e-8)

    errors = 20 * 3**0.5 * np.linspace(-1, 1, 4001)[:, None]
    for k in range(3):
        beta = problem.parameters.unpack(theta[[k] * len(errors)]).beta
        moments = posterior.criterion.moments_given_delta(emulator.predict(tastes[[k]]) + errors)(beta)
        expected = np.sum(np.maximum(moments.studentised.mean(axis=0), 0) ** 2) / 2
        assert found.criterion[k] == pytest.approx(expected, rel=0.01, abs=0.01)


@pytest.mark.parametrize("moments", ["median", "mean"])
def test_redrawn_markets_hold_what_inverting_them_afresh_gives(moments):
    """Also that markets are tested one by one: the criterion can never rise by much."""
    rng = np.random.default_rng(0)
    model = pcd.Model("1 + x1", "0 + x1", shock="logit", demographics={"x1": "income"})
    agents = {"market_ids": np.repeat(np.arange(12), 2), "income": [-1.0, 1.0] * 12}
    truth = {"beta[1]": -1, "beta[x1]": 1, "sigma[x1]": 2, "pi[x1,income]": 1}
    markets = pcd.simulate(model, truth, agents=agents, n_markets=12, n_products=4).markets
    model = dataclasses.replace(model, micro_moments=[pcd.MicroMoment("income", 0.1, 0.001, characteristic="x1")])
    posterior = make_posterior(pcd.SMC(draws=4, moments=moments), Problem.of(model, markets), rng)
    particles = posterior.draw(64, rng)
    before = particles.take(np.arange(64))

    rate = redraw_markets(posterior, particles, np.arange(0, 12, 2), rng)
    changed = particles.seeds != before.seeds
    assert 0 < rate < 1
    assert rate == changed[:, ::2].mean()
    assert not changed[:, 1::2].any()
    np.testing.assert_allclose(particles.values.theta, before.values.theta, rtol=1e-8)
    afresh = posterior.evaluate(particles.values.coordinates, particles.seeds, posterior.engine.empty_solution(64))
    np.testing.assert_allclose(particles.delta, afresh.delta, atol=1e-5)
    np.testing.assert_allclose(particles.values.criterion, afresh.values.criterion, rtol=1e-3)
    assert (particles.values.criterion - before.values.criterion).max() < stats.gamma(6).isf(1e-6)


def island(mean, deviation, criterion, is_wide):
    return Island(np.random.default_rng(0).normal(mean, deviation, (200, 2)), is_wide, 1.0, criterion)


@pytest.mark.parametrize(
    "wide, kept, gap",
    [
        (island(0, 1, 10, True), [False, True], 0),  # the same place
        (island(9, 1, 30, True), [False], 0),  # lost on a plateau
        (island(9, 1, 11, True), [False, True], 9),  # a second minimum that is as good
        (island(9, 1, 0, True), [True], 9),  # a better one
        (island(900, 300, 12, True), [True], 900),  # a little worse, but far wider
        (island(900, 300, 16, True), [False], 0),  # clearly worse, on a plateau that only its width favours
    ],
)
def test_which_islands_go_on(wide, kept, gap):
    chosen, gaps = choose_islands((island(0, 1, 10, False), wide))
    assert [each.is_wide for each in chosen] == kept
    assert gaps == pytest.approx(gap, rel=0.1)


@pytest.mark.slow
def test_particles_that_are_still_drifting_are_reported_above_the_estimates(monkeypatch):
    monkeypatch.setattr(sweeps, "SIGNIFICANT", 0.0)
    monkeypatch.setattr(sweeps, "MOST_SWEEPS", 5)
    summary = quick_fit(SMALL_MODEL, small_simulation(12).markets).summary()
    assert "MAY GIVE A DIFFERENT ANSWER" in summary.split("\n\n")[0]
    assert "still drifting after 5 exact sweeps" in summary


@pytest.mark.slow
def test_an_emulator_that_promises_too_much_gives_way_to_exact_tempering(monkeypatch):
    """With a huge error every sign is a coin flip, so the surrogate fits everywhere."""

    def vague(design, neighbourhood):
        emulator = fit_emulator(design, neighbourhood)
        return emulator._replace(deviations=1e6 + emulator.deviations)

    markets = small_simulation(100).markets
    expected = quick_fit(SMALL_MODEL, markets)
    monkeypatch.setattr("pcdemand.estimators.smc.emulated.tempering.fit_emulator", vague)
    fit = quick_fit(SMALL_MODEL, markets)
    assert "exact sweeps" in expected.summary()
    assert "exact sweeps" not in fit.summary()
    assert ((fit.params - expected.params).abs() <= expected.std_errors).all()


@pytest.mark.slow
def test_another_minimum_that_fits_as_well_is_named_above_the_estimates(monkeypatch):
    find_mode = estimator.find_mode

    def with_a_rival(*arguments):
        mode = find_mode(*arguments)
        return mode._replace(minima=mode.minima[[0, 0]] + [[0, 0], [0, 7]])

    model = pcd.Model("1 + x1", shock="logit")
    markets = pcd.simulate(model, {"beta[1]": -2, "beta[x1]": 1}, n_markets=30).markets
    assert "another minimum" not in quick_fit(model, markets).summary()
    monkeypatch.setattr(estimator, "find_mode", with_a_rival)
    summary = " ".join(quick_fit(model, markets).summary().split())
    assert "Another seed: may end at another minimum" in summary
    assert re.search(r"at which beta\[x1\] is (7\.9|8)", summary)


def test_a_start_must_name_parameters():
    with pytest.raises(pcd.InputError, match=r"start.*sigma\[x9\]"):
        quick_fit(SMALL_MODEL, small_simulation(12).markets, start={"sigma[x9]": 1})


def test_the_critical_value_for_a_point_falls_from_two_sided_to_one_sided():
    widths = np.array([0.0, 0.7, 50.0])
    critical = critical_for_a_point(stats.norm.isf(0.025), widths)
    np.testing.assert_allclose(stats.norm.cdf(critical + widths) - stats.norm.cdf(-critical), 0.95)
    np.testing.assert_allclose(critical[[0, 2]], stats.norm.isf([0.025, 0.05]))
