"""Discrete-choice demand estimation when many market shares are zero."""

from pcdemand import datasets
from pcdemand.analysis.counterfactuals.run import Counterfactual
from pcdemand.bootstrap import bootstrap_markets
from pcdemand.data.flows import complete_flows
from pcdemand.data.markets import Markets
from pcdemand.data.sales import complete_sales
from pcdemand.data.zero_treatments import treat_zeros
from pcdemand.engines.pure.invert import Inversion, StepSize, invert
from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators.censored.settings import CensoredQuantile, Tobit
from pcdemand.estimators.counts.settings import CountMLE
from pcdemand.estimators.gmm.settings import CUE, GMM, MPEC, NUTS
from pcdemand.estimators.likelihood.settings import MLE, DynamicMLE
from pcdemand.estimators.sampling_zeros.settings import PPML, GandhiLuShi
from pcdemand.estimators.smc.settings import SMC
from pcdemand.fitting import calibrate, fit
from pcdemand.model.blp_instruments import build_instruments
from pcdemand.model.micro_moments import MicroFunction, MicroMoment
from pcdemand.model.model import Model
from pcdemand.model.small_shock import approximate
from pcdemand.results.comparing import compare
from pcdemand.results.comparison import Comparison
from pcdemand.results.confidence_set import ConfidenceSet
from pcdemand.results.fit import Fit
from pcdemand.results.loading import load
from pcdemand.simulation.durables import simulate_durables
from pcdemand.simulation.static import Simulation, simulate

__all__ = [
    "CUE",
    "GMM",
    "MLE",
    "MPEC",
    "NUTS",
    "PPML",
    "SMC",
    "CensoredQuantile",
    "Comparison",
    "ConfidenceSet",
    "CountMLE",
    "Counterfactual",
    "DynamicMLE",
    "Fit",
    "FitWarning",
    "GandhiLuShi",
    "InputError",
    "Inversion",
    "Markets",
    "MicroFunction",
    "MicroMoment",
    "Model",
    "Simulation",
    "StepSize",
    "Tobit",
    "approximate",
    "bootstrap_markets",
    "build_instruments",
    "calibrate",
    "compare",
    "complete_flows",
    "complete_sales",
    "datasets",
    "fit",
    "invert",
    "load",
    "simulate",
    "simulate_durables",
    "treat_zeros",
]
