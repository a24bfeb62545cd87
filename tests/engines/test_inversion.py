"""pcd.invert against linear programmes, closed forms and the definition of a solution."""

import numpy as np
import ot
import pytest
from scipy import optimize, sparse, special, stats

import pcdemand as pcd

TWO_CONSUMERS = np.array([[0.0, 5, -4, 5], [0, -5, 5, -5]]), np.array([0.17, 0.26, 0.27, 0.30])


def random_market(rng):
    n, options = rng.integers(1, 60), rng.integers(2, 12)
    utilities = rng.normal(size=(n, options))
    kind = rng.integers(5)
    if kind == 0:  # ties everywhere
        utilities = np.round(2 * utilities)
    elif kind == 1:  # one dimension of taste
        utilities = np.outer(rng.normal(size=n), rng.normal(size=options))
    elif kind == 2:  # identical products, and identical consumers
        utilities[:, -1], utilities[-1] = utilities[:, rng.integers(options)], utilities[0]
    weights = np.ones(n) if rng.random() < 0.5 else rng.lognormal(sigma=1.5, size=n)
    if rng.random() < 0.2:
        weights[1:] *= rng.random(n - 1) < 0.7
    if rng.random() < 0.25:  # whole consumers, so that a range of inverses fits
        shares = np.bincount(np.append(0, rng.integers(options, size=n - 1)), weights, options)
    else:
        shares = rng.dirichlet(np.ones(options))
        shares[1:] *= np.where(rng.random(options - 1) < 0.2, 10.0 ** -rng.integers(2, 7), 1)
        shares[1:] *= rng.random(options - 1) < 0.8
    return utilities, shares / shares.sum(), weights / weights.sum()


def dual(utilities, shares, weights, delta):
    return weights @ (utilities + delta).max(axis=1) - shares @ delta


def range_of_inverses(utilities, plan):
    """The least and greatest delta under which every purchase in an optimal plan is a best choice."""
    losses = utilities[:, :, None] - utilities[:, None, :]
    costs = np.where(plan[:, :, None] > 1e-13, losses, np.inf).min(axis=0)
    for k in range(len(costs)):
        costs = np.minimum(costs, costs[:, [k]] + costs[[k]] + 1e-14)
    return -costs[:, 0], costs[0]


def test_a_thousand_random_markets_match_the_linear_programme():
    rng = np.random.default_rng(0)
    n_unique = 0
    for _ in range(1000):
        utilities, shares, weights = random_market(rng)
        result = pcd.invert(utilities, shares, weights)
        utilities, weights = utilities[weights > 0], weights[weights > 0]
        plan = ot.emd(weights, shares, utilities.max() - utilities)
        assert result.converged and result.gap < 1e-9 and result.delta[0] == 0
        assert abs(dual(utilities, shares, weights, result.delta) - (plan * utilities).sum()) < 1e-9
        np.testing.assert_array_equal(result.censored, shares == 0)

        least, greatest = range_of_inverses(utilities, plan)
        sold = shares > 0
        n_unique += np.allclose(least[sold], greatest[sold], rtol=0, atol=1e-10)
        np.testing.assert_allclose(result.delta[sold], (least[sold] + greatest[sold]) / 2, rtol=0, atol=1e-8)
        best = (utilities + result.delta)[:, sold].max(axis=1, keepdims=True)
        np.testing.assert_allclose(result.delta[~sold], (best - utilities[:, ~sold]).min(axis=0), rtol=0, atol=1e-12)
    assert 600 < n_unique < 950


def test_delta_is_the_multiplier_of_a_general_linear_programme():
    rng = np.random.default_rng(1)
    for _ in range(20):
        utilities, shares, weights = rng.normal(size=(40, 7)), rng.dirichlet(np.ones(7)), rng.dirichlet(np.ones(40))
        rows = sparse.vstack(
            [sparse.kron(sparse.eye(40), np.ones((1, 7))), sparse.kron(np.ones((1, 40)), sparse.eye(7))]
        )
        solution = optimize.linprog(-utilities.ravel(), A_eq=rows, b_eq=np.append(weights, shares))
        multipliers = solution.eqlin.marginals[40:]
        np.testing.assert_allclose(
            pcd.invert(utilities, shares, weights).delta, multipliers - multipliers[0], atol=1e-8
        )


@pytest.mark.parametrize("n, options", [(3000, 40), (5000, 3), (700, 300), (40, 200), (1500, 131)])
@pytest.mark.parametrize("kind", ["shocks", "characteristics", "ties", "sorted", "uneven weights"])
def test_large_markets_match_the_linear_programme(n, options, kind):
    rng = np.random.default_rng(n + options)
    utilities = rng.normal(size=(n, 2)) @ rng.normal(size=(2, options))
    if kind == "shocks":
        utilities += rng.triangular(-1, 0, 1, size=utilities.shape)
    elif kind == "ties":
        utilities = np.round(utilities)
    elif kind == "sorted":
        utilities = utilities[np.argsort(utilities[:, 1])]
    weights = rng.lognormal(sigma=3, size=n) if kind == "uneven weights" else np.ones(n)
    weights, shares = weights / weights.sum(), rng.lognormal(sigma=3, size=options)
    shares /= shares.sum()
    result = pcd.invert(utilities, shares, weights)
    plan = ot.emd(weights, shares, utilities.max() - utilities, numItermax=10**8)
    assert result.converged and result.gap < 1e-9
    assert abs(dual(utilities, shares, weights, result.delta) - (plan * utilities).sum()) < 1e-9


@pytest.mark.parametrize("n", [1, 5, 301])
def test_a_wide_market_with_zeros_has_the_inverse_of_the_linear_programme(n):
    rng = np.random.default_rng(n)
    utilities = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 170))
    sold = np.arange(170) % 9 != 4
    shares = rng.random(170) * sold
    shares /= shares.sum()
    given = utilities.copy()
    delta = pcd.invert(given, shares).delta
    multipliers = ot.emd(np.full(n, 1 / n), shares[sold], utilities.max() - utilities[:, sold], log=True)[1]["v"]
    np.testing.assert_allclose(delta[sold], multipliers - multipliers[0], rtol=0, atol=1e-8)
    best = (utilities + delta)[:, sold].max(axis=1, keepdims=True)
    np.testing.assert_allclose(delta[~sold], (best - utilities[:, ~sold]).min(axis=0), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(given, utilities)
    given[-1, -1] = np.nan
    with pytest.raises(pcd.InputError, match=rf"utilities\[{n - 1}, 169\] is nan"):
        pcd.invert(given, shares)


def test_two_consumers():
    np.testing.assert_allclose(pcd.invert(*TWO_CONSUMERS).delta, [0, 5, -5, 5], atol=1e-12)


@pytest.mark.parametrize("rho", [0.5, 0.75, 0.9])
def test_the_published_iteration_stops_short_and_says_so(rho):
    result = pcd.invert(*TWO_CONSUMERS, method=pcd.StepSize(rho=rho))
    np.testing.assert_allclose(result.delta, [0, -2.5, -5, -2.5], atol=1e-6)
    true_gap = dual(*TWO_CONSUMERS, np.full(2, 0.5), result.delta) - dual(
        *TWO_CONSUMERS, np.full(2, 0.5), [0, 5, -5, 5]
    )
    assert not result.converged and result.gap == pytest.approx(true_gap)


@pytest.mark.parametrize("method", [None, pcd.StepSize()])
@pytest.mark.parametrize("sigma", [1, 1e-2, 1e-4, 0])
def test_appendix_a2(sigma, method):
    tastes = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(2**16))
    first = -sigma * stats.norm.ppf(0.5 / stats.norm.cdf(1))
    # Good 2 is bought when its utility beats both zero and good 1's.
    grid = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    second = stats.norm.sf(1 + np.maximum(first + sigma * grid, 0)).mean()
    utilities = np.column_stack([np.zeros(len(tastes)), sigma * tastes[:, 0], tastes[:, 1]])
    result = pcd.invert(utilities, [0.5, 0.5 - second, second], method=method)
    assert result.converged
    assert result.delta[1] == pytest.approx(first, abs=1e-3 * sigma + (1e-12 if method is None else 1e-7))
    assert result.delta[2] == pytest.approx(-1, abs=1e-3)


def test_the_answer_ignores_the_order_of_options_and_consumers():
    rng = np.random.default_rng(2)
    for _ in range(200):
        utilities, shares, weights = random_market(rng)
        options, consumers = np.append(0, 1 + rng.permutation(len(shares) - 1)), rng.permutation(len(weights))
        shuffled = pcd.invert(utilities[consumers][:, options], shares[options], weights[consumers])
        np.testing.assert_allclose(shuffled.delta, pcd.invert(utilities, shares, weights).delta[options], atol=1e-9)


@pytest.mark.parametrize("scale", [1e6, 1e-6])
def test_the_scale_of_utility_carries_through(scale):
    rng = np.random.default_rng(3)
    for _ in range(100):
        utilities, shares, weights = random_market(rng)
        result = pcd.invert(scale * utilities, shares, weights)
        assert result.converged
        np.testing.assert_allclose(result.delta / scale, pcd.invert(utilities, shares, weights).delta, atol=1e-9)


@pytest.mark.parametrize(
    "utilities, shares, delta",
    [
        pytest.param([[0, 1, 2], [0, 3, -1]], [1, 0, 0], [0, -3, -2], id="nobody buys"),
        pytest.param([[0, 1], [0, 2], [0, 4]], [0.5, 0.5], [0, -2], id="one product"),
        pytest.param([[0, 1], [0, 3]], [0.5, 0.5], [0, -2], id="a range fits"),
        pytest.param([[0, 1, 1], [0, 3, 3]], [0.4, 0.5, 0.1], [0, -1, -1], id="identical products"),
        pytest.param(np.zeros((5, 4)), [0.1, 0.2, 0.7, 0], [0, 0, 0, 0], id="all tied"),
        pytest.param([[0, 1, 2], [0, 3, -1]], [0, 0.7, 0.3], [0, -1, -2], id="zero outside share"),
        pytest.param([[0, 1, 2], [0, 3, -1]], [0, 1, 0], [0, -1, -2], id="one product takes all"),
        pytest.param([[0, 1], [0, 3]], [1, 1e-300], [0, -3], id="a share below rounding"),
        pytest.param([[7], [2]], [1], [0], id="only the outside option"),
    ],
)
def test_degenerate_markets(utilities, shares, delta):
    result = pcd.invert(utilities, shares)
    assert result.converged
    np.testing.assert_allclose(result.delta, delta, atol=1e-12)


@pytest.mark.parametrize("limit", [1e-9, 0.01, 0.1, 0.6])
@pytest.mark.parametrize("equal", [True, False])
def test_share_limit_gives_the_last_value_that_stays_under_it(limit, equal):
    rng = np.random.default_rng(4)
    utilities, weights = rng.normal(size=(300, 4)), np.full(300, 1 / 300) if equal else rng.dirichlet(np.ones(300))
    delta = pcd.invert(utilities, [0.55, 0, 0.45, 0], weights, share_limit=limit).delta
    best = (utilities + delta)[:, [0, 2]].max(axis=1)
    for j in (1, 3):
        below, above = (weights @ (utilities[:, j] + delta[j] + nudge > best) for nudge in (-1e-9, 1e-9))
        assert below <= limit + 1e-12 < above


def logit_shares(utilities, delta, weights):
    return weights @ special.softmax(utilities + delta, axis=1)


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 5, 30, 1e3, 1e6])
def test_logit_reproduces_the_shares_at_any_scale(scale):
    rng = np.random.default_rng(5)
    for _ in range(100):
        utilities, shares, weights = random_market(rng)
        utilities, shares = scale * utilities[:, shares > 0], shares[shares > 0]
        result = pcd.invert(utilities, shares, weights, shock="logit")
        assert result.converged
        np.testing.assert_allclose(logit_shares(utilities, result.delta, weights), shares, rtol=1e-11 + 1e-13 * scale)


@pytest.mark.parametrize("method, tolerance", [(None, 1e-11), (pcd.StepSize(), 1e-6)])
def test_logit_recovers_a_known_delta(method, tolerance):
    rng = np.random.default_rng(6)
    utilities, delta = rng.normal(size=(501, 3)) @ rng.normal(size=(3, 40)), np.append(0, rng.normal(-4, 1, size=39))
    result = pcd.invert(utilities, logit_shares(utilities, delta, np.full(501, 1 / 501)), shock="logit", method=method)
    assert result.converged
    np.testing.assert_allclose(result.delta, delta, atol=tolerance)


@pytest.mark.parametrize("scale", [0, 1, 1e4])
def test_a_logit_zero_sits_where_its_share_reaches_the_limit(scale):
    utilities = scale * np.random.default_rng(7).normal(size=(50, 3))
    delta = pcd.invert(utilities, [0.55, 0.45, 0], share_limit=0.003, shock="logit").delta
    assert logit_shares(utilities, delta, np.full(50, 0.02))[2] == pytest.approx(0.003, rel=1e-9)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"utilities": [0, 1]}, "a row per consumer"),
        ({"utilities": [[0, 1], [0, np.nan]]}, r"utilities\[1, 1\] is nan"),
        ({"utilities": [[0, -np.inf]], "shares": [1, 0]}, r"utilities\[0, 1\] is -inf"),
        ({"utilities": [[0, 1e300]]}, r"utilities\[0, 1\] is 1e\+300"),
        ({"utilities": [[0, "a"]]}, "array of numbers"),
        ({"shares": [0.5]}, "2 columns"),
        ({"shares": [0.5, 0.4]}, "sum to 0.9"),
        ({"shares": [1.5, -0.5]}, r"shares\[1\] is -0.5"),
        ({"shares": [1, np.nan]}, r"shares\[1\] is nan"),
        ({"weights": [1]}, "each of the 2 rows"),
        ({"weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"weights": [0, 0]}, "All weights are zero"),
        ({"share_limit": 1}, "below 1"),
        ({"shock": "probit"}, "Choose from 'none', 'logit'"),
        ({"shock": "logit", "shares": [1, 0]}, "give share_limit"),
        ({"shock": "logit", "shares": [0, 1]}, r"shares\[0\] is zero"),
        ({"method": "paper"}, "pcd.StepSize"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(pcd.InputError, match=message):
        pcd.invert(**{"utilities": [[0, 1], [0, 2]], "shares": [0.5, 0.5], **arguments})


def test_the_published_iteration_gives_up_on_utilities_that_dwarf_its_step():
    result = pcd.invert(1e6 * TWO_CONSUMERS[0], TWO_CONSUMERS[1], method=pcd.StepSize(max_iterations=1000))
    assert not result.converged and result.iterations == 1000
