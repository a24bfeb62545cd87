"""The JAX engine against direct formulas and live PyBLP."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, at_start, logit_products, make_agents
from scipy import special

import pcdemand as pcd
from pcdemand.engines.logit import engine
from pcdemand.engines.logit.batches import pad

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]


@pytest.fixture
def pyblp():
    package = pytest.importorskip("pyblp")
    package.options.verbose = False
    return package


@pytest.mark.parametrize("method, sigma", [("newton", 2), ("newton", 300), ("anderson", 20), ("contraction", 2)])
def test_each_inversion_matches_the_shares(method, sigma):
    markets = pcd.Markets(logit_products().query("market_ids == 0"))
    moments, at = at_start(MIXED, markets, pcd.GMM(start={"sigma[x1]": sigma}, inversion=method))
    problem, outcome = moments.problem, at.point.outcome
    utilities = outcome.values[0] + sigma * np.outer(moments.engine.consumers.nodes, problem.utility.random.matrix)
    shares = special.softmax(np.pad(utilities, [(0, 0), (1, 0)]), axis=1).mean(axis=0)[1:]
    assert outcome.matched.all()
    np.testing.assert_allclose(shares, problem.shares, rtol=1e-10)


@pytest.mark.parametrize("method, sigma", [("anderson", 1e6), ("anderson", 1e20), ("newton", 1e20)])
def test_an_inversion_that_fails_is_an_error(method, sigma):
    markets = pcd.Markets(logit_products().query("market_ids == 0"))
    with pytest.raises(pcd.InputError, match="could not be inverted at the start in market 0"):
        pcd.fit(MIXED, markets, pcd.GMM(start={"sigma[x1]": sigma}, inversion=method))


def arbitrary_tables(sizes):
    rng, n = np.random.default_rng(0), sum(sizes)
    products = pd.DataFrame({"market_ids": np.repeat(range(len(sizes)), sizes), "prices": rng.uniform(1, 2, n)})
    products["product_ids"] = products.groupby("market_ids").cumcount()
    products["shares"] = rng.uniform(0.1, 0.8, n) / max(sizes)
    products["firm_ids"], products["region"] = products["product_ids"] % 3, rng.integers(3, size=n)
    names = ["x1", "w", *(f"demand_instruments{k}" for k in range(6)), *(f"supply_instruments{k}" for k in range(3))]
    products[names] = rng.uniform(-1, 1, (n, len(names)))
    agents = make_agents(range(len(sizes)), 21)
    agents[["nodes0", "nodes1"]] = rng.normal(size=(len(agents), 2))
    return products.sample(frac=1, random_state=0, ignore_index=True), agents


def assert_same_as(problem, arguments, order, ours):
    import pyblp

    result = problem.solve(
        **arguments, method="1s", optimization=pyblp.Optimization("return"), check_optimality="gradient"
    )
    moments, at = ours
    assert at.objective == pytest.approx(result.objective.item(), rel=1e-9)
    np.testing.assert_allclose(
        (2 * at.residuals @ at.jacobian)[moments.engine.searched], result.gradient[order, 0], 1e-7
    )
    np.testing.assert_allclose(
        moments.problem.products.to_input_order(at.point.outcome.values[0]), result.delta[:, 0], 1e-9
    )


@pytest.mark.parametrize("case", ["firms", "profit weights", "large markets"])
def test_nests_with_supply_match_pyblp(pyblp, case):
    products, agents = arbitrary_tables([300, 270] if case == "large markets" else [2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 9])
    products["nesting_ids"] = (products["product_ids"] // 2 + products["market_ids"]) % 3
    if case == "profit weights":
        weights = pyblp.build_ownership(products, lambda f, g: 1 if f == g else 0.1 + 0.3 * (f < g))
        products[[f"ownership{k}" for k in range(9)]] = weights
    linear, random, costs = "1 + x1 + log(prices)", "0 + x1 + prices", "1 + w + shares"
    model = pcd.Model(linear, random, shock="logit", costs=costs, nests="nesting_ids", rho_by_nest=True)
    start = {"beta[log(prices)]": -6, "sigma[x1]": 1, "sigma[prices]": 0.3, "rho[0]": 0.2, "rho[1]": 0.5, "rho[2]": 0.7}
    ours = at_start(model, pcd.Markets(products, agents), pcd.GMM(start=start))
    problem = pyblp.Problem([pyblp.Formulation(text) for text in (linear, random, costs)], products, None, agents)
    theirs = {"sigma": np.diag([1, 0.3]), "rho": [0.2, 0.5, 0.7], "beta": [None, None, -6]}
    assert_same_as(problem, theirs, [5, 0, 1, 2, 3, 4], ours)
    if case == "profit weights":
        with pytest.raises(pcd.InputError, match="rebuild them after sorting"):
            pcd.fit(model, pcd.Markets(products.iloc[::-1], agents))


def test_correlated_lognormal_tastes_with_absorbed_cost_effects_match_pyblp(pyblp):
    products, agents = arbitrary_tables([2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 9])
    options = {"correlated": True, "tastes": {"I(-prices)": "lognormal"}, "absorb_costs": "region"}
    model = pcd.Model("1 + x1", "0 + x1 + I(-prices)", shock="logit", costs="w", **options)
    start = {"mu[I(-prices)]": 1.5, "sigma[x1]": 1, "sigma[I(-prices),x1]": -0.2, "sigma[I(-prices)]": 0.3}
    formula = pyblp.Formulation
    formulas = formula(model.linear), formula(model.random), formula("0 + w", absorb="C(region)")
    problem = pyblp.Problem(formulas, products, formula("1"), agents, rc_types=["linear", "log"])
    ours = at_start(model, pcd.Markets(products, agents), pcd.GMM(start=start))
    assert_same_as(problem, {"sigma": [[1, 0], [-0.2, 0.3]], "pi": [[0], [1.5]]}, [3, 0, 1, 2], ours)


def test_closed_form_derivatives_are_differences_of_the_solution():
    products, agents = arbitrary_tables([66, 40])
    firms = products.sort_values(["market_ids", "product_ids"], ignore_index=True)
    weights = np.where(firms["firm_ids"].to_numpy()[:, None] == np.arange(66) % 3, 1, 0.05 + 0.002 * np.arange(66))
    weights[66:, 40:] = np.nan
    products = firms.join(pd.DataFrame(weights).add_prefix("ownership"))
    micro = [pcd.MicroMoment("income", 0.1, chosen=chosen, std_error=0.1) for chosen in ("any", "outside")]
    options = {"demographics": {"prices": "income"}, "costs": "1 + w", "micro_moments": micro}
    model = pcd.Model("1 + x1 + log(prices)", "0 + x1 + prices", shock="logit", **options)
    start = {"beta[log(prices)]": -6, "sigma[x1]": 2, "sigma[prices]": 0.3, "pi[prices,income]": 0.2}
    moments, at = at_start(model, pcd.Markets(products, agents), pcd.GMM(start=start))
    outcome = at.point.outcome
    assert moments.engine.searched.sum() == 4
    for k, step in enumerate(1e-5 * np.eye(len(at.point.theta))[moments.engine.searched]):
        above, below = moments.engine.solve(at.point.theta + step), moments.engine.solve(at.point.theta - step)
        np.testing.assert_allclose(outcome.jacobian[..., k], (above.values - below.values) / 2e-5, atol=1e-7)
        np.testing.assert_allclose(outcome.parts_jacobian[:, k], (above.parts - below.parts) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("size, sigma", [(70, 3), (70, 300), (256, 30)])
def test_a_jacobian_that_is_kept_between_steps_leaves_the_solution_exact(size, sigma):
    model = pcd.Model("1 + prices", "0 + x1", shock="logit")
    moments, at = at_start(model, pcd.Markets(*arbitrary_tables([size])), pcd.GMM(start={"sigma[x1]": sigma}))
    consumers, terms = moments.engine.consumers, moments.problem.utility.random.matrix
    changes = np.outer(consumers.nodes, terms)
    utilities = np.pad(at.point.outcome.delta + sigma * changes, [(0, 0), (1, 0)])
    choices = special.softmax(utilities, axis=1)[:, 1:]
    np.testing.assert_allclose(consumers.weights @ choices, moments.problem.shares, rtol=1e-10)
    changes += at.point.outcome.jacobian[0, :, 0]
    share_changes = consumers.weights @ (choices * (changes - (choices * changes).sum(axis=1, keepdims=True)))
    np.testing.assert_allclose(share_changes / moments.problem.shares, 0, atol=1e-8)


def test_small_markets_beside_a_large_one_are_solved_as_they_are_alone():
    products, agents = arbitrary_tables([300, 1, 12])
    model = pcd.Model("1 + prices", "0 + x1", shock="logit")
    outcomes = []
    for least in (0, 1):
        markets = pcd.Markets(*(table[table["market_ids"] >= least] for table in (products, agents)))
        moments, at = at_start(model, markets, pcd.GMM(start={"sigma[x1]": 2}))
        is_small = markets.products["market_ids"].to_numpy() > 0
        outcomes.append(moments.problem.products.to_input_order(at.point.outcome.jacobian[0])[is_small])
        assert at.point.outcome.matched.all()
    np.testing.assert_allclose(*outcomes, rtol=1e-12)


def test_a_taste_that_overflows_matches_no_shares():
    model = pcd.Model("1 + prices", "0 + x1", shock="logit", tastes={"x1": "lognormal"})
    with pytest.raises(pcd.InputError, match="could not be inverted at the start"):
        pcd.fit(model, pcd.Markets(*arbitrary_tables([9, 9])), pcd.GMM(start={"sigma[x1]": 1e3}))


def test_a_large_market_differentiates_in_reverse():
    products, agents = arbitrary_tables([300])
    model = pcd.Model("1 + prices", "0 + x1", shock="logit")
    moments, at = at_start(model, pcd.Markets(products, agents), pcd.GMM(start={"sigma[x1]": 300}))
    assert at.point.outcome.matched.all()
    batch = moments.engine.batches[0]
    with jax.enable_x64():
        market = jax.tree.map(lambda field: field[0], batch.markets)
        start = pad(at.point.outcome.delta, batch.rows[0])

        def total(coefficients):
            return engine.solve_market(market, coefficients, start, (False,), "anderson")[0].values.sum()

        reverse = jax.jit(jax.grad(total))(moments.problem.parameters.at(at.point.theta))
    assert np.asarray(reverse.sigma).item() == pytest.approx(at.point.outcome.jacobian.sum(), rel=1e-8)


def test_a_large_market_falls_back_on_newton(monkeypatch):
    solve_batch = engine._solve_batch
    methods = []

    def fail_under_anderson(*arguments):
        methods.append(arguments[-1])
        solution, derivatives, checks = solve_batch(*arguments)
        return solution, derivatives, checks._replace(matched=checks.matched & (arguments[-1] != "anderson"))

    monkeypatch.setattr(engine, "_solve_batch", fail_under_anderson)
    model = pcd.Model("1 + prices", "0 + x1", shock="logit")
    moments, at = at_start(model, pcd.Markets(*arbitrary_tables([300])), pcd.GMM(start={"sigma[x1]": 2}))
    assert methods == ["anderson", "newton"]
    consumers = moments.engine.consumers
    utilities = at.point.outcome.delta + 2 * np.outer(consumers.nodes, moments.problem.utility.random.matrix)
    shares = consumers.weights @ special.softmax(np.pad(utilities, [(0, 0), (1, 0)]), axis=1)[:, 1:]
    np.testing.assert_allclose(shares, moments.problem.shares, rtol=1e-10)


def test_the_datasets_are_those_of_the_papers(pyblp):
    sizes = [len(read().products) for read in (pcd.datasets.cereal, pcd.datasets.cars, pcd.datasets.minivans)]
    assert sizes == [2256, 2217, 2407]
