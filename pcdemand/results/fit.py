"""``Fit``: the result of any estimator."""

import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pcdemand.analysis.fitted_markets import FittedMarkets
from pcdemand.analysis.parameter_uncertainty import draw_parameters
from pcdemand.data.markets import Markets
from pcdemand.errors import FitWarning, InputError, check_count, is_number
from pcdemand.estimators.estimate import Estimate, GMMOutput, SMCOutput
from pcdemand.estimators.smc.inference.confidence_bounds import ConfidenceBounds
from pcdemand.model.fixed_effects import FixedEffects
from pcdemand.model.model import Model
from pcdemand.results import formatting
from pcdemand.results.confidence_set import (
    ConfidenceSet,
    as_series,
    interval_table,
    parameter_index,
    warn_of_missing_answers,
)
from pcdemand.results.post_estimation import PostEstimation
from pcdemand.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CALIBRATED = "Intervals are clustered by market and allow for set identification. MC error is the sampler's own."
HEADINGS = {"std_error": "std error", "lower": "2.5%", "upper": "97.5%", "monte_carlo_error": "MC error"}
WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Fit(PostEstimation):
    """Estimates and what stands behind them. Every table is a fresh copy, so a fit never changes."""

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def markets(self) -> Markets:
        """The data that were fitted."""
        return self._problem.markets

    @property
    def params(self) -> pd.Series:
        """The estimates, fixed parameters included."""
        return pd.Series(self._problem.parameters.complete(self._estimate.theta[None])[0], self._names, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Zero where fixed. For the sampler, the error in the identified set's ends: ``conf_int`` adds its width."""
        errors = np.zeros(len(self._names))
        variances = np.diag(self._estimate.covariance)
        errors[self._problem.parameters.is_free] = np.sqrt(np.where(variances >= 0, variances, np.nan))
        return pd.Series(errors, self._names, name="std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the free parameters, on the same basis as ``std_errors``."""
        return pd.DataFrame(self._estimate.covariance, self._free_names, self._free_names, copy=True)

    @property
    def objective(self) -> float:
        """The criterion at the estimate."""
        return self._estimate.objective

    @property
    def converged(self) -> bool:
        """Whether the estimator did its job. Whether the data identify the answer is a matter for ``warnings``."""
        return self._estimate.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every reason found to doubt the estimates."""
        return self._estimate.warnings + self._problem.warnings

    @property
    def products(self) -> pd.DataFrame:
        """``delta``, ``xi`` and ``censored`` in the input's row order. Where censored, both are upper bounds."""
        products = self._problem.products
        restored = {name: products.to_input_order(values) for name, values in self._estimate.columns.items()}
        return pd.DataFrame(restored, products.table.frame.index.copy())

    @property
    def particles(self) -> pd.DataFrame:
        """The final, equally weighted particles, with a column for each free parameter."""
        return pd.DataFrame(self._sample.theta, columns=self._free_names, copy=True)

    @property
    def bounds(self) -> pd.DataFrame:
        """The box that was explored."""
        return pd.DataFrame({"lower": self._sample.lower, "upper": self._sample.upper}, self._free_names)

    @property
    def path(self) -> pd.DataFrame:
        """The tempering path, with a row for each stage."""
        return self._sample.path.copy()

    @property
    def inequalities(self) -> pd.DataFrame:
        """Each instrument function's two studentised moments at the estimate. A positive one is violated."""
        return self._sample.inequalities.copy()

    @property
    def micro_moments(self) -> pd.DataFrame:
        """Each micro moment, observed and predicted, with the error that weights it."""
        return self._estimate.micro.copy()

    @property
    def auxiliary(self) -> pd.DataFrame:
        """A likelihood's other parameters: the price equation, and the Cholesky root of the errors' covariance."""
        if self._estimate.auxiliary is None:
            raise AttributeError(f"A fit by {self._estimate.method} has no auxiliary parameters. Use pcd.MLE().")
        return self._estimate.auxiliary.copy()

    @property
    def chains(self) -> pd.DataFrame:
        """NUTS's draws, by chain, of the parameters that it sampled."""
        chains = self._estimate.chains
        if chains is None:
            raise AttributeError(f"A fit by {self._estimate.method} has no chains. Use pcd.NUTS().")
        index = pd.MultiIndex.from_product([range(n) for n in chains.draws.shape[:2]], names=["chain", "draw"])
        return pd.DataFrame(chains.draws.reshape(len(index), -1), index, self._free_names[chains.sampled], copy=True)

    def test(self, *restrictions: str) -> pd.DataFrame:
        """Wald, distance and score tests that linear restrictions, such as ``"beta[x1] = 0"``, all hold."""
        weighted = self._weighted("Tests of restrictions")
        from pcdemand.estimators.gmm import hypothesis_tests

        return hypothesis_tests.test(self._estimate, weighted, restrictions)

    def absorbed_tastes(self, formula: str) -> pd.DataFrame:
        """Mean tastes for terms that the absorbed fixed effects contain, by minimum distance."""
        weighted = self._weighted("Absorbed tastes")
        from pcdemand.estimators.gmm import minimum_distance

        return minimum_distance.minimum_distance(self._estimate, weighted, formula)

    def bootstrap(
        self, question: Callable[["Fit"], float | pd.Series], draws: int = 100, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """An answer's ``estimate``, and its ``std_error``, ``lower`` and ``upper`` over draws of the parameters.

        The draws are the chains, or normal. Shares are inverted again at each, and ``question`` is asked of the result.
        ``draws`` in the table counts those that gave an answer. A fit by the sampler needs no ``draws`` or ``seed``: it
        asks at the points that ``confidence_set(level).interval`` chooses.
        """
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        tails = _tails(level)
        parameters = self._problem.parameters
        population = self._fitted.population

        def ask(theta: Floats) -> pd.Series:
            if np.array_equal(theta, self._estimate.theta):
                return as_series(question(self))
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                drawn = Fit._at(FittedMarkets(self._problem, theta, population), theta, "a draw")
                drawn.__dict__["_known_xi"] = self._known_xi
                return as_series(question(drawn))

        if self._estimate.sample is not None:
            return self.confidence_set(level).interval(lambda params: ask(params.to_numpy()[parameters.is_free]))
        estimate = as_series(question(self))
        answers = []
        for theta in draw_parameters(self._estimate, parameters, draws, np.random.default_rng(seed)):
            try:
                answers.append(ask(theta).to_numpy(float))
            except InputError:
                answers.append(np.full(len(estimate), np.nan))
        table = pd.DataFrame(np.array(answers))
        if (table.count() < draws)[estimate.notna().to_numpy()].any():
            warn_of_missing_answers()
        columns = [estimate, table.std(), *(table.quantile(tail) for tail in tails), table.count()]
        names = ["estimate", "std_error", "lower", "upper", "draws"]
        return pd.DataFrame(dict(zip(names, (column.to_numpy() for column in columns), strict=True)), estimate.index)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals, or percentiles of NUTS's draws.

        The sampler's are clustered by market and allow for set identification. An end that reaches the box is infinite.
        """
        lower, upper = self._ends(level)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._names)

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The sampler's joint confidence set, which also gives intervals for functions of the parameters."""
        _tails(level)
        return ConfidenceSet(level, self._problem.parameters, self._limits("A joint confidence set"))

    def identified_set(self) -> pd.DataFrame:
        """The sampler's estimate of each parameter's range over the identified set, with no margin for error."""
        return interval_table(self._problem.parameters, self._limits("An identified set").intervals(0.0))

    def specification_test(self) -> pd.Series:
        """The ``statistic`` and ``p_value`` of a test that some parameters satisfy all the sampler's moments."""
        limits = self._limits("A test of the inequalities")
        return pd.Series({"statistic": limits.statistic, "p_value": limits.p_value})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter. ``basis`` says what its ``std_error``, ``lower`` and ``upper`` rest on."""
        lower, upper = self._ends(level)
        sample = self._estimate.sample
        free = self._problem.parameters.is_free
        basis = np.where(free, "asymptotic normal" if sample is None else "moment inequalities", "fixed")
        table = pd.concat([self.params, self.std_errors], axis=1).assign(lower=lower, upper=upper, basis=basis)
        if sample is not None:
            table["monte_carlo_error"] = 0.0
            table.loc[free, "monte_carlo_error"] = np.nan if sample.limits is None else sample.limits.monte_carlo
        if (chains := self._estimate.chains) is not None:
            names = self._free_names[chains.sampled]
            table.loc[names, "basis"] = "quasi-posterior"
            table = table.join(pd.DataFrame({"r_hat": chains.r_hat, "effective_size": chains.effective_sizes}, names))
        return table

    def summary(self) -> str:
        """The estimates, how they were made, and the warnings, as text."""
        title, facts, table, notes = self._describe()
        lines = [title, *(f"{label + ':':15}{text}" for label, text in facts.items())]
        lines += ["", table.to_string(col_space=12), "", *notes]
        for warning in self.warnings:
            lines.append(textwrap.fill(f"Warning: {warning}", WIDTH, subsequent_indent="  ", break_on_hyphens=False))
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        title, facts, table, notes = self._describe()
        lines = formatting.html_list(f"{label}: {text}" for label, text in facts.items())
        doubts = formatting.html_list([*notes, *(f"Warning: {warning}" for warning in self.warnings)])
        return formatting.element("h3", title) + lines + formatting.html_table(table) + doubts

    def _describe(self) -> tuple[str, dict[str, str], pd.DataFrame, list[str]]:
        """A title, facts, the estimates as text, and notes."""
        problem = self._problem
        estimate = self._estimate
        zeros = f"{problem.censored.mean():.1%} zero shares ({problem.censored.sum():,} rows, all used)"
        facts = {
            "Data": f"{problem.n_markets:,} markets, {len(problem.shares):,} rows, {problem.treatment or zeros}",
            "Normalisation": problem.normalisation,
            "Endogenous": ", ".join(problem.endogenous) or "nothing",
            **estimate.facts,
            "Criterion": f"{estimate.objective:,.4g} at the estimate",
            "Converged": "yes" if estimate.converged else "NO: do not use these estimates",
        }
        sampled = estimate.sample is not None
        if estimate.sample is not None and (limits := estimate.sample.limits) is not None:
            facts["Specification"] = f"statistic {limits.statistic:,.4g}, p-value {limits.p_value:.3f}"
        table = self.tidy().filter(["estimate", *HEADINGS]).rename(columns=HEADINGS).rename_axis(None)
        table = table.map(lambda value: "unbounded" if np.isinf(value) else f"{value:.4g}")
        table.loc[~problem.parameters.is_free, table.columns[1:]] = ["fixed", *[""] * (table.shape[1] - 2)]
        if (other := estimate.auxiliary) is not None:
            ends = other.to_numpy() @ [[1, 0, 1, 1], [0, 1, *ndtri(_tails(0.95))]]
            ends[:, 0] = other["estimate"]  # even where there is no standard error
            table = pd.concat([table, pd.DataFrame(ends, list(other.index), table.columns).map("{:.4g}".format)])
        shock = (
            "Pure characteristics demand" if self.model.shock == "none" else f"Demand with a {self.model.shock} shock"
        )
        if np.isnan(estimate.objective):
            del facts["Criterion"]
        return f"{shock}, by {estimate.method}", facts, table, [CALIBRATED] if sampled else []

    def report(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one self-contained HTML file, with what ``pcd.compare`` shows."""
        from pcdemand.results.comparing import compare

        compare({self._estimate.method: self}).report(path, overwrite)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one file, data included, from which ``pcd.load`` gives this fit back."""
        from pcdemand.results.saving import save

        save(self, path, overwrite)

    def plot_particles(self) -> "Figure":
        """Each free parameter's particles, alone and in pairs, with its 95% interval."""
        from pcdemand.results import plots

        return plots.particles(self.particles, self.bounds, self.conf_int())

    def plot_path(self) -> "Figure":
        """The exponent, the criterion and the acceptance rates, stage by stage."""
        from pcdemand.results import plots

        return plots.path(self.path)

    def plot_inequalities(self) -> "Figure":
        """Which inequalities bind."""
        from pcdemand.results import plots

        return plots.inequalities(self.inequalities)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _sample(self) -> SMCOutput:
        if self._estimate.sample is None:
            raise AttributeError(
                f"A fit by {self._estimate.method} has no particles, path or inequalities. Use pcd.SMC()."
            )
        return self._estimate.sample

    @classmethod
    def _at(cls, fitted: FittedMarkets, theta: Floats, method: str) -> "Fit":
        """Parameters that were not estimated, with the utilities that they imply."""
        problem = fitted.problem
        delta = np.concatenate(fitted.each(lambda market: market.upper_bounds()))
        xi = delta - fitted.characteristics.x_beta
        known = np.isfinite(delta)
        if problem.model.absorb:
            xi[known] = FixedEffects(problem.model.absorb, problem.products, known).residuals(xi[known, None])[:, 0]
        columns = {"delta": delta, "xi": xi, "censored": problem.censored}
        unknown = np.full((len(theta),) * 2, np.nan)
        micro = problem.micro.table(*np.full((2, len(problem.micro.moments)), np.nan))
        fit = cls(problem, Estimate(method, theta, unknown, columns, np.nan, True, (), {}, micro))
        fit.__dict__["_fitted"] = fitted
        return fit

    def _weighted(self, noun: str) -> GMMOutput:
        if self._estimate.weighted is None or not self.converged:
            fault = "did not converge" if self._estimate.weighted else f"is by {self._estimate.method}"
            raise InputError(f"{noun} need a converged fit by GMM, CUE or NUTS, and this one {fault}.")
        return self._estimate.weighted

    @property
    def _names(self) -> pd.Index:
        return parameter_index(self._problem.parameters)

    @property
    def _free_names(self) -> pd.Index:
        return self._names[self._problem.parameters.is_free]

    def _limits(self, noun: str) -> ConfidenceBounds:
        sample = self._estimate.sample
        if sample is None:
            raise InputError(f"{noun} needs a fit by pcd.SMC(), and this one is by {self._estimate.method}.")
        if sample.limits is None:
            raise InputError(f"{noun} needs the moments at the estimate, which this fit lacks. See its warnings.")
        return sample.limits

    def _ends(self, level: float) -> Floats:
        tails = _tails(level)
        sample = self._estimate.sample
        if sample is not None and sample.limits is not None:
            return self._problem.parameters.complete(sample.limits.intervals(sample.limits.critical(level)))
        ends = self.params.to_numpy() + ndtri(tails)[:, None] * self.std_errors.to_numpy()
        if (chains := self._estimate.chains) is not None:
            sampled = np.flatnonzero(self._problem.parameters.is_free)[chains.sampled]
            ends[:, sampled] = np.quantile(chains.draws, tails, axis=(0, 1))
        return ends


def _tails(level: float) -> Floats:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level is {level!r}. It must lie strictly between 0 and 1, like 0.95.")
    return np.array([(1 - level) / 2, (1 + level) / 2])
