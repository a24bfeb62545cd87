"""The migration study as one HTML file."""

import numpy as np
import pandas as pd

from pcdemand import Fit
from pcdemand.migration import figures
from pcdemand.migration.costs import moving_costs
from pcdemand.migration.data.country import Country
from pcdemand.migration.vouchers.study import HIGH_COST, VoucherStudy
from pcdemand.results.formatting import element, html_image, html_list, html_page, html_table, write
from pcdemand.storage.atomic import FilePath

VIOLATED = 3.0  # standard deviations


def write_report(country: Country, fit: Fit, study: VoucherStudy, path: FilePath, overwrite: bool = False) -> None:
    """The data, the estimates, the model's fit and the policies, with their pictures, in a self-contained file."""
    write(path, report_page(country, fit, study, moving_costs(country, fit)), overwrite)


def report_page(country: Country, fit: Fit, study: VoucherStudy, costs: pd.DataFrame) -> str:
    """The report's HTML. ``costs`` is from ``moving_costs``."""
    zones = country.zones
    pairs = country.pairs
    scale = HIGH_COST / study.cost if study.cost > 0 else np.nan
    zeros = (pairs["returns"] == 0).mean()
    parts = [
        element("p", f"{len(zones):,} zones, and {len(pairs):,} pairs, of which {zeros:.1%} have no listed flow."),
        html_list(fit.warnings),
        element("h2", "Flows"),
        html_image(figures.flows(country)),
        html_image(figures.mover_rates(country)),
        element("h2", "Estimates"),
        element("pre", fit.summary()),
        html_image(figures.costs(costs)),
        element("h2", "Model fit"),
        html_table(describe_fit(country, fit).to_frame("")),
        element("h2", "Vouchers"),
        element(
            "p",
            "Each range bounds the effect over the flows that suppression may hide. Below it is the 95% interval, "
            "which adds the uncertainty in the parameters. One marked * depends on the box in which they were sought. "
            "Gains are in percentiles of income at 26, for one child a household.",
        ),
        html_table(describe_policies(study.table)),
        html_image(figures.policies(study.table, "Vouchers")),
        html_image(figures.maps(country, study)),
        element("h2", f"With moving costs of ${HIGH_COST:,.0f}"),
        element(
            "p",
            f"The estimates put the average household's mean moving cost at ${study.cost:,.0f}. Here every cost is "
            f"{scale:.3g} times as large, utilities are inverted again, and the same moves are on offer."
            + (" So this scenario lowers the costs." if scale < 1 else ""),
        ),
        html_table(describe_policies(study.costly)),
        html_image(figures.policies(study.costly, f"With costs of ${HIGH_COST:,.0f}")),
        element("h2", "The account of rows"),
        element("pre", country.ledger),
    ]
    return html_page("Migration and housing vouchers", "\n".join(parts))


def describe_fit(country: Country, fit: Fit) -> pd.Series:
    """Some measures of fit, as text."""
    listed = fit.products.iloc[: len(country.pairs)].query("not censored")
    worst = fit.inequalities[["xi_too_low", "xi_too_high"]].max(axis=1)
    micro = fit.micro_moments
    facts = {
        "Listed pairs: variance of mean utility explained": f"{1 - listed['xi'].var() / listed['delta'].var():.0%}",
        "Listed pairs: standard deviation of xi": f"{listed['xi'].std():.3f}",
        f"Functions violated by over {VIOLATED:g} deviations": f"{(worst > VIOLATED).sum():,} of {len(worst):,}",
    }
    count = len(country.mover_incomes)
    for name, rows in ("Movers' incomes", micro.iloc[:count]), ("Movers by income bin", micro.iloc[count:]):
        if len(rows) > 2:
            gaps = (rows["predicted"] - rows["observed"]) / rows["error"]
            facts[f"{name}: correlation with the model's"] = f"{rows['observed'].corr(rows['predicted']):.2f}"
            facts[f"{name}: root mean squared gap, in errors"] = f"{np.sqrt(np.mean(gaps**2)):.2f}"
    return pd.Series(facts | {"Specification test's p-value": f"{fit.specification_test()['p_value']:.3f}"})


def describe_policies(table: pd.DataFrame) -> pd.DataFrame:
    """By policy and measure, as text. Any 95% interval is on a second line."""

    def cell(row: pd.Series) -> str:
        def number(value: float) -> str:
            return (
                f"{value / 1e6:,.0f}M"
                if abs(value) >= 1e7
                else f"{float(f'{value:.3g}'):,.{0 if abs(value) >= 100 else 2}f}"
            )

        text = f"{number(row['lower'])} to {number(row['upper'])}"
        if "lower_95" not in row:
            return text
        return f"{text}\n{number(row['lower_95'])} to {number(row['upper_95'])}{'*' * bool(row['on_box'])}"

    cells = table.apply(cell, axis=1).unstack("measure", sort=False)
    return cells.rename(columns=figures.LABELS).rename_axis(index=None, columns=None)
