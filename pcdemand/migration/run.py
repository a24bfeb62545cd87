"""The whole study, from a country to its report, as ``pcdemand migration`` runs it."""

import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from pcdemand import Fit, FitWarning, InputError, load
from pcdemand.migration.costs import moving_costs
from pcdemand.migration.data.country import Country, read_country
from pcdemand.migration.model import fit_country
from pcdemand.migration.report import describe_fit, describe_policies, report_page
from pcdemand.migration.simulation import simulate_country
from pcdemand.migration.vouchers.study import HIGH_COST, study_vouchers
from pcdemand.results import formatting
from pcdemand.runtime.cluster import connect

DEFAULT_YEAR = 2010
DEFAULT_ZONES = 150  # of a simulated country
CHECKPOINT = "checkpoint"
SAVED_FIT = "fit.pcd"
FINAL_OUTPUTS = ("estimates.csv", "costs.csv", "policies.csv", "report.html")


def new_outputs(out: Path) -> tuple[str, ...]:
    """The files that must not be in ``out`` yet. An interrupted run leaves its checkpoint, and perhaps its fit."""
    if (out / CHECKPOINT).exists():
        return FINAL_OUTPUTS
    return (SAVED_FIT, *FINAL_OUTPUTS)


def get_country(raw: Path | None, year: int | None, *, largest: int | None, download: bool, seed: int) -> Country:
    """The country in the folder ``raw``, or a simulated one if there is none. Any doubt about the files is printed."""
    if raw is None:
        print("There is no --raw, so the country is simulated.")
        return simulate_country(DEFAULT_ZONES if largest is None else largest, seed).country
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        country = read_country(raw, DEFAULT_YEAR if year is None else year, largest=largest, download=download)
    for warning in caught or ():
        print(f"Warning: {warning.message}")
    return country


def run_study(country: Country, out: Path, *, seed: int, scheduler: str | None) -> bool:
    """Fit the model, value the vouchers, and write the results to ``out``. Returns whether the fit converged.

    The fit is saved as soon as it exists. The other files are written at the end, so that the same command resumes.
    """
    print(country, flush=True)
    with nullcontext() if scheduler is None else connect(scheduler) as client:
        fit = fit_country(country, seed=seed, checkpoint=out / CHECKPOINT, client=client)
    _save(fit, out / SAVED_FIT)
    print(fit.summary(), describe_fit(fit).to_string(), sep="\n\n", flush=True)

    texts = {"estimates.csv": _csv(fit.tidy())}
    if fit.converged:
        study = study_vouchers(country, fit)
        policies = formatting.two_lines(describe_policies(study.table))
        print(f"\nVouchers: bounds, over 95% intervals\n{policies.to_string()}", flush=True)
        costs = moving_costs(country, fit)
        scenarios = {"estimated": study.table, f"{HIGH_COST:,.0f} dollars": study.costly}
        texts["costs.csv"] = _csv(costs)
        texts["policies.csv"] = _csv(pd.concat(scenarios, names=["costs"]))
        texts["report.html"] = report_page(country, fit, study, costs)
    for name, text in texts.items():
        formatting.write(out / name, text, False)
    if fit.converged:
        print(f"\nThe report is {out / 'report.html'}.")
    return fit.converged


def _save(fit: Fit, path: Path) -> None:
    """Save the fit, unless an interrupted run has saved the same one."""
    if not path.exists():
        fit.save(path)
        return
    saved = load(path).params
    if not (saved.index.equals(fit.params.index) and np.allclose(saved, fit.params)):
        raise InputError(f"{path} holds another fit, and would be overwritten. Move it, and run the command again.")


def _csv(table: pd.DataFrame) -> str:
    return table.to_csv(lineterminator="\n")
