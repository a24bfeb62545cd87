"""The default model on a simulated country: its fit, what is recovered from it, and the response to rent."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand import migration
from pcdemand.migration import default_model, pooled_moments, rent
from pcdemand.migration.choice_probabilities import choose, split_origins
from pcdemand.migration.estimates import NAMES
from pcdemand.migration.income_bins import mean_incomes
from pcdemand.migration.model import ALPHA
from pcdemand.model.problem import Problem

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")]


@pytest.fixture(scope="module")
def simulated():
    return migration.simulate_country(80)


@pytest.fixture(scope="module")
def fit(simulated):
    return migration.quick_fit(simulated.country, draws=2)


@pytest.fixture(scope="module")
def logit(simulated):
    return migration.quick_fit(simulated.country, "logit")


def test_the_truth_is_recovered_under_the_papers_names(simulated, fit, tmp_path):
    country, preferences, _ = simulated
    fit.save(tmp_path / "fit.pcd")
    table = migration.estimates_of(country, pcd.load(tmp_path / "fit.pcd")).tidy()
    paper = Problem.of(replace(migration.build_model(country), micro_moments=()), migration.build_markets(country))
    assert list(NAMES) == list(paper.parameters.names) == table.index[: len(NAMES)].tolist()
    truth = preferences.params.drop("sigma[college]")
    found = table.loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 3 * found["std_error"]).all()
    assert (found["lower"][[ALPHA, "beta[size]"]] > 0).all()
    costs = migration.moving_costs(country, fit).loc["median"]
    assert pd.Series(preferences.costs, costs.index).between(costs["cost_lower"], costs["cost_upper"]).all()
    assert costs["cost_upper"][3] == pytest.approx(-table["lower"]["beta[1]"], rel=1e-4)
    np.testing.assert_allclose(costs["deviations"], costs["cost"] * np.sqrt(6))


def test_the_recovered_coefficients_follow_the_tastes_as_a_refit_does(simulated, fit):
    """With one taste held an error from its estimate, the intercept moves along its regression on that taste."""
    country = simulated.country
    estimates = migration.estimates_of(country, fit)
    name = "sigma[1|bin7]"
    step = 0.5 * np.sqrt(estimates.covariance[name][name])
    held = fit.params[fit.covariance.index[~fit.covariance.index.str.startswith("beta")]]
    own = fit.covariance["sigma[1|richest]"]
    held += own[held.index] / own["sigma[1|richest]"] * step
    tobit = pcd.Tobit(integration="product", draws=2, pools=default_model.POOL_SIZE)
    refit = pcd.fit(replace(fit.model, fixed={**fit.model.fixed, **held}), fit.markets, tobit)
    moved = migration.estimates_of(country, refit).params["beta[1]"] - estimates.params["beta[1]"]
    covariance = estimates.covariance
    assert moved == pytest.approx(covariance["beta[1]"][name] / covariance[name][name] * step, rel=0.2)


def test_the_quantile_regression_recovers_the_truth(simulated):
    country, preferences, _ = simulated
    fit = migration.quick_fit(country, quantile=0.75, draws=2)
    names = ["beta[distance]", "beta[interstate]", "beta[size]", ALPHA]
    found = migration.estimates_of(country, fit).tidy().loc[names]
    assert "censored quantile regression at 0.75" in fit.summary()
    assert ((found["estimate"] - preferences.params[names]).abs() < 3 * found["std_error"]).all()
    assert (found["std_error"] < preferences.params[names].abs()).all()
    # Correcting the bias takes this spread to zero, which must not shrink its interval with it.
    assert "Bias:" in fit.summary()
    assert fit.conf_int().loc["sigma[1|poorest]", "upper"] > preferences.spreads[0]


@pytest.mark.study
def test_the_sampler_goes_on_from_the_quick_fit(simulated, fit):
    country, preferences, _ = simulated
    check = migration.sampler_fit(country, fit, particles=16, progress=False)
    assert check.converged
    names = ["beta[distance]", "beta[interstate]", "beta[size]", ALPHA]
    found = migration.estimates_of(country, check).tidy().loc[names]
    np.testing.assert_allclose(found["estimate"], preferences.params[names], rtol=0.5)
    assert preferences.params[names].between(found["lower"], found["upper"]).all()
    costs = migration.moving_costs(country, check).loc["median"]
    assert pd.Series(preferences.costs, costs.index).between(costs["cost_lower"], costs["cost_upper"]).all()


@pytest.fixture(scope="module")
def real(shared):
    country = migration.read_country(shared / "data", 2010, largest=80)
    return country, migration.quick_fit(country)


@pytest.mark.study
def test_real_flows_give_one_answer_from_any_start(real):
    """The model is rejected there, so renewing the instruments moves the estimate far, and slowly."""
    country, usual = real
    start = {"sigma[distance]": 0.76, "sigma[1|poorest]": 1.4, "sigma[1|richest]": 2.4}
    other = migration.quick_fit(country, start=start)
    assert ((other.params - usual.params).abs() <= 0.25 * usual.std_errors).all()
    assert not any("start matters" in warning for warning in other.warnings)


@pytest.mark.study
def test_on_real_flows_two_seeds_of_the_sampler_agree(real):
    country, usual = real
    first, second = (migration.sampler_fit(country, usual, seed=seed, progress=False) for seed in (11, 12))
    intervals = first.conf_int().loc[first.covariance.index]
    widths = intervals["upper"] - intervals["lower"].mask(intervals.index == ALPHA, 0)
    assert np.isfinite(widths).sum() >= 8
    assert ((first.params - second.params)[widths.index].abs() < widths / 4).all()


def true_flows(simulated, utilities):
    """By pair and bin."""
    country, preferences, _ = simulated
    flows = np.empty((len(utilities), 7))
    origins = split_origins(country.zones, country.pairs, country.incomes)
    for origin, size in zip(origins, country.zones["market_size"], strict=True):
        flows[origin.rows] = size * origin.weights * choose(origin, preferences, utilities[origin.rows]).T
    return flows


def test_the_elasticity_is_that_of_raising_each_rent():
    simulated = migration.simulate_country(12)
    country, preferences, truth = simulated
    utilities = truth["utility"].to_numpy()
    before = true_flows(simulated, utilities).sum(axis=1)
    change = 0.0
    for zone in country.zones.index:
        zones = country.zones.copy()
        zones.loc[zone, "rent"] *= np.exp(0.01)
        after = true_flows(simulated._replace(country=replace(country, zones=zones)), utilities).sum(axis=1)
        change += (after - before)[(country.pairs["destination"] == zone) & (country.pairs["returns"] > 0)].sum()
    expected = change / 0.01 / country.pairs["returns"].sum()
    assert migration.rent_elasticity(country, preferences) == pytest.approx(expected, rel=0.04)
    changed = rent.with_rent_elasticity(country, preferences, -0.3)
    assert migration.rent_elasticity(country, changed) == pytest.approx(-0.3, rel=0.01)


def test_the_slope_on_rent_is_a_weighted_regression_with_origin_effects(simulated):
    country = simulated.country
    zones = country.zones
    moves = country.pairs.query("returns > 0")
    moves = moves.assign(state=moves["destination"].map(zones["state"]))
    moves["rent"] = moves["returns"] * np.log(moves["destination"].map(zones["rent"]))
    sums = moves.groupby(["origin", "state"])[["rent", "returns"]].sum()
    cells = country.mover_incomes.join((sums["rent"] / sums["returns"]).rename("rent"), on=["origin", "state"])
    means = cells["origin"].map(zones["mean_agi"])
    weights = 1 / ((cells["income_error"] / means) ** 2 + 0.01)
    regressors = np.column_stack([cells["rent"], pd.get_dummies(cells["origin"])])
    root = np.sqrt(weights).to_numpy()
    slope = np.linalg.lstsq(root[:, None] * regressors, root * cells["income"] / means)[0][0]
    level = np.average(cells["income"] / means, weights=weights)
    assert pooled_moments.sorting_on_rent(country).moment.value == pytest.approx(slope / level)


def test_alpha_rests_on_the_poorest_and_here_not_on_schooling(simulated, logit):
    table = migration.rent_table(simulated.country, logit)
    estimate, capped, controlled = (row for _, row in table.iterrows())
    assert estimate["alpha"] == pytest.approx(1e4 * logit.params[ALPHA])
    assert estimate["elasticity"] == pytest.approx(migration.rent_elasticity(simulated.country, logit))
    assert capped["alpha_lower"] > estimate["alpha"] and capped["poorest_share"] < estimate["poorest_share"]
    assert controlled["alpha_lower"] < estimate["alpha"] < controlled["alpha_upper"]


def test_a_given_elasticity_fixes_alpha_and_needs_no_incomes_of_movers(simulated):
    country = replace(simulated.country, mover_incomes=simulated.country.mover_incomes[:0])
    with pytest.raises(pcd.InputError, match="set rent_elasticity"):
        migration.quick_fit(country, "logit")
    fit = migration.quick_fit(country, "logit", rent_elasticity=-0.4)
    assert fit.std_errors[ALPHA] == 0
    assert migration.rent_table(country, fit)["elasticity"].tolist() == [pytest.approx(-0.4, rel=0.02)]
    shares = fit.micro_moments["predicted"].to_numpy()
    assert 1e4 * fit.params[ALPHA] * shares @ (1 / mean_incomes(country)) == pytest.approx(0.4, rel=0.1)


def test_other_models_and_data_are_refused(simulated, fit, logit):
    country = simulated.country
    with pytest.raises(pcd.InputError, match="only for the triangular"):
        migration.study_vouchers(country, logit)
    with pytest.raises(pcd.InputError, match="Give quick_fit"):
        migration.sampler_fit(country, logit)
    with pytest.raises(pcd.InputError, match="differ from the country's"):
        migration.estimates_of(replace(country, zones=country.zones.assign(rent=country.zones["rent"] + 50)), fit)
    other = pcd.fit(replace(logit.model, linear="0 + distance"), logit.markets, pcd.Tobit(pools="pool_size"))
    with pytest.raises(pcd.InputError, match=r"differs from the default one in beta\["):
        migration.moving_costs(country, other)
    for arguments, words in (({"shock": "normal"}, "shock"), ({"rent_elasticity": 0.5}, "such as -0.5")):
        with pytest.raises(pcd.InputError, match=words):
            migration.quick_fit(country, **arguments)


def test_suppression_by_county_hides_parts_of_listed_flows():
    country, _, truth = migration.simulate_country(40, counties=True)
    pairs = country.pairs
    expected = truth["share"] * pairs["market_size"]
    assert (country.zones["movers"] + country.zones["unlisted"]).sum() == pytest.approx(expected.sum(), rel=0.02)
    assert (pairs["returns"][pairs["returns"] > 0] >= 10).all()
    middling = expected.between(30, 100)
    assert 0.2 < pairs["returns"][middling].sum() / expected[middling].sum() < 0.7
    assert (pairs["share_limit"] * pairs["market_size"]).median() > 50
