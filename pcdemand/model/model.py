"""``Model``: one description of demand, for every engine."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pcdemand.errors import InputError, check_choice, is_number
from pcdemand.model.distributions import SHOCKS, TASTES
from pcdemand.model.formulas import parse
from pcdemand.model.micro_moments import Micro
from pcdemand.model.parameters import check_interval


@dataclass(frozen=True)
class Model:
    """Consumer ``i`` gets ``delta_j + sum_k x_jk b_ik + shock_ij`` from product ``j``, where ``delta = X beta + xi``.

    Parameters
    ----------
    linear
        The formula for ``X``. Like ``random``, it has an intercept unless it starts with ``0 +``.
    random
        The terms ``x`` with random coefficients ``b_i = sigma nu_i + pi d_i``.
    shock
        Required: ``"none"``, ``"logit"``, ``"triangular"``, ``"uniform"`` or ``"normal"``.
    tastes
        The distribution of ``nu``: ``"normal"``, ``"triangular"``, ``"uniform"`` or ``"lognormal"``, or a dictionary
        by term in which the rest are normal. A lognormal coefficient is ``exp(mu + sigma nu + pi d)``.
    instruments
        The formula for the excluded instruments. By default, every ``demand_instruments*`` column.
    correlated
        Whether ``sigma`` is a full lower-triangular root and not just its diagonal.
    demographics
        For each random term, a formula for ``d`` in the agents' columns. It never has an intercept.
    spreads
        The same, for demographics that scale a taste: its ``nu`` is multiplied by ``sigma[term]`` plus the sum of
        ``sigma[term|demographic] d``. It needs a shock, and ``SMC``.
    endogenous
        The terms, or the columns, that are correlated with ``xi``. By default, whatever involves ``prices``.
    absorb, absorb_costs
        Columns of ids whose fixed effects enter ``delta``, and costs. They take the place of the intercept.
        ``"origin:year"`` crosses two columns, which gives an effect for each origin in each year.
    nests, rho_by_nest
        A column of nests, for a nested logit shock, with one ``rho`` or with one for each nest.
    costs, log_costs, cost_bounds
        A formula for marginal costs, or their logarithms, under Bertrand pricing by ``firm_ids``. Implied costs are
        first clipped to the bounds.
    micro_moments
        Observed averages of consumers' demographics over their choices.
    fixed
        Parameters held at given values. Without a shock one must set the scale, by default ``beta[prices] = -1``.
    """

    linear: str
    random: str | None = None
    shock: str = field(kw_only=True)
    tastes: str | Mapping[str, str] = field(default="normal", kw_only=True)
    instruments: str | None = field(default=None, kw_only=True)
    correlated: bool = field(default=False, kw_only=True)
    demographics: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    spreads: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    endogenous: str | Sequence[str] | None = field(default=None, kw_only=True)
    absorb: str | Sequence[str] = field(default=(), kw_only=True)
    nests: str | None = field(default=None, kw_only=True)
    rho_by_nest: bool = field(default=False, kw_only=True)
    costs: str | None = field(default=None, kw_only=True)
    log_costs: bool = field(default=False, kw_only=True)
    cost_bounds: tuple[float | None, float | None] = field(default=(None, None), kw_only=True)
    absorb_costs: str | Sequence[str] = field(default=(), kw_only=True)
    micro_moments: Sequence[Micro] = field(default=(), kw_only=True)
    fixed: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("shock", self.shock, SHOCKS)
        parse(self.linear, "linear")
        for argument in ("random", "instruments", "costs"):
            if getattr(self, argument) is not None:
                parse(getattr(self, argument), argument)
        for argument in ("demographics", "spreads", "fixed", *(["tastes"] if isinstance(self.tastes, Mapping) else [])):
            given = {} if getattr(self, argument) is None else getattr(self, argument)
            if not hasattr(given, "keys"):
                raise InputError(f"{argument} is {given!r}. Give a dictionary whose keys are names.")
            object.__setattr__(self, argument, dict(given))
        for taste in self.tastes.values() if isinstance(self.tastes, Mapping) else [self.tastes]:
            check_choice("tastes", taste, TASTES)
        for argument in ("demographics", "spreads"):
            for term, formula in getattr(self, argument).items():
                parse(formula, f"{argument}[{term!r}]")
        if self.spreads and self.shock == "none":
            raise InputError(f"spreads is {self.spreads!r}, which needs a shock. Choose one, or remove spreads.")
        for argument in filter(lambda name: self.spreads and getattr(self, name), ("nests", "costs")):
            raise InputError(f"Only the sampler fits spreads, and it cannot fit {argument}. Remove one of the two.")
        for name, value in self.fixed.items():
            if not is_number(value):
                raise InputError(f"fixed[{name!r}] is {value!r}. It must be a finite number.")
        for argument in ("correlated", "rho_by_nest", "log_costs"):
            if getattr(self, argument) not in (True, False):
                raise InputError(f"{argument} is {getattr(self, argument)!r}. It must be true or false.")
        for argument in ("absorb", "absorb_costs"):
            absorb = getattr(self, argument) or ()
            absorb = [absorb] if isinstance(absorb, str) else absorb
            if not isinstance(absorb, Sequence) or not all(isinstance(name, str) for name in absorb):
                raise InputError(f"{argument} is {absorb!r}. Give a list of columns.")
            object.__setattr__(self, argument, tuple(absorb))
        object.__setattr__(self, "cost_bounds", check_interval("cost_bounds", self.cost_bounds))
        if self.nests is not None and (not isinstance(self.nests, str) or self.shock != "logit"):
            raise InputError(f"nests is {self.nests!r}. It must name a column, and it needs shock='logit'.")
        if self.rho_by_nest and self.nests is None:
            raise InputError("rho_by_nest is set, but there are no nests. Name their column with nests.")
        if self.costs is None and (self.log_costs or self.absorb_costs or self.cost_bounds != (-math.inf, math.inf)):
            raise InputError(
                "log_costs, cost_bounds or absorb_costs is set, but there is no supply side. Give a formula for costs."
            )
        if isinstance(self.endogenous, str):
            terms = parse(f"0 + {self.endogenous}" if self.endogenous.strip() else "0", "endogenous")
            object.__setattr__(self, "endogenous", tuple(map(str, terms)))
        elif self.endogenous is not None:
            if not isinstance(self.endogenous, Sequence) or not all(isinstance(name, str) for name in self.endogenous):
                raise InputError(f"endogenous is {self.endogenous!r}. Give a list of terms or columns.")
            object.__setattr__(self, "endogenous", tuple(self.endogenous))
        moments = self.micro_moments or ()
        if not isinstance(moments, Sequence) or not all(isinstance(moment, Micro) for moment in moments):
            raise InputError(f"micro_moments is {moments!r}. Give a list of pcd.MicroMoment or pcd.MicroFunction.")
        object.__setattr__(self, "micro_moments", tuple(moments))
