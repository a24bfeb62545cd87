"""The quadrature against simulated households, and the simulated country against its own description."""

import numpy as np
import pytest
from scipy import stats

from pcdemand import InputError
from pcdemand.migration import simulate_country
from pcdemand.migration.choice_probabilities import Origin, choose, split_origins
from pcdemand.migration.model import build_markets, move_covariates

pytestmark = pytest.mark.slow  # they compile the quadrature


@pytest.fixture(scope="module")
def simulated():
    return simulate_country()


def triangular(rng, *shape):
    return rng.random(shape) - rng.random(shape)


def test_shares_match_households_drawn_from_the_model():
    country, preferences, truth = simulate_country(12)
    rng, count = np.random.default_rng(0), 400_000
    pairs = country.pairs[country.pairs["origin"] == 5]
    terms, incomes = move_covariates(country.zones, pairs), country.incomes.query("zone == 5")
    bins = rng.choice(7, count, p=incomes["share"])
    utilities = (
        (terms[preferences.beta.index] @ preferences.beta + truth["xi"][pairs.index]).to_numpy()
        - (preferences.costs[bins] + preferences.spreads[bins] * triangular(rng, count))[:, None]
        - np.outer(preferences.alpha / incomes["income"].to_numpy()[bins], terms["rent"])
        + triangular(rng, count, 2) @ (terms[preferences.sigma.index] * preferences.sigma).to_numpy().T
        + triangular(rng, count, len(pairs))
    )
    moves = utilities.max(axis=1) > triangular(rng, count)
    counts, expected = np.bincount(utilities.argmax(axis=1)[moves], minlength=11), count * truth["share"][pairs.index]
    assert np.all(np.abs(counts - expected) < 4 * np.sqrt(expected) + 1)


@pytest.mark.parametrize("spread", [0.0, 1.5, 10.0])
def test_shares_down_to_one_in_a_million(spread):
    """Each share is averaged over tastes, costs and shocks to staying, drawn uniformly and weighted."""
    preferences = simulate_country(8).preferences._replace(costs=np.array([1.0 + spread]), spreads=np.array([spread]))
    utilities = np.linspace(0.6, -1.2, 10) if spread else np.linspace(0.0, -1.2, 10)
    random = np.array([np.linspace(-0.2, 0.4, 10), 0.2 * np.cos(np.arange(10))])
    covariates = random / preferences.sigma.to_numpy()[:, None]
    origin = Origin(
        rows=np.arange(10), weights=np.ones(1), incomes=np.ones(1), log_rents=np.zeros(10), random=covariates
    )
    shares = choose(origin, preferences, utilities)[0]

    def cdf(x):
        x = x.clip(-1, 1)
        return 0.5 + x - x * np.abs(x) / 2

    draws = stats.qmc.Sobol(4, seed=0).random(2**16)
    tastes = stats.triang.ppf(draws[:, :2], 0.5, -1, 2)
    means, reference = utilities + tastes @ random - preferences.costs, []
    for place, mean in enumerate(means.T):
        room = (mean + 2 + spread).clip(0, 2 * spread) / spread if spread else np.zeros(len(mean))
        cost = -1 + room * draws[:, 2]  # only costs that leave a chance of moving
        top = (mean + 2 - spread * cost).clip(0, 2)
        shock = 1 - top * draws[:, 3]
        weight = top * (1 - np.abs(shock)) * (room * (1 - np.abs(cost)) if spread else 1)
        rivals = cdf((mean + shock)[:, None] - np.delete(means, place, axis=1)).prod(axis=1)
        reference.append(np.mean(weight * rivals * cdf(mean + shock - spread * cost)))
    seen = np.array(reference) > 3e-7
    assert shares[seen].min() < 2e-5
    np.testing.assert_allclose(shares[seen], np.array(reference)[seen], rtol=0.01)


def test_the_country_resembles_the_real_one(simulated):
    zones, pairs = simulated.country.zones, simulated.country.pairs
    movers = (zones["movers"] + zones["unlisted"]).sum()
    assert 0.02 < movers / zones["market_size"].sum() < 0.04
    assert 0.05 < zones["unlisted"].sum() / movers < 0.15
    assert (pairs["returns"] == 0).mean() > 0.9
    large = zones.index[zones["population"] > 2e5]
    near = pairs[(pairs["distance"] < 300) & pairs["origin"].isin(large) & pairs["destination"].isin(large)]
    assert (near["returns"] > 0).mean() > 0.95
    appeal = simulated.truth["xi"].groupby(pairs["destination"]).mean()
    assert np.corrcoef(appeal, np.log(zones["rent"]))[0, 1] > 0.2
    build_markets(simulated.country)


def test_suppression_agrees_with_the_true_flows(simulated):
    zones, pairs = simulated.country.zones, simulated.country.pairs
    flows, hidden = simulated.truth["share"] * pairs["market_size"], pairs["returns"] == 0
    assert hidden.equals(flows < 10)
    assert (simulated.truth["share"] <= pairs["share_limit"])[hidden].all()
    assert pairs["share_limit"][~hidden].isna().all()
    assert (zones["unlisted"] - (flows * hidden).groupby(pairs["origin"]).sum()).between(0, 1).all()
    assert (flows - pairs["returns"])[~hidden].abs().max() <= 0.5


def test_micro_targets_scatter_about_the_model_by_their_errors(simulated):
    country, preferences, truth = simulated
    zones, pairs = country.zones, country.pairs
    flows = np.zeros((len(pairs), 7))
    for origin in split_origins(zones, pairs, country.incomes):
        flows[origin.rows] = origin.weights * choose(origin, preferences, truth["utility"].to_numpy()[origin.rows]).T
    listed = pairs.assign(movers=flows.sum(axis=1), money=flows @ origin.incomes).query("returns > 0")
    sums = listed.groupby(["origin", listed["destination"].map(zones["state"]).rename("state")]).sum()
    cells = country.mover_incomes.join(sums["money"].div(sums["movers"]).rename("model"), on=["origin", "state"])
    scores = (cells["income"] - cells["model"]) / cells["income_error"]
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    assert 0.7 < scores.std() < 1.3


def test_too_few_zones():
    with pytest.raises(InputError, match="n_zones is 2"):
        simulate_country(2)
