"""The settings of ``PPML`` and ``GandhiLuShi``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcdemand.data.dirichlet import check_consumers
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.model.parameters import Bounds


@dataclass(frozen=True)
class PPML:
    """Poisson pseudo-likelihood for plain logit: the odds ``s_j / s_0``, zero or not, have mean ``exp(X beta)``.

    With endogenous terms it solves ``E[Z (odds / exp(X beta) - 1)] = 0`` instead.

    Parameters
    ----------
    cluster
        One column or two to cluster the errors by. Otherwise they are robust.
    """

    cluster: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "cluster", GMM(cluster=self.cluster).cluster)


@dataclass(frozen=True)
class GandhiLuShi:
    """The bounds estimator of Gandhi, Lu and Shi (2023), for plain and random-coefficients logit.

    Parameters
    ----------
    n_consumers
        The number of consumers behind each market's shares. By default, its ``market_size``.
    start, bounds, cluster, draws, seed
        As for ``GMM``, with Sobol draws. Clusters enter only the errors.
    """

    n_consumers: float | None = None
    start: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    bounds: Bounds = field(default_factory=dict, kw_only=True)
    cluster: str | Sequence[str] = field(default=(), kw_only=True)
    draws: int | None = field(default=None, kw_only=True)
    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        check_consumers(self.n_consumers)
        checked = self._gmm
        for argument in ("start", "bounds", "cluster"):
            object.__setattr__(self, argument, getattr(checked, argument))

    @property
    def _gmm(self) -> GMM:
        return GMM(start=self.start, bounds=self.bounds, cluster=self.cluster, draws=self.draws, seed=self.seed)
