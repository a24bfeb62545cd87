"""Data that cannot mean what they say get a warning or a refusal, and their ordinary neighbours get neither."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_agents

import pcdemand as pcd
from pcdemand.model.problem import Problem

RNG = np.random.default_rng(0)
N = 480
TABLE = pd.DataFrame(
    {
        "market_ids": np.arange(N) // 12,
        "product_ids": np.arange(N) % 12,
        "x": RNG.normal(size=N),
        "w": RNG.normal(size=N),
        "prices": RNG.uniform(1, 2, N),
        "shares": RNG.uniform(0.01, 0.05, N) * (RNG.random(N) > 0.2),
    }
)
UNSOLD = TABLE["shares"] == 0
OF_SALES = TABLE["shares"] / TABLE.groupby("market_ids")["shares"].transform("sum")
#: A sum of a product's and a market's number, as the log of a product of two GDPs is.
SUM_OF_EFFECTS = RNG.normal(26, 1, 12)[TABLE["product_ids"]] + RNG.normal(size=40)[TABLE["market_ids"]]
AGENTS = make_agents(range(40), 5)
BOTH = ["market_ids", "product_ids"]


def problem(table=TABLE, agents=None, linear="1 + x + prices", **options):
    model = pcd.Model(linear, **{"shock": "logit", "instruments": "w"} | options)
    return Problem.of(model, pcd.Markets(table, agents), sampling_zeros=True)


def with_counts(size):
    sold = np.round(3000 * TABLE["shares"])
    total = sold.groupby(TABLE["market_ids"]).transform("sum")
    return TABLE.drop(columns="shares").assign(quantities=sold, market_size=size(total))


@pytest.mark.parametrize(
    "table, agents, message",
    [
        (TABLE, AGENTS.assign(weights=1000.0), "weights sum to 5000 in market 0"),
        (TABLE, AGENTS.assign(weights=100 * AGENTS["weights"], nodes0=0.0), "weights sum to 100"),
        (TABLE, AGENTS.assign(weights=AGENTS["weights"] / 40, nodes0=0.0), "weights sum to 0.025"),
        (TABLE, AGENTS.assign(weights=0.2).drop(index=7), "weights sum to 0.8 in market 1"),
        (TABLE.assign(shares=np.floor(1e6 * OF_SALES) / 1e6), None, "40 of 40 markets the outside share is next to"),
        (TABLE.assign(shares=np.floor(1e3 * OF_SALES) / 1e3), None, "outside share is next to nothing"),
        (TABLE.assign(shares=0.9999 * OF_SALES), None, "outside share is next to nothing"),
        (with_counts(lambda total: total + 1), None, "outside share is next to nothing"),
        (TABLE.assign(prices=TABLE["prices"].mask(UNSOLD, 0)), None, f"'prices' is 0 in {UNSOLD.sum()} of the"),
        (TABLE.assign(prices=TABLE["prices"].mask(UNSOLD & (TABLE["x"] > 1), -99)), None, "'prices' is -99 in"),
        (TABLE.assign(x=TABLE["x"].mask(UNSOLD, 0)), None, "'x' is 0 in"),
        (TABLE.assign(nesting_ids=TABLE["product_ids"] % 2), None, "nests='nesting_ids'"),
        (TABLE.assign(covariance_instruments0=1.0), None, "'covariance_instruments0', which PyBLP would use"),
        (TABLE.assign(covariance_instruments=1.0), None, "'covariance_instruments', which PyBLP would use"),
        (TABLE.assign(lag_indices=0), None, "'lag_indices', which PyBLP would use"),
        (TABLE, AGENTS.assign(availability0=1.0), "'availability0', which PyBLP would use"),
        (TABLE.assign(quantities=OF_SALES, market_size=1.0), None, "shares are not the quantities over"),
        (TABLE.assign(firm_ids=np.resize(["06037", "6037", "7"], N)), None, "both '06037' and '6037'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_implausible_data_get_one_warning(table, agents, message):
    (warning,) = problem(table, agents).warnings
    assert message in warning


@pytest.mark.parametrize(
    "table, agents",
    [
        (TABLE, AGENTS),
        (TABLE, AGENTS.assign(weights=0.15 * AGENTS["weights"], nodes0=0.0)),
        (TABLE, AGENTS.assign(weights=AGENTS["weights"].round(3))),
        (TABLE.assign(shares=TABLE["shares"].round(2)), None),
        (TABLE.assign(shares=0.97 * OF_SALES), None),
        (with_counts(lambda total: 2 * total), None),
        (TABLE.assign(prices=TABLE["prices"].mask(TABLE["product_ids"] == 0, 0)), None),
        (TABLE.assign(x=np.maximum(TABLE["x"], 0)), None),
        (TABLE.assign(quantities=np.round(1e6 * TABLE["shares"]), market_size=1e6), None),
    ],
)
def test_ordinary_data_get_none(table, agents):
    assert problem(table, agents).warnings == ()


@pytest.mark.parametrize("read", [pcd.datasets.cars, pcd.datasets.cereal, pcd.datasets.minivans])
def test_the_classic_data_get_none(read):
    assert Problem.of(pcd.Model("1 + prices", shock="logit"), read()).warnings == ()


def test_nests_that_a_model_uses_in_another_way_are_not_unused():
    table = TABLE.assign(nesting_ids=TABLE["product_ids"] % 2, supply_instruments0=1.0)
    crossed = problem(table, absorb="nesting_ids:market_ids")
    assert crossed.warnings == ()
    assert crossed.unused_columns == ("supply_instruments*",)


@pytest.mark.parametrize(
    "z",
    [
        SUM_OF_EFFECTS,
        SUM_OF_EFFECTS.astype("float32"),
        SUM_OF_EFFECTS.astype("float32").astype(float),
        [float(f"{value:.7g}") for value in SUM_OF_EFFECTS],
    ],
)
def test_a_sum_of_effects_is_refused_in_any_precision(z):
    table = TABLE.assign(z=z)
    with pytest.raises(pcd.InputError, match=r"'z' of linear is collinear.* with the absorbed fixed effects"):
        problem(table, linear="x + z", absorb=BOTH)
    with pytest.raises(pcd.InputError, match="of linear is collinear"):
        problem(table, linear="x + C(market_ids) + C(product_ids) + z")
    with pytest.raises(pcd.InputError, match="No instrument is left for the endogenous term 'prices'"):
        problem(table, absorb=BOTH, instruments="z")
    with pytest.raises(pcd.InputError, match="'z' of costs is collinear"):
        problem(table.assign(firm_ids=0), costs="z", absorb_costs=BOTH)


def test_a_small_difference_of_large_single_precision_columns_is_refused():
    gross = 1000 + TABLE["w"] ** 2
    table = TABLE.assign(gross=gross, net=gross - TABLE["x"]).astype({"gross": "float32", "net": "float32"})
    with pytest.raises(pcd.InputError, match=r"'x' of linear is collinear, but for rounding.* with 'gross', 'net'"):
        problem(table, linear="0 + gross + net + x")


def test_coarser_rounding_and_a_useless_instrument_are_warned_of():
    (warning,) = problem(TABLE.assign(z=SUM_OF_EFFECTS.round(3)), linear="prices + z", absorb=BOTH).warnings
    assert "'z' of linear is nearly collinear with the absorbed" in warning
    (warning,) = problem(TABLE.assign(z=SUM_OF_EFFECTS.astype("float32")), instruments="z + w", absorb=BOTH).warnings
    assert "The instrument 'z' is collinear, but for rounding" in warning


@pytest.mark.parametrize("terms", ["year + I(year**2)", "year + square", "month + I(month**2)", "log(year)"])
def test_a_trend_in_calendar_years_is_not_taken_for_rounding(terms):
    year = 2000 + TABLE["market_ids"] % 4
    table = TABLE.assign(year=year, square=1.0 * year**2, month=2000 + TABLE["market_ids"] / 12)
    assert problem(table, linear=f"1 + prices + {terms}").warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [pcd.GMM(), pcd.PPML(), pcd.MLE()], ids=lambda settings: type(settings).__name__)
def test_a_fit_raises_the_warning(estimator):
    sold = TABLE[~UNSOLD].assign(nesting_ids=0, market_size=1e4)
    with pytest.warns(pcd.FitWarning) as raised:
        pcd.fit(pcd.Model("1 + x + prices", shock="logit", instruments="w"), pcd.Markets(sold), estimator)
    assert any("nesting_ids" in str(warning.message) for warning in raised)


@pytest.mark.parametrize(
    "cluster, unused", [((), "supply_instruments*, clustering_ids"), ("firm", "supply_instruments*")]
)
def test_a_summary_lists_the_standard_columns_that_were_not_used(cluster, unused):
    table = TABLE[~UNSOLD].assign(firm=TABLE["market_ids"], supply_instruments0=1.0)
    markets = pcd.Markets(table, columns={"clustering_ids": "firm"})
    fit = pcd.fit(pcd.Model("1 + x", shock="logit"), markets, pcd.GMM(cluster=cluster))
    (line,) = [line for line in fit.summary().splitlines() if line.startswith("Not used:")]
    assert line.removeprefix("Not used:").strip() == unused


@pytest.mark.parametrize("estimator", [pcd.SMC(), pcd.Tobit(), pcd.PPML()])
def test_prices_that_are_missing_for_every_zero_are_refused_before_the_fit(estimator):
    shock = "logit" if isinstance(estimator, pcd.PPML) else "uniform"
    markets = pcd.Markets(TABLE.assign(prices=TABLE["prices"].mask(UNSOLD, 0)))
    with pytest.raises(pcd.InputError, match=f"'prices' is 0 in all {UNSOLD.sum()} rows with a zero share"):
        pcd.fit(pcd.Model("1 + x + prices", shock=shock, instruments="w"), markets, estimator)
