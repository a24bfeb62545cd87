"""``CountMLE``, from a problem to an ``Estimate``."""

import numpy as np

from pcdemand.data.markets import MarketData
from pcdemand.errors import InputError
from pcdemand.estimators.censored.diagnostics import Report
from pcdemand.estimators.censored.estimator import auxiliary_table, on_the_models_scale, settle_near_zero
from pcdemand.estimators.counts import diagnostics
from pcdemand.estimators.counts.buyers import read_counts
from pcdemand.estimators.counts.inference import infer
from pcdemand.estimators.counts.search import Search, Solution
from pcdemand.estimators.counts.settings import CountMLE
from pcdemand.estimators.estimate import Estimate, NormalErrors
from pcdemand.estimators.pure_refusals import check_pure_model
from pcdemand.model.problem import Problem


def estimate(settings: CountMLE, problem: Problem) -> Estimate:
    if problem.micro.moments:
        raise InputError(
            f"CountMLE cannot fit micro moments, such as {problem.micro.moments[0].name!r}. Remove them, or use "
            "pcd.Tobit() if the markets have many buyers."
        )
    check_pure_model("CountMLE", problem)
    quantities = read_counts(MarketData.of(problem.markets))
    with np.errstate(all="ignore"):  # a trial point may overflow, which rejects it
        search = Search(problem, settings, quantities)
        solution = search.run()
        likelihood = solution.point.likelihood
        n_values = len(solution.point.values)
        controls = likelihood.unknowns.coefficients[search.regressed.sum() :]
        values = np.concatenate([solution.point.values, controls, [np.sqrt(likelihood.variance)]])

        report = Report(failures=list(diagnostics.failures(search, solution)))
        inference = None if report.failures else infer(search, solution)
        columns = _columns(search, solution, abs(search.scale_factor(values)))
        report.warnings += diagnostics.doubts(search, solution, converged=not report.failures)
        result = on_the_models_scale(search, values, inference)
        result = settle_near_zero(search, solution.point.values, result, report)
        report.judge_bounds(search, result.values)

    free = np.flatnonzero(search.space.is_free)
    control = np.zeros(len(quantities))
    control[search.sample.rows] = search.controls @ result.values[n_values:-1]
    log_likelihood = float(likelihood.posterior.log_likelihoods.sum()) + search.engine.saturated
    return Estimate(
        method="the likelihood of the counts",
        theta=result.values[free],
        covariance=result.covariance[np.ix_(free, free)],
        columns=columns,
        objective=-log_likelihood,
        converged=not report.failures,
        warnings=(*report.failures, *report.warnings),
        facts=diagnostics.facts(search, quantities, log_likelihood),
        micro=problem.micro.table(np.empty(0), np.empty(0)),
        auxiliary=auxiliary_table(search.sample, result),
        normal_errors=NormalErrors(control, float(result.values[-1])),
        normalises_weights=True,
    )


def _columns(search: Search, solution: Solution, factor: float) -> dict[str, np.ndarray]:
    """The posterior means of ``delta``, ``xi`` and the shares. A row of an effect that never sold cannot sell."""
    likelihood = solution.point.likelihood
    rows = search.sample.rows
    control = search.controls @ likelihood.unknowns.coefficients[search.regressed.sum() :]
    errors = likelihood.variance * likelihood.scores
    delta = np.full(len(rows), -np.inf)
    delta[rows] = factor * (likelihood.means + errors)
    xi = np.zeros(len(rows))
    xi[rows] = factor * (control + errors)
    shares = np.zeros(len(rows))
    shares[rows] = search.engine.mean_shares(likelihood.posterior)[search.engine.places]
    return {"delta": delta, "xi": xi, "censored": ~rows, "expected_shares": shares}
