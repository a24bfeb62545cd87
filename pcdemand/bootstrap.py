"""``pcd.bootstrap_markets``: the bootstrap of Lima (2024), which refits to markets drawn with replacement."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd

from pcdemand.data.markets import MarketData, Markets, MarketTable
from pcdemand.errors import FitWarning, InputError, check_count
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions, rows_with_moments
from pcdemand.estimators.smc.settings import SMC
from pcdemand.fitting import check_model_and_markets, fit
from pcdemand.model.model import Model
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Integers
from pcdemand.runtime.cluster import Workers
from pcdemand.runtime.progress import Progress
from pcdemand.runtime.size_limits import MOST_REPEATS, check_setting


def bootstrap_markets(
    model: Model, markets: Markets, estimator: SMC, replications: int = 100, seed: int = 0
) -> pd.DataFrame:
    """Fit the sampler again to markets drawn with replacement. Every replication costs a whole fit.

    The estimates' percentiles are a confidence interval only if the parameters are point-identified and inside the box.

    Parameters
    ----------
    model, markets
        As for ``fit``. The model may have no micro moments.
    estimator
        The sampler's settings. If they have a ``client``, its workers each take whole resamples, and the result is the
        same.
    replications
        How many resamples.
    seed
        Of the resamples, and of each one's sampler.

    Returns
    -------
    pandas.DataFrame
        The free parameters' estimates, with a row for each resample. One that cannot be fitted, or whose fit does not
        converge, leaves missing values and a warning.

    Examples
    --------
    >>> model = pcd.Model("1 + x1", shock="triangular")
    >>> markets = pcd.simulate(model, {"beta[1]": -0.3, "beta[x1]": 0.5}, n_markets=20, n_products=3).markets
    >>> estimator = pcd.SMC(particles=32, draws=32, progress=False)
    >>> pcd.bootstrap_markets(model, markets, estimator, replications=2).shape
    (2, 2)
    """
    check_model_and_markets(model, markets)
    if not isinstance(estimator, SMC):
        raise InputError(f"estimator is of type {type(estimator).__name__}. It must be a pcd.SMC.")
    check_count("replications", replications, 1)
    check_setting("replications", replications, MOST_REPEATS)
    check_count("seed", seed, 0)
    if model.micro_moments:
        raise InputError(
            "The model has micro moments, whose observed values cannot be split by market and resampled. Use the "
            "fit's conf_int(), which allows for their errors."
        )
    if estimator.checkpoint is not None:
        raise InputError("The estimator has a checkpoint, which holds one fit and not many resamples. Remove it.")
    problem = Problem.of(model, markets)
    # A bad table of functions is refused here, and not once in every resample.
    make_instrument_functions(
        estimator.instrument_functions, problem, rows_with_moments(problem, estimator.omit, estimator.pools)
    )
    jobs = [(seed, number) for number in range(replications)]
    shared = model, markets, replace(estimator, progress=False, client=None)
    with ExitStack() as stack:
        if estimator.client is None:
            results: Iterator[dict[str, float] | str] = map(refit, repeat(shared), jobs)
        else:
            results = stack.enter_context(Workers(estimator.client, shared)).map(refit, jobs)
        progress = stack.enter_context(Progress("Resampling", replications, show=estimator.progress))
        outcomes = []
        for outcome in results:
            outcomes.append(outcome)
            progress.advance()

    names = pd.Index([entry.name for entry in problem.parameters.free], name="parameter")
    rows = [{} if isinstance(outcome, str) else outcome for outcome in outcomes]
    table = pd.DataFrame(rows, pd.RangeIndex(replications, name="replication"), names, dtype=float)
    if reasons := [outcome for outcome in outcomes if isinstance(outcome, str)]:
        message = f"{len(reasons)} of {replications} resamples gave no estimate. The first reason: {reasons[0]}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return table


def refit(shared: tuple[Model, Markets, SMC], job: tuple[int, int]) -> dict[str, float] | str:
    """One resample's estimates, or the reason for having none. It depends on nothing but its arguments."""
    model, markets, estimator = shared
    rng = np.random.default_rng(job)
    chosen = np.sort(rng.integers(len(markets.ids), size=len(markets.ids)))
    data = MarketData.of(markets)
    rows, products = _take(data.products, chosen)
    agents = None if data.agents is None else _take(data.agents, chosen)[1]
    functions = estimator.instrument_functions
    if not isinstance(functions, str):
        functions = pd.DataFrame(functions).iloc[rows].reset_index(drop=True)
    estimator = replace(estimator, seed=int(rng.integers(2**63)), instrument_functions=functions)
    columns = data.columns
    # The frames hold each column under both its names, and names that were swapped are already put right.
    columns = {name: given for name, given in columns.items() if name != "market_ids" and given not in columns}
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            result = fit(model, Markets(products, agents, columns), estimator)
    except InputError as error:
        return str(error)
    if not result.converged:
        return result.warnings[0]
    return {str(name): value for name, value in result.params.items()}


def _take(table: MarketTable, chosen: Integers) -> tuple[Integers, pd.DataFrame]:
    """The chosen markets' rows, with an id of its own for each copy of a market."""
    parts = [table.order[table.offsets[m] : table.offsets[m + 1]] for m in chosen]
    rows = np.concatenate(parts)
    ids = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return rows, table.table.frame.iloc[rows].assign(market_ids=ids).reset_index(drop=True)
