"""The classic data sets, read from an installed PyBLP (Conlon and Gortmaker 2020), which distributes them."""

import importlib.util
from pathlib import Path

from pcdemand.data.markets import Markets

__all__ = ["cars", "cereal", "minivans"]


def cereal() -> Markets:
    """Nevo's (2000) semi-fabricated cereal data: 94 markets of 24 products, with 20 agents each.

    Returns
    -------
    Markets
        The products, with ``prices``, ``sugar``, ``mushy`` and instruments, and the agents, with demographics.

    Examples
    --------
    >>> pcd.datasets.cereal()
    <Markets: 94 markets, 2,256 rows, 0.0% zero shares, 1,880 agents>
    """
    return _read("nevo")


def cars() -> Markets:
    """US cars from 1971 to 1990, of Berry, Levinsohn and Pakes (1995). The agents' weights do not sum to one.

    Returns
    -------
    Markets
        The products, with demand and supply instruments, and the agents, with incomes.

    Examples
    --------
    >>> pcd.datasets.cars()
    <Markets: 20 markets, 2,217 rows, 0.0% zero shares, 4,000 agents>
    """
    return _read("blp")


def minivans() -> Markets:
    """US cars from 1981 to 1993, of Petrin (2002), with agents redrawn by PyBLP's authors.

    Returns
    -------
    Markets
        The products, with demand and supply instruments, and the agents, with incomes and family sizes.

    Examples
    --------
    >>> pcd.datasets.minivans()
    <Markets: 13 markets, 2,407 rows, 0.0% zero shares, 13,000 agents>
    """
    return _read("petrin")


def _read(stem: str) -> Markets:
    package = importlib.util.find_spec("pyblp")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("These data come with PyBLP. Run: pip install pyblp", name="pyblp")
    folder = Path(package.origin).parent / "data"
    return Markets(folder / f"{stem}_products.csv", folder / f"{stem}_agents.csv")
