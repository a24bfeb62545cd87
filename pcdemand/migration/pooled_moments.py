"""The default model's micro moments: a few national figures, each with an error that allows for dependence.

The paper matches thousands of cells as if their errors were independent. But the movers to one state are richer or
poorer than the model says from every origin at once, so that would make ``alpha`` look far surer than it is.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand import MicroFunction, MicroMoment
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.data.whole_flows import whole_flows
from pcdemand.migration.income_bins import count_households, income_terms
from pcdemand.migration.model import MISMATCH, move_covariates

FEWEST_STATES = 5  # for a slope across them
FEWEST_CELLS = 10  # beyond one for each origin, for a slope within origins


class Sorting(NamedTuple):
    """A slope of movers' incomes, as a micro moment and the columns that it reads."""

    moment: MicroFunction | MicroMoment
    columns: pd.DataFrame  #: indexed like ``country.pairs``


def mover_shares(country: Country) -> list[MicroMoment]:
    """Each bin's share of the listed movers who leave their state, over the states that report every bin."""
    by_state, state_errors, leavers = _leavers_by_state(country)
    if leavers.empty:
        return []
    weights = leavers / leavers.sum()
    shares = weights @ by_state
    errors = np.sqrt(weights**2 @ state_errors**2 + (MISMATCH * shares) ** 2)
    origins = _zones_in(country, leavers.index)
    return [MicroMoment(f"bin{b}", shares[b], errors[b], chosen="interstate", markets=origins) for b in shares.index]


def sorting_by_mobility(country: Country) -> Sorting | None:
    """The slope, across states, of leavers' mean ``log_income`` in the log of the share of households who move.

    A bin whose costs are widely spread responds less to whatever makes a state's households move, so this slope tells
    how the spread varies with income. It holds the state's rent fixed. It is None if the states are too few.
    """
    zones = country.zones
    shares, errors, leavers = _leavers_by_state(country)
    if len(leavers) < FEWEST_STATES:
        return None
    log_incomes = income_terms(country)["log_income"]
    households = count_households(country)
    by_state = households.groupby([country.incomes["zone"].map(zones["state"]), country.incomes["bin"]]).sum()
    residents = by_state.unstack().loc[leavers.index]
    n_residents = residents.sum(axis=1)
    stayers = zones["stayers"].groupby(zones["state"]).sum()[leavers.index]
    log_rents = (zones["market_size"] * np.log(zones["rent"])).groupby(zones["state"]).sum()[leavers.index]
    regressors = np.column_stack([np.log1p(-stayers / n_residents), log_rents / n_residents, np.ones(len(leavers))])
    projection = np.linalg.pinv(regressors)
    slope_weights = pd.Series(projection[0], leavers.index)

    means = shares @ log_incomes
    selection = means - residents @ log_incomes / n_residents
    leverage = np.einsum("sk,ks->s", regressors, projection)
    residuals = (selection - regressors @ (projection @ selection)) / (1 - leverage)
    deviations = log_incomes.to_numpy() - means.to_numpy()[:, None]
    variances = (deviations**2 * (errors**2 + (MISMATCH * shares) ** 2)).sum(axis=1)
    variance = max(slope_weights**2 @ residuals**2, slope_weights**2 @ variances)

    origin_states = country.pairs["origin"].map(zones["state"])
    column = origin_states.map(slope_weights * leavers.sum() / leavers).fillna(0.0)
    moment = MicroMoment(
        "log_income",
        float(slope_weights @ means),
        float(np.sqrt(variance)),
        chosen="interstate",
        characteristic="mobility_weight",
        markets=_zones_in(country, leavers.index),
    )
    return Sorting(moment, column.to_frame("mobility_weight"))


def _leavers_by_state(country: Country) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """For the states that report every bin and have listed leavers: the bins' shares, their errors, and that count."""
    states = country.zones["state"]
    pairs = country.pairs
    origin_states = pairs["origin"].map(states)
    is_interstate = origin_states != pairs["destination"].map(states)
    leavers = whole_flows(country)[is_interstate].groupby(origin_states).sum()
    cells = country.mover_rates.set_index(["state", "bin"])
    shares = cells["mover_share"].unstack().reindex(index=leavers.index[leavers > 0], columns=BINS).dropna()
    return shares, cells["mover_share_error"].unstack().reindex_like(shares), leavers[shares.index]


def _zones_in(country: Country, states: pd.Index) -> list[Hashable]:
    return country.zones.index[country.zones["state"].isin(states)].tolist()


def sorting_on_rent(country: Country, controls: Sequence[str] = ()) -> Sorting | None:
    """The slope of movers' relative income in log rent, within origins, or None if too few cells differ.

    A cell is an origin and a destination state, and its rent and ``controls`` are means over its listed movers. The
    slope is a weighted sum of the cells' mean incomes, so the model can predict it. It is divided by their level, in
    which the sources disagree. Its error is clustered by origin and by destination state.
    """
    zones = country.zones
    moves = country.pairs.assign(returns=whole_flows(country)).query("returns > 0")
    keys = [moves["origin"], moves["destination"].map(zones["state"]).rename("state")]
    movers = moves["returns"].groupby(keys).sum()
    terms = move_covariates(zones, moves)[["rent", *controls]]
    terms = terms.mul(moves["returns"], axis=0).groupby(keys).sum().div(movers, axis=0)
    cells = country.mover_incomes.set_index(["origin", "state"])
    cells = cells[cells.index.isin(movers.index)]
    origins = cells.index.get_level_values("origin")
    if len(cells) - origins.nunique() < FEWEST_CELLS:
        return None

    incomes = country.incomes
    residents_income = (incomes["share"] * incomes["income"]).groupby(incomes["zone"]).sum()[origins].to_numpy()
    relative = cells["income"] / residents_income
    variances = (cells["income_error"] / residents_income) ** 2
    weights = 1 / (variances + MISMATCH**2)
    weights /= weights.sum()

    def within_origins(table: pd.DataFrame) -> np.ndarray:
        sums = table.mul(weights, axis=0).groupby("origin").transform("sum")
        return (table - sums.div(weights.groupby("origin").transform("sum"), axis=0)).to_numpy()

    regressors = within_origins(terms.loc[cells.index])
    if np.abs(regressors[:, 0]).max() < 1e-9:
        return None
    weighted = regressors * weights.to_numpy()[:, None]
    projection = np.linalg.pinv(weighted.T @ regressors) @ weighted.T
    residuals = within_origins(relative.to_frame())[:, 0] - regressors @ (projection @ relative)
    slope_weights = pd.Series(projection[0], cells.index)
    level = weights @ relative
    variance = max(_clustered_variance(slope_weights * residuals), level**2 * (slope_weights**2 @ variances))

    # The model averages over movers, so a cell's weight is shared among its own. Their total cancels in the ratio.
    per_mover = movers.sum() / (movers[cells.index] * residents_income)
    slope_column = "_given_".join(["slope_weight", *controls])
    by_cell = pd.DataFrame({slope_column: slope_weights * per_mover, "level_weight": weights * per_mover})
    columns = by_cell.reindex(pd.MultiIndex.from_arrays(keys)).set_axis(moves.index)
    averages = {
        name: {"demographic": "income", "characteristic": column}
        for name, column in (("income_on_rent", slope_column), ("income_level", "level_weight"))
    }
    value = float(slope_weights @ relative / level)
    error = float(np.sqrt(variance) / level)
    moment = MicroFunction("income_on_rent / income_level", value, error, averages=averages)
    return Sorting(moment, columns.reindex(country.pairs.index).fillna(0.0))


def _clustered_variance(scores: pd.Series) -> float:
    """Of their sum, clustered by both levels of their index, and no less than by either alone."""
    by_way = []
    for level in range(2):
        sums = scores.groupby(level=level).sum()
        by_way.append(sums @ sums * len(sums) / max(len(sums) - 1, 1))
    return float(max(sum(by_way) - scores @ scores, *by_way))
