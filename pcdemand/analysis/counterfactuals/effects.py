"""What absorbed effects, in utility and in costs, add to the rows of an edited table."""

from collections.abc import Collection

import numpy as np

from pcdemand.analysis import bertrand
from pcdemand.analysis.absorbed_effects import AbsorbedEffects, never_sold_warnings
from pcdemand.analysis.counterfactuals.edits import Changes
from pcdemand.analysis.fitted_markets import FittedMarkets
from pcdemand.analysis.fitted_model import FittedModel
from pcdemand.data.column_names import is_standard
from pcdemand.runtime.arrays import Flags, Floats

#: Columns of ``Fit.products``, which an edited table may carry along.
RESULTS = frozenset(["xi", "delta", "omega", "costs", "censored"])


def with_effects(model: FittedModel, changes: Changes, settings: Collection[str]) -> Changes:
    """Give new products their groups' effects, and look for edits to what the effects hold.

    ``settings`` are the columns that were named as costs, taxes or held prices.
    """
    absorbed = model.markets.absorbed
    if not absorbed.groups:
        return changes
    characteristics = changes.characteristics
    products = characteristics.products
    codes = changes.groups(absorbed.groups)
    new = changes.source < 0
    totals = np.zeros(len(products))
    warnings = list(changes.warnings)
    if new.any():
        totals = model.effects.totals(products, codes, new, "Use fitted ids, or copy an existing product with its xi.")
        warnings += never_sold_warnings(totals) + model.effect_warnings
    absorbed.check_table(products, characteristics.random.design, codes)
    warnings += absorbed.edit_warnings(products, codes, characteristics.variables, np.ones(len(products), bool))
    warnings += absorbed.edit_warnings(products, codes, _unused_columns(model, changes, settings), changes.same >= 0)
    return changes._replace(qualities=changes.qualities + totals, warnings=warnings)


def cost_shifts(fitted: FittedMarkets, changes: Changes, implied: Flags) -> tuple[Floats, list[str]]:
    """How each row's absorbed cost effects differ from its source's, as when it has a new owner, and any warnings.

    Only the rows whose costs are ``implied`` by the fit, and not given by the user, are looked at.
    """
    absorbed = fitted.absorbed
    products = changes.characteristics.products
    shifts = np.zeros(len(products))
    inherits = implied & (changes.source >= 0)
    if not absorbed.cost_groups or not inherits.any():
        return shifts, []
    codes = changes.groups(absorbed.cost_groups)
    source_codes = np.array([group.codes[changes.source] for group in absorbed.cost_groups])
    moved = inherits & (codes != source_codes).any(axis=0)
    if moved.any():
        effects = _cost_effects(fitted)
        totals = effects.totals(products, codes, moved, "It is among absorb_costs. Use a fitted id, or give costs.")
        shifts = np.where(moved, totals - effects.fitted_totals()[changes.source], 0.0)
    variables = changes.characteristics.variables.union(*fitted.problem.utility.costs.variables)
    return shifts, absorbed.cost_edit_warnings(products, codes, variables - _standard_columns(fitted), inherits)


def _cost_effects(fitted: FittedMarkets) -> AbsorbedEffects:
    """Least squares on what the cost terms leave of the implied costs, or of their logs, as in GMM."""
    problem = fitted.problem
    costs = np.clip(np.concatenate(fitted.each(bertrand.costs)), *problem.model.cost_bounds)
    if problem.model.log_costs:
        costs = np.log(np.where(costs > 0, costs, np.nan))
    unexplained = costs - problem.utility.costs.matrix @ fitted.coefficients.gamma
    return AbsorbedEffects(fitted.absorbed.cost_groups, problem.products, unexplained)


def _standard_columns(fitted: FittedMarkets) -> set[str]:
    """Those with a standard role, under either name."""
    table = fitted.problem.products.table
    standard = {name for name in table.frame.columns if is_standard(name)}
    return standard.union(table.given_names.values(), *table.id_parts.values())


def _unused_columns(model: FittedModel, changes: Changes, settings: Collection[str]) -> set[str]:
    """Columns that nothing reads. To edit one that the effects hold changes nothing, which may be a surprise."""
    problem = model.problem
    table = problem.products.table
    used = changes.characteristics.variables.union(*problem.utility.costs.variables)
    ids = {part for column in problem.model.absorb_costs for part in table.crossed(column)}
    known = {*used, *ids, problem.model.nests, *settings, *RESULTS, *_standard_columns(model.markets)}
    return set(table.frame.columns) - known
