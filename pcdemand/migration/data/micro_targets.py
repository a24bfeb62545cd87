"""The targets of the two sets of micro moments, put in terms that a model of the listed flows can match."""

import numpy as np
import pandas as pd

from pcdemand.migration.data.ledger import Ledger


def mover_incomes(pairs: pd.DataFrame, zones: pd.DataFrame, incomes: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Listed movers' mean income, by origin and by the state of the destination zone.

    ``mean_agi`` is as published. ``income`` is that relative to the origin's mean, times the mean of the origin's
    seven bins, so that a gap in level between the two sources is not taken for selection into moving.
    """
    moves = pairs[(pairs["returns"] > 0) & pairs["agi"].notna()]
    states = moves["destination"].map(zones["state"]).rename("state")
    cells = moves.groupby(["origin", states])[["returns", "agi"]].sum().reset_index()
    step = ledger.step("Movers' incomes", len(cells), "origins by destination states, with listed movers")

    by_zone = incomes.groupby("zone")["income"]
    mean = (incomes["share"] * incomes["income"]).groupby(incomes["zone"]).sum()
    deviations = incomes["income"] - incomes["zone"].map(mean)
    variance = (incomes["share"] * deviations**2).groupby(incomes["zone"]).sum()
    published_mean = zones["mean_agi"].where(zones["mean_agi"] > 0)
    origin = cells["origin"]
    cells["mean_agi"] = 1000 * cells.pop("agi") / cells["returns"]
    cells["income"] = cells["mean_agi"] * origin.map(mean / published_mean)
    cells["income_error"] = np.sqrt(origin.map(variance) / cells["returns"])
    reachable = cells["income"].between(origin.map(by_zone.min()), origin.map(by_zone.max()))
    cells = step.drop(cells, ~reachable, "mean below the lowest bin's or above the highest's")
    step.close(len(cells), "targets")
    return cells.reset_index(drop=True)


def mover_rates(brackets: pd.DataFrame, zones: pd.DataFrame, incomes: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The rate of leaving each state, by income bin.

    ``rate`` counts unlisted and foreign moves, so it is above what listed flows can give. ``mover_share`` is free of
    that level: it is the bin's share of the movers when the rates apply to the sample's zones in the state.
    """
    step = ledger.step("Mover rates", len(brackets), "states by brackets")
    rates = brackets.reset_index()[["state", "bin", "returns", "movers"]]
    rates = step.drop(rates, ~rates["state"].isin(zones["state"]), "no zone of the sample lies mainly in the state")
    rates = step.drop(rates, rates["movers"] == 0, "movers suppressed").reset_index(drop=True)
    step.close(len(rates), "targets")

    rates["rate"] = rates["movers"] / rates["returns"]
    rates["rate_error"] = _binomial_error(rates["rate"], rates["returns"])
    in_bins = incomes["share"] * incomes["zone"].map(zones["market_size"])
    residents = in_bins.groupby([incomes["zone"].map(zones["state"]), incomes["bin"]]).sum()
    leaving = rates["rate"] * residents.reindex(pd.MultiIndex.from_frame(rates[["state", "bin"]])).to_numpy()
    rates["mover_share"] = leaving / leaving.groupby(rates["state"]).transform("sum")
    movers_of_state = rates.groupby("state")["movers"].transform("sum")
    rates["mover_share_error"] = _binomial_error(rates["mover_share"], movers_of_state)
    return rates


def _binomial_error(share: pd.Series, count: pd.Series) -> pd.Series:
    return (share * (1 - share) / count) ** 0.5
