"""Figures 4 to 8 of Lima (2024), and maps."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from pcdemand.migration.data.country import Country
from pcdemand.migration.vouchers.study import VoucherStudy
from pcdemand.results.plots import BLUE, GREEN, GREY, ORANGE, new_figure

LABELS = {
    "movers": "Added movers",
    "spending": "Spending, $ a year",
    "gain": "Gain, percentiles in all",
    "gain_per_recipient": "Gain per recipient, percentiles",
}
HOUSEHOLDS = {"most": ORANGE, "median": BLUE, "least": GREEN}
MOST_MAPS = 3


def flows(country: Country) -> Figure:
    """Which pairs of zones have a listed flow."""
    order = country.zones["longitude"].sort_values().index
    pairs = country.pairs
    grid = pairs.pivot(index="origin", columns="destination", values="returns").loc[order, order] > 0
    figure = new_figure(f"Pairs of zones with a listed flow: {(pairs['returns'] > 0).mean():.1%} of all", 7.5, 7.5)
    axes = figure.subplots()
    axes.imshow(grid, cmap=ListedColormap(["white", BLUE]), vmin=0, vmax=1, interpolation="nearest")
    axes.set(xlabel="Destination, west to east", ylabel="Origin, west (top) to east", xticks=[], yticks=[])
    return figure


def mover_rates(country: Country) -> Figure:
    """A histogram of the zones' rates of leaving."""
    zones = country.zones
    figure = new_figure("Households that leave their zone, listed or not", 7.5, 3.5)
    axes = figure.subplots()
    axes.hist(1 - zones["stayers"] / zones["market_size"], bins=30, color=BLUE)
    axes.set(xlabel="Share of the zone's returns", ylabel="Zones")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def costs(table: pd.DataFrame) -> Figure:
    """``table`` is from ``moving_costs``. A band that leaves the frame goes on beyond it."""
    figure = new_figure("Moving costs by income (bands: 95% intervals, which may fill the frame)", 11, 4.2)
    margin = max(np.ptp(table["cost"]), 1) / 2
    frames = {"discount": (-0.25, 1.05), "cost": (table["cost"].min() - margin, table["cost"].max() + margin)}
    for axes, (column, frame) in zip(figure.subplots(1, 2), frames.items(), strict=True):
        for household, colour in HOUSEHOLDS.items():
            rows = table.loc[household]
            finite = rows.clip(frame[0] - 10, frame[1] + 10)  # an infinite end would not be drawn
            line = finite[column]
            low = finite[f"{column}_lower"]
            high = finite[f"{column}_upper"]
            axes.fill_between(rows["income"], low, high, color=colour, alpha=0.1, linewidth=0)
            axes.plot(rows["income"], line, "o-", color=colour, markersize=4, label=f"{household.capitalize()} cost")
        axes.set(xscale="log", xlabel="Income, $", ylim=frame)
        axes.xaxis.set_major_formatter(_abbreviate)
    figure.axes[0].set_ylabel("As a discount on rent")
    figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    figure.axes[1].set_ylabel("In half-widths of the shock")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def policies(table: pd.DataFrame, title: str) -> Figure:
    """A panel of bars for each measure. ``table`` is a study's ``table`` or ``costly``."""
    names = table.index.unique("policy")
    key = "bar: bounds; dot: reference flows"
    if "lower_95" in table:
        key += "; line: 95% interval"
    figure = new_figure(f"{title} ({key})", 12, 1.4 + 0.55 * len(names))
    for axes, (measure, label) in zip(figure.subplots(1, len(LABELS), sharey=True), LABELS.items(), strict=True):
        rows = table.loc[[(name, measure) for name in names]]
        places = -np.arange(len(names))
        axes.axvline(0, color=GREY, linewidth=0.7)
        if "lower_95" in rows:
            axes.hlines(places, rows["lower_95"], rows["upper_95"], color=BLUE, linewidth=1.2)
        axes.hlines(places, rows["lower"], rows["upper"], color=BLUE, linewidth=11)
        axes.plot(rows["reference"], places, "o", color=ORANGE, markersize=5)
        axes.set_yticks(places, names, parse_math=False)
        axes.set(xlabel=label, ylim=(0.5 - len(names), 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        if measure != "gain_per_recipient":
            axes.xaxis.set_major_formatter(_abbreviate)
    return figure


def _abbreviate(value: float, _: int) -> str:
    """A tick's label, such as 30k or 2bn."""
    return EngFormatter(sep="").format_data(value).replace("G", "bn")


def maps(country: Country, study: VoucherStudy) -> Figure:
    """For the first few policies, where the voucher may be used, and the gain by origin."""
    chosen = dict(list(study.policies.items())[:MOST_MAPS])
    zones = country.zones
    figure = new_figure("Where vouchers may be used, and whose children gain", 12, 0.4 + 3.1 * len(chosen))
    gains = 1000 * study.by_origin["gain"].div(zones["market_size"], level="zone")
    reach = max(np.quantile(gains.abs(), 0.97), 1e-9)
    rows = figure.subplots(len(chosen), 2, squeeze=False)
    for (left, right), (name, policy) in zip(rows, chosen.items(), strict=True):
        offered = pd.Series(np.asarray(policy.offered)).groupby(country.pairs["destination"].to_numpy()).mean()
        _map(left, country, offered, "Blues", 0, 1)
        _map(right, country, gains.loc[name].clip(-reach, reach), "RdBu", -reach, reach)
        left.set_title(f"{name}: share of origins' eligible who may move here", fontsize=10, parse_math=False)
        right.set_title(f"{name}: percentiles gained per 1,000 households here", fontsize=10, parse_math=False)
    return figure


def _map(axes: Axes, country: Country, values: pd.Series, colours: str, low: float, high: float) -> None:
    """Far-flung zones are left outside the frame. With no shapes, zones are dots."""
    zones = country.zones
    shapes = country.shapes
    drawn = axes.scatter(
        zones["longitude"], zones["latitude"], c=values[zones.index], cmap=colours, vmin=low, vmax=high
    )
    axes.get_figure().colorbar(drawn, ax=axes, shrink=0.75)  # type: ignore[union-attr]
    if shapes is not None:
        drawn.set_visible(False)
        fills = drawn.to_rgba(values.reindex(shapes.index).to_numpy())
        fills[~shapes.index.isin(values.index)] = 0.8, 0.8, 0.8, 1
        shapes.plot(ax=axes, color=fills, edgecolor=GREY, linewidth=0.15, aspect=None)
    for name, set_limits in (("longitude", axes.set_xlim), ("latitude", axes.set_ylim)):
        first, last = zones[name].quantile([0.04, 0.96])
        set_limits(first - 0.15 * (last - first) - 1, last + 0.15 * (last - first) + 1)
    axes.set_aspect(1 / np.cos(np.radians(zones["latitude"].median())))
    axes.set_axis_off()
