"""The report's sentences, on made-up results of every kind."""

import numpy as np
import pandas as pd
import pytest

from pcdemand import migration
from pcdemand.migration.reporting import findings, wording
from pcdemand.migration.reporting.contents import PAPER, QUICK, SAMPLER, Contents, FitSummary
from pcdemand.migration.reporting.report import report_page
from pcdemand.migration.vouchers.national_bounds import MEASURES

NAMES = ["pi[1,bin1]", "sigma[1|bin4]", *wording.TERMS]


def around(column, value):
    return {column: value, f"{column}_lower": value - 0.1, f"{column}_upper": value + 0.1}


def made_up_fit(label):
    estimates = pd.DataFrame({"estimate": 1.0, "lower": 0.5, "upper": 1.5, "basis": "normal"}, NAMES)
    index = pd.MultiIndex.from_product([["least", "median", "most"], range(1, 8)], names=["household", "bin"])
    bins = index.get_level_values("bin").to_numpy()
    costs = pd.DataFrame({"income": 5000.0 * bins, **around("cost", 1.0), **around("deviations", 2.0 + bins)}, index)
    return FitSummary(label, estimates, costs, 4.9e6, -0.3, False, (), pd.Series({"Measure": "1"}), "Its summary", 0.5)


@pytest.fixture(scope="module")
def country():
    return migration.simulate_country(8).country


@pytest.fixture
def contents(country):
    gains = {"any": 1.0, "<best> $x^$": 5.0}
    index = pd.MultiIndex.from_product([gains, MEASURES], names=["policy", "measure"])
    values = np.ravel([[1200, 3e7, 1000 * gain, gain] for gain in gains.values()])
    factors = {"reference": 1, "lower": 0.9, "upper": 1.1, "lower_95": 0.5, "upper_95": 1.5}
    table = pd.DataFrame({name: factor * values for name, factor in factors.items()}, index).assign(on_box=False)
    by_origin = pd.DataFrame({"gain": 1.0}, pd.MultiIndex.from_product([gains, country.zones.index]))
    policies = {name: migration.Policy(np.arange(56) % 2) for name in gains}
    study = migration.VoucherStudy(policies, table, by_origin, 4.9e6, table[["reference", "lower", "upper"]])
    rent = pd.DataFrame({**around("alpha", 400.0), **around("elasticity", -0.3), "poorest_share": 0.5}, ["estimate"])
    at_one = table["reference"].unstack().assign(cost=4.9e6)
    by_elasticity = pd.concat({-0.3: at_one, -1.0: 2 * at_one}, names=["elasticity"])
    return Contents(country, {label: made_up_fit(label) for label in (QUICK, SAMPLER)}, rent, study, by_elasticity)


def test_the_findings_give_the_figures(contents):
    found = findings.findings(contents)
    assert "Each of these costs $30 million a year" in found["Vouchers"]
    assert "any: 1,200 (600 to 1,800) more households move" in found["Vouchers"]
    assert "3.0 (2.9 to 3.1) in the poorest income bin, and 9.0 (8.9 to 9.1) in the richest" in found["Moving costs"]
    assert "is -0.30 (-0.40 to -0.20)" in found["Rent"]
    assert "$4.9 million" in found["Rent"]
    assert findings.cautions(contents) == []


def test_a_ranking_needs_intervals_that_are_apart(contents):
    assert "higher under \u201c<best>" in findings.findings(contents)["Vouchers"]
    contents.study.table.loc[("any", "gain"), "upper_95"] = 2600
    assert "all overlap that of \u201cany" in findings.findings(contents)["Vouchers"]


def test_a_disagreement_between_the_fits_is_named(contents):
    assert "apart" not in findings.findings(contents)["With Lima's sampler"]
    contents.fits[SAMPLER].estimates.loc["beta[distance]", ["estimate", "lower", "upper"]] = 2.5, 2, np.inf
    contents.fits[SAMPLER].estimates.loc["beta[size]", ["estimate", "lower", "upper"]] = 2.5, 1, 4
    text = findings.findings(contents)["With Lima's sampler"]
    assert "18 of its 20 coefficients" in text
    assert text.endswith("are apart for log distance.")


def test_a_rejection_is_among_the_cautions(contents):
    assert not any("reject the model" in note for note in findings.cautions(contents))
    contents.fits[SAMPLER] = contents.fits[SAMPLER]._replace(p_value=0.002)
    assert any("reject the model at the 1% level: Sampler." in note for note in findings.cautions(contents))


@pytest.mark.slow
def test_whatever_is_unbounded_is_explained_before_the_findings(contents):
    fit = made_up_fit(PAPER)._replace(dollars=np.inf, elasticity=0.0)
    fit.estimates.loc["sigma[1|bin4]", "upper"] = np.inf
    fit.estimates.loc["beta[college]", ["lower", "upper"]] = np.nan
    fit.costs.loc[("median", 7), ["cost_upper", "deviations_upper"]] = np.inf
    contents.study.table["on_box"] = True
    page = report_page(contents._replace(fits={PAPER: fit}))
    opening = page.partition("<b>Vouchers.")[0]
    assert "unbounded for the spread of costs in bin 4 and the mean cost in bin 7" in opening
    assert "do not identify rise in the college share" in opening
    assert "costs in dollars have no upper bound" in opening
    assert "marked *" in opening
    assert "9.0 (8.9 or more) in the richest" in page
    assert "<best>" not in page


@pytest.mark.parametrize(
    "lower, upper, text",
    [
        (0.01234, 0.5, "0.012 to 0.500"),
        (-1e-9, 12.345, "0 to 12.3"),
        (83_049, 999_900, "83,000 to 1.00 million"),
        (3.61e9, 6.5e9, "3.61 to 6.50 billion"),
        (-np.inf, 2, "2.00 or less"),
        (-np.inf, np.inf, "unbounded"),
    ],
)
def test_an_interval_in_words(lower, upper, text):
    assert wording.span(lower, upper) == text
