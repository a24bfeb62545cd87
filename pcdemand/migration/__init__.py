"""Migration between US commuting zones."""

from pcdemand.migration.data.country import Country, read_country
from pcdemand.migration.data.flows import read_flows
from pcdemand.migration.estimation import fit_country
from pcdemand.migration.model import Preferences, build_markets, build_model
from pcdemand.migration.simulation import simulate_country

__all__ = [
    "Country",
    "Preferences",
    "build_markets",
    "build_model",
    "fit_country",
    "read_country",
    "read_flows",
    "simulate_country",
]
