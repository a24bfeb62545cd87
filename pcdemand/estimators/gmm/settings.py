"""The settings of ``GMM``, ``CUE``, ``NUTS`` and ``MPEC``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcdemand.errors import InputError, check_choice, check_count, is_number
from pcdemand.model.integration import LEVELS, SEQUENCES
from pcdemand.model.parameters import Bounds, check_bounds
from pcdemand.solvers.program import default_solver


@dataclass(frozen=True)
class GMM:
    """The generalised method of moments for logit demand, as in Berry, Levinsohn and Pakes (1995).

    Parameters
    ----------
    steps
        The first step is two-stage least squares; each later one is weighted by the moments' covariance at the last.
    start
        ``{name: value}``. Whatever is left out starts at a value scaled to the data. Zero fixes nothing.
    bounds
        ``{name: (lower, upper)}``. By default ``rho`` lies in [0, 0.99], and a diagonal ``sigma`` of drawn tastes is
        not negative.
    cluster
        One column or two to cluster by, in the weights and the errors.
    covariance
        ``"robust"``, or ``"unadjusted"`` for errors that are independent and identically distributed.
    simulation_error
        Add the variance that comes from the draws to the moments' covariance.
    initial_update
        Weight the first step by the covariance at the start. This is always done with micro moments.
    optimal_instruments
        ``"approximate"``, ``"normal"`` or ``"empirical"``: fit, build optimal instruments there, and fit again.
    optimizer, starts
        ``"gauss-newton"``, ``"newton"`` with the exact Hessian, ``"l-bfgs-b"`` or ``"adabelief"``; and how many starts
        to try, all but the first random.
    integration, draws, seed
        If the agents have no nodes: ``"sobol"``, ``"halton"``, ``"r_d"``, ``"mlhs"``, ``"monte_carlo"`` or
        ``"importance"``, with 256 draws a market by default; or a ``"product"`` or ``"sparse"`` grid, where ``draws``
        is the level, by default 7 or 5.
    inversion
        ``"newton"``, ``"anderson"`` or ``"contraction"``. By default, whichever suits each market's size.
    """

    steps: int = 2
    start: Mapping[str, float] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    cluster: str | Sequence[str] = ()
    covariance: str = field(default="robust", kw_only=True)
    simulation_error: bool = field(default=False, kw_only=True)
    initial_update: bool = field(default=False, kw_only=True)
    optimal_instruments: str | None = field(default=None, kw_only=True)
    optimizer: str = field(default="gauss-newton", kw_only=True)
    starts: int = field(default=1, kw_only=True)
    integration: str = field(default="sobol", kw_only=True)
    draws: int | None = field(default=None, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    inversion: str | None = field(default=None, kw_only=True)

    @property
    def _optimizers(self) -> tuple[str, ...]:
        return "gauss-newton", "newton", "l-bfgs-b", "adabelief"

    def __post_init__(self) -> None:
        for argument, least in (("steps", 1), ("starts", 1), ("seed", 0)):
            check_count(argument, getattr(self, argument), least)
        check_choice("covariance", self.covariance, ("robust", "unadjusted"))
        check_choice("optimizer", self.optimizer, self._optimizers)
        check_choice("integration", self.integration, (*SEQUENCES, "importance", *LEVELS))
        if self.draws is not None:
            check_count("draws", self.draws, 2)
        if self.optimal_instruments is not None:
            check_choice("optimal_instruments", self.optimal_instruments, ("approximate", "normal", "empirical"))
        if self.inversion is not None:
            check_choice("inversion", self.inversion, ("newton", "anderson", "contraction"))
        for argument in ("simulation_error", "initial_update"):
            if getattr(self, argument) not in (True, False):
                raise InputError(f"{argument} is {getattr(self, argument)!r}. It must be true or false.")
        start = {} if self.start is None else self.start
        if not hasattr(start, "keys") or not all(map(is_number, dict(start).values())):
            raise InputError(f"start is {start!r}. Give a dictionary from parameter names to finite numbers.")
        cluster = [self.cluster] if isinstance(self.cluster, str) else self.cluster or ()
        if not isinstance(cluster, Sequence) or len(cluster) > 2 or not all(isinstance(name, str) for name in cluster):
            raise InputError(f"cluster is {cluster!r}. Give the name of a column, or a list of two.")
        if cluster and self.covariance == "unadjusted":
            raise InputError(f"cluster is {self.cluster!r}, but an unadjusted covariance has no clusters. Choose one.")
        if self.simulation_error and self.integration in LEVELS:
            raise InputError(
                f"simulation_error is set, but a {self.integration} grid is not random. Raise draws to check it."
            )
        for argument, value in (
            ("start", dict(start)),
            ("bounds", check_bounds(self.bounds)),
            ("cluster", tuple(cluster)),
        ):
            object.__setattr__(self, argument, value)


@dataclass(frozen=True)
class CUE(GMM):
    """The continuously updated estimator, started from ``GMM`` with the same arguments."""

    @property
    def _optimizers(self) -> tuple[str, ...]:
        return tuple(name for name in super()._optimizers if name != "newton")  # whose Hessian holds the weights still


@dataclass(frozen=True)
class NUTS(CUE):
    """The Laplace-type estimator: four chains sample ``exp(-objective / 2)`` of ``CUE``, starting around its estimate.

    Parameters
    ----------
    samples, warmup
        The draws that each chain keeps, and those that it first spends on tuning.
    progress
        Whether to show a progress bar.
    """

    samples: int = field(default=500, kw_only=True)
    warmup: int = field(default=200, kw_only=True)
    progress: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("samples", self.samples, 20)
        check_count("warmup", self.warmup, 40)


@dataclass(frozen=True)
class MPEC(GMM):
    """``GMM``'s estimator, with the share equations as constraints in place of an inversion at every point.

    Parameters
    ----------
    optimizer
        ``"ipopt"``, which is the default if casadi is installed, or SciPy's ``"trust-constr"``.
    hessian
        Whether the solver gets exact second derivatives. Without them IPOPT builds a limited-memory approximation.
    """

    optimizer: str = field(default_factory=default_solver, kw_only=True)
    hessian: bool = field(default=True, kw_only=True)

    @property
    def _optimizers(self) -> tuple[str, ...]:
        return "ipopt", "trust-constr"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hessian not in (True, False):
            raise InputError(f"hessian is {self.hessian!r}. It must be true or false.")
        if not self.hessian and self.optimizer == "trust-constr":
            raise InputError(
                "hessian is false, and trust-constr would approximate it by a dense matrix over all rows. Leave it "
                "true, or install pcdemand[mpec] and use optimizer='ipopt'."
            )
