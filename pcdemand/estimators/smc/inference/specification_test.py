"""A test that some parameters in the box satisfy all the moments."""

import numpy as np

from pcdemand.estimators.smc.inference.linearised import Linearisation, least_violation, moment_selection_threshold

DRAWS = 999


def test(model: Linearisation, rng: np.random.Generator) -> tuple[float, float]:
    """Half the least sum of squared violations, and its p-value by a multiplier bootstrap over markets.

    The bootstrap drops the inequalities that are clearly slack and makes the rest bind. It refits the parameters by
    least squares, which leaves at least as much violation as minimising would. Both make the test conservative.
    Micro moments are tested apart from the rest, at half the level each, so that many of them cannot hide a misfit.
    """
    n_markets, n_macro = model.scores.shape
    slopes = model.slopes * model.spread
    walls, limits = model.walls
    zero = np.zeros(len(model.theta))
    best = least_violation(np.vstack([slopes, walls]), np.append(model.values, -limits), zero, zero, zero)
    values = model.values + slopes @ best
    statistic = float(np.sum(np.maximum(values, 0) ** 2) / 2)
    if n_markets < 2:
        return statistic, np.nan

    binding = np.append(
        values[:n_macro] > -moment_selection_threshold(model.scores), np.ones(len(values) - n_macro, bool)
    )
    micro = rng.standard_normal((DRAWS, (len(values) - n_macro) // 2))
    noise = np.hstack([rng.standard_normal((DRAWS, n_markets)) @ model.scores[:, binding[:n_macro]], micro, -micro])
    # A parameter that the moments hardly see can absorb noise only as far as the box lets it go.
    slopes = slopes[binding]
    penalty = np.diag((4 * model.spread / (model.upper - model.lower)) ** 2)
    noise -= noise @ slopes @ np.linalg.lstsq(slopes.T @ slopes + penalty, slopes.T)[0]
    squares = np.maximum(values[binding], 0) ** 2 / 2
    drawn = np.maximum(noise, 0) ** 2 / 2
    parts = np.split(np.arange(len(squares)), [binding[:n_macro].sum()] if micro.size else [])
    exceeding = min(np.count_nonzero(drawn[:, part].sum(axis=1) >= squares[part].sum() - 1e-9) for part in parts)
    return statistic, min(len(parts) * (exceeding + 1) / (DRAWS + 1), 1.0)
