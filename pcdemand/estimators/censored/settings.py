"""The settings of ``Tobit`` and ``CensoredQuantile``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcdemand.errors import InputError, check_choice, is_number
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.model.parameters import Bounds
from pcdemand.storage.records import INCIDENTAL


@dataclass(frozen=True, kw_only=True)
class CensoredSettings:
    """What the two estimators share."""

    cluster: str | Sequence[str] | None = None
    start: Mapping[str, float] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        cluster = "market_ids" if self.cluster is None else self.cluster
        checked = GMM(start=self.start, bounds=self.bounds, cluster=cluster, draws=self.draws, seed=self.seed)
        for argument in ("start", "bounds", "cluster"):
            object.__setattr__(self, argument, getattr(checked, argument))


@dataclass(frozen=True, kw_only=True)
class RegressionSettings(CensoredSettings):
    """What the two regressions share, and ``CountMLE`` does not."""

    integration: str = "sobol"
    pools: str | None = None
    micro_only: Sequence[str] = ()
    progress: bool = field(default=False, metadata=INCIDENTAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("integration", self.integration, ("sobol", "product"))
        if not isinstance(self.pools, str | None):
            raise InputError(f"pools is {self.pools!r}. Give the name of a column of the products.")
        names = (self.micro_only,) if isinstance(self.micro_only, str) else self.micro_only
        if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
            raise InputError(f"micro_only is {self.micro_only!r}. Give a list of parameters, such as ['pi[x,age]'].")
        object.__setattr__(self, "micro_only", tuple(names))


@dataclass(frozen=True, kw_only=True)
class Tobit(RegressionSettings):
    """A censored regression of mean utility, for any shock or none, with zeros and absorbed effects.

    A positive share reveals ``delta``, and a zero bounds it from above. Tobit takes ``xi`` to be normal and independent
    across rows, given the first stage's residuals, and tests that. It builds its own instruments for the tastes.

    Parameters
    ----------
    cluster
        One column or two to cluster the errors by. The default is the market, and ``()`` takes rows as independent.
    start
        ``{name: value}``. Whatever is left out starts at a value scaled to the data. The search is repeated from
        those defaults, and the fit warns if it ends elsewhere.
    bounds
        ``{name: (lower, upper)}``. By default, a diagonal ``sigma`` of drawn tastes is not negative.
    draws
        The simulated consumers in each market. Only tastes are drawn, since the shock is integrated on a grid. The
        default is 32 for one taste with a shock, and at least 1,024 without one.
    seed
        Of the draws.
    integration
        ``"sobol"`` draws the tastes. ``"product"`` puts each at ``draws`` Gauss nodes, by default 8 and always a power
        of two. That suits one or two tastes with a shock, and no seed changes it.
    pools
        A column that is 0 for an ordinary row. A row with 1 or more is a pool of that many like products, such as
        those that the zeros hide. It competes for consumers, and is left out of the regression.
    micro_only
        Taste parameters to leave to the micro moments. No instrument is built for them.
    progress
        Whether to report progress on standard error.

    Examples
    --------
    Sales below 1% of a market are not reported:

    >>> model = pcd.Model("1 + x1", shock="logit")
    >>> table = pcd.simulate(model, {"beta[1]": -4, "beta[x1]": 1}).products
    >>> table = table.assign(shares=table["shares"].where(table["shares"] > 0.01, 0), share_limit=0.01)
    >>> fit = pcd.fit(model, pcd.Markets(table), pcd.Tobit())
    >>> fit.params.round(1).to_dict()
    {'beta[1]': -4.0, 'beta[x1]': 1.0}
    """


@dataclass(frozen=True)
class CensoredQuantile(RegressionSettings):
    """A quantile regression of mean utility, on the rows that are likely to sell.

    It assumes only that one quantile of ``xi`` is zero, given the instruments. So ``xi`` may be skewed,
    heteroskedastic or correlated within markets, and prices may be set in any way.

    Parameters
    ----------
    quantile
        Rows are kept if their chance of a zero is well below it, so a higher one keeps more of them. The intercept,
        or the effects, then include that quantile of ``xi``.
    cluster, start, bounds, draws, seed, integration, pools, micro_only, progress
        As for ``Tobit``.

    Examples
    --------
    >>> model = pcd.Model("1 + x1", shock="logit")
    >>> table = pcd.simulate(model, {"beta[1]": -4, "beta[x1]": 1}).products
    >>> table = table.assign(shares=table["shares"].where(table["shares"] > 0.01, 0), share_limit=0.01)
    >>> fit = pcd.fit(model, pcd.Markets(table), pcd.CensoredQuantile())
    >>> fit.params.round(1).to_dict()
    {'beta[1]': -4.0, 'beta[x1]': 1.0}
    """

    quantile: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_number(self.quantile) or not 0 < self.quantile < 1:
            raise InputError(f"quantile is {self.quantile!r}. It must lie strictly between 0 and 1, like 0.5 or 0.75.")
