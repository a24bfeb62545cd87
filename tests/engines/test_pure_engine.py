"""The sampler's inversion of whole data sets, against simulated truths and PyBLP."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_agents
from scipy import special, stats

import pcdemand as pcd
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.model.distributions import NAMES
from pcdemand.model.problem import Problem


def solve(model, markets, values, draws=8192, n=1):
    problem = Problem.of(model, markets)
    rng = np.random.default_rng(0)
    engine = PureEngine(problem, draws, rng)
    theta = np.tile([values[entry.name] for entry in problem.parameters.free], (n, 1)).astype(float)
    solution = engine.empty_solution(n)
    engine.invert(theta, rng.integers(2**63, size=solution.solved.shape), solution)
    assert solution.solved.all()
    return problem.products.to_input_order(solution.delta.T).T, problem.micro.predict(solution.micro_sums)


def ragged_products(seed=0):
    """Shuffled markets of one to seven products."""
    products = pcd.simulate(n_markets=7, n_products=7, n_consumers=1, seed=seed).products
    return products[products["product_ids"] <= products["market_ids"]].sample(frac=1, random_state=seed)


BASE = {"beta[1]": 1.0, "beta[prices]": -1, "sigma[x1]": 1.5, "sigma[x2]": 1.0}
CASES = {
    **{f"{taste} tastes": ({"shock": "none", "tastes": taste}, {}) for taste in ("normal", "triangular", "uniform")},
    **{f"{shock} shock": ({"shock": shock}, {}) for shock in ("logit", *NAMES)},
    "correlated": ({"shock": "none", "correlated": True, "tastes": {"x2": "uniform"}}, {"sigma[x2,x1]": -0.8}),
    "lognormal": ({"shock": "triangular", "tastes": {"x2": "lognormal"}}, {"mu[x2]": -0.5}),
    "spreads": ({"shock": "logit", "spreads": {"x1": "child"}}, {"sigma[x1|child]": 2.0}),
    "demographics": (
        {"shock": "none", "demographics": {"x1": "income + child", "x2": "child"}},
        {"pi[x1,income]": 0.7, "pi[x1,child]": -1, "pi[x2,child]": 0.5},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_true_parameters_give_back_the_true_delta(case):
    options, extra = CASES[case]
    model = pcd.Model("1 + prices", "0 + x1 + x2", instruments="w", **options)
    agents = make_agents(range(7), 13) if model.demographics or model.spreads else None
    simulation = pcd.simulate(model, BASE | extra, ragged_products(), agents, n_consumers=1_000_000)
    delta = solve(model, simulation.markets, simulation.truth, n=128)[0].mean(axis=0)
    shares, truth = simulation.products["shares"], simulation.products["delta"]
    assert (shares > 0.005).sum() > 10
    np.testing.assert_allclose(delta[shares > 0.005], truth[shares > 0.005], atol=0.02)
    assert (delta >= truth - 0.02)[shares == 0].all()


@pytest.mark.parametrize(
    "taste, quantile",
    [("normal", stats.norm.ppf), ("uniform", stats.uniform(-1, 2).ppf), ("triangular", stats.triang(0.5, -1, 2).ppf)],
)
def test_one_product_has_a_closed_form_in_each_taste_and_shock(taste, quantile):
    shares = np.array([0.02, 0.3, 0.5, 0.9])
    markets = pcd.Markets({"market_ids": range(4), "shares": shares})
    model = pcd.Model("1", "1", shock="none", tastes=taste, fixed={"sigma[1]": 2})
    np.testing.assert_allclose(solve(model, markets, {"beta[1]": 0})[0][0], 2 * quantile(shares), atol=5e-3)
    grid = quantile((np.arange(1000) + 0.5) / 1000)
    with_shock = solve(pcd.Model("1", shock=taste), markets, {"beta[1]": 0}, n=64)[0].mean(axis=0)
    np.testing.assert_allclose(with_shock, np.quantile(grid[:, None] - grid, shares), atol=0.015)


def test_given_nodes_agree_with_inverting_each_market_by_hand():
    simulation = pcd.simulate(n_markets=5, n_products=25, n_consumers=300)
    products, agents = simulation.products.assign(share_limit=0.03), make_agents(range(5), 101)
    products.loc[products["market_ids"] == 3, "shares"] = 0.0  # nobody buys here
    nodes = np.random.default_rng(0).normal(size=(len(agents), 4))
    agents[["nodes0", "nodes2", "nodes10", "nodes11"]] = nodes
    agents.loc[::7, "weights"] = 0
    delta = solve(simulation.model, pcd.Markets(products, agents), simulation.truth)[0][0]
    for market, rows in products.groupby("market_ids"):
        mine = agents["market_ids"] == market
        inside = nodes[mine] * [1.5, 2, 2, 2] @ rows.assign(one=1)[["one", "x1", "x2", "x3"]].T.to_numpy()
        shares = [1 - rows["shares"].sum(), *rows["shares"]]
        by_hand = pcd.invert(np.pad(inside, [(0, 0), (1, 0)]), shares, agents["weights"][mine], share_limit=0.03)
        np.testing.assert_allclose(delta[rows.index], by_hand.delta[1:], atol=1e-10)


@pytest.mark.slow
def test_mixed_logit_matches_pyblp_on_the_cereal_data():
    pyblp = pytest.importorskip("pyblp")
    pyblp.options.verbose = False
    products, agents = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    formulas = pyblp.Formulation("1 + prices"), pyblp.Formulation("1 + prices + sugar + mushy")
    sigma, pi = np.diag([0.33, 2.45, 0.016, 0.24]), np.array([[5.5], [15.9], [0], [1.3]])
    theirs = pyblp.Problem(formulas, products, pyblp.Formulation("0 + income"), agents).solve(
        sigma, pi, optimization=pyblp.Optimization("return"), method="1s"
    )
    terms = ["1", "prices", "sugar", "mushy"]
    model = pcd.Model(
        "1 + prices", "1 + prices + sugar + mushy", shock="logit", demographics=dict.fromkeys(terms, "income")
    )
    values = {"beta[1]": 0, "beta[prices]": 0} | {f"sigma[{term}]": sigma[k, k] for k, term in enumerate(terms)}
    values |= {f"pi[{term},income]": pi[k, 0] for k, term in enumerate(terms)}
    markets = pcd.Markets(pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION)
    np.testing.assert_allclose(solve(model, markets, values)[0][0], theirs.delta[:, 0], atol=1e-10)


@pytest.mark.parametrize("shock", ["none", "logit"])
def test_the_start_does_not_change_the_answer(shock):
    model = pcd.Model("1 + prices", "0 + x1 + x2", instruments="w", shock=shock, fixed={"beta[prices]": -1})
    products = pcd.simulate(model, BASE, n_markets=30, n_consumers=64).products
    products["shares"] /= 2  # whole consumers, so that ranges of inverses fit
    rng = np.random.default_rng(0)
    engine = PureEngine(Problem.of(model, pcd.Markets(products)), 256, rng)
    theta, seeds = np.tile([0, 1.5, 1], (4, 1)), np.tile(rng.integers(2**63, size=30), (4, 1))
    cold = engine.empty_solution(4)
    engine.invert(theta, seeds, cold)
    warm = engine.empty_solution(
        4, cold.delta + np.array([[0], [0.02], [1], [1000]]) * rng.normal(size=cold.delta.shape)
    )
    engine.invert(theta, seeds, warm)
    assert warm.solved.all()
    np.testing.assert_allclose(warm.delta, cold.delta, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shock", ["none", "logit"])
def test_micro_moments_match_a_direct_average_over_choices(shock):
    moments = [
        pcd.MicroMoment("income", 0, 0.1),
        pcd.MicroMoment("income > 0", 0, 0.1, chosen="x1 > 0", markets=[2, 5, 6]),
        pcd.MicroMoment("income", 0, 0.1, characteristic="log(prices)"),
        pcd.MicroMoment("child", 0, 0.1, chosen="outside"),
        pcd.MicroMoment("1", 0, 0.1, chosen="any", characteristic="1", given="income > 0"),
        pcd.MicroMoment("income", 0, 0.1, characteristic="x1", given="child"),
        pcd.MicroFunction(
            "both - income * x1",
            0,
            0.1,
            averages={
                "income": {"demographic": "income"},
                "x1": {"characteristic": "x1"},
                "both": {"demographic": "income", "characteristic": "x1"},
            },
        ),
    ]
    model = pcd.Model(
        "1 + prices", "0 + x1 + x2", shock=shock, instruments="w", demographics={"x1": "income"}, micro_moments=moments
    )
    agents, products = (
        make_agents(range(7), 9),
        ragged_products().assign(market_size=lambda rows: 1 + rows["market_ids"]),
    )
    simulation = pcd.simulate(model, BASE | {"pi[x1,income]": 2}, products, agents, n_consumers=400_000)

    rng, purchases = np.random.default_rng(1), []
    for agent in agents.itertuples():
        rows = simulation.products[simulation.products["market_ids"] == agent.market_ids]
        tastes = rng.normal(size=(40_000, 2)) * [1.5, 1] + [2 * agent.income, 0]
        utilities = np.pad(tastes @ rows[["x1", "x2"]].T.to_numpy() + rows["delta"].to_numpy(), [(0, 0), (1, 0)])
        chances = special.softmax(utilities * (1 if shock == "logit" else 1e9), axis=1).mean(axis=0)
        mass = chances * agent.weights * (1 + agent.market_ids)
        columns = {"x1": [np.nan, *rows["x1"]], "prices": [np.nan, *rows["prices"]], "mass": mass}
        purchases.append(pd.DataFrame(columns).assign(income=agent.income, child=agent.child, market=agent.market_ids))
    table = pd.concat(purchases)
    inside, outside = table.dropna(), table[table["x1"].isna()]
    some = inside.query("x1 > 0 and market in [2, 5, 6]")
    expected = [
        np.average(inside["income"], weights=inside["mass"]),
        np.average(some["income"] > 0, weights=some["mass"]),
        np.average(inside["income"] * np.log(inside["prices"]), weights=inside["mass"]),
        np.average(outside["child"], weights=outside["mass"]),
        inside.query("income > 0")["mass"].sum() / table.query("income > 0")["mass"].sum(),
        np.average(inside["income"] * inside["x1"], weights=inside["mass"] * inside["child"]),
        np.cov(inside["income"], inside["x1"], aweights=inside["mass"], bias=True)[0, 1],
    ]
    np.testing.assert_allclose(solve(model, simulation.markets, simulation.truth)[1][0], expected, atol=3e-3)


@pytest.mark.slow
def test_the_zeros_design_has_its_share_of_zeros():
    products = pcd.simulate().products
    assert len(products) == 2400
    assert 0.21 < (products["shares"] == 0).mean() < 0.25
    np.testing.assert_allclose(
        products["delta"], 0.5 * products["x1"] - products["prices"] + products["xi"], atol=1e-12
    )
    assert products["prices"].cov(products["xi"]) == pytest.approx(0.5 * 0.3**2, rel=0.15)


def test_tastes_do_not_follow_a_periodic_order_of_agents():
    model = pcd.Model("1", "1", shock="none", demographics={"1": "I(group % 3 == 0)"}, fixed={"sigma[1]": 1})
    agents = pd.DataFrame({"market_ids": 0, "group": np.arange(1024) % 4})
    markets = pcd.Markets({"market_ids": [0], "shares": [0.1]}, agents)
    delta = solve(model, markets, {"beta[1]": 0, "pi[1,I(group % 3 == 0)]": 2}, draws=1024, n=50)[0]
    assert delta.std() < 0.1  # 0.4 if they do
