"""``study_vouchers``: bounds on what policies do, with the uncertainty in the parameters, and under higher costs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcdemand import Fit, InputError
from pcdemand.migration.costs import cost_in_dollars
from pcdemand.migration.data.country import Country
from pcdemand.migration.fit_checks import checked_preferences, is_estimated
from pcdemand.migration.model import Preferences
from pcdemand.migration.vouchers.national_bounds import SIDES, NationalBounds, NationalData
from pcdemand.migration.vouchers.policies import Policy, check_policy, design_policies

HIGH_COST = 300_000.0  # dollars, after Kennan and Walker (2011)
MOST_SCALE = 1000.0  # of the costs; the grid of utilities grows with it
NEVER_NEGATIVE = ("movers", "spending")


@dataclass(frozen=True, eq=False, repr=False)
class VoucherStudy:
    """What ``study_vouchers`` returns. The manual's page on vouchers defines the measures.

    Attributes
    ----------
    policies
        By name, with ``offered`` as a number for each pair of zones.
    table
        By policy and measure: the value under the ``reference`` flows, and its ``lower`` and ``upper`` bounds over the
        flows that suppression may hide. With estimated parameters, also the 95% interval ``lower_95`` to ``upper_95``,
        and ``on_box``, which says that an end is held only by the bounds on the parameters.
    by_origin
        By policy and zone, the totals under the reference flows.
    cost
        The average household's mean moving cost, in dollars.
    costly
        Like ``table``, with the costs scaled to $300,000 and no uncertainty in the parameters.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country, preferences, _ = migration.simulate_country(8)
    >>> study = migration.study_vouchers(country, preferences, {"everyone": migration.Policy(True)})
    >>> study.table.loc["everyone"].index.tolist()
    ['movers', 'spending', 'gain', 'gain_per_recipient']
    """

    policies: dict[str, Policy]
    table: pd.DataFrame
    by_origin: pd.DataFrame
    cost: float
    costly: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:,.4g}".format)


def study_vouchers(
    country: Country, fit: Fit | Preferences, policies: Mapping[str, Policy] | None = None
) -> VoucherStudy:
    """Bound the movers, the spending and the children's gains that some housing vouchers would bring.

    Parameters
    ----------
    country
        The country that was fitted.
    fit
        A fit of the migration model to it, which gives the bounds 95% intervals. One with another utility or other
        data is refused. ``Preferences``, and a fit by ``pcd.calibrate``, are taken as known.
    policies
        By name. By default, the three of Lima (2024), at equal spending.

    Returns
    -------
    VoucherStudy
        It prints as its ``table``.

    Examples
    --------
    >>> from pcdemand import migration
    >>> country, preferences, _ = migration.simulate_country(8)
    >>> list(migration.study_vouchers(country, preferences).policies)
    ['unrestricted', 'best destinations', 'matched pairs']
    """
    preferences = checked_preferences(country, fit)
    if isinstance(fit, Fit) and not fit.converged:
        raise InputError(f"The fit did not converge, so it cannot value a policy. {fit.warnings[0]}")
    if policies is not None and not (isinstance(policies, Mapping) and policies):
        raise InputError("policies must be a dictionary from names to Policy objects, with at least one.")
    chosen = {name: check_policy(name, policy, country) for name, policy in (policies or {}).items()}

    data = NationalData(country)
    nation = NationalBounds(data, preferences)
    if not chosen:
        chosen = design_policies(nation.markets, data.accounting)
    table = _tabulate(nation, chosen)
    by_origin = pd.concat({name: nation.by_origin(policy) for name, policy in chosen.items()}, names=["policy"])

    cost = cost_in_dollars(country, preferences)
    if cost > HIGH_COST / MOST_SCALE:
        scale = HIGH_COST / cost
        scaled = preferences._replace(costs=scale * preferences.costs, spreads=scale * preferences.spreads)
        costly = _tabulate(NationalBounds(data, scaled), chosen)
    else:
        costly = pd.DataFrame(np.nan, table.index, table.columns)

    if isinstance(fit, Fit) and is_estimated(fit):
        table = _add_sampling_error(table, data, fit, chosen)
    return VoucherStudy(policies=chosen, table=table, by_origin=by_origin, cost=cost, costly=costly)


def _tabulate(nation: NationalBounds, policies: Mapping[str, Policy]) -> pd.DataFrame:
    """By policy and measure, the ``reference`` value and the ``lower`` and ``upper`` bounds."""
    tables = {
        name: nation.reference(policy).to_frame("reference").join(nation.bound(policy))
        for name, policy in policies.items()
    }
    return pd.concat(tables, names=["policy", "measure"])


def _add_sampling_error(
    table: pd.DataFrame, data: NationalData, fit: Fit, policies: Mapping[str, Policy]
) -> pd.DataFrame:
    """The table, with 95% intervals for its bounds.

    Searching the suppressed flows is too slow to do at every point of the confidence set. So an end of an interval is
    the most extreme of three bounds: at the estimate; at the parameters that make the reference value most extreme;
    and at those under which the policy moves the most households, where the bounds are furthest apart.
    """
    intervals, references, points = _explore_confidence_set(data, fit, policies)
    ends = table[list(SIDES)].copy()
    for name, policy in policies.items():
        most_movers = points[references[name, "movers"].to_numpy().argmax()]
        widest = NationalBounds(data, most_movers).bound(policy)
        for measure in widest.index:
            row = name, measure
            values = references[row].to_numpy()
            if np.isnan(values).all():
                continue
            for side, sign in SIDES.items():
                extreme = np.nanargmax(sign * values)
                found = NationalBounds(data, points[extreme]).bound(policy, [measure], [side]).to_numpy().item()
                # The bounds on the parameters may have stopped that point short of the reference's interval.
                shortfall = np.nan_to_num(sign * (intervals[side][row] - values[extreme]), posinf=0)
                found += sign * max(shortfall, 0)
                candidates = np.array([found, widest[side][measure], table[side][row]])
                end = sign * np.nanmax(sign * candidates)
                if measure in NEVER_NEGATIVE:
                    end = max(end, 0)
                ends.loc[row, side] = end + 0.0  # never -0
    return table.join(ends.add_suffix("_95")).assign(on_box=np.isinf(intervals.to_numpy()).any(axis=1))


def _explore_confidence_set(
    data: NationalData, fit: Fit, policies: Mapping[str, Policy]
) -> tuple[pd.DataFrame, pd.DataFrame, list[Preferences]]:
    """The reference values' 95% intervals; their values, in a row for each point that was tried; and those points."""
    confidence_set = fit.confidence_set()
    joint = confidence_set.bounds
    points: list[Preferences] = []
    values: list[pd.Series] = []

    def references(params: pd.Series) -> pd.Series:
        # On the way to an unbounded end, the other parameters would leave the confidence set.
        preferences = Preferences.of(params.clip(joint["lower"], joint["upper"]))
        nation = NationalBounds(data, preferences)
        values.append(pd.concat({name: nation.reference(policy) for name, policy in policies.items()}))
        points.append(preferences)
        return values[-1]

    intervals = confidence_set.interval(references)[list(SIDES)]
    return intervals, pd.DataFrame(values), points
