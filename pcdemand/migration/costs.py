"""Moving costs by income, in utility and as discounts on rent."""

import numpy as np
import pandas as pd

from pcdemand import Fit
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.model import ALPHA, DOLLARS, Preferences

HOUSEHOLDS = {"least": -1, "median": 0, "most": 1}  # each one's draw of the cost


def moving_costs(country: Country, fit: Fit) -> pd.DataFrame:
    """By household and income bin: the ``cost``, and the ``discount`` on rent that makes up for it, with 95% intervals.

    A discount's interval joins 97.5% intervals for the cost and for alpha.
    """
    index = pd.MultiIndex.from_product([HOUSEHOLDS, BINS], names=["household", "bin"])

    def costs(params: pd.Series) -> pd.Series:
        tastes = Preferences.of(params)
        return pd.Series(np.concatenate([tastes.costs + draw * tastes.spreads for draw in HOUSEHOLDS.values()]), index)

    incomes = country.incomes
    weights = incomes["share"] * incomes["zone"].map(country.zones["market_size"])
    levels = (weights * incomes["income"]).groupby(incomes["bin"]).sum() / weights.groupby(incomes["bin"]).sum()
    income = levels[index.get_level_values("bin")].to_numpy()

    def discount(cost: pd.Series, alpha: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return -np.expm1(-np.nan_to_num(cost.to_numpy() * income / np.float64(DOLLARS * alpha)))

    usual, wide = (fit.confidence_set(level).interval(costs) for level in (0.95, 0.975))
    alphas = fit.conf_int(0.975).loc[[ALPHA]].to_numpy()[0].clip(0, 1e100)
    columns = {"income": income, "cost": usual["estimate"], "cost_lower": usual["lower"], "cost_upper": usual["upper"]}
    return pd.DataFrame(columns, index).assign(
        discount=discount(usual["estimate"], fit.params[ALPHA]),
        discount_lower=np.min([discount(wide["lower"], alpha) for alpha in alphas], axis=0),
        discount_upper=np.max([discount(wide["upper"], alpha) for alpha in alphas], axis=0),
    )
