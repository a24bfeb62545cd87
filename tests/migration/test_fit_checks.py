"""Moving costs, vouchers and the report follow a fit's model and data, or say how those differ."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand import migration

pytestmark = pytest.mark.slow  # the simulated country compiles its quadrature

QUESTIONS = [
    migration.moving_costs,
    migration.study_vouchers,
    lambda country, fit: migration.write_report(country, fit, None, "unwritten.html"),
]


@pytest.fixture(scope="module")
def simulated():
    return migration.simulate_country(8)


@pytest.fixture(scope="module")
def model(simulated):
    return replace(migration.build_model(simulated.country), micro_moments=())


@pytest.fixture(scope="module")
def markets(simulated):
    return migration.build_markets(simulated.country)


def assert_refused(country, fit, words):
    for question in QUESTIONS:
        with pytest.raises(pcd.InputError, match=words):
            question(country, fit)


TRIANGLES = {"1": "triangular", "distance": "triangular", "college": "triangular"}
ALL_BUT_WHITE_FALL = " + ".join(migration.model.LINEAR[:-1])
CORRELATIONS = ["rent,1", "distance,1", "distance,rent", "college,1", "college,rent", "college,distance"]


@pytest.mark.parametrize(
    "changes, new_params, words",
    [
        ({"shock": "normal"}, {}, "shock='normal'"),
        ({"tastes": "uniform"}, {}, "'uniform' tastes for '1'"),
        ({"tastes": {"1": "triangular", "distance": "triangular"}}, {}, "'normal' tastes for 'college'"),
        ({"tastes": TRIANGLES | {"rent": "lognormal"}}, {"mu[rent]": 0}, "'lognormal' tastes for 'rent'"),
        ({"random": "1 + rent + distance + college + size"}, {"sigma[size]": 0.1}, r"sigma\[size\] is 0.1"),
        ({"random": "1 + rent + distance"}, {"sigma[college]": None}, r"no parameter sigma\[college\]"),
        ({"linear": f"1 + {ALL_BUT_WHITE_FALL}"}, {"beta[white_fall]": None}, r"no parameter beta\[white_fall\]"),
        ({"linear": f"1 + {ALL_BUT_WHITE_FALL} + white_fall + rent"}, {"beta[rent]": -1}, r"beta\[rent\] is -1"),
        ({"fixed": {"sigma[1]": 0, "sigma[rent]": 0.2}}, {}, r"sigma\[rent\] is 0.2"),
        ({"fixed": {"sigma[1]": 0.5, "sigma[rent]": 0}}, {}, r"sigma\[1\] is 0.5"),
        ({"spreads": {}}, {f"sigma[1|bin{b}]": None for b in range(1, 8)}, r"no parameter sigma\[1\|bin1\]"),
        ({"demographics": {"rent": "burden"}}, {f"pi[1,bin{b}]": None for b in range(1, 8)}, r"pi\[1,bin1\]"),
        ({"correlated": True}, {f"sigma[{pair}]": 0.1 for pair in CORRELATIONS}, "correlated=True"),
        ({"absorb": "state"}, {"beta[1]": None}, r"absorb=\('state',\)"),
    ],
)
def test_another_utility_is_refused(changes, new_params, words, simulated, model, markets):
    params = {
        name: value for name, value in (dict(simulated.preferences.params) | new_params).items() if value is not None
    }
    assert_refused(simulated.country, pcd.calibrate(replace(model, **changes), markets, params, draws=14), words)


def test_other_data_are_refused(simulated, model, markets):
    country = simulated.country

    def fit(products=markets.products, agents=markets.agents):
        return pcd.calibrate(model, pcd.Markets(products, agents), simulated.preferences.params, draws=14)

    assert_refused(migration.simulate_country(9).country, fit(), "country has zone 9, which the fit lacks")
    assert_refused(migration.simulate_country(8, seed=1).country, fit(), "Give the country that was fitted")
    dearer = replace(country, zones=country.zones.assign(rent=country.zones["rent"] + 100))
    assert_refused(dearer, fit(), "products differ from the country's in 'rent', first in zone 1")
    assert_refused(country, fit(products=markets.products.query("not pooled")), "The fit has 56 products")
    assert_refused(country, fit(agents=markets.agents.eval("burden = burden / 10")), "agents differ .* 'burden'")


def test_the_same_utility_written_another_way_is_honoured(simulated, model, markets):
    """With a coefficient fixed, terms and rows in another order, padded ids, and a further column as an instrument."""
    country, preferences, _ = simulated
    changed = replace(model, random="1 + college + distance + rent", tastes=TRIANGLES, instruments="0 + extra")
    products = markets.products[::-1].assign(extra=lambda table: np.cos(np.arange(len(table))))
    products["market_ids"] = products["market_ids"].map("{:05d}".format)
    params = dict(preferences.params) | {"sigma[college]": 0.0}
    fit = pcd.calibrate(changed, pcd.Markets(products, markets.agents), params, draws=14)

    known = preferences._replace(sigma=pd.Series({"distance": preferences.sigma["distance"], "college": 0.0}))
    policies = {"all": migration.Policy(True)}
    table = migration.study_vouchers(country, fit, policies).table
    pd.testing.assert_frame_equal(table, migration.study_vouchers(country, known, policies).table)
    assert not table.equals(migration.study_vouchers(country, preferences, policies).table)
    np.testing.assert_allclose(migration.moving_costs(country, fit).loc["most", "cost"], known.costs + known.spreads)


@pytest.mark.parametrize(
    "table, column, respell, words",
    [
        ("pairs", "destination", "{:05d}".format, r"pairs\['destination'\] has '00002' where country.zones has 2"),
        ("pairs", "origin", lambda zone: zone + 1, r"pairs\['origin'\] has 9, which is not in country.zones"),
        ("incomes", "zone", str, r"incomes\['zone'\] has '1' where"),
        ("mover_rates", "state", str.lower, r"mover_rates\['state'\] has 's01' where country.zones has 'S01'"),
    ],
)
def test_ids_that_are_spelt_two_ways_are_refused_by_name(table, column, respell, words, simulated):
    frame = getattr(simulated.country, table)
    country = replace(simulated.country, **{table: frame.assign(**{column: frame[column].map(respell)})})
    assert_refused(country, simulated.preferences, words)
    for build in (migration.build_markets, migration.build_model):
        with pytest.raises(pcd.InputError, match=words):
            build(country)


def test_zones_as_floats_are_the_same_zones(simulated):
    country, preferences, _ = simulated
    floats = replace(country, pairs=country.pairs.astype({"origin": float, "destination": float}))
    policies = {"all": migration.Policy(True)}
    tables = [migration.study_vouchers(each, preferences, policies).table for each in (country, floats)]
    pd.testing.assert_frame_equal(*tables)
