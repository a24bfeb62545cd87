"""Spec files: the arguments of ``Markets``, ``Model`` and an estimator, in TOML."""

import inspect
import os
import tomllib
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pcdemand.data.markets import Markets
from pcdemand.data.readers.encodings import decode
from pcdemand.data.zero_treatments import treat_zeros
from pcdemand.errors import InputError, check_choice, suggest
from pcdemand.estimators.registry import METHODS, Estimator
from pcdemand.model.micro_moments import Micro, MicroFunction, MicroMoment
from pcdemand.model.model import Model
from pcdemand.model.safe_formulas import check_safe_formulas

Built = TypeVar("Built")


def read_spec(path: Path, data: Path | None = None) -> tuple[Model, Markets, Estimator | None]:
    """Paths in the spec are relative to its folder. ``data`` replaces its products."""
    spec = _read_toml(path)
    _check_keys(spec, ("data", "model", "estimator"), str(path))
    tables = {name: _table(spec.get(name, {}), f"[{name}] of {path}") for name in ("data", "model", "estimator")}
    for table, name in (("data", "products"), ("data", "agents"), ("estimator", "checkpoint")):
        if isinstance(tables[table].get(name), str):
            tables[table][name] = path.parent / os.path.expanduser(tables[table][name])
    if data is not None:
        tables["data"]["products"] = data

    if isinstance(moments := tables["model"].get("micro_moments"), list):
        place = f"[[model.micro_moments]] of {path}"
        tables["model"]["micro_moments"] = [_micro_moment(_table(moment, place), place) for moment in moments]
    model = _build(Model, tables["model"], f"[model] of {path}")

    estimator = None
    if "estimator" in spec:
        method = tables["estimator"].pop("method", "smc")
        check_choice(f"method in [estimator] of {path}", method, METHODS)
        estimator = _build(METHODS[method].settings, tables["estimator"], f"[estimator] of {path}")

    zeros = tables["data"].pop("zeros", None)
    markets = _build(Markets, tables["data"], f"[data] of {path}")
    check_safe_formulas(model, markets, estimator)
    if zeros is not None:
        place = f"zeros in [data] of {path}"
        treatment = {"method": zeros} if isinstance(zeros, str) else _table(zeros, place)
        markets = _build(partial(treat_zeros, markets), treatment, place)
    return model, markets, estimator


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(path.read_bytes(), path))
    except OSError as error:
        raise InputError(f"Could not read the spec {str(path)!r}: {error.strerror}. Check the path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}. Names such as "sigma[x]" need quotes.') from None


def _micro_moment(table: dict[str, Any], place: str) -> Micro:
    return _build(MicroFunction, table, place) if "expression" in table else _build(MicroMoment, table, place)


def _table(value: object, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{place} is {value!r}. It must be a table of keys and values.")
    return value


def _check_keys(table: dict[str, Any], known: Collection[str], place: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{place} has an unknown key {key!r}. {suggest(key, known)}")


def _build(kind: Callable[..., Built], table: dict[str, Any], place: str) -> Built:
    """Call ``kind`` with a table as its arguments, once the keys are known to be right."""
    arguments = inspect.signature(kind).parameters
    _check_keys(table, arguments, place)
    for name, argument in arguments.items():
        if argument.default is argument.empty and name not in table:
            raise InputError(f"{place} has no {name!r}, which is required. Add it.")
    return kind(**table)
