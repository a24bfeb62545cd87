"""Moving costs by income, in utility, in dollars and as discounts on rent."""

import numpy as np
import pandas as pd
from scipy import special

from pcdemand import Fit
from pcdemand.migration.data.country import Country
from pcdemand.migration.data.irs_income_brackets import BINS
from pcdemand.migration.default_model import is_default_model
from pcdemand.migration.estimates import Estimates, checked_preferences, estimates_of
from pcdemand.migration.fit_checks import is_by_sampler, is_estimated
from pcdemand.migration.income_bins import count_households, mean_incomes
from pcdemand.migration.model import ALPHA, DOLLARS, NO_TASTE, Preferences

HOUSEHOLDS = {"least": -1, "median": 0, "most": 1}  # each one's draw ``v``, in its cost ``cost_b + spread_b * v``
DEVIATIONS = {"triangular": 6**-0.5, "logit": np.pi * 6**-0.5}  # each shock's standard deviation
HUGE = 1e100  # stands for an unbounded alpha, so that an infinite cost over it is still infinite


def moving_costs(country: Country, fit: Fit | Preferences) -> pd.DataFrame:
    """What moving costs the least, the median and the most reluctant household of each income bin.

    Parameters
    ----------
    country
        The country that was fitted.
    fit
        A fit of a migration model to it. One with another utility or other data is refused. ``Preferences``, and a
        fit by ``pcd.calibrate``, are taken as known.

    Returns
    -------
    pandas.DataFrame
        By ``household`` and ``bin``: the bin's mean ``income``, the ``cost`` in units of utility, and the
        ``discount`` on rent that makes up for it, ``1 - exp(-cost * income / alpha)``. With estimated parameters there
        is also the cost in standard ``deviations`` of the shock, which needs no ``alpha``, and those three have 95%
        intervals, in columns that end in ``_lower`` and ``_upper``.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country, preferences, _ = migration.simulate_country(8)
    >>> migration.moving_costs(country, preferences).xs(1, level="bin").round(2)
               income  cost  discount
    household
    least      5900.0  0.14      0.24
    median     5900.0  1.94      0.98
    most       5900.0  3.74      1.00
    """
    preferences = checked_preferences(country, fit, any_shock=True)
    cost = _costs(preferences)
    income = mean_incomes(country)[cost.index.get_level_values("bin")].to_numpy()
    deviation = DEVIATIONS[fit.model.shock if isinstance(fit, Fit) else "triangular"]

    def discount(cost: pd.Series, alpha: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return -np.expm1(-np.nan_to_num(cost.to_numpy() * income / np.float64(alpha)))

    table = pd.DataFrame({"income": income, "cost": cost})
    if not (isinstance(fit, Fit) and is_estimated(fit)):
        return table.assign(discount=discount(cost, preferences.alpha))

    def cost_intervals(level: float) -> pd.DataFrame:
        if not is_default_model(fit) and is_by_sampler(fit):
            return fit.confidence_set(level).interval(lambda params: _costs(Preferences.of(params)))
        margins = special.ndtri((1 + level) / 2) * _cost_errors(estimates_of(country, fit))
        return pd.DataFrame({"lower": cost - margins, "upper": cost + margins})

    usual = cost_intervals(0.95)
    # A discount's interval joins 97.5% intervals for the cost and for alpha, by Bonferroni's inequality.
    wide = cost_intervals(0.975)
    alphas = DOLLARS * fit.conf_int(0.975).loc[[ALPHA]].to_numpy()[0].clip(0, HUGE)
    return table.assign(
        cost_lower=usual["lower"],
        cost_upper=usual["upper"],
        discount=discount(cost, preferences.alpha),
        discount_lower=np.min([discount(wide["lower"], alpha) for alpha in alphas], axis=0),
        discount_upper=np.max([discount(wide["upper"], alpha) for alpha in alphas], axis=0),
        deviations=cost / deviation,
        deviations_lower=usual["lower"] / deviation,
        deviations_upper=usual["upper"] / deviation,
    )


def cost_in_dollars(country: Country, preferences: Preferences) -> float:
    """The households' mean cost, over the utility of a dollar of a year's rent at their mean income and rent.

    That utility is ``alpha / (income * rent)``.
    """
    incomes = country.incomes
    zones = country.zones
    households = count_households(country)
    cost = np.average(np.asarray(preferences.costs)[incomes["bin"] - 1], weights=households)
    income = np.average(incomes["income"], weights=households)
    rent = 12 * np.average(zones["rent"], weights=zones["market_size"])
    with np.errstate(divide="ignore"):
        return float(cost * income * rent / np.float64(preferences.alpha))


def _costs(preferences: Preferences) -> pd.Series:
    """By household and bin."""
    costs = [preferences.costs + draw * np.asarray(preferences.spreads) for draw in HOUSEHOLDS.values()]
    index = pd.MultiIndex.from_product([HOUSEHOLDS, BINS], names=["household", "bin"])
    return pd.Series(np.concatenate(costs), index)


def _cost_errors(estimates: Estimates) -> np.ndarray:
    """The standard errors of ``_costs``, which are linear in the parameters."""
    names = estimates.covariance.index
    units = pd.DataFrame(np.diag(~names.isin(NO_TASTE)), names, dtype=float)
    slopes = np.array([_costs(Preferences.of(unit)) for _, unit in units.items()])
    covariance = estimates.covariance.to_numpy()
    variances = np.einsum("ik,ij,jk->k", slopes, np.nan_to_num(covariance, posinf=0), slopes)
    is_unbounded = slopes[np.isinf(np.diag(covariance))].any(axis=0)
    return np.sqrt(np.where(is_unbounded, np.inf, variances))
