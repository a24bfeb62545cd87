"""From a problem and the settings to the quasi-posterior: its rows, draws, criterion and bounds."""

from dataclasses import replace

import numpy as np

from pcdemand.errors import InputError
from pcdemand.estimators.pure_refusals import check_pure_model
from pcdemand.estimators.smc.coordinates import Reparameterisation
from pcdemand.estimators.smc.criterion import Criterion
from pcdemand.estimators.smc.effects import ProfiledEffects, select_rows
from pcdemand.estimators.smc.instrument_functions import make_instrument_functions, rows_with_moments
from pcdemand.estimators.smc.local_engines import count_draws, make_local_engine
from pcdemand.estimators.smc.micro_errors import micro_errors
from pcdemand.estimators.smc.prior_bounds import default_bounds
from pcdemand.estimators.smc.quasi_posterior import QuasiPosterior
from pcdemand.estimators.smc.screening import FullSample, screen, with_positive_shares
from pcdemand.estimators.smc.settings import SMC
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags


def make_posterior(
    settings: SMC,
    problem: Problem,
    rng: np.random.Generator,
    restored: Flags | bool = False,
    has_categories: bool = True,
) -> QuasiPosterior:
    """``restored`` instrument functions are never screened out. ``has_categories`` is as for ``make_boxes``."""
    _check_model(settings, problem)
    selected = rows_with_moments(problem, settings.omit, settings.pools)
    effects = None
    if problem.model.absorb:
        selected = select_rows(problem, selected)
        for_boxes = ProfiledEffects(problem, selected).problem_for_boxes()
        functions = make_instrument_functions(settings.instrument_functions, for_boxes, selected, has_categories)
        rows = with_positive_shares(problem, selected)
        effects = ProfiledEffects(problem.select(rows), selected[rows])
        kept_problem = effects.net_problem()
        kept_functions = replace(functions, matrix=functions.matrix[rows])
        screened_out = np.zeros(len(functions.names), bool)
    else:
        functions = make_instrument_functions(settings.instrument_functions, problem, selected, has_categories)
        kept_problem, kept_functions, screened_out = screen(problem, functions, restored)

    n_draws = count_draws(settings, problem)
    engine = make_local_engine(settings, kept_problem, n_draws, rng)
    reparameterisation = Reparameterisation(kept_problem, default_bounds(engine, settings.bounds, rng))
    errors = micro_errors(engine, reparameterisation, rng)
    full_sample = None
    if kept_problem is not problem:
        full_criterion = Criterion(problem, functions, settings.moments, settings.criterion, errors)
        full_engine = make_local_engine(settings, problem, n_draws, rng)
        full_sample = FullSample(full_engine, full_criterion, screened_out, selected)
    return QuasiPosterior(
        problem=kept_problem,
        engine=engine,
        criterion=Criterion(kept_problem, kept_functions, settings.moments, settings.criterion, errors),
        reparameterisation=reparameterisation,
        full_sample=full_sample,
        effects=effects,
    )


def _check_model(settings: SMC, problem: Problem) -> None:
    """Refuse what the sampler cannot fit."""
    check_pure_model("The sampler", problem)
    if not problem.model.absorb:
        return
    if any(problem.utility.lognormal) and not settings.start:
        raise InputError(
            "With absorb and a lognormal taste, the sampler needs a start. Fit by pcd.Tobit() first, and pass "
            "pcd.SMC(start=fit.params)."
        )
    for name, default in (("moments", "median"), ("redraw", "metropolis"), ("engine", "native")):
        if getattr(settings, name) != default:
            raise InputError(
                f"{name}={getattr(settings, name)!r} cannot fit a model with absorb. Leave {name} at {default!r}, or "
                "put a few fixed effects in linear, as C(column)."
            )
