"""Whether a fit is one that the moving costs and the vouchers can be worked out from.

They use this package's own formulas for the migration model, and the country's own tables, and take only the values
of the parameters from a fit. So the fit must have the same utility and the same data. How it was estimated is free.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from pcdemand import Fit, InputError, Model
from pcdemand.data.ids import positions
from pcdemand.migration.data.country import Country, check_country
from pcdemand.migration.default_model import (
    COSTS,
    DISTANCE_TASTE,
    PAIR_TERMS,
    POOL_SIZE,
    SPREADS,
    UTILITIES,
    income_table,
    is_default_model,
    pair_table,
)
from pcdemand.migration.income_bins import COST_TERMS, SPREAD_TERMS
from pcdemand.migration.model import (
    ALPHA,
    BIN_COLUMNS,
    LINEAR,
    NO_TASTE,
    RANDOM,
    UTILITY,
    Preferences,
    product_table,
)

#: The arguments of ``Model`` that bear only on how the parameters are estimated.
ESTIMATION = ("instruments", "endogenous", "micro_moments", "fixed")
#: Those that are formulas. They are compared by the parameters that they give, so the order of terms is free.
FORMULAS = ("linear", "random", "demographics", "spreads")
ONLY_DEFAULT = "Moving costs and vouchers are worked out only for the utility in build_model, or that of quick_fit."
OTHER_DATA = "Give the country that was fitted. To carry the estimates over to this one, give their Preferences."


def check_fit(country: Country, fit: Fit) -> None:
    """Refuse anything but a fit to this country, of the default model or of the paper's specification."""
    check_country(country)
    if not (isinstance(fit, Fit) and ALPHA in fit.params):
        raise InputError(
            f"fit is not a fit of the migration model, with its {ALPHA}. Give the result of quick_fit or fit_country, "
            "or Preferences."
        )
    if is_default_model(fit):
        _check_model(fit.model, UTILITIES.get(fit.model.shock, UTILITIES["triangular"]))
        _check_smooth_parameters(fit)
        agent_columns = [*COST_TERMS, *SPREAD_TERMS]
        _check_markets(fit, country, pair_table(country), ["white_gap", POOL_SIZE], agent_columns)
    else:
        _check_model(fit.model, UTILITY)
        _check_unused_parameters(fit, Preferences.of(fit.params))
        _check_markets(fit, country, product_table(country), [], [])


def check_preferences(country: Country, preferences: Preferences) -> Preferences:
    """The preferences, if they could be anyone's."""
    check_country(country)
    for name, value in preferences.params.items():
        is_scale = name == ALPHA or str(name).startswith("sigma")
        if not np.isfinite(value) or (is_scale and value < 0):
            raise InputError(f"{name} is {value:g}. Preferences are finite, and alpha and spreads are not negative.")
    return preferences


def is_estimated(fit: Fit) -> bool:
    """Whether a fit has free parameters, and so sampling error. One from ``pcd.calibrate`` has none."""
    return not fit.covariance.empty


def is_by_sampler(fit: Fit) -> bool:
    """Only the sampler's table has a Monte Carlo error."""
    return "monte_carlo_error" in fit.tidy()


def _check_model(model: Model, utility: Model) -> None:
    """Refuse the differences that the parameters' names would not show, such as another shock."""
    for argument in (field.name for field in fields(Model)):
        if argument in (*ESTIMATION, *FORMULAS, "tastes"):
            continue
        given = getattr(model, argument)
        usual = getattr(utility, argument)
        if given != usual:
            raise InputError(
                f"The fit's model has {argument}={given!r}, where the migration model has {usual!r}. {ONLY_DEFAULT} "
                "Fit that, or ask this fit with fit.counterfactual."
            )
    if isinstance(model.tastes, Mapping):
        tastes = dict.fromkeys(("1", *RANDOM), "normal") | dict(model.tastes)
    else:
        tastes = dict.fromkeys(("1", *RANDOM), model.tastes)
    for term, taste in tastes.items():
        # Any other term has a sigma of zero, so its distribution matters only if it is put through exp.
        matters = term in ("1", *RANDOM) or taste == "lognormal"
        if matters and taste != UTILITY.tastes:
            raise InputError(
                f"The fit's model has {taste!r} tastes for {term!r}, where the migration model has "
                f"{UTILITY.tastes!r}. {ONLY_DEFAULT} Fit that, or ask this fit with fit.counterfactual."
            )


def _check_unused_parameters(fit: Fit, preferences: Preferences) -> None:
    """A parameter that ``Preferences`` has no place for must be held at zero, and not merely estimated there."""
    unused = fit.covariance.index.difference(preferences.params.index)
    if len(unused):
        raise InputError(
            f"The fit estimates {unused[0]}, which is 0 in the migration model. {ONLY_DEFAULT} Fix it at 0, and fit "
            "again."
        )


def _check_smooth_parameters(fit: Fit) -> None:
    """A fit of the default model must have its parameters and no others, though it may fix them."""
    usual = [*(f"beta[{term}]" for term in PAIR_TERMS), *NO_TASTE, DISTANCE_TASTE, *SPREADS, *COSTS, ALPHA]
    strangers = fit.params.index.symmetric_difference(usual).tolist()
    strangers += [name for name in NO_TASTE if name in fit.covariance or fit.params.get(name, 0) != 0]
    if strangers:
        raise InputError(f"The fit's model differs from the default one in {strangers[0]}. {ONLY_DEFAULT} Fit that.")


def _check_markets(
    fit: Fit, country: Country, products: pd.DataFrame, product_columns: list[str], agent_columns: list[str]
) -> None:
    """Compare the columns of ``build_markets``, and these, with the country's ``products`` and agents.

    Further columns, such as instruments, are free, and so are the order of the rows and the spelling of ids.
    """
    zones = country.zones.index
    fitted_zones = fit.markets.ids
    found = positions(fitted_zones.to_series(), zones)
    if (found < 0).any():
        raise InputError(f"The fit has zone {fitted_zones[found < 0][0]}, which the country lacks. {OTHER_DATA}")
    if len(found) < len(zones):
        raise InputError(f"The country has zone {zones.delete(found)[0]}, which the fit lacks. {OTHER_DATA}")

    ids = ["market_ids", "product_ids"]
    columns = ["shares", "rent", *LINEAR, *product_columns]
    _check_table("products", fit.markets.products, products, ids, columns)
    agents = fit.markets.agents
    assert agents is not None  # since the model has demographics
    columns = [*BIN_COLUMNS, "weights", "burden", *agent_columns]
    _check_table("agents", agents, income_table(country), ["market_ids"], columns)
    nodes = agents.filter(regex="^nodes").columns
    if len(nodes):
        raise InputError(f"The fit's agents have their own tastes, in {nodes[0]}. {ONLY_DEFAULT} Fit without them.")


def _check_table(name: str, fitted: pd.DataFrame, usual: pd.DataFrame, ids: list[str], columns: Sequence[str]) -> None:
    """Compare the fit's products or agents with the country's, in some columns."""
    missing = [column for column in (*ids, *columns) if column not in fitted]
    if missing:
        raise InputError(f"The fit's {name} have no column {missing[0]!r}, which build_markets gives. {OTHER_DATA}")
    if len(fitted) != len(usual):
        raise InputError(f"The fit has {len(fitted):,} {name}, and the country {len(usual):,}. {OTHER_DATA}")
    known = {column: pd.Index(usual[column].unique()) for column in ids}
    keys = [*ids, *(column for column in BIN_COLUMNS if column in columns)]  # which tell the rows apart

    def in_order(table: pd.DataFrame) -> pd.DataFrame:
        numbered = table.assign(**{column: positions(table[column], known[column]) for column in ids})
        return numbered[[*ids, *columns]].astype(float).sort_values(keys)

    fitted = in_order(fitted)
    usual = in_order(usual)
    for column in usual:
        # The tolerance lets a table pass through a file in single precision.
        differs = ~np.isclose(fitted[column], usual[column], rtol=1e-6, atol=1e-12)
        if differs.any():
            zone = known["market_ids"][int(usual["market_ids"].iloc[differs.argmax()])]
            raise InputError(
                f"The fit's {name} differ from the country's in {column!r}, first in zone {zone}. {OTHER_DATA}"
            )
