"""Reasons to doubt a sampler's result, each worded with what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcdemand.engines.pure.draws import THIN, thin_fraction
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.emulated.sweeps import SweepState
from pcdemand.estimators.smc.engines import local_engine
from pcdemand.estimators.smc.inference.confidence_bounds import ConfidenceBounds
from pcdemand.estimators.smc.instrument_functions import InstrumentFunctions
from pcdemand.estimators.smc.mode_search import has_many_tastes
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.tempering import SMCState, Stage
from pcdemand.model.distributions import is_drawn_and_unbounded
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Floats

SMOOTHED = 1e4  # where the shock is integrated, a consumer resolves shares this many times thinner
STUCK = 0.02  # the rate at which fresh draws are accepted, below which the particles are stuck with their own
FEW_MARKETS = 20
APART = 0.25  # of an interval's width: the most that the two islands' means may differ by
FAR_OUT = 1.5  # times its linear margin; an end that lies further out is sensitive to small changes
MANY_DEVIATIONS = 10.0  # of the particles; a minimum that lies further away is another one
FEW_ROWS = 8  # for each absorbed effect
NOISY = 0.07  # the largest Monte Carlo error that passes, as a fraction of an interval's width
REJECTED = 0.01  # the specification test's p-value, below which the fit warns


def failures(theta: Floats, path: Sequence[Stage], solved: bool) -> Iterator[str]:
    """Signs that the particles are not a sample of the quasi-posterior."""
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


def bound_warnings(posterior: QuasiPosterior, theta: Floats) -> Iterator[str]:
    """Parameters whose particles reach the prior's bounds."""
    piled_low, piled_high = posterior.bounds.is_piled(theta)
    for k, entry in enumerate(posterior.problem.parameters.free):
        low = posterior.bounds.lower[k]
        high = posterior.bounds.upper[k]
        subject = f"The particles of {entry.name}"
        if piled_low[k] and piled_high[k]:
            yield f"{subject} reach both its bounds, {low:.4g} and {high:.4g}: within them it is not identified."
        elif piled_low[k] and low == 0 and entry.is_deviation:
            yield f"{subject} pile against its lower bound, 0: the data do not rule out that all share this taste."
        elif piled_low[k] or piled_high[k]:
            side = "lower" if piled_low[k] else "upper"
            bound = low if piled_low[k] else high
            yield (
                f"{subject} pile against its {side} bound, {bound:.4g}, so the estimate depends on that bound. Widen "
                "it with bounds=; if they follow, the parameter is not identified on that side."
            )


def judge_steadiness(
    posterior: QuasiPosterior, state: SMCState | SweepState, confidence: ConfidenceBounds | None
) -> tuple[str, list[str]]:
    """What another seed would give, in a line for the summary, and a warning for each reason that it would differ."""
    problem = posterior.problem
    warnings = []
    if isinstance(state, SweepState) and not state.is_settled:
        warnings.append(
            f"The particles were still drifting after {state.n_sweeps} exact sweeps, so the estimate depends on where "
            "they began. Use more draws, or narrow the bounds on the tastes."
        )
    if confidence is None:
        return "MAY GIVE A DIFFERENT ANSWER; see the warnings", warnings

    lower, upper = confidence.intervals(confidence.critical(0.95))
    widths = np.maximum(upper - lower, 1e-300)
    ratios = confidence.monte_carlo / widths
    # The distance to an unbounded end says nothing, so there the other end's margin is the yardstick.
    margins = np.minimum(upper - confidence.linear.theta, confidence.linear.theta - lower)
    yardsticks = np.where(np.isfinite(widths), widths, 2 * margins)
    if isinstance(state, SweepState) and (state.island_gaps > APART * yardsticks).any():
        warnings.append(
            "The sampler tempers twice, and the two runs ended in different places. So the criterion has several "
            "minima or is nearly flat, and another seed may end elsewhere. Compare the criterion under other seeds, "
            "narrow the bounds, or give a quick fit's params as start."
        )
    elif ratios.max() > NOISY:
        warnings.append(
            f"The sampler's own Monte Carlo error is not small: for {problem.parameters.free[ratios.argmax()].name} it "
            f"is {ratios.max():.0%} of the 95% interval's width, so another seed would move the estimate. Use more "
            "particles and draws."
        )
    rivals = list(_rival_warnings(posterior, confidence))
    if warnings:
        return "MAY GIVE A DIFFERENT ANSWER; see the warnings", warnings + rivals
    if rivals:
        return "may end at another minimum; see the warnings", rivals
    if np.isinf(upper - lower).any():
        return "may move the estimates and the intervals, since some of those are unbounded", warnings
    if confidence.stretches.max() > FAR_OUT:
        name = problem.parameters.free[confidence.stretches.max(axis=0).argmax()].name
        return f"would give the same estimates, but may move an end for {name}, where the moments are flat", warnings
    return f"would give the same estimates, to about {max(ratios.max(), 0.01):.0%} of an interval's width", warnings


def _rival_warnings(posterior: QuasiPosterior, confidence: ConfidenceBounds) -> Iterator[str]:
    """A warning if the pilot search found a minimum that fits about as well, and lies far from the estimate.

    Far means by over an interval's width outside it, or by many of the particles' deviations if it is unbounded.
    """
    if posterior.mode is None or not len(posterior.mode.minima):
        return
    lower, upper = confidence.intervals(confidence.critical(0.95))
    minima = posterior.mode.minima
    widths_outside = np.maximum(lower - minima, minima - upper).clip(min=0) / np.maximum(upper - lower, 1e-300)
    deviations_away = np.abs(minima - confidence.linear.theta) / confidence.linear.spread
    distances = np.where(np.isfinite(upper - lower), widths_outside, deviations_away / MANY_DEVIATIONS)
    if distances.max() <= 1:
        return
    rival, k = np.unravel_index(distances.argmax(), distances.shape)
    name = posterior.problem.parameters.free[k].name
    yield (
        f"The criterion has another minimum that fits about as well, at which {name} is {minima[rival, k]:.3g}. The "
        "estimates, and any finite intervals, describe one minimum alone. If you can rule either out, exclude it with "
        "bounds=. Otherwise fit at the other too, by giving that value in start=, and report both."
    )


def effect_warnings(posterior: QuasiPosterior) -> Iterator[str]:
    """Absorbed effects that rest on few rows, or on none that gives moments."""
    if posterior.effects is None or posterior.full_sample is None:
        return
    if posterior.effects.rows_per_effect < FEW_ROWS:
        yield (
            f"There are only {posterior.effects.rows_per_effect:.1f} rows with moments for each absorbed effect. With "
            f"under {FEW_ROWS}, the noise in the effects can bias the estimates. Absorb fewer effects, or add data."
        )
    problem = posterior.full_sample.criterion.problem
    for name in problem.model.absorb:
        codes = problem.products.codes(name)
        has_sales = np.bincount(codes, ~problem.censored) > 0
        n_left_out = int(np.sum(has_sales & (np.bincount(codes, posterior.full_sample.selected) == 0)))
        if n_left_out:
            yield (
                f"For {name}, {n_left_out:,} of the {has_sales.sum():,} effects have no row that gives moments. They "
                "do not affect the estimates. In fit.effects and in predictions, each is fitted with its zeros at "
                "their bounds, and so is too high."
            )


def search_warnings(posterior: QuasiPosterior) -> Iterator[str]:
    """A pilot search whose best minimum no other start confirmed."""
    if has_many_tastes(posterior.problem) and posterior.mode is not None and len(posterior.mode.minima) == 1:
        yield (
            "Only one of the pilot's starts reached a criterion as low as the estimate's, so a lower minimum may have "
            "been missed, and the intervals describe this one alone. Compare the criterion under other seeds, or fix "
            "some tastes."
        )


def censoring_warnings(problem: Problem, functions: InstrumentFunctions) -> Iterator[str]:
    """Zeros that the instrument functions cannot handle."""
    uncensored = functions.average(~problem.censored)
    # How far the second inequality would be violated, in standard deviations, if every uncensored xi were positive.
    largest_violations = (2 * uncensored - 1) * functions.totals / functions.norms
    if problem.censored.any() and largest_violations.max() < 2:
        yield (
            f"No instrument function is mostly uncensored beyond chance (at best {uncensored.max():.0%} of its "
            "weight), so nothing bounds mean utilities from below and the estimates are not identified. Add exogenous "
            "variables that predict positive shares, or aggregate products or markets."
        )


def simulation_warnings(posterior: QuasiPosterior, last: Stage) -> Iterator[str]:
    """Trouble with the consumers, or with inverting the shares on them."""
    engine = local_engine(posterior.engine)
    if isinstance(engine, PureEngine):
        yield from _draw_warnings(engine, (posterior.full_sample or posterior).criterion.problem, last)
    if posterior.counts.failures:
        yield (
            f"{posterior.counts.failures:,} of {posterior.counts.inversions:,} inversions failed, and those parameter "
            "values were rejected. Check that the estimates hold within narrower bounds."
        )
    agents = posterior.problem.utility.agents
    totals = np.add.reduceat(agents.weights, agents.offsets[:-1])
    if np.abs(totals - 1).max() > 1e-4:
        yield f"The agents' weights sum to {totals.min():.6g} to {totals.max():.6g} by market, and were rescaled to 1."


def _draw_warnings(engine: PureEngine, all_rows: Problem, last: Stage) -> Iterator[str]:
    """Trouble that only drawn consumers have."""
    problem = engine.problem
    if is_drawn_and_unbounded(problem.model.shock) and (all_rows.censored & (all_rows.share_limits == 0)).any():
        yield (
            f"A {problem.model.shock} shock gives every product a positive share, so each zero was read as 'less than "
            "one simulated consumer'. Add a share_limit column, or choose a bounded shock."
        )
    finer = np.where(engine.panel.thin, SMOOTHED, 1)
    counts = engine.draws.effective_counts * finer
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
            "particles have fitted the noise in their own draws, which adds to the Monte Carlo error. Use more draws."
        )


def inference_warnings(problem: Problem, confidence: ConfidenceBounds | None) -> Iterator[str]:
    """What the intervals and the specification test have to say."""
    if confidence is None:
        yield (
            "The moments could not be evaluated at the estimate, so there are no intervals. Narrow the bounds, and "
            "check that every micro moment is defined there."
        )
        return
    names = [entry.name for entry in problem.parameters.free]
    lower, upper = confidence.intervals(confidence.critical(0.95))
    if problem.n_markets < FEW_MARKETS:
        yield (
            f"Intervals are clustered by market, and {problem.n_markets} are too few to trust them or the "
            f"specification test. Use at least {FEW_MARKETS} markets."
        )
    unbounded = ", ".join(_unbounded_sides(names, lower, upper))
    if unbounded:
        yield (
            f"Some 95% intervals reach the box, and are reported as unbounded: {unbounded}. There the parameter is "
            "not identified within the box, or rests on only one or two markets. The other intervals assume that the "
            "box holds the truth. Widen the bounds, fix a parameter, or add instruments or micro moments."
        )
    if confidence.p_value < REJECTED:
        yield (
            f"The criterion stays far from zero: the specification test rejects the model, with a p-value of "
            f"{confidence.p_value:.3f}, and the intervals assume that it is right. The model or an instrument may be "
            "wrong, or the bounds may exclude the truth. See fit.inequalities and fit.micro_moments."
        )


def _unbounded_sides(names: Sequence[str], lower: Floats, upper: Floats) -> Iterator[str]:
    """Each parameter whose interval has an infinite end, and on which side."""
    for name, low, high in zip(names, lower, upper, strict=True):
        if np.isinf(low) and np.isinf(high):
            yield f"{name} on both sides"
        elif np.isinf(low):
            yield f"{name} below"
        elif np.isinf(high):
            yield f"{name} above"
