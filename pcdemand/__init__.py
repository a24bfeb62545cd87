"""Discrete-choice demand estimation when many market shares are zero."""

from pcdemand import datasets
from pcdemand.analysis.counterfactual import Counterfactual
from pcdemand.calibration import calibrate
from pcdemand.data.flows import complete_flows
from pcdemand.data.markets import Markets
from pcdemand.data.zeros import treat_zeros
from pcdemand.durables import simulate_durables
from pcdemand.errors import FitWarning, InputError
from pcdemand.estimators.gmm.settings import CUE, GMM, MPEC, NUTS
from pcdemand.estimators.likelihood.settings import MLE, DynamicMLE
from pcdemand.estimators.smc import SMC
from pcdemand.estimators.zeros.settings import PPML, GandhiLuShi
from pcdemand.fitting import fit
from pcdemand.model.approximation import approximate
from pcdemand.model.micro import MicroFunction, MicroMoment
from pcdemand.model.model import Model
from pcdemand.model.rivals import build_instruments
from pcdemand.output.comparing import compare
from pcdemand.output.comparison import Comparison
from pcdemand.output.confidence import ConfidenceSet
from pcdemand.output.fit import Fit
from pcdemand.output.saving import load
from pcdemand.pure.inversion import Inversion, StepSize, invert
from pcdemand.resampling import bootstrap_markets
from pcdemand.simulation import Simulation, simulate

__all__ = [
    "CUE",
    "GMM",
    "MLE",
    "MPEC",
    "NUTS",
    "PPML",
    "SMC",
    "Comparison",
    "ConfidenceSet",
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
    "approximate",
    "bootstrap_markets",
    "build_instruments",
    "calibrate",
    "compare",
    "complete_flows",
    "datasets",
    "fit",
    "invert",
    "load",
    "simulate",
    "simulate_durables",
    "treat_zeros",
]
