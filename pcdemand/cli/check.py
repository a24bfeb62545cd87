"""``pcdemand check``: how a file was read and what it holds, without fitting anything."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from pcdemand.cli.spec import read_spec
from pcdemand.data import column_names
from pcdemand.data.markets import MarketData, Markets
from pcdemand.data.plausibility import data_warnings
from pcdemand.data.readers.numbers import holds_numerals
from pcdemand.data.readers.tables import read_file
from pcdemand.data.table import Table
from pcdemand.errors import InputError
from pcdemand.estimators.counts.buyers import small_count_warnings
from pcdemand.estimators.memory import check_size
from pcdemand.estimators.registry import method_of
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
    data = MarketData.of(Markets(frame))
    table = data.products.table
    # With no model to say which columns are used, every one that has a standard role must be sound.
    for name in column_names.ID_COLUMNS:
        if name in table:
            table.column(name)
    prices = ["prices"] if "prices" in table else []
    for name in [*prices, *table.numbered("demand_instruments"), *table.numbered("supply_instruments")]:
        table.numbers(name)
    yield "Read as", ", ".join(notes)
    yield from _market_facts(data)
    yield from _column_facts(table)
    for warning in data_warnings(data, variables=prices, prices=prices):
        yield "Warning", warning
    for warning in small_count_warnings(data):
        yield "Warning", warning
    if data.is_full.any():
        yield (
            "Warning",
            f"In {data.is_full.sum():,} markets every buyer bought something. Only pcd.CountMLE() fits those.",
        )


def _spec_facts(path: Path) -> Facts:
    model, markets, estimator = read_spec(path)
    problem, estimator = set_up(model, markets, estimator)
    for argument in ("bounds", "start"):
        for name in getattr(estimator, argument, ()):
            locate(name, problem.parameters.names, argument, "a parameter")
    memory = check_size(problem, estimator)
    yield from _market_facts(MarketData.of(markets))
    yield "Parameters", _listed(entry.name for entry in problem.parameters.free)
    yield "Endogenous", _listed(problem.endogenous) or "nothing"
    yield "Instruments", _listed(problem.instruments.names)
    yield "Not used", _listed(problem.unused_columns)
    yield "Scale", problem.normalisation
    yield "Estimator", f"{type(estimator).__name__}, with at least {size_limits.in_words(memory)} of arrays"
    for warning in (*method_of(estimator).count_warnings(problem), *problem.warnings):
        yield "Warning", warning


def _market_facts(data: MarketData) -> Facts:
    products = data.products
    zeros = data.shares == 0
    outside = 1 - products.totals(data.shares)
    yield "Markets", f"{len(data.ids):,}: {_listed(data.ids)}"
    yield "Products", f"{len(products):,} rows, {_range(np.diff(products.offsets), ',')} in a market"
    advice = "" if zeros.any() else ". If the file omits them, pcd.complete_sales or pcd.complete_flows adds them"
    yield "Zero shares", f"{zeros.sum():,} ({zeros.mean():.1%}){advice}"
    yield "Outside", f"share of {_range(outside, '.4g')}"
    if data.agents is not None:
        yield "Agents", f"{_range(np.diff(data.agents.offsets), ',')} in a market"


def _column_facts(table: Table) -> Facts:
    """The columns by kind, and what would go wrong if a formula used one."""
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
        if column.isna().all():
            continue
        try:
            if name in numeric or holds_numerals(column):
                table.numbers(name)
            else:
                table.column(name)
        except InputError as error:
            yield "If used", str(error)


def _listed(items: Iterable[object]) -> str:
    words = list(map(str, items))
    listed = ", ".join(words[:LISTED])
    return f"{listed} and {len(words) - LISTED:,} more" if len(words) > LISTED else listed


def _range(values: np.ndarray, style: str) -> str:
    low = format(values.min(), style)
    high = format(values.max(), style)
    return low if low == high else f"{low} to {high}"
