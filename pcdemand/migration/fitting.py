"""Fitting the default model: quickly by a censored regression, and then by the sampler."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from pcdemand import SMC, CensoredQuantile, Fit, FitWarning, InputError, Markets, Tobit, fit
from pcdemand.errors import check_choice, warn
from pcdemand.migration.data.country import Country, check_country
from pcdemand.migration.data.whole_flows import whole_thresholds
from pcdemand.migration.default_model import (
    COSTS,
    DISTANCE_TASTE,
    NODES,
    POOL_SIZE,
    SPREADS,
    UTILITIES,
    income_table,
    is_default_model,
    set_up,
)
from pcdemand.migration.fit_checks import check_fit
from pcdemand.migration.income_bins import smooth_preferences
from pcdemand.migration.model import ALPHA, DOLLARS
from pcdemand.migration.rent import check_elasticity, with_rent_elasticity

#: Tastes from which to make the first guess at the alpha that gives an elasticity.
TYPICAL = {DISTANCE_TASTE: 0.3, **dict.fromkeys(SPREADS, 1.0), **dict.fromkeys(COSTS, 0.0), ALPHA: 0.1}
#: Wider tastes would drown the shock, and then only their ratios would matter.
BOUNDS = {DISTANCE_TASTE: (0, 2), **dict.fromkeys(SPREADS, (0, 8)), ALPHA: (0, 30)}
#: The flows' shape gives the taste for distance and the spreads' level. All that varies with income is left to data on
#: movers' incomes.
MICRO_ONLY = (ALPHA, *COSTS, SPREADS[0])
CLUSTERS = ("market_ids", "product_ids")
PARTICLES = 32
MOST_REFITS = 5  # in seeking the alpha that gives an elasticity
SAME_ALPHA = 0.02  # a smaller relative change ends that search


def quick_fit(
    country: Country,
    shock: str = "triangular",
    rent_elasticity: float | None = None,
    *,
    quantile: float | None = None,
    **settings: Any,
) -> Fit:
    """Fit the default model by ``pcd.Tobit``, with its micro moments. Nothing is drawn, so no seed matters.

    Parameters
    ----------
    country
        From ``read_country`` or ``simulate_country``.
    shock
        ``"triangular"``, or ``"logit"``, which has no random tastes.
    rent_elasticity
        Of the moves into a zone to its rent, such as -0.5. ``alpha`` is then fixed to give it, to within 2%.
    quantile
        If given, the fit is by ``pcd.CensoredQuantile`` at this quantile.
    **settings
        Those of ``pcd.Tobit``, such as ``progress``. Any ``bounds`` are added to the model's own.

    Returns
    -------
    Fit
        For ``estimates_of``, ``moving_costs``, ``study_vouchers`` and ``write_report``.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country = migration.simulate_country(60).country
    >>> migration.quick_fit(country, "logit").converged
    True
    """
    check_country(country)
    check_choice("shock", shock, tuple(UTILITIES))
    if rent_elasticity is not None:
        check_elasticity("rent_elasticity", rent_elasticity)
    model, products = set_up(country, shock, alpha_is_given=rent_elasticity is not None)
    # Tobit needs the point at which a flow is listed. The country's own limits are only upper bounds.
    thresholds = whole_thresholds(country).to_numpy()
    products["share_limit"] = (pd.Series(thresholds) / products["market_size"]).clip(upper=0.5)
    markets = Markets(products, income_table(country))
    settings["start"] = settings.get("start") or {}
    given_bounds = dict(settings.pop("bounds", None) or {})

    def fit_with(fixed: dict[str, float]) -> Fit:
        fixed = {**model.fixed, **fixed}
        options: dict[str, Any] = {
            "bounds": {name: ends for name, ends in BOUNDS.items() if name not in fixed} | given_bounds,
            "micro_only": [name for name in MICRO_ONLY if name not in fixed],
            "cluster": CLUSTERS,
            "integration": "product",
            "draws": NODES,
            "pools": POOL_SIZE,
            **settings,
        }
        estimator = Tobit(**options) if quantile is None else CensoredQuantile(quantile, **options)
        return fit(replace(model, fixed=fixed), markets, estimator)

    if rent_elasticity is None:
        return fit_with({})

    def alpha_at(values: dict[str, float]) -> float:
        preferences = smooth_preferences(country, values | dict(model.fixed))
        return with_rent_elasticity(country, preferences, rent_elasticity, shock).alpha / DOLLARS

    # The elasticity depends on the other tastes too, and they on alpha.
    alpha = alpha_at(TYPICAL)
    for _ in range(MOST_REFITS):
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            result = fit_with({ALPHA: alpha})
        values = {name: float(result.params[name]) for name in TYPICAL}
        alpha = alpha_at(values)
        if not result.converged or abs(alpha / values[ALPHA] - 1) < SAME_ALPHA:
            for message in result.warnings:
                warn(message)
            return result
    raise InputError(
        f"rent_elasticity is {rent_elasticity:g}, but no alpha was found that gives it, since the other estimates keep "
        "moving with alpha. Try one nearer to zero."
    )


def sampler_fit(country: Country, start: Fit, **settings: Any) -> Fit:
    """Fit the default model by Lima's sampler, which assumes only that ``xi`` has a median of zero.

    Parameters
    ----------
    country
        The country that was fitted.
    start
        From ``quick_fit``. The sampler starts from its estimates, and keeps its model, data and quadrature.
    **settings
        Those of ``pcd.SMC``. Any ``bounds`` are added to the model's own.

    Returns
    -------
    Fit
        For the same functions as a quick fit.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country = migration.simulate_country(60).country
    >>> check = migration.sampler_fit(country, migration.quick_fit(country), seed=1)  # doctest: +SKIP
    """
    check_fit(country, start)
    if not is_default_model(start) or start.model.shock != "triangular":
        raise InputError("start is not a fit of the default model with a triangular shock. Give quick_fit(country).")
    free = start.covariance.index
    bounds = {name: ends for name, ends in BOUNDS.items() if name in free} | dict(settings.pop("bounds", None) or {})
    defaults: dict[str, Any] = {
        "particles": PARTICLES,
        "integration": "product",
        "draws": NODES,
        "pools": POOL_SIZE,
        "bounds": bounds,
        "start": start.params[free].to_dict(),
    }
    return fit(start.model, start.markets, SMC(**(defaults | settings)))
