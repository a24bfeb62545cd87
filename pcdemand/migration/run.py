"""The whole study, from raw files to its report, as ``pcdemand migration`` runs it.

Each stage saves its results as soon as it has them, and reads them back if an interrupted run has saved them.
"""

import textwrap
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcdemand import Fit, FitWarning, InputError
from pcdemand.errors import check_count
from pcdemand.migration.costs import moving_costs
from pcdemand.migration.data.country import Country, read_country
from pcdemand.migration.data.other_flows import replace_flows
from pcdemand.migration.estimates import estimates_of
from pcdemand.migration.fitting import quick_fit, sampler_fit
from pcdemand.migration.model import fit_country
from pcdemand.migration.output_folder import CHECKPOINT, FIT, REPORT, OutputFolder
from pcdemand.migration.rent import rent_table
from pcdemand.migration.reporting import findings, tables
from pcdemand.migration.reporting.contents import LOGIT, SAMPLER, Contents, FitSummary, rows_of, summarise
from pcdemand.migration.reporting.report import report_page
from pcdemand.migration.simulation import simulate_country
from pcdemand.migration.stages import stage
from pcdemand.migration.vouchers.elasticity_range import over_elasticities
from pcdemand.migration.vouchers.policies import Policy
from pcdemand.migration.vouchers.study import HIGH_COST, VoucherStudy, study_vouchers
from pcdemand.results import formatting
from pcdemand.runtime.cluster import connect

DEFAULT_YEAR = 2010
DEFAULT_ZONES = 150  # of a simulated country
ESTIMATED = "estimated"  # the two scenarios in policies.csv
COSTLY = f"{HIGH_COST:,.0f} dollars"
VOUCHER_FILES = ("offers.csv", "origins.csv", "policies.csv")
WIDTH = 100  # characters in a printed line


class Source(NamedTuple):
    """The flags that say what data to study."""

    raw: Path | None
    year: int | None
    download: bool
    largest: int | None
    flows: Path | None
    threshold: int | None
    flow_columns: list[str] | None
    households: int | None


class Settings(NamedTuple):
    """The flags that say how to fit them."""

    seed: int
    paper: bool
    rent_elasticity: float | None
    scheduler: str | None


def check_flags(source: Source, settings: Settings) -> None:
    """Refuse flags that do not go together, before any work is done."""
    if source.raw is None and (source.download or source.year is not None):
        raise InputError("--year and --download are for real data. Name their folder with --raw.")
    if source.flows is None:
        if (source.threshold, source.flow_columns, source.households) != (None, None, None):
            raise InputError("--threshold, --flow-columns and --households describe a table. Name it with --flows.")
    elif source.raw is None:
        raise InputError(
            "--flows needs the zones' rents and incomes from the public files. Name their folder with --raw."
        )
    elif source.threshold is None:
        raise InputError("--flows needs --threshold: the smallest count that is published, or 1 if all are.")
    check_count("--seed", settings.seed, 0)
    if settings.rent_elasticity is None:
        return
    if not -np.inf < settings.rent_elasticity < 0:
        raise InputError(f"--rent-elasticity is {settings.rent_elasticity:g}. It must be negative, such as -0.5.")
    if settings.paper:
        raise InputError(
            "The paper's specification estimates the response to rent. Leave out --paper or --rent-elasticity."
        )


def run_study(source: Source, settings: Settings, out: Path) -> bool:
    """Run every stage that is not yet in ``out``. Returns whether every fit converged."""
    with stage("Reading the data"):
        country, notes = _get_country(source, settings.seed)
        print(country, *notes, sep="\n")
        flags = {"--paper": settings.paper, "--rent-elasticity": settings.rent_elasticity, "--seed": settings.seed}
        folder = OutputFolder(out, country, flags)
    with nullcontext() if settings.scheduler is None else connect(settings.scheduler) as client:
        sampling = {"seed": settings.seed, "checkpoint": out / CHECKPOINT, "client": client}
        return _Run(country, folder, settings, sampling, notes).finish()


def _get_country(source: Source, seed: int) -> tuple[Country, list[str]]:
    """The country, and what a reader must know about its data."""
    if source.raw is None:
        n_zones = DEFAULT_ZONES if source.largest is None else source.largest
        return simulate_country(n_zones, seed).country, ["There is no --raw, so the country is simulated."]
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        year = DEFAULT_YEAR if source.year is None else source.year
        country = read_country(source.raw, year, largest=source.largest, download=source.download)
        if source.flows is not None and source.threshold is not None:
            country = replace_flows(
                country, source.flows, source.threshold, columns=source.flow_columns, households=source.households
            )
    return country, [f"Warning: {warning.message}" for warning in caught or ()]


class _Run:
    """The stages after the data are read. ``sampling`` has the sampler's settings."""

    def __init__(
        self, country: Country, folder: OutputFolder, settings: Settings, sampling: dict[str, Any], notes: list[str]
    ) -> None:
        self._country = country
        self._folder = folder
        self._settings = settings
        self._sampling = sampling
        self._notes = notes

    def finish(self) -> bool:
        """Whether every fit converged. If the first did not, nothing is built on it."""
        country = self._country
        folder = self._folder
        paper = self._settings.paper
        with stage("The paper's specification" if paper else "Quick fit", is_saved=folder.has(FIT, "costs.csv")):
            fit = folder.fit(FIT, partial(fit_country, country, **self._sampling) if paper else self._quick_fit)
            main = self._summarise(fit, "")
        if main is None:
            return False
        with stage("Rent", is_saved=folder.has("rent.csv")):
            rent = folder.table("rent.csv", 1, partial(rent_table, country, fit, progress=True))
            _show(tables.rent(rent))
        with stage("Vouchers", is_saved=folder.has(*VOUCHER_FILES)):
            study = self._load_vouchers(main) if folder.has(*VOUCHER_FILES) else self._value_vouchers(fit)
            _show(tables.policies(study.table))
        with stage("Vouchers at other elasticities", is_saved=folder.has("elasticities.csv")):
            preferences = estimates_of(country, fit).preferences
            by_elasticity = folder.table(
                "elasticities.csv", 2, lambda: over_elasticities(country, preferences, study.policies, progress=True)
            )
        others = []
        if not paper:
            others.append(self._other_fit(SAMPLER, "-sampler", partial(sampler_fit, country, fit, **self._sampling)))
            del fit  # a national one takes hundreds of megabytes
            others.append(self._other_fit(LOGIT, "-logit", partial(self._quick_fit, "logit")))
        with stage("Report"):
            fits = {summary.label: summary for summary in (main, *others) if summary is not None}
            contents = Contents(country, fits, rent, study, by_elasticity, tuple(self._notes))
            formatting.write(folder.path / REPORT, report_page(contents), False)
        _show_findings(contents)
        print(f"\nThe report is {folder.path / REPORT}.")
        return all(summary is not None for summary in others)

    def _quick_fit(self, shock: str = "triangular") -> Fit:
        return quick_fit(self._country, shock=shock, rent_elasticity=self._settings.rent_elasticity, progress=True)

    def _other_fit(self, label: str, suffix: str, estimate: Callable[[], Fit]) -> FitSummary | None:
        """A fit to set beside the main one. The report does without one that fails, and says so."""
        name = f"fit{suffix}.pcd"
        with stage(label, is_saved=self._folder.has(name, f"costs{suffix}.csv")):
            try:
                fit = self._folder.fit(name, estimate)
                summary = self._summarise(fit, suffix)
            except InputError as error:
                print(error)
                self._notes.append(f"{label}: the fit is left out. {error}")
                return None
        if summary is None:
            self._notes.append(" ".join([f"{label}: the fit did not converge, and is left out.", *fit.warnings[:1]]))
        return summary

    def _summarise(self, fit: Fit, suffix: str) -> FitSummary | None:
        """Print a fit, and save its tables. One that did not converge has only its estimates, and gives None."""
        country = self._country
        print(fit.summary(), flush=True)
        if not fit.converged:
            self._folder.table(f"estimates{suffix}.csv", 1, fit.tidy)
            return None
        estimates = self._folder.table(f"estimates{suffix}.csv", 1, lambda: estimates_of(country, fit).tidy())
        costs = self._folder.table(f"costs{suffix}.csv", 2, lambda: moving_costs(country, fit))
        return summarise(country, fit, estimates, costs)

    def _value_vouchers(self, fit: Fit) -> VoucherStudy:
        study = study_vouchers(self._country, fit, progress=True)
        pairs = pd.MultiIndex.from_frame(self._country.pairs[["origin", "destination"]])
        offers = pd.DataFrame({name: policy.offered for name, policy in study.policies.items()}, pairs)
        scenarios = pd.concat({ESTIMATED: study.table, COSTLY: study.costly}, names=["costs"])
        for name, table in zip(VOUCHER_FILES, (offers, study.by_origin, scenarios), strict=True):
            self._folder.write(name, table)
        return study

    def _load_vouchers(self, main: FitSummary) -> VoucherStudy:
        scenarios = self._folder.read("policies.csv", 3)
        offers = self._folder.read("offers.csv", 2)
        return VoucherStudy(
            policies={str(name): Policy(offered.to_numpy()) for name, offered in offers.items()},
            table=rows_of(scenarios, ESTIMATED).astype({"on_box": bool}),
            by_origin=self._folder.read("origins.csv", 2),
            cost=main.dollars,
            costly=rows_of(scenarios, COSTLY)[["reference", "lower", "upper"]],
        )


def _show(table: pd.DataFrame) -> None:
    """Print a table of the report, with a row for each line of its cells."""
    lines = table.map(str.splitlines).explode(list(table.columns))
    print(lines.set_axis(lines.index.where(~lines.index.duplicated(), "")).to_string(), flush=True)


def _show_findings(contents: Contents) -> None:
    paragraphs = [f"{heading}. {text}" for heading, text in findings.findings(contents).items()]
    for paragraph in (*paragraphs, *findings.cautions(contents)):
        print("", *(textwrap.fill(line, WIDTH) for line in paragraph.splitlines()), sep="\n")
