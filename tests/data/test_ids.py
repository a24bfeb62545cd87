import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd
from pcdemand.data.ids import position, positions
from pcdemand.model.problem import Problem


@pytest.mark.parametrize(
    "labels, known, expected",
    [
        ([6037, 1001, 5], ["01001", "06037"], [1, 0, -1]),
        (["06037", "01001", "06037"], [1001, 6037], [1, 0, 1]),
        ([6037.0, np.nan], ["06037"], [0, -1]),
        (["1", "01"], ["01", "1"], [1, 0]),
        (["north "], ["South", "North"], [1]),
        (["2020-02-01"], pd.to_datetime(["2020-01-01", "2020-02-01"]), [1]),
        ([(6037, "2001"), (6037, 2002)], [("06037", 2000), ("06037", 2001)], [1, -1]),
    ],
)
def test_ids_are_found_however_they_are_spelt(labels, known, expected):
    assert positions(labels, pd.Index(known, tupleize_cols=False)).tolist() == expected


def test_an_id_with_two_readings_is_refused():
    with pytest.raises(pcd.InputError, match="1 could be '01' or '001'"):
        positions([1], pd.Index(["01", "001"]))
    with pytest.raises(pcd.InputError, match="'01' and '001' could both be 1"):
        positions(["01", "001"], pd.Index([1, 2]))


def test_an_unknown_id_gets_a_hint_of_the_right_type():
    assert position("7", pd.Index(range(9)), "market") == 7
    with pytest.raises(pcd.InputError, match=r"no market '70'\. Ids look like 0"):
        position("70", pd.Index(range(9)), "market")
    with pytest.raises(pcd.InputError, match="Did you mean 'north'"):
        position("nroth", pd.Index(["north", "east"]), "market")


PRODUCTS = pd.DataFrame({"market_ids": ["01001", "06037"], "shares": [0.2, 0.4]})
AGENTS = pd.DataFrame({"market_ids": [6037, 6037, 1001, 1001], "income": [5.0, 7, 1, 2]})


def test_agents_and_micro_moments_find_their_markets():
    moment = pcd.MicroMoment("income", 6, 1, markets=[6037])
    model = pcd.Model("1", shock="logit", micro_moments=[moment])
    problem = Problem.of(model, pcd.Markets(PRODUCTS, AGENTS))
    assert problem.micro.typical.tolist() == pytest.approx([6])


def test_a_number_beside_its_padded_text_is_refused():
    with pytest.raises(pcd.InputError, match=r"'06037' in row 1.*Other rows have 6037"):
        pcd.Markets(PRODUCTS.assign(market_ids=[6037, "06037"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:8 fitted markets have no row")
def test_a_fit_answers_alike_for_codes_that_have_lost_their_zeros():
    """Markets, products, firms, nests and absorbed effects are all codes."""
    rng = np.random.default_rng(0)
    rows = np.arange(60)
    codes = {
        "market_ids": rows // 6,
        "product_ids": rows % 6,
        "firm_ids": rows % 2,
        "kind": rows % 3,
        "year": rows // 30,
    }
    numbers = pd.DataFrame(codes).assign(prices=rng.uniform(1, 2, 60))
    numbers["shares"] = 0.5 * np.exp(-2 * numbers["prices"] + rng.normal(0, 0.1, 60))
    padded = numbers.assign(**{name: numbers[name].map("{:03}".format) for name in codes})
    fixed = {f"rho[00{k}]": 0.1 * k for k in range(3)}
    options = {"nests": "kind", "rho_by_nest": True, "absorb": "product_ids:year", "endogenous": [], "fixed": fixed}
    fit = pcd.fit(pcd.Model("0 + prices", shock="logit", **options), pcd.Markets(padded))

    np.testing.assert_array_equal(fit.elasticities(7), fit.elasticities("007"))
    np.testing.assert_array_equal(fit.predict(numbers), fit.predict(padded))
    found, expected = (
        fit.counterfactual(table[:11].assign(prices=1.1 * table["prices"])).products["shares"]
        for table in (numbers, padded)
    )
    np.testing.assert_array_equal(found, expected)
