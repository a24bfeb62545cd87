"""A test that some parameters within the prior's bounds satisfy all the moments."""

import numpy as np

from pcdemand.estimators.smc.inference.linearised import Linearisation, least_violation, moment_selection_threshold
from pcdemand.runtime.arrays import Flags, Floats

REPLICATIONS = 999


def specification_test(linearised: Linearisation, rng: np.random.Generator) -> tuple[float, float]:
    """Half the least sum of squared violations, and its p-value by a multiplier bootstrap over markets.

    The bootstrap drops the inequalities that are clearly slack and makes the rest bind. It refits the parameters by
    least squares, which leaves at least as much violation as minimising would. Both make the test conservative.
    Micro moments are tested apart from the rest, at half the level each, so that many of them cannot hide a misfit.
    """
    n_markets, n_macro = linearised.scores.shape
    values = _least_violated_moments(linearised)
    statistic = float(np.sum(np.maximum(values, 0) ** 2) / 2)
    if n_markets < 2:
        return statistic, np.nan

    binding = np.ones(len(values), bool)
    binding[:n_macro] = values[:n_macro] > -moment_selection_threshold(linearised.scores)
    observed = np.maximum(values[binding], 0) ** 2 / 2
    replicated = np.maximum(_bootstrap_moments(linearised, binding, rng), 0) ** 2 / 2

    n_binding_macro = binding[:n_macro].sum()
    groups = [slice(n_binding_macro)]
    if len(values) > n_macro:
        groups.append(slice(n_binding_macro, None))
    n_exceeding = min(
        np.count_nonzero(replicated[:, group].sum(axis=1) >= observed[group].sum() - 1e-9) for group in groups
    )
    return statistic, min(len(groups) * (n_exceeding + 1) / (REPLICATIONS + 1), 1.0)


def _least_violated_moments(linearised: Linearisation) -> Floats:
    """The linear moments at the parameters that violate them least."""
    slopes = linearised.slopes * linearised.spread
    bound_rows, bound_slack = linearised.bound_constraints
    zero = np.zeros(len(linearised.theta))
    matrix = np.vstack([slopes, bound_rows])
    offsets = np.append(linearised.values, -bound_slack)
    best = least_violation(matrix, offsets, reward=zero, ridge=zero, start=zero)
    return linearised.values + slopes @ best


def _bootstrap_moments(linearised: Linearisation, binding: Flags, rng: np.random.Generator) -> Floats:
    """(replications, binding moments): their sampling errors, less what refitting the parameters would absorb."""
    n_markets, n_macro = linearised.scores.shape
    n_micro = (len(binding) - n_macro) // 2
    micro = rng.standard_normal((REPLICATIONS, n_micro))
    macro = rng.standard_normal((REPLICATIONS, n_markets)) @ linearised.scores[:, binding[:n_macro]]
    noise = np.hstack([macro, micro, -micro])

    slopes = (linearised.slopes * linearised.spread)[binding]
    # A parameter that the moments hardly see can absorb noise only as far as its bounds let it go.
    penalty = np.diag((4 * linearised.spread / (linearised.upper - linearised.lower)) ** 2)
    return noise - noise @ slopes @ np.linalg.lstsq(slopes.T @ slopes + penalty, slopes.T)[0]
