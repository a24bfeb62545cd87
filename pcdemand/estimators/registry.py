"""Every estimator's settings, by its name in a spec file."""

from collections.abc import Callable

from pcdemand.estimators.gmm.settings import CUE, GMM, MPEC, NUTS
from pcdemand.estimators.likelihood.settings import MLE, DynamicMLE
from pcdemand.estimators.sampling_zeros.settings import PPML, GandhiLuShi
from pcdemand.estimators.smc.settings import SMC

Estimator = SMC | GMM | MLE | DynamicMLE | PPML | GandhiLuShi

METHODS: dict[str, Callable[..., Estimator]] = {
    "smc": SMC,
    "gmm": GMM,
    "cue": CUE,
    "nuts": NUTS,
    "mpec": MPEC,
    "mle": MLE,
    "dynamic_mle": DynamicMLE,
    "ppml": PPML,
    "gandhi_lu_shi": GandhiLuShi,
}
