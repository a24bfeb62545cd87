"""``pcd.compare``."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pcdemand.analysis import comparison_measures as measures
from pcdemand.analysis import welfare
from pcdemand.analysis.parameter_uncertainty import draw_parameters, function_intervals
from pcdemand.data.markets import MarketData, Markets
from pcdemand.errors import FitWarning, InputError
from pcdemand.results.comparison import BOUNDS, DATA, ESTIMATES, PREDICTION, SUBSTITUTION, WELFARE, Comparison
from pcdemand.results.fit import Fit
from pcdemand.runtime.arrays import Floats

DRAWS = 2000  # of the parameters, for the intervals of their ratios
COLUMNS = ["section", "quantity", "estimate", "lower", "upper", "basis"]

Row = tuple[str, str, float, float, float, str]


def compare(fits: Mapping[str, Fit], *, variable: str | None = None, held_out: Markets | None = None) -> Comparison:
    """Set fits side by side, on a common scale.

    Parameters
    ----------
    fits
        By label.
    variable
        The column whose marginal utility is the unit, and in which elasticities are taken. By default ``prices``.
    held_out
        Markets that were not fitted, whose shares each fit predicts.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes a dictionary from labels to fits, such as {'logit': a, 'pure': b}.")
    if not isinstance(held_out, Markets | None):
        raise InputError(f"held_out is of type {type(held_out).__name__}. It must be a pcd.Markets.")
    labelled = {str(label): fit for label, fit in fits.items()}
    if len(labelled) < len(fits):
        raise InputError(f"Two of the labels {list(fits)} read alike. Rename one.")
    if variable is None and all(fit._fitted.characteristics.involves("prices") for fit in fits.values()):
        variable = "prices"
    doubts = [f"{label}: {warning}" for label, fit in labelled.items() for warning in fit.warnings]
    rows = {label: [*_data(fit), *_estimates(fit, variable)] for label, fit in labelled.items()}
    usable = {label: fit for label, fit in labelled.items() if fit.converged}
    elasticities = pd.DataFrame()
    doubts += [f"{label}: it did not converge, so nothing is computed from it." for label in labelled.keys() - usable]
    notes = {ESTIMATES: _describe_scale(variable)}
    if variable is not None and usable:
        elasticities, notes[SUBSTITUTION] = _substitution(usable, variable, rows)
        notes[WELFARE] = _welfare(usable, variable, rows, doubts)
    if held_out is not None:
        notes[PREDICTION] = "Shares are predicted with xi at zero. The rows about zeros are fractions."
        for label, fit in usable.items():
            data = MarketData.of(held_out)
            predicted = fit.predict(held_out).to_numpy()[data.products.order]
            errors = measures.prediction_errors(predicted, data.shares, data.share_limits)
            rows[label] += [_point(PREDICTION, name, value) for name, value in errors.items()]
    table = pd.concat(pd.DataFrame(own, columns=COLUMNS).assign(fit=label) for label, own in rows.items())
    order = table["section"].map([DATA, ESTIMATES, SUBSTITUTION, WELFARE, PREDICTION].index).argsort(kind="stable")
    table = table.iloc[order.to_numpy()][[*COLUMNS[:2], "fit", *COLUMNS[2:]]].reset_index(drop=True)
    for doubt in doubts[sum(len(fit.warnings) for fit in fits.values()) :]:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return Comparison(labelled, table, elasticities, notes, tuple(doubts))


def _point(section: str, quantity: str, value: float) -> Row:
    return section, quantity, float(value), np.nan, np.nan, ""


def _data(fit: Fit) -> list[Row]:
    problem = fit._problem
    counts = {"rows used": len(problem.shares), "used as zeros": problem.censored.sum(), "converged": fit.converged}
    return [_point(DATA, name, count) for name, count in counts.items()]


def _estimates(fit: Fit, variable: str | None) -> Iterator[Row]:
    """Intervals are for each parameter's ratio to the unit, so they allow for the error in the unit."""
    estimate = fit._estimate
    parameters = fit._problem.parameters

    def rescaled(thetas: Floats) -> Floats:
        units = np.ones(len(thetas)) if variable is None else measures.marginal_utilities(fit._fitted, variable, thetas)
        if not units[0] > 0 and np.array_equal(thetas[0], estimate.theta):
            raise InputError(f"{variable!r} has no mean effect in one fit, so it is no unit. Choose another variable.")
        return measures.rescale(fit._fitted, thetas, units)

    values = rescaled(estimate.theta[None])[0]
    ends = np.array([values, values])
    if estimate.sample is not None and estimate.sample.limits is not None:
        ends = function_intervals(estimate.sample.limits, rescaled, values, 0.95).ends
    elif len(estimate.theta) and np.isfinite(estimate.covariance).all():
        draws = draw_parameters(estimate, parameters, DRAWS, np.random.default_rng(0))
        ends = np.quantile(rescaled(draws), [0.025, 0.975], axis=0)
    for name, value, own, free in zip(parameters.names, values, ends.T, parameters.is_free, strict=True):
        if not np.allclose(own, value, rtol=1e-9, atol=0):
            yield ESTIMATES, name, value, own[0], own[1], "95% interval"
        elif free or value or name.startswith("beta"):
            yield _point(ESTIMATES, name, value)


def _describe_scale(variable: str | None) -> str:
    scale = (
        f"Utility is divided by the mean marginal utility of {variable}, so coefficients are willingness to pay in it."
        if variable
        else "The fits share no price, so each is on its own scale. Name a variable to put them on one."
    )
    return f"{scale} Each sigma is that of a taste with unit variance. In brackets are 95% intervals."


def _substitution(fits: dict[str, Fit], variable: str, rows: dict[str, list[Row]]) -> tuple[pd.DataFrame, str]:
    """Where the fits have rows in common, only those count, since a filled zero has an elasticity and a zero none."""
    tables = {}
    keys = []
    for label, fit in fits.items():
        frame = fit._problem.products.table.frame
        table = measures.by_row(fit._fitted, variable)
        ids = frame["product_ids"] if "product_ids" in frame else frame.index.to_flat_index()
        table = table.set_axis(pd.MultiIndex.from_arrays([frame["market_ids"].map(str), pd.Index(ids).map(str)]))
        tables[label] = table[table["own elasticity"].notna()]
        keys.append(set(tables[label].index))
    common = set.intersection(*keys)
    elasticities = {}
    for label, table in tables.items():
        table = table[table.index.isin(common)] if common else table
        elasticities[label] = table["own elasticity"].reset_index(drop=True)
        rows[label].append(_point(SUBSTITUTION, "median own elasticity", table["own elasticity"].median()))
        rows[label] += [_point(SUBSTITUTION, f"mean {name}", mean) for name, mean in table.mean().dropna().items()]
    over = f"the {len(common):,} rows that sell in every fit" if common else "each fit's own rows that sell"
    return pd.DataFrame(elasticities), f"Responses are to {variable}, over {over}."


def _welfare(fits: dict[str, Fit], variable: str, rows: dict[str, list[Row]], doubts: list[str]) -> str:
    money = all(
        variable in fit._problem.products.table.aliases("prices") and welfare.in_money(fit._fitted.characteristics)
        for fit in fits.values()
    )
    tables = {}
    for label, fit in fits.items():
        unit = measures.marginal_utilities(fit._fitted, variable, fit._estimate.theta[None])[0]
        tables[label] = measures.gains(fit._fitted, None if money else float(unit))
    common = sorted(set.intersection(*(set(table.index) for table in tables.values())))
    for label, table in tables.items():
        least, most, copy, liking = (table.loc[common] if common else table).mean(skipna=False)
        doubts += [f"{label}: {doubt}" for doubt in welfare.doubts(liking)]
        new = "from the best seller, as a new product"
        bounded = WELFARE, new, np.nan, least, most, BOUNDS
        rows[label] += [_point(WELFARE, new, most) if np.isclose(least, most, rtol=1e-9, atol=0) else bounded]
        rows[label] += [_point(WELFARE, "from a copy of the best seller", copy)]
    return (
        f"Surplus for each consumer, in {'money' if money else f'units of {variable}, at its mean marginal utility'}, "
        f"at given prices, averaged over {'the common' if common else 'their own'} markets. A range "
        "covers every utility that a product with a zero share may have."
    )
