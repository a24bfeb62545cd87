"""Micro moments, as users describe them: averages over consumers and their choices, and functions of averages."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from pcdemand.errors import InputError, check_choice, check_count, is_number
from pcdemand.model.expressions import parse_expression

OUTSIDE = "outside"
ANY = "any"


@dataclass(frozen=True)
class Average:
    """The mean of ``demographic * characteristic`` over some consumers. ``MicroMoment`` describes these fields."""

    demographic: str = "1"
    chosen: str | None = None
    characteristic: str | None = None
    given: str | None = None
    markets: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        for argument in ("demographic", "chosen", "characteristic", "given"):
            expression = getattr(self, argument)
            is_left_out = expression is None and argument != "demographic"
            if not isinstance(expression, str) and not is_left_out:
                raise InputError(
                    f"A micro moment's {argument} is of type {type(expression).__name__}. Give an expression in the "
                    "columns, as text, such as 'income' or 'prices > 2'."
                )
        if self.chosen == OUTSIDE and self.characteristic is not None:
            raise InputError(
                f"The micro moment {self.name!r} asks for a characteristic of the outside option, which has none."
            )
        if self.markets is not None:
            markets = tuple(self.markets) if pd.api.types.is_list_like(self.markets) else (self.markets,)
            # A spec file can write an id of several columns only as a list.
            markets = tuple(tuple(market) if isinstance(market, list) else market for market in markets)
            object.__setattr__(self, "markets", markets)

    @property
    def name(self) -> str:
        product = "" if self.characteristic is None else f" * {self.characteristic}"
        given = "" if self.given is None else f", {self.given}"
        where = "" if self.markets is None else f" in {str(self.markets)[:40]}"
        return f"E[{self.demographic}{product} | {self.chosen or 'inside'}{given}]{where}"


@dataclass(frozen=True)
class MicroMoment:
    """The mean of ``demographic * characteristic`` among the consumers who make a given choice.

    Parameters
    ----------
    demographic
        An expression in the agents' columns, such as ``"income"`` or ``"income > 50"``.
    value, std_error
        The observed mean and its sampling error.
    chosen
        A condition on the products' columns, such as ``"prices > 2"``; or ``"outside"``; or ``"any"`` for everyone,
        buyer or not. By default, any product.
    characteristic
        An expression in the products' columns, taken at the chosen product, and zero for the outside option.
    given
        A condition on the agents' columns, to average over only those who meet it.
    markets
        The ids of the markets to pool, by default all. They are weighted by ``market_size``, or else equally.
    observations, survey
        In place of ``std_error``, for GMM: how many people were surveyed, buyers or not. The model then implies the
        covariance of all the moments whose ``survey`` has the same name.

    Attributes
    ----------
    name
        The moment in symbols, as a fit's tables show it.

    Examples
    --------
    Buyers of products that cost over 2 have a mean income of 54, with a standard error of 1.5:

    >>> pcd.MicroMoment("income", 54, 1.5, chosen="prices > 2").name
    'E[income | prices > 2]'
    """

    demographic: str
    value: float
    std_error: float | None = None
    chosen: str | None = field(default=None, kw_only=True)
    characteristic: str | None = field(default=None, kw_only=True)
    given: str | None = field(default=None, kw_only=True)
    markets: Sequence[Hashable] | None = field(default=None, kw_only=True)
    observations: int | None = field(default=None, kw_only=True)
    survey: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "markets", averages_of(self)[""].markets)
        _check_observed(self)

    @property
    def name(self) -> str:
        """The moment in symbols."""
        return averages_of(self)[""].name


@dataclass(frozen=True)
class MicroFunction:
    """A smooth function of averages, such as a covariance or a ratio.

    Parameters
    ----------
    expression
        Arithmetic in the averages' names, with ``exp``, ``log`` and ``sqrt``.
    averages
        For each name, a dictionary of ``MicroMoment``'s arguments ``demographic`` (by default 1), ``chosen``,
        ``characteristic``, ``given`` and ``markets``.
    value, std_error, observations, survey
        As for ``MicroMoment``.

    Attributes
    ----------
    name
        The expression, as a fit's tables show it.

    Examples
    --------
    Buyers earn 1.2 times as much as those who buy nothing:

    >>> buyers = {"demographic": "income"}
    >>> others = {"demographic": "income", "chosen": "outside"}
    >>> pcd.MicroFunction("buyers / others", 1.2, 0.05, averages={"buyers": buyers, "others": others}).name
    'buyers / others'
    """

    expression: str
    value: float
    std_error: float | None = None
    averages: Mapping[str, Mapping[str, Any]] = field(kw_only=True)
    observations: int | None = field(default=None, kw_only=True)
    survey: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        parts = list(self.averages.values()) if isinstance(self.averages, Mapping) else []
        if not parts or not all(isinstance(part, Mapping) for part in parts):
            raise InputError(
                f"averages is {self.averages!r}. Give a dictionary such as {{'a': {{'demographic': 'age'}}}}."
            )
        for part in parts:
            for key in part:
                check_choice("A key of an average", key, [entry.name for entry in fields(Average)])
        object.__setattr__(self, "averages", {name: dict(part) for name, part in self.averages.items()})
        parse_expression(self.expression, averages_of(self), "A micro function's expression")
        _check_observed(self)

    @property
    def name(self) -> str:
        """The expression."""
        return self.expression


Micro = MicroMoment | MicroFunction


def averages_of(moment: Micro) -> dict[str, Average]:
    """The averages that a moment is made of, by name. A ``MicroMoment`` has one, whose name is empty."""
    if isinstance(moment, MicroFunction):
        return {name: Average(**part) for name, part in moment.averages.items()}
    return {"": Average(**{entry.name: getattr(moment, entry.name) for entry in fields(Average)})}


def _check_observed(moment: Micro) -> None:
    """Check a moment's value, and what says how precise it is."""
    if (moment.std_error is None) == (moment.observations is None):
        raise InputError(f"The micro moment {moment.name!r} needs a std_error or a count of observations. Give one.")
    error = moment.std_error or 0
    if not is_number(moment.value) or not is_number(error) or error < 0:
        raise InputError(
            f"The micro moment {moment.name!r} has value {moment.value!r} and std_error {moment.std_error!r}. Both "
            "must be finite numbers, and the error not negative."
        )
    if moment.observations is not None:
        check_count(f"observations in the micro moment {moment.name!r}", moment.observations, 2)
    if not isinstance(moment.survey, str) or (moment.survey and moment.observations is None):
        raise InputError(f"survey is {moment.survey!r} in {moment.name!r}. It is a name that goes with observations.")
