"""Checks of settings that several estimators take. Nothing here loads JAX."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pcdemand.errors import InputError, is_number


def check_start_values(start: Any) -> dict[str, float]:
    """``start`` as a dictionary. It may be None, a mapping, or another fit's ``params``."""
    if start is None:
        return {}
    if not hasattr(start, "keys") or not all(map(is_number, dict(start).values())):
        raise InputError(f"start is {start!r}. Give a dictionary from parameter names to finite numbers.")
    return dict(start)


def check_cluster(cluster: Any) -> tuple[str, ...]:
    """The names of the columns to cluster by: none, one or two."""
    if isinstance(cluster, pd.Series):
        raise InputError("cluster is a Series. Put it in the products' table, and give the name of its column.")
    names = []
    if isinstance(cluster, Sequence | pd.Index | np.ndarray) and not isinstance(cluster, str):
        names = list(cluster)
    elif cluster:
        names = [cluster]
    if len(names) > 2 or not all(isinstance(name, str) for name in names):
        raise InputError(f"cluster is {cluster!r}. Give the name of a column, or a list of two.")
    return tuple(map(str, names))


def check_flag(argument: str, value: object) -> None:
    """Refuse anything but true or false."""
    if value not in (True, False):
        raise InputError(f"{argument} is {value!r}. It must be true or false.")
