"""Pictures of a fit. Each is a matplotlib figure, which a notebook shows and ``savefig`` writes."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
GREY = "#666666"
MOST_PAIRED = 8  # parameters; with more, only their histograms are drawn
COLOURS = BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9", "black"
MOST_COMPARED = 40  # parameters
LISTED = 10  # inequalities


class _Figure(Figure):
    """Shows in a notebook without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = _Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def _histogram(axes: Axes, values: pd.Series, bounds: pd.DataFrame, intervals: pd.DataFrame) -> None:
    box = bounds.loc[[values.name]].to_numpy()[0]
    low, high = np.clip(intervals.loc[[values.name]].to_numpy()[0], *box)
    axes.axvspan(low, high, color=GREY, alpha=0.2, linewidth=0)
    axes.hist(values, bins=15, color=BLUE)
    axes.axvline(values.mean(), color="black", linewidth=1)
    axes.set_yticks([])
    for bound in box:
        if bound in (low, high) or values.min() - values.std() < bound < values.max() + values.std():
            axes.axvline(bound, color=ORANGE, linestyle="--")


def particles(theta: pd.DataFrame, bounds: pd.DataFrame, intervals: pd.DataFrame) -> Figure:
    """A histogram of each parameter's particles, and if they are few a scatter plot of each pair."""
    names = list(theta.columns)
    title = "Particles (line: estimate; band: 95% interval; dashes: the box)"
    if len(names) > MOST_PAIRED:
        n_rows = -(-len(names) // 5)
        figure = new_figure(title, 12, 0.5 + 1.8 * n_rows)
        for k, name in enumerate(names):
            axes = figure.add_subplot(n_rows, 5, k + 1)
            _histogram(axes, theta[name], bounds, intervals)
            axes.set_xlabel(name, parse_math=False)
        return figure
    side = max(1.6 * len(names), 5.5)
    figure = new_figure(title, side, side)
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
        elif column == row:
            _histogram(axes, theta[names[row]], bounds, intervals)
        else:
            axes.scatter(theta[names[column]], theta[names[row]], s=6, color=BLUE, alpha=0.6, linewidths=0)
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(names[row] if column == 0 else "", parse_math=False)
    for name, axes in zip(names, grid[-1], strict=True):
        axes.set_xlabel(name, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def path(stages: pd.DataFrame) -> Figure:
    """Three panels from ``Fit.path``."""
    figure = new_figure("Tempering path", 11, 3.4)
    exponent, criterion, acceptance = figure.subplots(1, 3, sharex=True)
    exponent.plot(stages["exponent"], "o-", color=BLUE)
    exponent.set(yscale="log", ylabel="exponent")
    criterion.plot(stages["criterion"], "o-", color=BLUE)
    criterion.set(yscale="log" if stages["criterion"].min() > 0 else "linear", ylabel="mean criterion")
    for move, colour in (("tastes", BLUE), ("linear", ORANGE), ("draws", GREEN)):
        if stages[f"accepted_{move}"].notna().any():
            acceptance.plot(stages[f"accepted_{move}"], "o-", color=colour, label=move)
    acceptance.set(ylim=(0, 1.03), ylabel="moves accepted")
    acceptance.yaxis.set_major_formatter(PercentFormatter(1))
    acceptance.legend(frameon=False)
    for axes in figure.axes:
        axes.set_xlabel("stage")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def inequalities(table: pd.DataFrame) -> Figure:
    """All the moments of ``Fit.inequalities``, and below them the tightest by name."""
    figure = new_figure("Inequalities at the estimate (above zero: violated; near zero: binding)", 11, 7.5)
    top, bottom = figure.subfigures(2, 1, height_ratios=[1.2, 1], squeeze=False)[:, 0]
    every = top.subplots()
    tightest = bottom.subplots()
    sides = {
        "xi_too_low": (BLUE, "v", "P(xi ≤ 0) ≤ 1/2"),
        "xi_too_high": (ORANGE, "^", "P(xi ≤ 0 or zero share) ≥ 1/2"),
    }
    for side, (colour, marker, label) in sides.items():
        every.scatter(
            table["uncensored"], table[side], s=18, color=colour, marker=marker, alpha=0.7, label=label, linewidths=0
        )
    every.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0, label="within two standard deviations")
    every.axhline(0, color=GREY, linewidth=1)
    every.set_yscale("symlog", linthresh=4, linscale=1.5)
    every.set_yticks([-1000, -100, -30, -10, -4, -2, 0, 2, 4, 10, 30, 100])
    every.yaxis.set_major_formatter("{x:g}")
    values = table[list(sides)].to_numpy()
    every.set_ylim(1.2 * min(values.min(), -2.5), 1.2 * max(values.max(), 2.5))
    every.set(xlabel="uncensored part of the instrument function", ylabel="studentised moment")
    every.xaxis.set_major_formatter(PercentFormatter(1))
    every.legend(frameon=False, loc="lower right")

    worst = np.argsort(-values.max(axis=1))[:LISTED][::-1]
    tightest.barh(
        range(len(worst)), values[worst].max(axis=1), color=np.array([BLUE, ORANGE])[values[worst].argmax(axis=1)]
    )
    tightest.set_yticks(range(len(worst)), table.index[worst], fontsize=8, parse_math=False)
    tightest.set_xlabel("studentised moment, for the tightest functions")
    return figure


def _literal(label: object) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def _intervals(axes: Axes, places: list[int], rows: np.ndarray, colours: list[str]) -> None:
    """``rows`` have a lower end, an estimate and an upper end. An unbounded side runs past the rest, to an arrow."""
    finite = rows[np.isfinite(rows)] if np.isfinite(rows).any() else np.zeros(1)
    margin = 0.3 * (np.ptp(finite) or abs(finite[0]) or 1)
    drawn = np.clip(rows, finite.min() - margin, finite.max() + margin)
    axes.hlines(places, drawn[:, 0], drawn[:, 2], colors=colours)
    for row, column in np.argwhere(np.isinf(rows)):
        axes.plot(drawn[row, column], places[row], marker=">" if column else "<", color=colours[row])


def estimates(table: pd.DataFrame, fits: list[str], title: str) -> Figure:
    """A panel for each parameter in a comparison's section of estimates."""
    groups = list(table.groupby("quantity", sort=False))
    varying = [(name, rows) for name, rows in groups if rows["lower"].notna().any() or np.ptp(rows["estimate"]) > 1e-9]
    groups = (varying or groups)[:MOST_COMPARED]
    n_columns = min(len(groups), 4)
    n_rows = -(-len(groups) // n_columns)
    title += ", with intervals"
    if np.isinf(table[["lower", "upper"]]).any(axis=None):
        title += " (arrow: unbounded)"
    figure = new_figure(title, 2 + 2.1 * n_columns, 0.5 + n_rows * (0.7 + 0.22 * len(fits)))
    for k, (name, rows) in enumerate(groups):
        axes = figure.add_subplot(n_rows, n_columns, k + 1)
        places = [fits.index(label) for label in rows["fit"]]
        colours = [COLOURS[place % len(COLOURS)] for place in places]
        _intervals(axes, places, rows[["lower", "estimate", "upper"]].to_numpy(), colours)
        axes.scatter(rows["estimate"], places, c=colours, s=22)
        axes.set_yticks(range(len(fits)), [_literal(label) if k % n_columns == 0 else "" for label in fits])
        axes.set_ylim(len(fits) - 0.5, -0.5)
        axes.set_title(_literal(name), fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def elasticities(table: pd.DataFrame) -> Figure:
    """``table`` has a column for each fit."""
    figure = new_figure(
        "Own elasticities: median, quartiles, and 5% to 95% of products", 9, 1.2 + 0.35 * table.shape[1]
    )
    axes = figure.add_subplot()
    for k, (_, column) in enumerate(table.items()):
        low, first, median, third, high = column.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
        axes.hlines([k, k], [low, first], [high, third], colors=GREY, linewidths=[1, 7])
        axes.scatter([median], [k], color="white", edgecolors="black", zorder=3)
    axes.set_yticks(range(table.shape[1]), [_literal(label) for label in table.columns])
    axes.set_ylim(table.shape[1] - 0.5, -0.5)
    return figure
