"""Migration between US commuting zones."""

from pcdemand.migration.data.country import Country, read_country
from pcdemand.migration.data.flows import read_flows
from pcdemand.migration.model import Preferences
from pcdemand.migration.simulation import simulate_country

__all__ = ["Country", "Preferences", "read_country", "read_flows", "simulate_country"]
