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

from pcdemand.analysis.fitted import Fitted
from pcdemand.analysis.uncertainty import draw_parameters
from pcdemand.arrays import Floats
from pcdemand.errors import FitWarning, InputError, check_count, is_number
from pcdemand.estimators.estimate import Estimate, Sample, Weighted
from pcdemand.model.effects import Effects
from pcdemand.model.model import Model
from pcdemand.output import documents
from pcdemand.output.answers import Answers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPREAD = "The particles' spread is not a standard error, and their percentiles are not a confidence interval."
WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Answers):
    """Estimates and what stands behind them. Every table is a fresh copy, so a fit never changes."""

    @property
    def model(self) -> Model:
        return self._problem.model

    @property
    def params(self) -> pd.Series:
        """The estimates, fixed parameters included."""
        return pd.Series(self._problem.parameters.complete(self._estimate.theta[None])[0], self._names, name="estimate")

    @property
    def std_errors(self) -> pd.Series:
        """Zero where fixed. For the sampler, the particles' standard deviations, which are not calibrated."""
        errors, variances = np.zeros(len(self._names)), np.diag(self._estimate.covariance)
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
        restored = {name: products.restore(values) for name, values in self._estimate.columns.items()}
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
        from pcdemand.estimators.gmm import hypotheses

        return hypotheses.test(self._estimate, weighted, restrictions)

    def absorbed_tastes(self, formula: str) -> pd.DataFrame:
        """Mean tastes for terms that the absorbed fixed effects contain, by minimum distance."""
        weighted = self._weighted("Absorbed tastes")
        from pcdemand.estimators.gmm import absorbed

        return absorbed.recover(self._estimate, weighted, formula)

    def bootstrap(
        self, question: Callable[["Fit"], float | pd.Series], draws: int = 100, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """An answer's ``estimate``, and its ``std_error``, ``lower`` and ``upper`` over draws of the parameters.

        The draws are the particles, the chains, or normal. Shares are inverted again at each, and ``question`` is asked
        of the result. ``draws`` in the table counts those that gave an answer.
        """
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        tails, rng = _tails(level), np.random.default_rng(seed)
        population, estimate, answers = self._fitted.population, _as_series(question(self)), []
        for theta in draw_parameters(self._estimate, self._problem.parameters, draws, rng):
            try:
                with warnings.catch_warnings(action="ignore", category=FitWarning):
                    drawn = Fit._at(Fitted(self._problem, theta, population), theta, "a draw")
                    drawn.__dict__["_known_xi"] = self._known_xi
                    answers.append(_as_series(question(drawn)).to_numpy(float))
            except InputError:
                answers.append(np.full(len(estimate), np.nan))
        table = pd.DataFrame(np.array(answers))
        if (table.count() < draws)[estimate.notna().to_numpy()].any():
            warnings.warn(
                "Some draws gave no answer, and are left out. See the draws column.", FitWarning, stacklevel=2
            )
        if self._estimate.sample is not None:
            warnings.warn(SPREAD, FitWarning, stacklevel=2)
        columns = [estimate, table.std(), *(table.quantile(tail) for tail in tails), table.count()]
        names = ["estimate", "std_error", "lower", "upper", "draws"]
        return pd.DataFrame(dict(zip(names, (column.to_numpy() for column in columns), strict=True)), estimate.index)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal intervals, or percentiles of NUTS's draws. SMC's percentiles warn that they need not cover."""
        lower, upper = self._percentiles(level)
        if self._estimate.sample is not None:
            warnings.warn(SPREAD, FitWarning, stacklevel=2)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._names)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter. ``basis`` says what its ``std_error``, ``lower`` and ``upper`` rest on."""
        lower, upper = self._percentiles(level)
        kind = "asymptotic normal" if self._estimate.sample is None else "particle spread, not calibrated"
        basis = np.where(self._problem.parameters.is_free, kind, "fixed")
        table = pd.concat([self.params, self.std_errors], axis=1).assign(lower=lower, upper=upper, basis=basis)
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
        lines = documents.html_list(f"{label}: {text}" for label, text in facts.items())
        doubts = documents.html_list([*notes, *(f"Warning: {warning}" for warning in self.warnings)])
        return documents.element("h3", title) + lines + documents.html_table(table) + doubts

    def _describe(self) -> tuple[str, dict[str, str], pd.DataFrame, list[str]]:
        """A title, facts, the estimates as text, and notes."""
        problem, estimate = self._problem, self._estimate
        zeros = f"{problem.censored.mean():.1%} zero shares ({problem.censored.sum():,} rows, all used)"
        facts = {
            "Data": f"{problem.n_markets:,} markets, {len(problem.shares):,} rows, {problem.treatment or zeros}",
            "Normalisation": problem.normalisation,
            "Endogenous": ", ".join(problem.endogenous) or "nothing",
            **estimate.facts,
            "Criterion": f"{estimate.objective:,.4g} at the estimate",
            "Converged": "yes" if estimate.converged else "NO: do not use these estimates",
        }
        table = self.tidy()[["estimate", "std_error", "lower", "upper"]].map("{:.4g}".format).rename_axis(None)
        sampled = estimate.sample is not None
        labels = ["particle sd", "particle 2.5%", "particle 97.5%"] if sampled else ["std error", "2.5%", "97.5%"]
        table.columns = pd.Index(["estimate", *labels])
        table.loc[~problem.parameters.is_free, table.columns[1:]] = ["fixed", "", ""]
        if (other := estimate.auxiliary) is not None:
            ends = other.to_numpy() @ [[1, 0, 1, 1], [0, 1, *ndtri(_tails(0.95))]]
            ends[:, 0] = other["estimate"]  # even where there is no standard error
            table = pd.concat([table, pd.DataFrame(ends, list(other.index), table.columns).map("{:.4g}".format)])
        shock = (
            "Pure characteristics demand" if self.model.shock == "none" else f"Demand with a {self.model.shock} shock"
        )
        if np.isnan(estimate.objective):
            del facts["Criterion"]
        return f"{shock}, by {estimate.method}", facts, table, [SPREAD] if sampled else []

    def report(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one self-contained HTML file, with what ``pcd.compare`` shows."""
        from pcdemand.comparing import compare

        compare({self._estimate.method: self}).report(path, overwrite)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one file, data included, from which ``pcd.load`` gives this fit back."""
        from pcdemand.output.saving import save

        save(self, path, overwrite)

    def plot_particles(self) -> "Figure":
        """Each free parameter's particles, alone and in pairs."""
        from pcdemand.output import plots

        return plots.particles(self.particles, self.bounds)

    def plot_path(self) -> "Figure":
        """The exponent, the criterion and the acceptance rates, stage by stage."""
        from pcdemand.output import plots

        return plots.path(self.path)

    def plot_inequalities(self) -> "Figure":
        """Which inequalities bind."""
        from pcdemand.output import plots

        return plots.inequalities(self.inequalities)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _sample(self) -> Sample:
        if self._estimate.sample is None:
            raise AttributeError(
                f"A fit by {self._estimate.method} has no particles, path or inequalities. Use pcd.SMC()."
            )
        return self._estimate.sample

    @classmethod
    def _at(cls, fitted: Fitted, theta: Floats, method: str) -> "Fit":
        """Parameters that were not estimated, with the utilities that they imply."""
        problem, delta = fitted.problem, np.concatenate(fitted.each(lambda market: market.upper_bounds()))
        xi, known = delta - fitted.shelves.explained, np.isfinite(delta)
        if problem.model.absorb:
            xi[known] = Effects(problem.model.absorb, problem.products, known).residuals(xi[known, None])[:, 0]
        columns, unknown = {"delta": delta, "xi": xi, "censored": problem.censored}, np.full((len(theta),) * 2, np.nan)
        micro = problem.micro.table(*np.full((2, len(problem.micro.moments)), np.nan))
        fit = cls(problem, Estimate(method, theta, unknown, columns, np.nan, True, (), {}, micro))
        fit.__dict__["_fitted"] = fitted
        return fit

    def _weighted(self, noun: str) -> Weighted:
        if self._estimate.weighted is None or not self.converged:
            fault = "did not converge" if self._estimate.weighted else f"is by {self._estimate.method}"
            raise InputError(f"{noun} need a converged fit by GMM, CUE or NUTS, and this one {fault}.")
        return self._estimate.weighted

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._problem.parameters.names, name="parameter")

    @property
    def _free_names(self) -> pd.Index:
        return self._names[self._problem.parameters.is_free]

    def _percentiles(self, level: float) -> Floats:
        tails = _tails(level)
        if self._estimate.sample is not None:
            return self._problem.parameters.complete(np.quantile(self._sample.theta, tails, axis=0))
        ends = self.params.to_numpy() + ndtri(tails)[:, None] * self.std_errors.to_numpy()
        if (chains := self._estimate.chains) is not None:
            sampled = np.flatnonzero(self._problem.parameters.is_free)[chains.sampled]
            ends[:, sampled] = np.quantile(chains.draws, tails, axis=(0, 1))
        return ends


def _tails(level: float) -> Floats:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level is {level!r}. It must lie strictly between 0 and 1, like 0.95.")
    return np.array([(1 - level) / 2, (1 + level) / 2])


def _as_series(answer: object) -> pd.Series:
    if not isinstance(answer, pd.Series | float | int):
        raise InputError(f"The question gave a {type(answer).__name__}. It must give a number or a series.")
    return answer if isinstance(answer, pd.Series) else pd.Series([answer], ["answer"])
