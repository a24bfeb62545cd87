import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd


@pytest.mark.parametrize("kind", ["sums", "local", "quadratic"])
def test_instruments_match_pyblps_on_the_car_data(kind):
    pyblp = pytest.importorskip("pyblp")
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).sample(frac=1, random_state=0)
    ours = pcd.build_instruments(pcd.Markets(products), "1 + hpwt + air + log(space)", kind)
    if kind == "sums":
        theirs = pyblp.build_blp_instruments(pyblp.Formulation("1 + hpwt + air + log(space)"), products)
    else:
        theirs = pyblp.build_differentiation_instruments(
            pyblp.Formulation("0 + hpwt + air + log(space)"), products, kind
        )
    assert ours.index.equals(products.index)
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_without_firms_every_other_product_is_a_rival():
    markets = pcd.Markets({"market_ids": [1, 1, 1, 2], "shares": [0.1, 0, 0.2, 0.3], "x": [0, 1, 3, 5]})
    assert pcd.build_instruments(markets, "x", "quadratic").round(9).to_dict("list") == {
        "quadratic_rival_x": [10, 5, 13, 0]
    }
