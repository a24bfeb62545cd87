"""Characteristics whose mean taste is hidden in the absorbed effects.

If sugar is fixed for each product, product effects contain ``beta[sugar] * sugar``, and the fit cannot say how much of
an effect that is. Questions that leave sugar alone are unharmed. One that changes it would move only the random tastes
and interactions, as if the mean taste were zero.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcdemand.analysis.absorbed_effects import EffectSolver, Groups, add_up
from pcdemand.data.markets import MarketTable
from pcdemand.errors import InputError
from pcdemand.model.formulas import DesignMatrix
from pcdemand.model.problem import Problem
from pcdemand.runtime.arrays import Flags, Floats, Integers

TOLERANCE = 1e-6  # of a term's range, which allows for data in single precision
REMEDY = (
    "Add the term to linear, and give pcd.calibrate this fit's params and the term's mean taste, which "
    "fit.absorbed_tastes estimates after GMM. Or fit without absorbing those effects."
)


class AbsorbedTerm(NamedTuple):
    """A random term that is a sum of the absorbed effects' dummies, and has no mean taste in the model."""

    position: int  #: among the random terms
    name: str
    variables: frozenset[str]
    by_group: list[Floats]  #: for each absorbed column, the parts that add up to the term


class AbsorbedCharacteristics:
    """What a problem's absorbed effects hold. Nothing here depends on the parameters."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def groups(self) -> list[Groups]:
        return [Groups(column, self._problem.products) for column in self._problem.model.absorb]

    @cached_property
    def cost_groups(self) -> list[Groups]:
        return [Groups(column, self._problem.products) for column in self._problem.model.absorb_costs]

    def hides(self, variable: str) -> bool:
        """Whether a random term in this variable has its mean taste in the effects."""
        return bool(self._terms_in(variable))

    def check_variable(self, variable: str) -> None:
        """Refuse a derivative in a variable whose mean taste is unknown."""
        if terms := self._terms_in(variable):
            raise InputError(f"Responses to {variable!r} are unknown. {self._explain(terms[0])}")

    def variable_warnings(self, variable: str) -> list[str]:
        """For a derivative in a variable that the effects hold, and that enters the model only in interactions."""
        if not self.groups or not isinstance(variable, str) or self._has_mean_taste(variable):
            return []
        if not _is_numeric(self._problem.products, variable):
            return []
        values = self._problem.products.numbers(variable)
        holders = [group for group in self.groups if group.is_constant(values)]
        return [_held_warning(variable, holders[0], "utility")] if holders else []

    def check_table(self, products: MarketTable, random: DesignMatrix, codes: Integers) -> None:
        """Refuse rows of another table whose absorbed terms are not those that their groups had in the fit."""
        for term in self._terms:
            values = random.matrix[:, term.position]
            fitted = self._problem.utility.random.matrix[:, term.position]
            changed = np.abs(values - add_up(term.by_group, codes)) > 10 * _tolerance(fitted)
            products.table.refuse(
                products.to_input_order(changed),
                term.name,
                f"The same ids had another value in the fit. {self._explain(term)}",
                products.to_input_order(values),
            )

    def edit_warnings(self, products: MarketTable, codes: Integers, columns: Iterable[str], rows: Flags) -> list[str]:
        """For those columns that the effects hold, and that differ from the fit's in some of these rows."""
        candidates = [name for name in columns if not self._has_mean_taste(name)]
        return self._edit_warnings(self.groups, products, codes, candidates, rows, "utility")

    def cost_edit_warnings(
        self, products: MarketTable, codes: Integers, columns: Iterable[str], rows: Flags
    ) -> list[str]:
        """The same, for the effects in costs."""
        own_terms = self._problem.utility.costs.variables
        candidates = [name for name in columns if frozenset([name]) not in own_terms]
        return self._edit_warnings(self.cost_groups, products, codes, candidates, rows, "cost")

    def _edit_warnings(
        self,
        groups: Sequence[Groups],
        products: MarketTable,
        codes: Integers,
        columns: Collection[str],
        rows: Flags,
        outcome: str,
    ) -> list[str]:
        fitted = self._problem.products
        ids = {part for group in groups for part in fitted.table.crossed(group.column)}
        warnings = []
        for name in sorted(set(columns) - ids):
            if not groups or not _is_numeric(fitted, name) or not _is_numeric(products, name):
                continue
            before = fitted.numbers(name)
            after = products.numbers(name)
            for group, own in zip(groups, codes, strict=True):
                unchanged = np.isclose(after, before[group.first_rows][own], rtol=TOLERANCE, atol=0)
                if not unchanged[rows].all() and group.is_constant(before):
                    warnings.append(_held_warning(name, group, outcome))
                    break
        return warnings

    @cached_property
    def _terms(self) -> list[AbsorbedTerm]:
        if not self.groups:
            return []
        utility = self._problem.utility
        linear = utility.linear
        terms = []
        for k, (name, variables) in enumerate(zip(utility.random.names, utility.random.variables, strict=True)):
            if not variables or utility.lognormal[k]:  # a lognormal taste has its own mean
                continue
            by_group = self._split_exactly(utility.random.matrix[:, k])
            if by_group is None:
                continue
            # A linear term that the effects contain must have been given a fixed coefficient, which is the mean taste.
            related = [j for j, used in enumerate(linear.variables) if used & variables]
            if all(self._split_exactly(linear.matrix[:, j]) is None for j in related):
                terms.append(AbsorbedTerm(k, name, variables, by_group))
        return terms

    @cached_property
    def _solver(self) -> EffectSolver:
        products = self._problem.products
        return EffectSolver(self.groups, products, np.ones(len(products), bool))

    def _split_exactly(self, values: Floats) -> list[Floats] | None:
        """The effects that add up to these values, if there are any."""
        by_group = self._solver.split(values)
        misses = np.abs(add_up(by_group, self._solver.codes) - values)
        return by_group if misses.max() <= _tolerance(values) else None

    def _terms_in(self, variable: str) -> list[AbsorbedTerm]:
        names = self._problem.products.table.aliases(variable)
        return [term for term in self._terms if term.variables & names]

    def _has_mean_taste(self, variable: str) -> bool:
        """Whether it has a linear term to itself, or a lognormal taste."""
        utility = self._problem.utility
        names = self._problem.products.table.aliases(variable)
        lognormal = utility.random.select(utility.lognormal)
        return any(used and used <= names for used in (*utility.linear.variables, *lognormal.variables))

    def _explain(self, term: AbsorbedTerm) -> str:
        columns = " and ".join(map(repr, self._problem.model.absorb))
        return (
            f"The absorbed effects of {columns} contain the mean taste for {term.name!r}, and the model has only the "
            f"differences in taste. {REMEDY}"
        )


def _tolerance(values: Floats) -> float:
    return float(TOLERANCE * np.ptp(values) + 1e-10 * np.abs(values).max())


def _is_numeric(products: MarketTable, name: str) -> bool:
    """Whether the table has this column, with a finite number in every row."""
    header = products.table.header(name)
    if header is None:
        return False
    column = products.table.frame[header]
    return pd.api.types.is_numeric_dtype(column) and bool(np.isfinite(column.to_numpy(float, na_value=np.nan)).all())


def _held_warning(name: str, group: Groups, outcome: str) -> str:
    return (
        f"{name!r} was constant for each {group.column!r} in the fit, so the absorbed effects contain its direct "
        f"effect on {outcome}. That is held as fitted, and the answer leaves out any change in it."
    )
