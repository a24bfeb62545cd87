"""All that the report shows. A national fit is large, so only these small tables are kept of it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand import Fit
from pcdemand.migration.costs import cost_in_dollars
from pcdemand.migration.data.country import Country
from pcdemand.migration.default_model import is_default_model
from pcdemand.migration.estimates import estimates_of
from pcdemand.migration.fit_checks import is_by_sampler
from pcdemand.migration.model import ALPHA, BIN_COLUMNS
from pcdemand.migration.rent import rent_elasticity
from pcdemand.migration.vouchers.study import VoucherStudy

QUICK = "Quick fit"
SAMPLER = "Sampler"
LOGIT = "Logit shock"
PAPER = "Paper's specification"
VIOLATED = 3.0  # standard deviations


class FitSummary(NamedTuple):
    """One fit of a migration model."""

    label: str  #: ``QUICK``, ``SAMPLER``, ``LOGIT`` or ``PAPER``
    estimates: pd.DataFrame  #: as in estimates.csv
    costs: pd.DataFrame  #: from ``moving_costs``
    dollars: float  #: the average household's mean cost
    elasticity: float  #: of moves to rent
    is_alpha_fixed: bool
    warnings: tuple[str, ...]
    diagnostics: pd.Series
    text: str  #: the fit's own summary
    p_value: float  #: of its test of the model, or NaN if it has none

    @property
    def median_costs(self) -> pd.DataFrame:
        """Those of the median household, by income bin."""
        return rows_of(self.costs, "median")


class Contents(NamedTuple):
    """The results of a study."""

    country: Country
    fits: dict[str, FitSummary]  #: by label; the vouchers are valued with the first
    rent: pd.DataFrame  #: from ``rent_table``
    study: VoucherStudy
    by_elasticity: pd.DataFrame  #: from ``over_elasticities``
    notes: tuple[str, ...] = ()  #: what a reader must know first, such as a fit that failed

    @property
    def main(self) -> FitSummary:
        """The fit that the findings are from."""
        return next(iter(self.fits.values()))


def rows_of(table: pd.DataFrame, label: object, level: int = 0) -> pd.DataFrame:
    """The rows that have a label at one level of the index, without that level."""
    return table[table.index.get_level_values(level) == label].droplevel(level)


def summarise(country: Country, fit: Fit, estimates: pd.DataFrame, costs: pd.DataFrame) -> FitSummary:
    """``estimates`` and ``costs`` are the fit's own tables."""
    preferences = estimates_of(country, fit).preferences
    return FitSummary(
        label=_label(fit),
        estimates=estimates,
        costs=costs,
        dollars=cost_in_dollars(country, preferences),
        elasticity=rent_elasticity(country, preferences, fit.model.shock),
        is_alpha_fixed=ALPHA not in fit.covariance,
        warnings=fit.warnings,
        diagnostics=_measure_fit(fit),
        text=fit.summary(),
        p_value=_p_value(fit),
    )


def _label(fit: Fit) -> str:
    if not is_default_model(fit):
        return PAPER
    if fit.model.shock == "logit":
        return LOGIT
    return SAMPLER if is_by_sampler(fit) else QUICK


def _p_value(fit: Fit) -> float:
    if is_by_sampler(fit):
        return float(fit.specification_test()["p_value"])
    found = re.search(r"^Moments: .* p = ([\d.]+)$", fit.summary(), re.MULTILINE)
    return float(found[1]) if found else np.nan


def _measure_fit(fit: Fit) -> pd.Series:
    """Some measures of how well the model fits, as text."""
    products = fit.products
    is_pool = fit.markets.products["product_ids"].astype(str).str.startswith("-").to_numpy()
    listed = products[~products["censored"] & ~is_pool]
    rows = {
        "Listed pairs: variance of mean utility explained": f"{1 - listed['xi'].var() / listed['delta'].var():.0%}",
        "Listed pairs: standard deviation of xi": f"{listed['xi'].std():.3f}",
    }
    demographics = [getattr(moment, "demographic", "") for moment in fit.model.micro_moments]
    for name, columns in {"Movers' incomes": ("income",), "Movers by income bin": BIN_COLUMNS}.items():
        in_set = np.isin(demographics, columns)
        if in_set.sum() > 2:
            micro = fit.micro_moments[in_set]
            gaps = (micro["predicted"] - micro["observed"]) / micro["error"]
            rows[f"{name}: correlation with the model's"] = f"{micro['observed'].corr(micro['predicted']):.2f}"
            rows[f"{name}: root mean squared gap, in errors"] = f"{np.sqrt(np.mean(gaps**2)):.2f}"
    if is_by_sampler(fit):
        worst = fit.inequalities[["xi_too_low", "xi_too_high"]].max(axis=1)
        rows[f"Inequalities that fail by over {VIOLATED:g} errors"] = f"{(worst > VIOLATED).sum():,} of {len(worst):,}"
        rows["Specification test's p-value"] = f"{fit.specification_test()['p_value']:.3f}"
    else:  # a censored regression gives its tests only in its summary
        for label, text in re.findall(r"^(Moments|Residuals): +(.+)$", fit.summary(), re.MULTILINE):
            rows["Test of the spare moments" if label == "Moments" else label] = text
    return pd.Series(rows)
