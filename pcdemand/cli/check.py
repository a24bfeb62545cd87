"""``pcdemand check``: how a file was read and what it holds, without fitting anything."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pcdemand.cli.spec import read_spec
from pcdemand.data import column_names
from pcdemand.data.markets import MarketData, Markets
from pcdemand.data.readers.numbers import holds_numerals
from pcdemand.data.readers.tables import read_file
from pcdemand.data.table import Table
from pcdemand.errors import InputError
from pcdemand.estimators.memory import check_size
from pcdemand.fitting import set_up
from pcdemand.model.formulas import locate
from pcdemand.runtime import size_limits

Facts = Iterator[tuple[str, str]]
LISTED = 12  # names on a line


def check(path: Path) -> str:
    """A report on a table of products, or on a spec and its data. Bad input raises as it would in a fit."""
    facts = list(_spec_facts(path) if path.suffix.lower() == ".toml" else _file_facts(path))
    return "\n".join([f"{path} can be used.", *(f"{name:<13}{text}" for name, text in facts if text)])


def _file_facts(path: Path) -> Facts:
    frame, notes = read_file(path, "products")
    markets = Markets(frame)
    table = MarketData.of(markets).products.table
    # With no model to say which columns are used, every one that has a standard role must be sound.
    for name in filter(table.__contains__, column_names.ID_COLUMNS):
        table.column(name)
    for name in ["prices"] * ("prices" in table) + _instruments(table):
        table.numbers(name)
    yield "Read as", ", ".join(notes)
    yield from _market_facts(markets)
    yield from _column_facts(table)


def _spec_facts(path: Path) -> Facts:
    model, markets, estimator = read_spec(path)
    problem, estimator = set_up(model, markets, estimator)
    for argument in ("bounds", "start"):
        for name in getattr(estimator, argument, ()):
            locate(name, problem.parameters.names, argument, "a parameter")
    memory = check_size(problem, estimator)
    yield from _market_facts(markets)
    yield "Parameters", _listed(entry.name for entry in problem.parameters.free)
    yield "Endogenous", _listed(problem.endogenous) or "nothing"
    yield "Instruments", _listed(problem.instruments.names)
    yield "Scale", problem.normalisation
    yield "Estimator", f"{type(estimator).__name__}, with at least {size_limits.in_words(memory)} of arrays"
    for warning in problem.warnings:
        yield "Warning", warning


def _market_facts(markets: Markets) -> Facts:
    products = MarketData.of(markets).products
    zeros = MarketData.of(markets).shares == 0
    outside = 1 - products.totals(MarketData.of(markets).shares)
    yield "Markets", f"{len(markets.ids):,}: {_listed(markets.ids)}"
    yield "Products", f"{len(products):,} rows, {_range(np.diff(products.offsets), ',')} in a market"
    advice = "" if zeros.any() else ". If the file omits them, pcd.complete_flows adds them"
    yield "Zero shares", f"{zeros.sum():,} ({zeros.mean():.1%}){advice}"
    yield "Outside", f"share of {_range(outside, '.4g')}"
    agents = MarketData.of(markets).agents
    if agents is not None:
        yield "Agents", f"{_range(np.diff(agents.offsets), ',')} in a market"


def _column_facts(table: Table) -> Facts:
    copied = table.given_names.values()
    others = [name for name in table.frame.columns if not column_names.is_standard(name) and name not in copied]
    numeric = [name for name in others if pd.api.types.is_numeric_dtype(table.frame[name])]
    yield "Standard", _listed([name for name in table.frame.columns if column_names.is_standard(name)])
    yield "Numbers", _listed(numeric)
    yield "Labels", _listed(name for name in others if name not in numeric)
    for name in others:
        for standard in column_names.STANDARD_COLUMNS:
            if standard != "weights" and standard not in table and column_names.is_near_miss(name, standard):
                yield "Warning", f"{name!r} has no standard role. Did you mean {standard!r}?"
        column = table.frame[name]
        try:
            if column.notna().any():
                (table.numbers if name in numeric or holds_numerals(column) else table.column)(name)
        except InputError as error:
            yield "If used", str(error)


def _instruments(table: Table) -> list[str]:
    return table.numbered("demand_instruments") + table.numbered("supply_instruments")


def _listed(items: Iterable[object]) -> str:
    words = list(map(str, items))
    return ", ".join(words[:LISTED]) + (f" and {len(words) - LISTED:,} more" if len(words) > LISTED else "")


def _range(values: np.ndarray, style: str) -> str:
    return " to ".join(dict.fromkeys(format(value, style) for value in (values.min(), values.max())))
