"""Reasons to doubt a sampler's result, each worded with what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcdemand.arrays import Floats
from pcdemand.estimators.target import Target
from pcdemand.estimators.tempering import Stage
from pcdemand.model.draws import THIN, thin_fraction
from pcdemand.model.instruments import InstrumentFunctions
from pcdemand.model.problem import Problem

PILED = 0.04  # of the particles, within half their standard deviation of a bound
SMOOTHED = 1e4  # where the shock is integrated, a consumer resolves shares this many times thinner
STUCK = 0.02  # of proposed draws accepted
SLACK = -3.0  # a studentised moment below this cannot bind by chance
NULL_DRAWS = 4000


def failures(theta: Floats, path: Sequence[Stage], solved: bool) -> Iterator[str]:
    """Signs that the particles are not a sample of the target."""
    if path[-1].exponent < 1:
        yield (
            f"Tempering stopped at exponent {path[-1].exponent:.3g} after {len(path)} stages, short of 1. The "
            "criterion is too noisy to sharpen further: use more draws."
        )
    if not solved:
        yield "Shares could not be inverted at the estimate, so delta and xi are unreliable. Narrow the bounds."
    n, size = theta.shape
    distinct = min(len(np.unique(column)) for column in theta.T)
    if distinct <= max(size, n / 4):
        yield (
            f"Only {distinct} of the {n} particles are distinct, too few to describe {size} parameters. Use more "
            "particles or more draws."
        )


def at_bounds(target: Target, theta: Floats) -> Iterator[str]:
    """Parameters whose particles reach the box."""
    free = target.engine.problem.parameters.free
    for entry, values, low, high in zip(free, theta.T, target.box.lower, target.box.upper, strict=True):
        near = [np.sum(np.abs(values - bound) <= values.std() / 2) for bound in (low, high)]
        piled, subject = np.array(near) >= max(PILED * len(values), 2), f"The particles of {entry.name}"
        if piled.all():
            yield f"{subject} reach both its bounds, {low:.4g} and {high:.4g}: within them it is not identified."
        elif piled[0] and low == 0 and entry.is_deviation:
            yield f"{subject} pile against its lower bound, 0: the data do not rule out that all share this taste."
        elif piled.any():
            side, bound = ("lower", low) if piled[0] else ("upper", high)
            yield (
                f"{subject} pile against its {side} bound, {bound:.4g}, so the estimate depends on that bound. Widen "
                "it with bounds=; if they follow, the parameter is not identified on that side."
            )


def censoring(problem: Problem, functions: InstrumentFunctions) -> Iterator[str]:
    """Zeros that the model or the instrument functions cannot handle."""
    uncensored = functions.average(~problem.censored)
    # How far the second inequality would be violated if every uncensored xi were positive.
    reach = (2 * uncensored - 1) * functions.matrix.sum(axis=0) / functions.norms
    if problem.censored.any() and reach.max() < 2:
        yield (
            f"No instrument function is mostly uncensored beyond chance (at best {uncensored.max():.0%} of its "
            "weight), so nothing bounds mean utilities from below and the estimates are not identified. Add exogenous "
            "variables that predict positive shares, or aggregate products or markets."
        )
    if problem.model.shock == "normal" and (problem.censored & (problem.limits == 0)).any():
        yield (
            "A normal shock gives every product a positive share, so each zero was read as 'less than one simulated "
            "consumer'. Add a share_limit column, or choose a bounded shock."
        )


def simulation(target: Target, last: Stage) -> Iterator[str]:
    """Trouble with the simulated consumers."""
    problem, finer = target.engine.problem, np.where(target.engine.panel.thin, SMOOTHED, 1)
    counts = target.engine.draws.effective_counts * finer
    thin = thin_fraction(problem.shares, counts[problem.products.market] * (1 + 1e-9))
    if problem.model.shock != "logit" and thin > THIN:
        enough = 1 / np.quantile((problem.shares * finer[problem.products.market])[~problem.censored], THIN)
        yield (
            f"{thin:.0%} of the positive shares are too thin for so few simulated consumers, which biases their mean "
            f"utilities upwards. About {enough:,.0f} draws (or agents, if they have nodes) would resolve most of "
            "them; at least check that the estimates hold still as draws grow."
        )
    if last.accepted_draws < STUCK:
        yield (
            f"Only {last.accepted_draws:.1%} of fresh simulation draws were accepted in the last stage, so the "
            "particles have fitted the noise in their own draws and their spread is too small. Use more draws."
        )
    if target.failures:
        yield (
            f"{target.failures:,} of {target.inversions:,} inversions failed, and those parameter values were "
            "rejected. Check that the estimates hold within narrower bounds."
        )
    totals = np.add.reduceat(problem.utility.agents.weights, problem.utility.agents.offsets[:-1])
    if np.abs(totals - 1).max() > 1e-4:
        yield f"The agents' weights sum to {totals.min():.6g} to {totals.max():.6g} by market, and were rescaled to 1."


def misfit(
    functions: InstrumentFunctions, studentised: Floats, micro: Floats, rng: np.random.Generator
) -> Iterator[str]:
    """Compare the squared criterion with its 99.9% point at the truth, were the rows' ``xi`` independent."""
    value = ((np.maximum(studentised, 0) ** 2).sum() + micro @ micro) / 2
    correlation = (functions.matrix.T @ functions.matrix).toarray() / np.outer(functions.norms, functions.norms)
    variances, axes = np.linalg.eigh(correlation)
    noise = rng.standard_normal((NULL_DRAWS, len(axes))) * np.sqrt(np.maximum(variances, 0)) @ axes.T
    live = studentised > SLACK
    null = np.maximum(noise, 0) ** 2 @ live[0] + np.maximum(-noise, 0) ** 2 @ live[1]
    allowed = np.quantile(null + (rng.chisquare(len(micro), NULL_DRAWS) if len(micro) else 0), 0.999) / 2
    if value > allowed:
        yield (
            f"The criterion stays far from zero: half the sum of squared violations is {value:,.1f}, where chance "
            f"would explain {allowed:,.1f}. The model or an instrument may be wrong, the bounds may exclude the truth, "
            "or xi may be correlated within markets. See fit.inequalities and fit.micro_moments."
        )
