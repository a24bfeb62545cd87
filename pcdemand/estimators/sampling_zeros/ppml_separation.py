"""Separation: zeros whose mean the Poisson likelihood can drive to nothing at no cost to any other row.

It happens if some combination of the terms and effects is zero on every positive row, negative on some zeros and
positive on none (Correia, Guimaraes and Zylkin 2021). The likelihood then rises for ever in that direction.
"""

import numpy as np
from scipy import optimize, sparse

from pcdemand.errors import InputError
from pcdemand.estimators.logit_common.checks import net_of_effects
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats


def find_separated(problem: Problem) -> Flags:
    """The rows that fixed effects separate, which say nothing of ``beta``. If a term does, it has no estimate."""
    zero = problem.censored
    absorb = problem.model.absorb
    products = problem.products
    terms = problem.regressors.matrix / np.abs(problem.regressors.matrix).max(axis=0)
    effects = FixedEffects(absorb, products)
    separated = np.zeros(len(zero), bool)
    for codes in effects.codes:
        separated |= (np.bincount(codes, ~zero) == 0)[codes]  # a group that never sold
    if _positive_rows_suffice(terms[~separated], FixedEffects(absorb, products, ~separated), zero[~separated]):
        return separated

    design = sparse.csr_array(sparse.hstack([sparse.csr_array(terms), effects.dummies]))
    while (lowered := _lowered_zeros(design[~separated], zero[~separated])).any():
        separated[np.flatnonzero(~separated)[lowered]] = True
    rest = terms[~separated]
    net_terms = net_of_effects(FixedEffects(absorb, products, ~separated).residuals(rest), rest)
    if found := first_collinear_column(net_terms):
        raise _separating_term(problem, *found, separated)
    return separated


def _positive_rows_suffice(terms: Floats, effects: FixedEffects, zero: Flags) -> bool:
    """Whether the positive rows determine every row's index, which rules out separation without a linear program.

    They do if a fit to them alone recovers an arbitrary index everywhere.
    """
    rng = np.random.default_rng(0)
    index = terms @ rng.normal(size=terms.shape[1])
    for codes, size in zip(effects.codes, effects.sizes, strict=True):
        index += rng.normal(size=size)[codes]
    on_positive_rows = effects.weighted((~zero).astype(float))
    net_index = on_positive_rows.residuals(index[:, None])[:, 0]
    net_terms = on_positive_rows.residuals(terms)
    if first_collinear_column(net_of_effects(net_terms[~zero], terms[~zero])):
        return False
    coefficients = np.linalg.lstsq(net_terms[~zero], net_index[~zero])[0]
    return bool(np.abs(net_index - net_terms @ coefficients).max() < 1e-7)


def _lowered_zeros(design: sparse.csr_array, zero: Flags) -> Flags:
    """Zeros whose index falls in a direction that moves no positive row's and raises none.

    A linear program minimises the sum of the zeros' changes, each of which lies between -1 and 0.
    """
    limits = optimize.LinearConstraint(design, np.where(zero, -1.0, 0.0), 0.0)
    found = optimize.milp(design.T @ zero.astype(float), constraints=limits, bounds=optimize.Bounds(-np.inf, np.inf))
    if found.x is None:
        raise InputError(f"The check for separation failed ({found.message}). Centre and rescale the linear terms.")
    return zero & (design @ found.x < -1e-5)


def _separating_term(problem: Problem, column: int, earlier: list[int], separated: Flags) -> InputError:
    """The error for a term that, without the separated rows, is a combination of the ``earlier`` ones and effects."""
    names = problem.regressors.names
    products = problem.products
    if not separated.any():
        return InputError(f"The term {names[column]!r} is collinear with the other terms and effects. Remove it.")
    others = [repr(names[k]) for k in earlier]
    if problem.model.absorb:
        others.append("the fixed effects")
    company = f", with {' and '.join(others)}," if others else ""
    example = products.table.place(products.order[separated].min())
    return InputError(
        f"The term {names[column]!r}{company} separates zero shares from the rest, so its coefficient has no finite "
        f"estimate. {separated.sum():,} rows are separated, such as {example}. Remove the term, and those rows if they "
        "could never be chosen."
    )
