"""Whether an IRS county file covers the country. If it does not, the missing rows would pass for suppressed flows."""

import warnings

import pandas as pd

from pcdemand import FitWarning, InputError
from pcdemand.migration.data.crosswalk import PARENTS, Crosswalk
from pcdemand.migration.data.irs_counties import CountyFlows
from pcdemand.migration.data.ledger import Ledger
from pcdemand.migration.data.states import STATES

# From 1995 to 1997 the IRS left out the rows of a few counties. More than both of these in a state means a cut file.
FEW_COUNTIES = 3
FEW_OF_A_STATE = 0.1
SMALL_COUNTY = 200  # listed returns that move to or from it. The absence of a larger county is warned of.


def check_coverage(counties: CountyFlows, crosswalk: Crosswalk, ledger: Ledger, *, whole_country: bool) -> None:
    """List in the ledger the states and counties that have no rows of their own.

    A missing state or part of a state is refused if the ``whole_country`` is needed. Otherwise it is warned of,
    unless a single file holds a single state.
    """
    present = set(counties.pools.index // 1000)
    missing = sorted(set(crosswalk.zones.index // 1000).intersection(STATES) - present)
    absent = absent_counties(counties)
    absent = absent[(absent.index // 1000).isin(present)]

    step = ledger.step("Coverage", len(counties.pools), "counties with rows of their own")
    step.noted(len(missing), f"states with no rows: {_name_states(missing)}")
    step.noted(len(absent), f"counties in others' flows, with no rows of their own: {_name_counties(absent.index)}")
    step.close(len(counties.pools), f"in {len(present)} states")

    gaps = []
    one_state = len(present) == 1 and not counties.from_archive
    if missing and (whole_country or not one_state):
        gaps.append(f"{counties.label} has no rows for {_name_states(missing)}.")
    cut_short = _states_cut_short(absent.index, crosswalk)
    if cut_short:
        gaps.append(f"{counties.label} lacks the rows of many counties in {_name_states(cut_short)}.")
    large = absent.index[absent > SMALL_COUNTY]

    if gaps and whole_country:
        raise InputError(f"{' '.join(gaps)} It is cut short or lacks a file. Fetch it again.")
    if gaps:
        message = f"{' '.join(gaps)} Their flows are missing, and are not zero. If you need them, fetch it again."
        warnings.warn(message, FitWarning, stacklevel=3)
    elif len(large):
        message = f"{counties.label} has no rows for county {_name_counties(large)}, so its households are missing."
        warnings.warn(message, FitWarning, stacklevel=3)


def absent_counties(counties: CountyFlows) -> pd.Series:
    """For each county that is in others' flows but has no rows of its own, the returns in those flows.

    A county whose code has changed is not absent if it has rows under its older or newer code.
    """

    def codes_of_1990(codes: pd.Index) -> pd.Index:
        return codes.map(lambda code: PARENTS.get(code, code))

    other_end = "destination" if counties.outflow else "origin"
    returns = counties.listed.groupby(other_end)["returns"].sum()
    return returns[~codes_of_1990(returns.index).isin(codes_of_1990(counties.pools.index))]


def _states_cut_short(absent: pd.Index, crosswalk: Crosswalk) -> list[int]:
    """The states in which more than a few counties are absent."""
    n_absent = (absent // 1000).value_counts()
    n_counties = (crosswalk.zones.index // 1000).value_counts().reindex(n_absent.index)
    many = (n_absent > FEW_COUNTIES) & (n_absent > FEW_OF_A_STATE * n_counties)
    return sorted(n_absent.index[many])


def _name_states(codes: list[int]) -> str:
    return ", ".join(f"{STATES[code]} ({code:02d})" for code in codes)


def _name_counties(codes: pd.Index) -> str:
    return ", ".join(f"{code:05d}" for code in codes)
