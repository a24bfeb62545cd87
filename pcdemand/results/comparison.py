"""``Comparison``: fits side by side, as text, tables, plots and a report."""

import textwrap
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcdemand.results import formatting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pcdemand.results.fit import Fit

DATA = "Data"
ESTIMATES = "Estimates"
SUBSTITUTION = "Substitution"
WELFARE = "Welfare"
PREDICTION = "Held-out markets"
BOUNDS = "bounds over censored utilities"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What ``pcd.compare`` returns."""

    _fits: dict[str, "Fit"]
    _table: pd.DataFrame
    _elasticities: pd.DataFrame  #: by row, with a column for each fit
    _notes: dict[str, str]  #: by section
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each ``section``, ``quantity`` and ``fit``. ``basis`` says what ``lower`` and ``upper`` are."""
        return self._table.copy()

    def summary(self) -> str:
        lines = []
        for section, table in self._sections().items():
            lines += [section, formatting.two_lines(table).to_string(col_space=14)]
            lines += [*textwrap.wrap(self._notes.get(section, ""), 100), ""]
        lines += [textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ") for warning in self.warnings]
        return "\n".join(lines).rstrip()

    def to_latex(self) -> str:
        """One ``tabular``, followed by the notes and warnings as comments."""
        comments = "".join(f"% {' '.join(text.split())}\n" for text in (*self._notes.values(), *self.warnings))
        return formatting.latex_table(self._sections()) + comments

    def to_csv(self) -> str:
        """``to_frame`` as text that is safe to open in a spreadsheet."""
        return formatting.csv_text(self._table)

    def plot_estimates(self) -> "Figure":
        """Each parameter's estimates and intervals."""
        from pcdemand.results import plots

        return plots.estimates(self._table[self._table["section"] == ESTIMATES], list(self._fits))

    def plot_elasticities(self) -> "Figure":
        """The distribution over products of own elasticities."""
        from pcdemand.results import plots

        return plots.elasticities(self._elasticities)

    def report(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one self-contained HTML file."""
        pictures = {ESTIMATES: self.plot_estimates, SUBSTITUTION: self.plot_elasticities}
        body = self._html({section: pictures[section]() for section in pictures.keys() & self._sections().keys()})
        body += formatting.element("h2", "In full")
        for label, fit in self._fits.items():
            figures = [fit.plot_particles(), fit.plot_inequalities()] if hasattr(fit, "particles") else []
            inside = formatting.element("pre", fit.summary()) + "".join(map(formatting.html_image, figures))
            opened = " open" * (len(self._fits) == 1)
            body += f"<details{opened}>{formatting.element('summary', label)}{inside}</details>\n"
        title = "Demand estimates" + " compared" * (len(self._fits) > 1)
        formatting.write(path, formatting.html_page(title, body), overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._html({})

    def _html(self, figures: dict[str, "Figure"]) -> str:
        parts = [formatting.element("h2", "Warnings") + formatting.html_list(self.warnings)] if self.warnings else []
        for section, table in self._sections().items():
            parts += [formatting.element("h2", section), formatting.html_table(table)]
            parts += [formatting.element("p", self._notes[section])] if section in self._notes else []
            parts += [formatting.html_image(figures[section])] if section in figures else []
        return "\n".join(parts)

    def _sections(self) -> dict[str, pd.DataFrame]:
        """Each as text, with a column for each fit."""
        cells = self._table.assign(text=[_format(row) for _, row in self._table.iterrows()])
        return {
            str(section): rows.pivot(index="quantity", columns="fit", values="text")
            .reindex(index=rows["quantity"].unique(), columns=list(self._fits))
            .fillna("")
            .rename_axis(index=None, columns=None)
            for section, rows in cells.groupby("section", sort=False)
        }


def _format(row: pd.Series) -> str:
    if row["section"] == DATA:
        return ("yes" if row["estimate"] else "NO") if row["quantity"] == "converged" else f"{row['estimate']:,.0f}"
    if row["basis"] == BOUNDS:
        return f"{row['lower']:.3g} to {row['upper']:.3g}"
    if np.isnan(row["estimate"]):
        return "missing"
    ends = ", ".join("unbounded" if np.isinf(end) else f"{end:.3g}" for end in (row["lower"], row["upper"]))
    return f"{row['estimate']:.3g}" + ("" if np.isnan(row["lower"]) else f"\n({ends})")
