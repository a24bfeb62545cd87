"""The report's opening, in words. Every claim is decided by the results, so that it holds for any data."""

import numpy as np
import pandas as pd

from pcdemand.errors import counted
from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.reporting.contents import LOGIT, PAPER, QUICK, SAMPLER, Contents, FitSummary, rows_of
from pcdemand.migration.reporting.wording import TERMS, describe_parameter, dollars, number, series, span

MOST_NAMED = 4  # parameters in one sentence
REJECTED = 0.01  # a p-value
MOST_POLICIES = 3  # that get a sentence each


def describe_data(contents: Contents) -> str:
    """What was fitted to what."""
    pairs = contents.country.pairs
    model = "the specification of Lima (2024)" if contents.main.label == PAPER else "a model after Lima (2024)"
    return (
        f"From {model}, fitted to {pairs['returns'].sum():,} moves between {len(contents.country.zones):,} zones. "
        f"Of their {len(pairs):,} pairs, {(pairs['returns'] == 0).mean():.1%} have no published flow. "
        "Ranges in brackets are 95% intervals."
    )


def findings(contents: Contents) -> dict[str, str]:
    """A few sentences under each heading."""
    found = {
        "Vouchers": _vouchers(contents),
        "Moving costs": _costs(contents.main),
        "Rent": _rent(contents),
    }
    if LOGIT in contents.fits:
        found["With a logit shock and no random tastes"] = _logit(contents.main, contents.fits[LOGIT])
    if QUICK in contents.fits and SAMPLER in contents.fits:
        found["With Lima's sampler"] = _sampler(contents.fits[QUICK], contents.fits[SAMPLER])
    return found


def cautions(contents: Contents) -> list[str]:
    """What failed, and why any interval has no end."""
    notes = list(contents.notes)
    for fit in contents.fits.values():
        notes += _unbounded(fit)
    if rejecting := [fit.label for fit in contents.fits.values() if fit.p_value < REJECTED]:
        notes.append(
            f"These fits' own tests reject the model at the {REJECTED:.0%} level: {series(rejecting)}. Their intervals "
            "assume that it is right. Another seed or start may move an estimate, or leave an interval unbounded."
        )
    if n_warnings := sum(len(fit.warnings) for fit in contents.fits.values()):
        notes.append(
            f"Fitting gave {counted(n_warnings, 'warning')}. Read the diagnostics, at the end, before you cite this."
        )
    if np.isinf(contents.main.dollars) or (contents.rent["alpha_lower"].iloc[0] <= 0):
        notes.append("The data allow moves not to respond to rent at all, so costs in dollars have no upper bound.")
    if contents.study.table["on_box"].any():
        notes.append(
            "The vouchers' intervals that are marked * end where a parameter meets the limit put on it, and could go "
            "further: the data do not bound that parameter."
        )
    return notes


def _vouchers(contents: Contents) -> str:
    """A line for each policy, between one on what they are and one that ranks them."""
    table = contents.study.table
    names = list(contents.study.policies)
    spending = table["reference"].xs("spending", level="measure")
    lines = ["A voucher caps the rent of a poor household that moves."]
    if len(names) > 1 and np.allclose(spending, spending.iloc[0], rtol=1e-3):
        lines[0] += f" Each of these costs {dollars(spending.iloc[0])} a year."
    for name in names[:MOST_POLICIES]:
        rows = dict(rows_of(table, name).iterrows())
        movers = rows["movers"]
        gain = rows["gain_per_recipient"]
        effect = (
            f"{_with_interval(movers)} more households move, and a recipient's child gains {_with_interval(gain)} "
            "percentiles of income."
        )
        lines.append(f"\N{BULLET} {name}: {'nobody takes it up.' if np.isnan(gain['reference']) else effect}")
    if len(names) > 1:
        lines.append(_ranking(rows_of(table, "gain", level=1)))
    return "\n".join(lines)


def _with_interval(row: pd.Series) -> str:
    star = "*" if row["on_box"] else ""
    return f"{number(row['reference'], 2)} ({span(row['lower_95'], row['upper_95'], 2)}{star})"


def _ranking(gains: pd.DataFrame) -> str:
    """Which policies gain more than the least of them, by intervals that do not overlap."""
    least = str(gains["reference"].idxmin())
    better = [f"\u201c{name}\u201d" for name in gains.index[gains["lower_95"] > gains["upper_95"][least]]]
    if not better:
        return f"The intervals for the total gain all overlap that of \u201c{least}\u201d, which gains the least."
    star = "*" if gains["on_box"].any() else ""
    comparison = f"The total gain is higher under {series(better)} than under \u201c{least}\u201d"
    return f"{comparison}: the intervals{star} are apart."


def _costs(fit: FitSummary) -> str:
    median = fit.median_costs
    poorest, richest = (
        f"{number(row['deviations'], 2)} ({span(row['deviations_lower'], row['deviations_upper'], 2)})"
        for row in (median.iloc[0], median.iloc[-1])
    )
    return (
        f"A move costs the median household {poorest} in the poorest income bin, and {richest} in the richest. The "
        "unit is the standard deviation of a household's own liking for a place, so it needs no dollars."
    )


def _rent(contents: Contents) -> str:
    fit = contents.main
    own = contents.rent.iloc[0]
    if fit.is_alpha_fixed:
        text = (
            "The elasticity of moves into a zone to its rent was set by the user, and the intervals take it as known."
        )
    else:
        interval = span(own["elasticity_lower"], own["elasticity_upper"], 2)
        text = f"The elasticity of moves into a zone to its rent is {number(own['elasticity'], 2)} ({interval})."
    for assumption, other in contents.rent.iloc[1:].iterrows():
        interval = span(other["elasticity_lower"], other["elasticity_upper"], 2)
        text += f" {str(assumption).capitalize()} it is {number(other['elasticity'], 2)} ({interval})."
    if np.isfinite(fit.dollars):
        text += f" At {number(fit.elasticity, 2)} the average household's moving cost is {dollars(fit.dollars)}."
    return f"{text} Every cost in dollars, and every voucher's effect, rests on this elasticity."


def _logit(main: FitSummary, logit: FitSummary) -> str:
    own, other = (fit.median_costs["deviations"].mean() for fit in (main, logit))
    text = (
        f"The mean of the bins' costs is {number(other, 2)} standard deviations, against {number(own, 2)} with the "
        "triangular shock."
    )
    if np.isfinite(logit.dollars):
        elasticity = number(logit.elasticity, 2)
        text += f" In dollars the average household's is {dollars(logit.dollars)}, at an elasticity of {elasticity}."
    return text


def _sampler(quick: FitSummary, sampler: FitSummary) -> str:
    """Whether the two agree on each term of utility and each bin's mean cost."""
    names = [name for name in TERMS if _is_free(sampler.estimates).get(name, False)]
    labels = [*map(describe_parameter, names), *(f"the mean cost in bin {b}" for b in BINS)]

    def estimates_and_ends(fit: FitSummary) -> np.ndarray:
        terms = fit.estimates.loc[names, ["estimate", "lower", "upper"]]
        return np.vstack([terms, fit.median_costs[["cost", "cost_lower", "cost_upper"]]]).T

    _, quick_lower, quick_upper = estimates_and_ends(quick)
    estimate, lower, upper = estimates_and_ends(sampler)
    n_inside = np.sum((quick_lower <= estimate) & (estimate <= quick_upper))
    apart = [labels[k] for k in np.flatnonzero((lower > quick_upper) | (upper < quick_lower))]
    text = (
        f"It does not assume normal errors. Its elasticity is {number(sampler.elasticity, 2)}, and {n_inside} of its "
        f"{len(labels)} coefficients and mean costs lie within the quick fit's intervals."
    )
    return f"{text} The two fits' intervals are apart for {_some(apart)}." if apart else text


def _is_free(estimates: pd.DataFrame) -> pd.Series:
    return estimates["basis"] != "fixed"


def _unbounded(fit: FitSummary) -> list[str]:
    """A sentence on the intervals that have no end, and one on those that could not be worked out."""
    ends = fit.estimates[["lower", "upper"]]
    infinite = [describe_parameter(name) for name in ends.index[ends.abs().eq(np.inf).any(axis=1)]]
    missing = [describe_parameter(name) for name in ends.index[ends.isna().any(axis=1)]]
    for b, row in fit.median_costs.iterrows():
        label = f"the mean cost in bin {b}"
        if np.isinf(row[["cost_lower", "cost_upper"]]).any() and label not in infinite:
            infinite.append(label)
    notes = []
    if infinite:
        why = "As far out as it searched, it rejects no value of these, or of a parameter that they come from."
        if fit.label == PAPER:
            why += " Only a bin's most willing households move, so a higher mean cost can be offset by a wider spread."
        if fit.label == SAMPLER:
            why += " It assumes less than the quick fit, from which the findings are taken."
        notes.append(f"{fit.label}: the interval is unbounded for {_some(infinite)}. {why}")
    if missing:
        notes.append(f"{fit.label}: these data do not identify {_some(missing)}, so there is no interval.")
    return notes


def _some(labels: list[str]) -> str:
    """The first few, and how many more there are."""
    if len(labels) <= MOST_NAMED:
        return series(labels)
    return series([*labels[: MOST_NAMED - 1], f"{len(labels) - MOST_NAMED + 1} more"])
