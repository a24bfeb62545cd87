"""Separation: zeros whose mean the Poisson likelihood can drive to nothing at no cost to any other row."""

import numpy as np
from scipy import optimize, sparse

from pcdemand.errors import InputError
from pcdemand.estimators.gmm.moments import net_of_effects
from pcdemand.estimators.sampling_zeros.ppml_fixed_effects import PoissonFixedEffects
from pcdemand.model.problem import Problem, first_collinear_column
from pcdemand.runtime.arrays import Flags, Floats


def find_separated(problem: Problem, dummies: sparse.csr_array) -> Flags:
    """The rows that fixed effects separate, which say nothing of ``beta``. If a term does, it has no estimate."""
    zero = problem.censored
    terms = problem.regressors
    x = terms.matrix / np.abs(terms.matrix).max(axis=0)
    separated = dummies @ (dummies.T @ (1.0 - zero) == 0).astype(float) > 0
    if not _extends_to_zeros(x[~separated], PoissonFixedEffects(dummies[~separated]), zero[~separated]):
        design = sparse.csr_array(sparse.hstack([sparse.csr_array(x), dummies]))
        while (rows := np.flatnonzero(~separated)[_lowered(design[~separated], zero[~separated])]).size:
            separated[rows] = True
    rest = x[~separated]
    if found := first_collinear_column(
        net_of_effects(PoissonFixedEffects(dummies[~separated]).net(rest, np.ones(len(rest))), rest)
    ):
        others = [repr(terms.names[k]) for k in found[1]] + ["the fixed effects"] * bool(problem.model.absorb)
        raise InputError(
            f"The term {terms.names[found[0]]!r}{', with ' + ' and '.join(others) + ',' if others else ''} separates "
            f"zero shares from the rest, so its coefficient has no finite estimate. {separated.sum():,} rows are "
            f"separated, such as {problem.products.table.place(problem.products.order[separated].min())}. Remove the "
            "term, and those rows if they could never be chosen."
        )
    return separated


def _extends_to_zeros(x: Floats, effects: PoissonFixedEffects, zero: Flags) -> bool:
    """Whether the positive rows determine every row's index, which rules out separation without a linear program.

    They do if a fit to them alone recovers an arbitrary index everywhere.
    """
    rng = np.random.default_rng(0)
    index = x @ rng.normal(size=x.shape[1]) + effects.dummies @ rng.normal(size=effects.count)
    net = effects.net(np.column_stack([index, x]), (~zero).astype(float))
    terms = net_of_effects(net[~zero, 1:], x[~zero])
    if first_collinear_column(terms):
        return False
    return bool(np.abs(net[:, 0] - net[:, 1:] @ np.linalg.lstsq(terms, net[~zero, 0])[0]).max() < 1e-7)


def _lowered(design: sparse.csr_array, zero: Flags) -> Flags:
    """Zeros whose index falls in a direction that moves no positive row's and raises none."""
    limits = optimize.LinearConstraint(design, -1.0 * zero, 0.0)
    found = optimize.milp(design.T @ zero.astype(float), constraints=limits, bounds=optimize.Bounds(-np.inf, np.inf))
    if found.x is None:
        raise InputError(f"The check for separation failed ({found.message}). Centre and rescale the linear terms.")
    return zero & (design @ found.x < -1e-5)
