"""``study_vouchers``: bounds on what policies do, with the uncertainty in the parameters, and under higher costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from pcdemand import Fit, InputError
from pcdemand.migration.data.country import Country
from pcdemand.migration.model import ALPHA, Preferences
from pcdemand.migration.vouchers.national_bounds import MEASURES, SIGNS, Nation
from pcdemand.migration.vouchers.policies import Policy, check_policy, design_policies

HIGH_COST = 300_000.0  # dollars, after Kennan and Walker (2011)
MOST_SCALE = 1000.0  # of the costs; the lattice of utilities grows with it
SIDES = dict(zip(SIGNS, ("lower", "upper"), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class VoucherStudy:
    """What ``study_vouchers`` returns. docs/vouchers.md defines the columns."""

    policies: dict[str, Policy]
    table: pd.DataFrame  #: by policy and measure
    by_origin: pd.DataFrame  #: by policy and zone, under the reference flows
    cost: float  #: the average household's mean moving cost, in dollars
    costly: pd.DataFrame  #: like ``table``, with the costs scaled to $300,000 and no uncertainty in the parameters

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:,.4g}".format)


def study_vouchers(
    country: Country, fit: Fit | Preferences, policies: Mapping[str, Policy] | None = None
) -> VoucherStudy:
    """Bound the movers, spending and gains of some policies: by default the three of Lima (2024), at equal spending.

    With a fit by ``fit_country``, the bounds also get 95% intervals. ``Preferences`` are taken as known.
    """
    preferences = _preferences(fit)
    if policies is not None and not (isinstance(policies, Mapping) and policies):
        raise InputError("policies must be a dictionary from names to Policy objects, with at least one.")
    chosen = {name: check_policy(name, policy, country) for name, policy in (policies or {}).items()}
    nation = Nation(country, preferences)
    chosen = chosen or design_policies(nation.markets, nation.books)
    table = _tabulate(nation, chosen)
    cost = cost_in_dollars(country, preferences)
    by_origin = pd.concat({name: nation.by_origin(policy) for name, policy in chosen.items()}, names=["policy"])
    if isinstance(fit, Fit):
        table = table.join(_widen(country, fit, chosen, table))
    if not cost > HIGH_COST / MOST_SCALE:
        return VoucherStudy(chosen, table, by_origin, cost, np.nan * table[["reference", *SIDES.values()]])
    scale = HIGH_COST / cost
    costly = Nation(country, preferences._replace(costs=scale * preferences.costs, spreads=scale * preferences.spreads))
    return VoucherStudy(chosen, table, by_origin, cost, _tabulate(costly, chosen))


def cost_in_dollars(country: Country, preferences: Preferences) -> float:
    """The households' mean cost, over the utility of a dollar of a year's rent at their mean income and rent."""
    incomes = country.incomes
    zones = country.zones
    households = incomes["share"] * incomes["zone"].map(zones["market_size"])
    cost = np.average(np.asarray(preferences.costs)[incomes["bin"] - 1], weights=households)
    rent = 12 * np.average(zones["rent"], weights=zones["market_size"])
    with np.errstate(divide="ignore"):
        return float(cost * np.average(incomes["income"], weights=households) * rent / np.float64(preferences.alpha))


def _preferences(fit: Fit | Preferences) -> Preferences:
    if isinstance(fit, Fit) and ALPHA in fit.params:
        if not fit.converged:
            raise InputError(f"The fit did not converge, so it cannot value a policy. {fit.warnings[0]}")
        fit = Preferences.of(fit.params)
    if not isinstance(fit, Preferences):
        raise InputError("fit is not a fit of the migration model. Give the result of fit_country, or Preferences.")
    values = fit.params
    signed = values[values.index.str.startswith("sigma") | (values.index == ALPHA)]
    for name in [*values.index[~np.isfinite(values)], *signed.index[signed < 0]][:1]:
        raise InputError(f"{name} is {values[name]:g}. Preferences are finite, and alpha and spreads are not negative.")
    return fit


def _tabulate(nation: Nation, policies: Mapping[str, Policy]) -> pd.DataFrame:
    tables = {
        name: nation.reference(policy).to_frame("reference").join(nation.bound(policy).rename(columns=SIDES))
        for name, policy in policies.items()
    }
    return pd.concat(tables, names=["policy", "measure"])


def _widen(country: Country, fit: Fit, policies: Mapping[str, Policy], table: pd.DataFrame) -> pd.DataFrame:
    """Search the suppressed flows at the parameters that put each reference value at the ends of its interval, and at
    those under which the policy moves the most households, where the bounds are widest."""
    region = fit.confidence_set()
    points = list[Preferences]()
    seen = list[pd.Series]()
    joint = region.bounds

    def references(params: pd.Series) -> pd.Series:
        # On the way to an unbounded end, the other parameters would leave the confidence set.
        nation = Nation(country, preferences := Preferences.of(params.clip(joint["lower"], joint["upper"])))
        seen.append(pd.concat({name: nation.reference(policy) for name, policy in policies.items()}))
        points.append(preferences)
        return seen[-1]

    intervals = region.interval(references)[list(SIDES.values())].to_numpy()
    values = np.array(seen)
    ends = table[list(SIDES.values())].to_numpy(copy=True)
    for number, policy in enumerate(policies.values()):
        rows = number * len(MEASURES) + np.arange(len(MEASURES))
        widest = Nation(country, points[values[:, rows[0]].argmax()]).bound(policy).to_numpy()
        for (k, measure), (side, sign) in product(enumerate(MEASURES), enumerate(SIGNS)):
            row = rows[k]
            if np.isnan(values[:, row]).all():
                continue
            point = np.nanargmax(sign * values[:, row])
            found = Nation(country, points[point]).bound(policy, [measure], [sign]).to_numpy().item()
            # The box may have stopped the point short of the interval's end.
            found += sign * max(np.nan_to_num(sign * (intervals[row, side] - values[point, row]), posinf=0), 0)
            end = sign * np.nanmax(sign * np.array([found, widest[k, side], ends[row, side]]))
            ends[row, side] = (max(end, 0) if measure in ("movers", "spending") else end) + 0.0  # never -0
    return pd.DataFrame(ends, table.index, ["lower_95", "upper_95"]).assign(on_box=np.isinf(intervals).any(axis=1))
