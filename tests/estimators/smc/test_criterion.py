"""The criterion and its instrument functions, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_MODEL, small_simulation
from scipy import stats

import pcdemand as pcd
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions
from pcdemand.model.problem import Problem


@pytest.fixture(scope="module")
def products():
    return small_simulation(300).products


@pytest.mark.parametrize("functions", ["boxes", "kernels", "1 + w + I(x1**2)"])
@pytest.mark.parametrize("form", ["squared", "paper"])
def test_the_median_criterion_is_its_formula_however_beta_wanders(products, functions, form):
    problem = Problem.of(SMALL_MODEL, pcd.Markets(products))
    rng = np.random.default_rng(0)
    instruments = make_instrument_functions(functions, problem)
    psi = instruments.matrix.toarray()
    delta = rng.normal(size=(3, len(products)))
    criterion = Criterion(problem, instruments, "median", form, np.ones(0))
    moments = criterion.moments_given_delta(delta)
    for _ in range(20):
        beta = rng.normal(size=(3, 3))
        below = delta - beta @ problem.utility.linear.matrix.T <= 0
        first = np.maximum((below - 0.5) @ psi, 0)
        second = np.minimum(((below | (problem.shares == 0)) - 0.5) @ psi, 0)
        expected = first - second if form == "paper" else (first**2 + second**2) / (psi**2).sum(axis=0) * 4 / 2
        np.testing.assert_allclose(criterion.value(moments(beta), np.zeros((3, 0))), expected.sum(axis=1), atol=1e-9)


def test_the_mean_criterion_is_its_formula(products):
    problem = Problem.of(SMALL_MODEL, pcd.Markets(products.query("shares > 0")))
    rng = np.random.default_rng(0)
    instruments = make_instrument_functions("boxes", problem)
    psi = instruments.matrix.toarray()
    delta = rng.normal(size=(3, len(problem.shares)))
    beta = rng.normal(size=(3, 3))
    criterion = Criterion(problem, instruments, "mean", "squared", np.ones(0))
    xi = delta - beta @ problem.utility.linear.matrix.T
    expected = ((xi @ psi) ** 2 / psi.sum(axis=0)).sum(axis=1) / (xi**2).mean(axis=1) / 2
    np.testing.assert_allclose(criterion.value(criterion.moments_given_delta(delta)(beta), np.zeros((3, 0))), expected)


def test_kernels_are_the_density_of_rivals(products):
    functions = make_instrument_functions("kernels", Problem.of(SMALL_MODEL, pcd.Markets(products)))
    expected = stats.norm.pdf(products["w"][1:4], products["w"][0], products["w"].std(ddof=0)).mean()
    assert functions.matrix[0, functions.names.index("kernel(w)")] == pytest.approx(expected)


def test_boxes_find_the_uncensored_corner_that_kernels_miss():
    model = pcd.Model("1 + x1 + x2", shock="triangular")
    truth = {"beta[1]": -3.5, "beta[x1]": 1.5, "beta[x2]": 1}
    problem = Problem.of(model, pcd.simulate(model, truth, n_markets=100, n_products=60, n_consumers=2000).markets)
    assert problem.censored.mean() > 0.9
    assert make_instrument_functions("boxes", problem).average(~problem.censored).max() > 0.8
    assert make_instrument_functions("kernels", problem).average(~problem.censored).max() < 0.1


def test_boxes_ignore_prices(products):
    before = make_instrument_functions("boxes", Problem.of(SMALL_MODEL, pcd.Markets(products)))
    after = make_instrument_functions(
        "boxes", Problem.of(SMALL_MODEL, pcd.Markets(products.assign(prices=products["prices"] ** 2)))
    )
    assert (before.matrix != after.matrix).nnz == 0


def test_the_censoring_index_learns_nothing_from_a_rows_own_zero():
    """With 30 irrelevant variables, an index fitted in sample would sort the rows by their own xi."""
    rng = np.random.default_rng(0)
    names = [f"demand_instruments{k}" for k in range(30)]
    gaps = []
    for _ in range(20):
        table = pd.DataFrame(rng.normal(size=(400, 30)), columns=names)
        table = table.assign(market_ids=np.arange(400) // 4, shares=0.1 * rng.integers(2, size=400))
        problem = Problem.of(pcd.Model("1", shock="uniform"), pcd.Markets(table))
        functions = make_instrument_functions("boxes", problem)
        gaps.append(functions.average(problem.censored)[0] - problem.censored.mean())
    assert abs(np.mean(gaps)) < 0.03  # in sample it is about 0.15


def test_a_table_of_functions_follows_the_users_row_order(products):
    shuffled = products.sample(frac=1, random_state=0)
    problem = Problem.of(SMALL_MODEL, pcd.Markets(shuffled))
    for table in (shuffled[["w"]], shuffled[["w"]].to_numpy()):
        np.testing.assert_array_equal(make_instrument_functions(table, problem).matrix.toarray()[:, 0], products["w"])
    with pytest.raises(pcd.InputError, match="with their index"):
        make_instrument_functions(products[["w"]], problem)
    with pytest.raises(pcd.InputError, match=r"'x1' is -0\.\d+ in row \d+ .*never negative"):
        make_instrument_functions("x1", problem)


def brand_boxes(base):
    """The boxes for four brands, each as the set of its rows."""
    rng = np.random.default_rng(0)
    brand = np.arange(800) % 4
    table = pd.DataFrame({"market_ids": np.arange(800) // 4, "x": brand + rng.random(800)})
    table["shares"] = 0.1 * (rng.random(800) < 0.9 - 0.1 * brand)
    dummies = {f"is_{k}": 1.0 * (brand == k) for k in range(4) if k != base}
    model = pcd.Model(" + ".join(["1", "x", *dummies]), shock="uniform")
    problem = Problem.of(model, pcd.Markets(table.assign(**dummies)))
    columns = make_instrument_functions("boxes", problem).matrix.toarray().T
    return {frozenset(np.flatnonzero(problem.products.to_input_order(column))) for column in columns}


def test_boxes_do_not_depend_on_which_level_is_the_base():
    boxes = brand_boxes(base=0)
    assert boxes == brand_boxes(base=3)
    assert {rows for rows in boxes if all(row % 4 == 0 for row in rows)}
