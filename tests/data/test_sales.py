import itertools
import statistics

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd

SALES = pd.DataFrame(
    {
        "store": ["a", "a", "a", "a", "b", "b"],
        "week": [1, 3, 1, 2, 2, 3],
        "upc": ["07", "07", "08", "08", "07", "07"],
        "units": [2, 1, 5, 3, 4, 1],
        "price": [3.0, 3.5, 1.0, 1.5, 2.5, 2.0],
    },
    index=range(10, 16),
)


def complete(sales=SALES, **options):
    names = {"product": "upc", "quantity": "units", "price": "price"}
    return pcd.complete_sales(sales, **names | options)


def random_sales(seed):
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(itertools.product(range(4), range(12), "xyz"), columns=["store", "week", "upc"])
    cells["state"] = cells["store"] // 2
    cells["units"] = rng.poisson(0.5, len(cells))
    cells["price"] = rng.choice([np.nan, 0, *rng.uniform(1, 2, 18)], len(cells))
    return cells.query("units > 0").sample(frac=1, random_state=seed)


def plainly(sales, longest_gap, sources):
    """Each cell in turn, by the definitions."""
    rows = list(sales.itertuples())
    for store, week, upc in itertools.product(range(4), range(12), "xyz"):
        own = {row.week: row for row in rows if (row.store, row.upc) == (store, upc)}
        earlier = [t for t in own if t <= week]
        later = [t for t in own if t >= week]
        if not earlier or not later or min(later) - max(earlier) - 1 > longest_gap:
            continue
        that_week = [row for row in rows if (row.week, row.upc) == (week, upc) and row.price > 0]
        offers = {
            "listed": [row.price for row in that_week if row.store == store],
            "region": [row.price for row in that_week if row.state == store // 2],
            "other_stores": [row.price for row in that_week],
            "last_seen": [own[t].price for t in sorted(earlier) if own[t].price > 0][-1:],
            "none": [np.nan],
        }
        source = next(name for name in ["listed", *sources, "none"] if offers[name])
        units = own[week].units if week in own else 0
        yield store, week, upc, store // 2, units, statistics.median(offers[source]), week not in own, source


@pytest.mark.parametrize("seed, longest_gap", [(0, None), (1, 0), (2, 1), (3, 3)])
@pytest.mark.parametrize(
    "options, sources",
    [
        ({}, ["other_stores", "last_seen"]),
        ({"price_from": "last_seen"}, ["last_seen"]),
        ({"price_from": "other_stores", "region": "state"}, ["region", "other_stores"]),
        ({"price_from": ["last_seen", "other_stores"]}, ["last_seen", "other_stores"]),
    ],
)
def test_it_agrees_with_a_loop_over_every_cell(seed, longest_gap, options, sources):
    sales = random_sales(seed)
    full = complete(sales, longest_gap=longest_gap, periods=range(12), **options)
    rows = plainly(sales, np.inf if longest_gap is None else longest_gap, sources)
    expected = pd.DataFrame(rows, columns=full.columns)
    pd.testing.assert_frame_equal(full.astype({"price_source": str}), expected, check_dtype=False)


def test_only_columns_that_describe_something_are_copied_and_the_summary_says_so():
    sales = SALES.assign(
        ounces=[6, 6, 12, 12, 6, 6],
        town=["Ames"] * 4 + ["Bend"] * 2,
        holiday=[True, False, True, False, False, False],
        baskets=[90, 70, 90, 80, 50, 60],
        coupon=["yes", None, None, None, None, None],
        spend=SALES["units"] * SALES["price"],
    )
    full = complete(sales, quantity=["units", "spend"])
    (added,) = full[full["added"]].drop(columns="coupon").to_numpy().tolist()
    assert added == ["a", 2, "07", 0, 2.5, 6, "Ames", False, 80, 0, True, "other_stores"]
    assert full.attrs["summary"].splitlines() == [
        "Rows: 6 listed and 1 added as zeros (14.3%). Periods: 3.",
        "Missing prices: 1 from other_stores, 0 from last_seen, 0 left blank.",
        "Copied from the same product: ounces.",
        "Copied from the same store: town.",
        "Copied from the same period: holiday.",
        "Copied from the same market: baskets.",
        "Blank in added rows: coupon (1).",
    ]
    names = {"market_ids": ["store", "week"], "product_ids": "upc", "quantities": "units", "market_size": "baskets"}
    assert repr(pcd.Markets(full, columns=names)) == "<Markets: 5 markets, 7 rows, 14.3% zero shares>"


def test_a_column_that_could_be_the_stores_or_the_weeks_is_left_blank():
    sales = {"store": list("aabb"), "week": [1, 3, 2, 2], "upc": [1, 1, 1, 2], "units": 1, "staff": [5, 5, 9, 9]}
    assert complete(sales, price=None).query("added")["staff"].isna().tolist() == [True]


def test_ids_may_be_several_columns():
    sales = random_sales(5)
    parts = sales.assign(till=sales["store"] % 2, year=2010 + sales["week"] // 5, part=sales["week"] % 5, size=1)
    full = complete(parts, store=["state", "till"], period=["year", "part"], product=["size", "upc"])
    expected = complete(sales)
    pd.testing.assert_frame_equal(full[["upc", "units", "price"]], expected[["upc", "units", "price"]])
    with pytest.raises(pcd.InputError, match="Put 'year' first"):
        complete(parts, period=["part", "year"])


@pytest.mark.parametrize(
    "weeks",
    [
        ["9", "10", "11"],
        ["week 9", "week 10", "week 11"],
        ["2010-9-30", "2010-10-7", "2011-1-2"],
        pd.date_range("2010-12-25", periods=3, freq="7D"),
        pd.date_range("2010-12-25", periods=3, freq="7D").date,
        pd.period_range("2010-11", periods=3, freq="M"),
        pd.Categorical(["Mar", "Apr", "May"], ["Mar", "Apr", "May"], ordered=True),
    ],
)
def test_periods_are_put_in_order_of_time(weeks):
    sales = SALES.assign(week=pd.Series(weeks).array.take(SALES["week"] - 1))
    assert complete(sales[::-1]).query("added")["week"].tolist() == [weeks[1]]


def test_a_period_in_which_nothing_sold_counts_if_it_is_given():
    sales = {"week": ["Mar", "May"], "upc": 1, "units": 2, "price": [3.0, 4.0]}
    full = complete(sales, store=None, periods=["Feb", "Mar", "Apr", "May"])
    assert full[["week", "units", "price"]].to_numpy().tolist() == [["Mar", 2, 3], ["Apr", 0, 3], ["May", 2, 4]]


@pytest.mark.parametrize("blank", ["", "NA", "NaN", ".", "0"])
def test_a_file_may_write_a_missing_price_in_any_usual_way(blank, tmp_path):
    (tmp_path / "sales.csv").write_text(f"store,week,upc,units,price\na,1,7,2,3.25\na,2,7,1,{blank}\n")
    full = complete(tmp_path / "sales.csv")
    assert full[["price", "price_source"]].to_numpy().tolist() == [[3.25, "listed"], [3.25, "last_seen"]]


def test_a_file_keeps_its_leading_zeros(tmp_path):
    SALES.rename(columns=str.upper).to_csv(tmp_path / "sales.csv", sep=";", decimal=",", index=False)
    pd.testing.assert_frame_equal(complete(tmp_path / "sales.csv"), complete())


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"week": [1, 1, 1, 2, 2, 3]}, {}, r"'store:week:upc' is \('a', 1, '07'\) in row 11.*earlier row"),
        ({"upc": ["07", "7", "08", "08", "07", "07"]}, {}, "'7' in row 11.*Other rows have '07'"),
        ({"store": list("aAaabb")}, {}, "'A' in row 11.*Other rows have 'a'"),
        ({"store": [*"aaaab", "Total"]}, {}, "row 15.*a total"),
        ({"week": ["W1", "W3", "W01", "W2", "W2", "W3"]}, {}, "'W01' in row 12.*Other rows have 'W1'"),
        ({"week": [f"0{t}/02/2011" for t in SALES["week"]]}, {}, "'01/02/2011' in row 10.*place in time"),
        ({"units": [2, -1, 5, 3, 4, 1]}, {}, "row 11.*cannot be negative"),
        ({"units": [2, None, 5, 3, 4, 1]}, {}, "'units' is missing in row 11"),
        ({"price": [3, -1, 1, 1, 2, 2]}, {}, "row 11.*cannot be negative"),
        ({"added": 1}, {}, "already have a column 'added'"),
        ({"state": [1, 2, 1, 1, 2, 2]}, {"region": "state"}, "row 11.*another region"),
        ({}, {"region": "store", "price_from": "last_seen"}, "Leave it out"),
        ({}, {"price_from": "last"}, "last_seen"),
        ({}, {"longest_gap": 1.5}, "whole number"),
        ({}, {"periods": [1, 2]}, "'week' is 3 in row 11.*not among periods"),
        ({}, {"periods": [1, 2, 2, 3]}, "2 twice"),
        ({}, {"product": "store"}, "named twice"),
        ({}, {"price": "prices"}, "Did you mean 'price'"),
    ],
)
def test_doubtful_sales_are_refused(changes, options, message):
    with pytest.raises(pcd.InputError, match=message):
        complete(SALES.assign(**changes), **options)


def test_too_large_a_table_is_refused_before_it_is_made():
    sales = {"store": 1, "week": np.tile([0, 9999], 6000), "upc": np.arange(12000) // 2, "units": 1}
    with pytest.raises(pcd.InputError, match=r"60,000,000 rows.*set longest_gap"):
        complete(sales, price=None, periods=range(10_000))
