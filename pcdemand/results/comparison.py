"""``Comparison``: fits side by side, as text, tables, plots and a report."""

import textwrap
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcdemand.analysis.fitted_model import FittedModel
from pcdemand.errors import InputError
from pcdemand.results import formatting
from pcdemand.results.coefficients import COEFFICIENTS, coefficient_sections
from pcdemand.results.inference import inference_of
from pcdemand.results.summary import LEVEL, WIDTH, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DATA = "Data"
ESTIMATES = "Estimates"
SUBSTITUTION = "Substitution"
WELFARE = "Welfare"
PREDICTION = "Held-out markets"
BOUNDS = "bounds over censored utilities"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits side by side. ``pcd.compare`` returns it.

    Attributes
    ----------
    warnings
        Each fit's own, and then any about what was computed from them.

    Examples
    --------
    >>> table = pd.DataFrame({"market_ids": 0, "prices": [1.0, 2.0], "shares": [0.3, 0.2]})
    >>> model = pcd.Model("0 + prices", shock="logit")
    >>> fits = {slope: pcd.calibrate(model, pcd.Markets(table), {"beta[prices]": slope}) for slope in (-1, -2)}
    >>> comparison = pcd.compare(fits)
    >>> comparison.to_frame().query("quantity == 'mean own elasticity'")["estimate"].round(2).tolist()
    [-1.15, -2.3]
    >>> comparison.summary().splitlines()[0], comparison.to_latex()[:15], comparison.to_csv()[:20]
    ('Coefficients', '\\\\begin{tabular}', 'section,quantity,fit')
    >>> figures = comparison.plot_estimates(), comparison.plot_elasticities()
    """

    _models: dict[str, FittedModel]
    _table: pd.DataFrame
    _elasticities: pd.DataFrame  #: by row, with a column for each fit
    _notes: dict[str, str]  #: by section
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each ``section``, ``quantity`` and ``fit``. ``basis`` says what ``lower`` and ``upper`` are.

        The raw coefficients, with a ``std_error`` column, are here only in a comparison of ``coefficients_only``.
        """
        return self._table.copy()

    def summary(self) -> str:
        """Every section, with its note, and the warnings, as text."""
        lines = []
        for section, table in self._sections().items():
            lines += [section, formatting.two_lines(table).to_string(col_space=14)]
            lines += [*textwrap.wrap(self._notes.get(section, ""), WIDTH), ""]
        lines += [textwrap.fill(f"Warning: {warning}", WIDTH, subsequent_indent="  ") for warning in self.warnings]
        return "\n".join(lines).rstrip()

    def to_latex(self) -> str:
        """One ``tabular``, followed by the notes and warnings as comments."""
        comments = "".join(f"% {' '.join(text.split())}\n" for text in (*self._notes.values(), *self.warnings))
        return formatting.latex_table(self._sections()) + comments

    def to_csv(self) -> str:
        """``to_frame`` as text that is safe to open in a spreadsheet."""
        return formatting.csv_text(self._table)

    def plot_estimates(self) -> "Figure":
        """Each parameter's estimates and intervals: on the common scale, unless there are only raw coefficients."""
        from pcdemand.results import plots

        if ESTIMATES in self._notes:
            return plots.estimates(self._rows(ESTIMATES), list(self._models), "Estimates on a common scale")
        return plots.estimates(self._rows(COEFFICIENTS), list(self._models), "Coefficients")

    def plot_elasticities(self) -> "Figure":
        """The distribution over products of own elasticities."""
        from pcdemand.results import plots

        if SUBSTITUTION not in self._notes:
            raise InputError("This comparison has no elasticities. Compare converged fits in full, with a variable.")
        return plots.elasticities(self._elasticities)

    def report(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one self-contained HTML file, with the tables, the plots and each fit's summary.

        Parameters
        ----------
        path
            Where to write it.
        overwrite
            Whether to replace a file that is there.

        Examples
        --------
        >>> table = pd.DataFrame({"market_ids": 0, "prices": [1.0, 2.0], "shares": [0.3, 0.2]})
        >>> fit = pcd.calibrate(pcd.Model("0 + prices", shock="logit"), pcd.Markets(table), {"beta[prices]": -1})
        >>> pcd.compare({"logit": fit}, coefficients_only=True).report("comparison.html")
        """
        plots = {ESTIMATES: self.plot_estimates, SUBSTITUTION: self.plot_elasticities}
        body = self._html({section: plots[section]() for section in plots.keys() & self._sections().keys()})
        body += formatting.element("h2", "In full")
        alone = len(self._models) == 1
        details = "<details open>" if alone else "<details>"
        for label, model in self._models.items():
            summary = formatting.element("pre", summarise(model).text())
            images = "".join(map(formatting.html_image, _diagnostic_figures(model)))
            body += f"{details}{formatting.element('summary', label)}{summary}{images}</details>\n"
        title = "Demand estimates" if alone else "Demand estimates compared"
        formatting.write(path, formatting.html_page(title, body), overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._html({})

    def _html(self, figures: dict[str, "Figure"]) -> str:
        parts = []
        if self.warnings:
            parts.append(formatting.element("h2", "Warnings") + formatting.html_list(self.warnings))
        for section, table in self._sections().items():
            parts += [formatting.element("h2", section), formatting.html_table(table)]
            if section in self._notes:
                parts.append(formatting.element("p", self._notes[section]))
            if section in figures:
                parts.append(formatting.html_image(figures[section]))
        return "\n".join(parts)

    def _rows(self, section: str) -> pd.DataFrame:
        return self._table[self._table["section"] == section]

    def _sections(self) -> dict[str, pd.DataFrame]:
        """Each as text, with a column for each fit."""
        sections = coefficient_sections(self._models)
        for section in (ESTIMATES, SUBSTITUTION, WELFARE, PREDICTION):
            rows = self._rows(section)
            if rows.empty:
                continue
            rows = rows.assign(text=[_format(row) for _, row in rows.iterrows()])
            table = rows.pivot(index="quantity", columns="fit", values="text")
            table = table.reindex(index=rows["quantity"].unique(), columns=list(self._models))
            sections[section] = table.fillna("").rename_axis(index=None, columns=None)
        return sections


def _diagnostic_figures(model: FittedModel) -> list["Figure"]:
    """The sampler's particles and inequalities."""
    from pcdemand.results import plots

    inference = inference_of(model)
    tables = inference.tables()
    if "particles" not in tables:
        return []
    intervals = inference.tidy(LEVEL)[["lower", "upper"]]
    return [
        plots.particles(tables["particles"], tables["bounds"], intervals),
        plots.inequalities(tables["inequalities"]),
    ]


def _format(row: pd.Series) -> str:
    if row["basis"] == BOUNDS:
        return f"{row['lower']:.3g} to {row['upper']:.3g}"
    if np.isnan(row["estimate"]):
        return "missing"
    if np.isnan(row["lower"]):
        return f"{row['estimate']:.3g}"
    ends = ", ".join("unbounded" if np.isinf(end) else f"{end:.3g}" for end in (row["lower"], row["upper"]))
    return f"{row['estimate']:.3g}\n({ends})"
