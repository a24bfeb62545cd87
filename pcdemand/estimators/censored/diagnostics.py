"""What a censored regression tells its user: why it failed, what to doubt, and the lines of its summary."""

from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from pcdemand.estimators.censored.instruments import hidden_shares, predict
from pcdemand.estimators.censored.normality import find_departures
from pcdemand.estimators.censored.rounds import Search, TobitFit
from pcdemand.estimators.censored.search import Solution
from pcdemand.estimators.censored.space import ScaledSearch
from pcdemand.estimators.clusters import is_nested
from pcdemand.model.distributions import is_drawn_and_unbounded, shock_deviation
from pcdemand.runtime.arrays import Floats

WEAK = 10.0  # an F statistic
FEW_SURE = 15  # rows that are sure to sell, for each parameter
MANY_UNKNOWN = 1.5  # zeros of unknown sign, over the root of the kept rows
MANY_UNDER_LIMIT = 0.25  # of the positive shares
MUCH_HIDDEN = 0.01  # of the inside share
MATERIAL_SHIFT = 0.05  # of the errors' standard deviation
POOL = "If you know what is hidden in each market, add it as one more row, and name a column for pools."
MUCH_SIMULATION = 0.25  # of a parameter's variance
LARGE_BIAS = 3.0  # standard errors
FEW_ROWS_FOR_EFFECT = 4.0
APART = 1.0  # standard errors, between two starts' estimates: a quarter of a 95% interval


@dataclass
class Report:
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)

    def judge_search(self, search: Search, solution: Solution, unidentified: int | None) -> None:
        """``unidentified`` is a searched parameter's place among them."""
        specification = solution.moments.specification
        names = search.space.names
        if not solution.point.regression.converged:
            self.failures.append(
                "The regression did not converge. The terms may fit the utilities exactly, or nearly separate the "
                "zeros from the other rows. Use fewer terms or effects."
            )
        elif solution.ran_off:
            self.failures.append(
                "The tastes grew until the rest of utility was nothing beside them, so the data do not identify their "
                "size. Fix some, give bounds, or choose shock='none'. pcd.SMC() reports the "
                "range that the data allow."
            )
        elif unidentified is not None:
            name = np.array(names)[specification.searched][unidentified]
            self.failures.append(
                f"{name} is not identified: the terms, the effects and the other tastes can undo any change in it. "
                "Fix it, or add a micro moment that depends on it. pcd.SMC() reports the "
                "range that the data allow."
            )
        elif not solution.converged:
            self.failures.append(
                f"The search stopped {solution.distance:.2g} standard errors from a solution, and there may be none. "
                "The tastes are probably not identified. Fix some, add micro moments, or give a start. "
                "pcd.SMC() reports the range that the data allow."
            )
        if search.scale_coefficient is not None and not search.scale_factor(solution.point.values) > 0:
            self.failures.append(
                f"The data give {names[search.scale_coefficient]} the opposite sign to its fixed value, so it cannot "
                "set the scale of utility. Check its instruments, or fix a sigma in its place."
            )

    def judge_start(self, search: Search, solution: Solution, errors: Floats) -> None:
        """Say so if the start matters. ``errors`` are the standard errors, on the model's scale."""
        if solution.drift > APART:
            self.warnings.append(
                "The estimate did not settle as its instruments were renewed, so another start may move it by a "
                "standard error or more. The tastes are probably weakly identified. Fix some, or add micro moments."
            )
        if search.rival is None:
            return
        (kept, other), criteria = search.rival
        free = np.flatnonzero(search.space.is_free)
        gaps = np.nan_to_num(np.abs(kept - other)[free] / errors[free])
        if gaps.max() > APART:
            k = free[gaps.argmax()]
            self.warnings.append(
                f"The start matters: yours and the default lead to different solutions of Tobit's equations. The one "
                f"that was kept has {search.space.names[k]} = {kept[k]:.3g} and a criterion of {criteria[0]:.1f}. The "
                f"other has {other[k]:.3g} and {criteria[1]:.1f}, and the intervals do not allow for it. Give bounds "
                "to choose between them. pcd.SMC() reports the range that the data allow."
            )

    def describe_censoring(self, search: Search) -> None:
        problem = search.problem
        shock = problem.model.shock
        unlimited = np.count_nonzero(problem.censored & (problem.share_limits == 0))
        thin = np.count_nonzero(search.censoring.censored & ~problem.censored)
        parts = []
        if search.censoring.floor:
            parts.append(f"below a share of {search.censoring.floor:.2g}, which takes in {thin:,} positive shares")
        elif unlimited:
            unit = "quantity" if "market_size" in problem.products.table else "share"
            parts.append(f"a zero is a {unit} under {search.censoring.least_recorded:.3g}, less than any recorded")
        if problem.share_limits.any():
            parts.append("at share_limit")
        if parts:
            self.facts["Censoring"] = "; ".join(parts)
        if unlimited and (shock == "logit" or is_drawn_and_unbounded(shock)):
            self.warnings.append(
                f"A {shock} shock gives every product a positive share, so {unlimited:,} zeros were read as just below "
                "the smallest positive quantity. The estimates depend on that. Give a share_limit column if you know "
                "the threshold, or choose a bounded shock. With few buyers, use pcd.CountMLE()."
            )
        if thin > 0.4 * np.count_nonzero(~problem.censored):
            self.warnings.append(
                f"{thin:,} positive shares are too thin for the simulated consumers, and were censored, which wastes "
                "what they say. Raise draws."
            )
        if n_rows := search.sample.n_separated:
            self.warnings.append(
                f"{n_rows:,} zeros are all that links some groups of effects to the others. The gap between those "
                "groups has no finite estimate, so the rows were left out, and predictions across the gap are refused."
            )
        empty = [f"{count:,} of {name!r}" for name, count in search.sample.empty_effects.items() if count]
        if empty:
            n_rows = int(np.sum(~search.sample.rows & ~search.censoring.pooled)) - search.sample.n_separated
            self.facts["Left out"] = f"{n_rows:,} rows, of effects whose rows are all zero"
            self.warnings.append(
                f"Some effects have rows that are all zero or censored: {' and '.join(empty)}. Those effects are minus "
                f"infinity, and their {n_rows:,} rows say nothing of the coefficients. To learn from such groups, put "
                "their characteristics in place of their effects, and use pcd.Tobit() or pcd.SMC()."
            )

    def judge_hidden_shares(self, search: Search, tobit: TobitFit) -> None:
        """What a ``share_limit`` hides is counted with the outside option, which is harmless only if it is little."""
        problem = search.problem
        if not problem.share_limits.any() or search.censoring.pooled.any():
            return
        hidden = problem.products.totals(hidden_shares(*tobit))
        inside = problem.products.totals(problem.shares)
        if problem.micro.moments and hidden.sum() > MUCH_HIDDEN * inside.sum():
            self.warnings.append(
                f"The zeros with a share_limit hide about {hidden.sum() / (hidden + inside).sum():.0%} of all sales, "
                "and the model's micro moments leave those buyers out. If the observed ones include them, the "
                f"estimates are biased. {POOL}"
            )
        sample = tobit.specification.sample
        markets = problem.products.market[sample.rows]
        if any(is_nested(codes, markets) for codes in sample.effects.codes):
            return  # the market's own effect takes up what is hidden
        # Under logit, every utility in the market is too low by this much. Other shocks are taken to be like it.
        outside = 1 - inside
        unit = tobit.specification.space.unit / shock_deviation("logit")
        shift = unit * np.mean(-np.log(np.maximum(1 - hidden / outside, 0.01)))
        deviation = 1 / tobit.point.regression.unknowns.precision
        if shift > deviation * max(MATERIAL_SHIFT, sample.n_observed**-0.5):
            self.warnings.append(
                f"The zeros with a share_limit hide about {hidden.mean():.1%} of a market, which is counted with the "
                "outside option. That lowers the intercept, and biases terms that vary between markets. Absorbing "
                f"market_ids removes most of it. {POOL}"
            )

    def describe_bias(self, name: str, shift: float) -> None:
        self.facts["Bias"] = f"corrected for the noise in the effects; most in {name}, by {shift:.1f} standard errors"
        if shift > LARGE_BIAS:
            self.warnings.append(
                f"The effects have so few positive shares that correcting for their noise moved {name} by {shift:.1f} "
                "standard errors, and some bias may remain. Absorb fewer effects, or compare with pcd.PPML()."
            )

    def judge_instruments(self, search: Search, solution: Solution, strengths: Floats) -> None:
        specification = solution.moments.specification
        space = search.space
        estimated = np.array(space.names)[specification.regressed | specification.searched]
        by_term = specification.sample.first_stage.strengths
        # A term whose linear coefficient is fixed needs no instrument.
        fixed = [name for name in by_term if f"beta[{name}]" in space.names and f"beta[{name}]" not in estimated]
        by_term = {name: strength for name, strength in by_term.items() if name not in fixed}
        if by_term:
            self.facts["First stage"] = ", ".join(f"F = {value:,.1f} for {name}" for name, value in by_term.items())
        if weak := [f"{name} (F = {value:.1f})" for name, value in by_term.items() if value < WEAK]:
            self.warnings.append(
                f"The instruments are weak for {', '.join(weak)}, so the estimates and their errors may mislead. Find "
                "stronger ones. pcd.SMC() gives intervals that allow for weak ones."
            )

        searched = np.flatnonzero(specification.searched)
        vague = [space.names[k] for k, f in zip(searched, strengths, strict=True) if space.is_taste[k] and f < WEAK]
        if vague:
            self.warnings.append(
                f"The data barely identify {', '.join(vague)}: the instruments built for the tastes are weak, so the "
                "errors may mislead. Fix some tastes, or add micro moments. pcd.SMC() "
                "reports the range that the data allow."
            )

        residuals = solution.linearisation.residuals
        n_extra = len(residuals) - np.count_nonzero(specification.searched)
        if n_extra > 0:
            p_value = chi2.sf(residuals @ residuals, n_extra)
            self.facts["Moments"] = f"J = {residuals @ residuals:.1f} with {n_extra} to spare, p = {p_value:.3f}"
            if p_value < 0.001:
                self.warnings.append(
                    f"The model cannot match the micro moments and the shares together (p = {p_value:.1g}). See "
                    "fit.micro_moments, and allow richer tastes or larger errors for the moments. Such equations can "
                    "have several solutions, so try another start too."
                )

    def judge_tobit(self, search: Search, solution: Solution) -> None:
        tobit = solution.moments.specification
        departures = find_departures(tobit, solution.point)
        if departures:
            self.facts["Residuals"] = ", ".join(f"{found.name} {found.size:.2f}" for found in departures[:2])
        else:
            self.facts["Residuals"] = "too few for each effect to test whether they are normal"
        if faults := [f"{found.name} is {found.size:{found.form}}" for found in departures if found.matters]:
            self.warnings.append(
                f"The errors are far from the independent normal ones that Tobit assumes: {', and '.join(faults)}. "
                "With many zeros this biases the estimates. Compare with pcd.CensoredQuantile(), which does not "
                "assume it."
            )
        problem = search.problem
        under = (problem.shares < search.censoring.thresholds)[
            ~search.censoring.censored & ~search.censoring.pooled
        ].mean()
        if problem.share_limits.any() and under > MANY_UNDER_LIMIT:
            self.warnings.append(
                f"{under:.0%} of the positive shares are below the share_limit of the zeros around them. Tobit takes a "
                "limit as the threshold at which a share is reported, so one that is only an upper bound biases it. "
                "pcd.CensoredQuantile() and pcd.SMC() need only a bound."
            )
        if tobit.sample.censored.any():
            predicted = predict(tobit, solution.point, search.second_engine, False).shares
            n_sure = np.count_nonzero(predicted[tobit.sample.rows])
            if n_sure < FEW_SURE * len(search.problem.parameters.free):
                self.warnings.append(
                    f"Too few rows are sure to sell: only {n_sure:,} are more likely to sell than not. So the "
                    "estimates rest on the normal tail. Compare with pcd.CensoredQuantile(quantile=0.9), or with "
                    "pcd.SMC()."
                )

    def judge_quantile(self, solution: Solution, quantile: float) -> None:
        specification = solution.moments.specification
        sample = specification.sample
        n_kept = len(sample.censored)
        n_unknown = np.count_nonzero(sample.censored & (solution.point.regression.residuals > 0))
        self.facts["Rows kept"] = (
            f"the {n_kept:,} of {len(sample.rows):,} that are unlikely to be zero; "
            f"{np.count_nonzero(sample.censored):,} are censored, {n_unknown:,} with xi of unknown sign"
        )
        remedy = f"Raise quantile above {quantile:g}, or use pcd.Tobit(), which uses every row."
        n_parameters = len(sample.problem.parameters.free)
        if n_kept < FEW_SURE * n_parameters + FEW_ROWS_FOR_EFFECT * sample.n_effects:
            self.warnings.append(
                f"Too few rows are sure to sell: {n_kept:,}, for {n_parameters} parameters and {sample.n_effects:,} "
                f"effects. The estimates and their errors may mislead. {remedy}"
            )
        constant = np.ones((n_kept, 1))
        free_terms = sample.terms[:, (specification.regressed | specification.searched)[specification.space.is_beta]]
        has_level = sample.n_effects or np.allclose(free_terms @ np.linalg.lstsq(free_terms, constant)[0], constant)
        if quantile != 0.5 and not has_level:
            self.warnings.append(
                f"The model has no free intercept and no effects to take up the {quantile:g} quantile of xi, so the "
                "slopes do. Add an intercept, or use quantile=0.5."
            )
        if n_unknown > MANY_UNKNOWN * np.sqrt(n_kept):
            self.warnings.append(
                f"{n_unknown:,} of the {n_kept:,} kept rows are zeros whose xi has an unknown sign, so the estimates "
                f"lean on normal errors after all. Raise quantile above {quantile:g}, or use pcd.SMC()."
            )

    def warn_near_zero(self, name: str, upper: float) -> None:
        self.warnings.append(
            f"{name} cannot be told from zero: the data allow anything up to {upper:.2g}, and its interval is only "
            "approximate. Add a micro moment that depends on it, or remove the random term."
        )

    def judge_bounds(self, search: ScaledSearch, values: Floats) -> None:
        space = search.space
        values = values[: len(space.names)]
        for k in np.flatnonzero(space.is_bounded & np.isclose(values, space.bounds, rtol=1e-9, atol=0).any(axis=0)):
            self.warnings.append(
                f"{space.names[k]} is at its bound, {values[k]:g}, where standard errors do not hold. Widen the bound, "
                "or fix the parameter."
            )

    def judge_errors(self, search: Search, solution: Solution, variances: Floats, simulation: Floats) -> None:
        clusters = solution.moments.specification.sample.clusters
        self.facts["Errors"] = clusters.description
        self.warnings += clusters.warnings
        if not search.engine.is_simulated:
            return
        self.facts["Consumers"] = f"{int(search.engine.draws.counts.max()):,} a market"
        free = np.flatnonzero(search.space.is_free)
        parts = simulation[free] / variances[free]
        if np.isfinite(parts).all():
            self.facts["Consumers"] += f", whose draws cause at most {max(parts.max(), 0.01):.0%} of any variance"
            if parts.max() > MUCH_SIMULATION:
                self.warnings.append(
                    f"The draws cause {parts.max():.0%} of the variance of {search.space.names[free[parts.argmax()]]}, "
                    "so another seed would move it. Raise draws."
                )
