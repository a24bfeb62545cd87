"""The sampler with ``integration="product"``: against drawn consumers, explicit products and a simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit

import pcdemand as pcd
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.emulated import sweeps
from pcdemand.estimators.smc.local_engines import make_local_engine
from pcdemand.model.problem import Problem

MODEL = pcd.Model("1 + x1", "0 + x1", shock="triangular", tastes="triangular")
TRUTH = {"beta[1]": -0.9, "beta[x1]": 0.3, "sigma[x1]": 0.5}
THETA = np.array([list(TRUTH.values())])
NODES = {"integration": "product", "particles": 32}
LIMIT = 1e-4  # a smaller share is a zero
GRID_ERROR = 0.008  # the most that the kernels admit to
N_HIDDEN = 20  # like products in each market


def simulate_flows(n_markets, n_products, seed=0):
    """Shares by summing over a grid of tastes and shocks. Each market's last row is a pool of like products."""
    rng = np.random.default_rng(seed)
    x1 = np.column_stack([rng.normal(size=(n_markets, n_products)), np.zeros(n_markets)])
    delta = TRUTH["beta[1]"] + TRUTH["beta[x1]"] * x1 + 0.1 * rng.normal(size=x1.shape)
    delta[:, -1] = -1.0
    delta[::4, 0] = -5.0  # so that it sells nothing
    copies = [*[1] * n_products, N_HIDDEN]
    shocks = (np.arange(200) + 0.5) / 100 - 1
    masses = (1 - np.abs(shocks)) / 100
    tastes = TRUTH["sigma[x1]"] * shocks.reshape(-1, 4).mean(axis=1)
    taste_masses = masses.reshape(-1, 4).sum(axis=1)
    shares = np.empty(x1.shape)
    for m in range(n_markets):
        utilities = delta[m] + tastes[:, None] * x1[m]
        for j in range(n_products + 1):
            own = utilities[:, j, None] + shocks
            rivals = copies - (np.arange(n_products + 1) == j)
            wins = cdf(own) * (cdf(own[..., None] - utilities[:, None]) ** rivals).prod(axis=2)
            shares[m, j] = copies[j] * taste_masses @ wins @ masses
    market, product = np.divmod(np.arange(x1.size), n_products + 1)
    table = pd.DataFrame({"market_ids": market, "product_ids": product, "x1": x1.ravel(), "delta": delta.ravel()})
    shares = shares.ravel()
    pool = np.where(product == n_products, N_HIDDEN, 0)
    return table.assign(shares=np.where(shares > LIMIT, shares, 0), share_limit=LIMIT, pool=pool)


def cdf(x):
    """Of the triangular distribution."""
    x = np.clip(x, -1, 1)
    return 0.5 + x - x * np.abs(x) / 2


@pytest.fixture(scope="module")
def flows():
    return simulate_flows(40, 12)


def engine_for(table, n_nodes=16, **settings):
    problem = Problem.of(MODEL, pcd.Markets(table))
    return make_local_engine(pcd.SMC(integration="product", **settings), problem, n_nodes, np.random.default_rng(0))


def invert(engine, theta, where=True):
    solution = engine.empty_solution(len(theta))
    engine.invert(theta, np.arange(solution.solved.size).reshape(solution.solved.shape), solution, where)
    return solution


@pytest.mark.slow
def test_a_pool_gives_the_true_utilities_and_one_product_in_its_place_does_not(flows):
    listed = (flows["shares"] > 0) & (flows["pool"] == 0)
    errors = invert(engine_for(flows, pools="pool"), THETA).delta[0] - flows["delta"]
    assert errors[flows["shares"] > 0].abs().max() < GRID_ERROR
    as_one = invert(engine_for(flows), THETA).delta[0] - flows["delta"]
    assert as_one[listed].abs().mean() > 5 * errors[listed].abs().mean()


@pytest.mark.slow
def test_utilities_and_bounds_are_those_of_many_drawn_consumers(flows):
    table = flows[flows["market_ids"] < 8]
    assert (table["shares"] == 0).any()
    engine = engine_for(table)
    drawn = invert(PureEngine(engine.problem, 16_384, np.random.default_rng(0)), THETA.repeat(16, axis=0)).delta
    errors = np.abs(invert(engine, THETA).delta[0] - drawn.mean(axis=0))
    assert (errors < GRID_ERROR + 4 * drawn.std(axis=0) / np.sqrt(len(drawn))).all()


@pytest.mark.slow
def test_only_the_pairs_that_are_asked_for_are_written(flows):
    engine = engine_for(flows, pools="pool")
    theta = THETA * [[1], [1.2]]
    where = np.random.default_rng(0).random((2, 40)) < 0.5
    found = invert(engine, theta, where)
    expected = np.where(where[:, flows["market_ids"]], invert(engine, theta).delta, np.nan)
    np.testing.assert_array_equal(found.delta, expected)
    np.testing.assert_array_equal(found.solved, where)


@pytest.mark.slow
def test_nearby_points_are_reached_to_first_order(flows):
    engine = engine_for(flows, pools="pool")
    theta = THETA * [[1], [1.04]]
    exact = invert(engine, theta).delta
    nearby = engine.invert_nearby(theta, np.full(len(flows), np.nan)).delta
    assert np.abs(nearby - exact).mean() < 0.05 * np.abs(exact[1] - exact[0]).mean()


@pytest.mark.slow
def test_the_truth_is_found_and_another_seed_agrees(flows, tmp_path):
    markets = pcd.Markets(flows)
    fit, other = (quiet_fit(MODEL, markets, **NODES, pools="pool", seed=seed) for seed in (0, 1))
    intervals = fit.conf_int(0.99)
    assert pd.Series(TRUTH).between(intervals["lower"], intervals["upper"]).all()
    assert (fit.std_errors < 0.25 * pd.Series(TRUTH).abs()).all()
    assert ((fit.params - other.params).abs() < fit.std_errors).all()
    assert fit.inequalities["rows"].max() <= (flows["pool"] == 0).sum()
    assert not any("nodes" in warning for warning in fit.warnings)
    fit.save(tmp_path / "fit.pcd")
    assert "8 in each market, at Gauss nodes" in pcd.load(tmp_path / "fit.pcd").summary()


@pytest.mark.slow
def test_too_few_nodes_are_reported(flows):
    model = replace(MODEL, fixed={"sigma[x1]": 1.5})
    fit = quiet_fit(model, pcd.Markets(flows), **NODES, draws=2, pools="pool")
    assert any("nodes are too few" in warning and "Raise draws" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_the_effects_take_up_what_the_tastes_add_to_a_whole_market(flows, monkeypatch):
    """The constant's spread moves all utilities along a curve, which a straight line would leave in xi."""
    states = []
    start = sweeps.start

    def watched(*arguments):
        states.append(start(*arguments))
        return states[0]

    monkeypatch.setattr(sweeps, "start", watched)
    model = replace(MODEL, linear="0 + x1", random="1 + x1", absorb="market_ids")
    sold = flows[flows["shares"] > 0].reset_index()
    quiet_fit(model, pcd.Markets(sold), **NODES, pools="pool", start={"sigma[1]": 0.3, "sigma[x1]": 0.5})
    particles = states[0].particles
    assert np.ptp(particles.values.theta[:, 1]) > 0.2
    means = pd.DataFrame(particles.delta.T)[sold["pool"] == 0].groupby(sold["market_ids"]).mean()
    assert np.ptp(means.to_numpy(), axis=1).max() < 1e-6


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (MODEL, {"pools": "pool"}, "Add integration='product'"),
        (MODEL, {"integration": "halton"}, "integration"),
        (MODEL, {"integration": "product", "pools": 3}, "pools is of type int"),
        (MODEL, {"integration": "product", "pools": "absent"}, "absent"),
        (MODEL, {"integration": "product", "draws": 1024}, "Lower draws"),
        (replace(MODEL, shock="uniform"), {"integration": "product", "pools": "pool"}, "triangular or a logit shock"),
        (replace(MODEL, shock="none", fixed={"sigma[x1]": 1}), {"integration": "product"}, "needs a shock"),
    ],
)
def test_what_quadrature_cannot_do_is_refused(flows, model, settings, words):
    with pytest.raises(pcd.InputError, match=words):
        quiet_fit(model, pcd.Markets(flows), **settings)
