"""One market's outcomes, as its rows of a counterfactual's three tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.analysis import bertrand
from pcdemand.analysis.counterfactuals.edits import Changes
from pcdemand.analysis.counterfactuals.one_market import BY_PRODUCT, TOTALS, Scenario
from pcdemand.data.ids import positions
from pcdemand.runtime.arrays import Floats

SUFFIXES = ("_before", "", "_lower", "_upper", "_expected")


class Tables(NamedTuple):
    products: pd.DataFrame
    firms: pd.DataFrame
    markets: pd.DataFrame


def tabulate(scenario: Scenario, changes: Changes, after: Floats) -> Tables:
    """``after`` has a row of each outcome's lower end, a row of its upper end, and perhaps one of its expectation."""
    market = scenario.market
    fitted_table = market.fitted.problem.products.table
    label = fitted_table.id_index("market_ids", market.fitted.problem.market_ids[[market.number]])
    n = len(scenario.prices)
    prices = market.prices if "prices" in fitted_table else np.full(len(market), np.nan)
    profits = np.where(market.sold, (prices - scenario.costs_before) * market.shares, 0.0)
    owners = market.fitted.characteristics.firms[market.rows] if "firm_ids" in fitted_table else None

    same = changes.same[scenario.rows]
    fitted_rows = np.where(same >= 0, same - market.rows.start, 0)
    before = {"shares": market.shares, "prices": prices, "profits": profits}
    before_if_added = {"shares": 0.0, "prices": np.nan, "profits": 0.0}
    by_product: dict[str, Floats] = {}
    for k, name in enumerate(BY_PRODUCT):
        earlier = np.where(same >= 0, before[name][fitted_rows], before_if_added[name])
        by_product |= _columns(name, earlier, after[:, k * n : (k + 1) * n])

    firms, firm_profits = _firms_before(scenario.firms, owners, profits)
    # A firm that is gone, as after a merger, earns nothing.
    later = np.pad(after[:, len(BY_PRODUCT) * n : -len(TOTALS)], [(0, 0), (0, len(firms) - len(scenario.firms))])
    levels = [label.get_level_values(k) for k in range(label.nlevels)]
    firm_ids = pd.Index(firms, tupleize_cols=False)
    firm_index = pd.MultiIndex.from_product([*levels, firm_ids], names=[*label.names, "firm_ids"])

    totals = {
        "inside_share": market.shares.sum(),
        "surplus": scenario.surplus_before,
        "surplus_change": 0.0,
        "profits": profits.sum(),
        "taxes": 0.0,
        "concentration": np.nan if owners is None else bertrand.concentration(market.shares, owners),
    }
    by_market: dict[str, Floats] = {}
    for name, column in zip(TOTALS, after[:, -len(TOTALS) :].T, strict=True):
        by_market |= _columns(name, np.array([totals[name]]), column[:, None])
    return Tables(
        pd.DataFrame(by_product),
        pd.DataFrame(_columns("profits", firm_profits, later), firm_index),
        pd.DataFrame(by_market, label),
    )


def _firms_before(firms: np.ndarray, owners: np.ndarray | None, profits: Floats) -> tuple[list[object], Floats]:
    """The edited table's firms, followed by any fitted ``owners`` that are gone, and what each earned in the fit."""
    if owners is None or not len(firms):
        return list(firms), np.zeros(len(firms))
    codes = positions(owners, pd.Index(firms))
    gone_codes, gone = pd.factorize(owners[codes < 0])
    codes[codes < 0] = len(firms) + gone_codes
    return [*firms, *gone], np.bincount(codes, profits, len(firms) + len(gone)).astype(float)


def _columns(name: str, before: Floats, after: Floats) -> dict[str, Floats]:
    lower, upper = after[:2]
    point = np.where(np.isclose(lower, upper, rtol=1e-9, atol=1e-13), lower, np.nan)
    return {name + suffix: values for suffix, values in zip(SUFFIXES, [before, point, *after], strict=False)}
