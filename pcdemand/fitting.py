"""``pcd.fit``."""

import warnings

from pcdemand.data.markets import Markets
from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators import smc
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.estimators.likelihood.settings import MLE, DynamicMLE
from pcdemand.estimators.methods import Estimator
from pcdemand.estimators.smc import SMC
from pcdemand.estimators.zeros.settings import PPML, GandhiLuShi
from pcdemand.model.model import Model
from pcdemand.model.problem import Problem
from pcdemand.output.fit import Fit
from pcdemand.sizing import check_size
from pcdemand.threads import serial_blas


def set_up(model: Model, markets: Markets, estimator: Estimator | None) -> tuple[Problem, Estimator]:
    """The checked problem, and the estimator given or else the default."""
    # Dynamic demand is identified by lagged prices, which no formula names, so it makes its own checks.
    zeros, static = isinstance(estimator, PPML | GandhiLuShi), not isinstance(estimator, DynamicMLE)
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
            from pcdemand.estimators.zeros import poisson  # loads JAX

            result = Fit(problem, poisson.estimate(estimator, problem))
        elif isinstance(estimator, GandhiLuShi):
            from pcdemand.estimators.zeros import bounds  # loads JAX

            result = Fit(problem, bounds.estimate(estimator, problem))
        elif isinstance(estimator, MLE):
            from pcdemand.estimators.likelihood import static  # loads JAX

            result = Fit(problem, static.estimate(estimator, problem))
        elif isinstance(estimator, DynamicMLE):
            from pcdemand.estimators.likelihood import dynamic  # loads JAX

            result = Fit(problem, dynamic.estimate(estimator, problem))
        else:
            from pcdemand.estimators.gmm import steps  # loads JAX

            result = Fit(problem, steps.estimate(estimator, problem))
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result
