"""``pcd.fit`` and ``pcd.calibrate``."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pcdemand.analysis.fitted_markets import FittedMarkets, Population
from pcdemand.data.markets import Markets
from pcdemand.errors import FitWarning, InputError, check_count
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.likelihood.settings import MLE, DynamicMLE
from pcdemand.estimators.memory import check_size
from pcdemand.estimators.registry import Estimator
from pcdemand.estimators.sampling_zeros.settings import PPML, GandhiLuShi
from pcdemand.estimators.smc import estimator as smc
from pcdemand.estimators.smc.settings import SMC
from pcdemand.model.model import Model
from pcdemand.model.problem import Problem
from pcdemand.results.fit import Fit
from pcdemand.runtime.threads import serial_blas


def set_up(model: Model, markets: Markets, estimator: Estimator | None) -> tuple[Problem, Estimator]:
    """The checked problem, and the estimator given or else the default."""
    # Dynamic demand is identified by lagged prices, which no formula names, so it makes its own checks.
    zeros = isinstance(estimator, PPML | GandhiLuShi)
    static = not isinstance(estimator, DynamicMLE)
    problem = Problem.of(model, markets, sampling_zeros=zeros, estimating=static)
    if estimator is None:
        estimator = GMM() if model.shock == "logit" and not (problem.censored.any() or model.spreads) else SMC()
    if model.spreads and not isinstance(estimator, SMC):
        raise InputError(f"{type(estimator).__name__} cannot fit a model with spreads. Use pcd.SMC(), or remove them.")
    return problem, estimator


def fit(model: Model, markets: Markets, estimator: Estimator | None = None) -> Fit:
    """Estimate a model. Each of the result's ``warnings`` is also raised as a warning.

    The default estimator is ``GMM()`` for a logit shock with no zero shares, and else ``SMC()``.
    """
    kinds = ("model", model, Model, "Model"), ("markets", markets, Markets, "Markets")
    estimators = "SMC, GMM, CUE, NUTS, MPEC, MLE, DynamicMLE, PPML or GandhiLuShi"
    for name, value, kind, label in (*kinds, ("estimator", estimator, Estimator | None, estimators)):
        if not isinstance(value, kind):
            raise InputError(f"{name} is of type {type(value).__name__}. It must be a pcd.{label}.")
    with serial_blas:
        problem, estimator = set_up(model, markets, estimator)
        check_size(problem, estimator)
        if isinstance(estimator, SMC):
            result = Fit(problem, smc.estimate(estimator, problem))
        elif isinstance(estimator, PPML):
            from pcdemand.estimators.sampling_zeros import ppml  # loads JAX

            result = Fit(problem, ppml.estimate(estimator, problem))
        elif isinstance(estimator, GandhiLuShi):
            from pcdemand.estimators.sampling_zeros import gandhi_lu_shi  # loads JAX

            result = Fit(problem, gandhi_lu_shi.estimate(estimator, problem))
        elif isinstance(estimator, MLE):
            from pcdemand.estimators.likelihood import static  # loads JAX

            result = Fit(problem, static.estimate(estimator, problem))
        elif isinstance(estimator, DynamicMLE):
            from pcdemand.estimators.likelihood import dynamic  # loads JAX

            result = Fit(problem, dynamic.estimate(estimator, problem))
        else:
            from pcdemand.estimators.gmm import estimator as gmm  # loads JAX

            result = Fit(problem, gmm.estimate(estimator, problem))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def calibrate(model: Model, markets: Markets, params: Mapping[str, float] | pd.Series, draws: int | None = None) -> Fit:
    """A ``Fit`` at given parameters, such as published ones or a simulation's truth, to ask questions of.

    ``draws`` is the number of consumers in each market: by default 8,192, or with a logit shock 2,048 unless the agents
    have nodes.
    """
    if not isinstance(model, Model) or not isinstance(markets, Markets) or not hasattr(params, "keys"):
        raise InputError("calibrate takes a pcd.Model, a pcd.Markets, and a dictionary or series of parameters.")
    if draws is not None:
        check_count("draws", draws, 2)
    problem = Problem.of(replace(model, fixed={**model.fixed, **dict(params)}), markets, estimating=False)
    if missing := [entry.name for entry in problem.parameters.free]:
        raise InputError(f"params has no value for {', '.join(missing)}. Add them.")
    return Fit._at(FittedMarkets(problem, np.empty(0), Population(problem.utility, draws)), np.empty(0), "calibration")
