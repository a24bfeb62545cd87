"""The settings of ``Tobit`` and ``CensoredQuantile``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcdemand.errors import InputError, is_number
from pcdemand.estimators.gmm.settings import GMM
from pcdemand.model.parameters import Bounds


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
class Tobit(CensoredSettings):
    """A censored regression of mean utility, for any shock or none, with zeros and absorbed effects.

    A positive share reveals ``delta``, and a zero bounds it from above. Tobit takes ``xi`` to be normal and independent
    across rows, given the first stage's residuals, and tests that. It builds its own instruments for the tastes.

    Parameters
    ----------
    cluster
        One column or two to cluster the errors by. The default is the market, and ``()`` takes rows as independent.
    start
        ``{name: value}``. Whatever is left out starts at a value scaled to the data.
    bounds
        ``{name: (lower, upper)}``. By default, a diagonal ``sigma`` of drawn tastes is not negative.
    draws
        The simulated consumers in each market. Only tastes are drawn, since the shock is integrated on a grid. The
        default is 32 for one taste with a shock, and at least 1,024 without one.
    seed
        Of the draws.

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
class CensoredQuantile(CensoredSettings):
    """A quantile regression of mean utility, on the rows that are likely to sell.

    It assumes only that one quantile of ``xi`` is zero, given the instruments. So ``xi`` may be skewed,
    heteroskedastic or correlated within markets, and prices may be set in any way.

    Parameters
    ----------
    quantile
        Rows are kept if their chance of a zero is well below it, so a higher one keeps more of them. The intercept,
        or the effects, then include that quantile of ``xi``.
    cluster, start, bounds, draws, seed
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
