"""Named parameters, and the arrays that they fill."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pcdemand.errors import InputError
from pcdemand.model.formulas import locate
from pcdemand.runtime import size_limits
from pcdemand.runtime.arrays import Flags, Floats

Bounds = Mapping[str, tuple[float | None, float | None]]


def check_interval(argument: str, pair: object) -> tuple[float, float]:
    """A lower and an upper end, with infinities in place of None."""
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        low = -np.inf if pair[0] is None else pair[0]
        high = np.inf if pair[1] is None else pair[1]
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and float(low) < float(high):
            return float(low), float(high)
    raise InputError(
        f"{argument} is {pair!r}. Give (lower, upper) with lower below upper; to hold a parameter at one value, use "
        "the model's fixed."
    )


def check_bounds(bounds: Bounds | None) -> dict[str, tuple[float, float]]:
    """An estimator's ``bounds``, by parameter name, each as ``check_interval`` gives it."""
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds is {bounds!r}. Give a dictionary such as {{'sigma[x]': (0, 5)}}.")
    return {name: check_interval(f"bounds[{name!r}]", pair) for name, pair in (bounds or {}).items()}


class Parameter(NamedTuple):
    """One coefficient, such as ``sigma[x1]``."""

    name: str
    block: str  #: the field of ``Coefficients`` that it belongs to
    position: tuple[int, ...]  #: its place there

    @property
    def is_deviation(self) -> bool:
        """Whether it scales a term's own taste, whose symmetry makes the sign arbitrary."""
        return self.block == "spread" or (self.block == "sigma" and self.position[0] == self.position[1])


class Coefficients(NamedTuple):
    """Parameter values as arrays, each with a leading axis over parameter vectors."""

    beta: Floats  #: by linear term
    sigma: Floats  #: lower triangular, by pair of random terms
    pi: Floats  #: by random term and demographic
    mu: Floats  #: by random term; zero unless it is lognormal
    rho: Floats  #: one for all nests, or one for each
    gamma: Floats  #: by cost term
    spread: Floats  #: by random term and demographic

    def tastes(self, distributions: Sequence[str], nodes: Floats, demographics: Floats) -> Floats:
        """The (consumers, random terms) coefficients ``mu + sigma nu + pi d``, for one vector of parameters.

        A lognormal one is the exponential of that. ``nodes`` are each consumer's ``nu``.
        """
        tastes = nodes @ self.sigma.T + (demographics @ self.pi.T + self.mu)
        if self.spread.any():
            tastes += nodes * (demographics @ self.spread.T)
        lognormal = [k for k, name in enumerate(distributions) if name == "lognormal"]
        tastes[:, lognormal] = np.exp(tastes[:, lognormal])
        return tastes


@dataclass(frozen=True, eq=False)
class Parameters:
    """A model's parameters. ``theta`` always means the free ones, in this order."""

    entries: tuple[Parameter, ...]
    values: Floats  #: NaN where free
    shapes: tuple[tuple[int, ...], ...]  #: of the blocks

    @classmethod
    def of(
        cls,
        linear: Sequence[str],
        random: Sequence[str],
        tastes: Sequence[str],
        correlated: bool,
        demographics: Sequence[str],
        interactions: Sequence[tuple[int, int]],
        rho: Sequence[str],
        costs: Sequence[str],
        spreads: Sequence[tuple[int, int]] = (),
    ) -> "Parameters":
        """All free. ``interactions`` and ``spreads`` pair random terms with demographics. ``rho`` has whole names."""
        n_random = len(random)
        if correlated:
            n_sigma = n_random * (n_random + 1) // 2
            fact = f"{n_random:,} correlated random terms make {n_sigma:,} entries of sigma"
            size_limits.check_limit(n_sigma, size_limits.MOST_COLUMNS, fact, "Use fewer, or leave them uncorrelated.")
        entries = [Parameter(f"beta[{term}]", "beta", (k,)) for k, term in enumerate(linear)]
        entries += [Parameter(f"mu[{term}]", "mu", (k,)) for k, term in enumerate(random) if tastes[k] == "lognormal"]
        for k, term in enumerate(random):
            if correlated:
                entries += [Parameter(f"sigma[{term},{random[m]}]", "sigma", (k, m)) for m in range(k)]
            entries.append(Parameter(f"sigma[{term}]", "sigma", (k, k)))
        entries += [Parameter(f"sigma[{random[k]}|{demographics[d]}]", "spread", (k, d)) for k, d in spreads]
        entries += [Parameter(f"pi[{random[k]},{demographics[d]}]", "pi", (k, d)) for k, d in interactions]
        entries += [Parameter(name, "rho", (k,)) for k, name in enumerate(rho)]
        entries += [Parameter(f"gamma[{term}]", "gamma", (k,)) for k, term in enumerate(costs)]
        shapes = {
            "beta": (len(linear),),
            "sigma": (n_random, n_random),
            "pi": (n_random, len(demographics)),
            "mu": (n_random,),
            "rho": (len(rho),),
            "gamma": (len(costs),),
            "spread": (n_random, len(demographics)),
        }
        all_free = np.full(len(entries), np.nan)
        return cls(tuple(entries), all_free, tuple(shapes[block] for block in Coefficients._fields))

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    @property
    def is_free(self) -> Flags:
        return np.isnan(self.values)

    @property
    def free(self) -> list[Parameter]:
        return [entry for entry, free in zip(self.entries, self.is_free, strict=True) if free]

    @property
    def is_linear(self) -> Flags:
        """Which entries of ``theta`` stay out of the inversion."""
        return np.array([entry.block == "beta" for entry in self.free], dtype=bool)

    @property
    def has_taste(self) -> Flags:
        """Which random terms' draws enter utility."""
        trial = self.at(np.ones(len(self.free)))
        return np.asarray(trial.sigma.any(axis=0) | trial.spread.any(axis=1))

    def fix(self, values: Mapping[str, float], argument: str) -> "Parameters":
        """These parameters, with some more held fixed."""
        updated = self.values.copy()
        for name, value in values.items():
            updated[locate(name, self.names, argument, "a parameter of this model")] = value
        return replace(self, values=updated)

    def place_bounds(self, bounds: Bounds) -> dict[int, tuple[float, float]]:
        """Checked bounds by position in ``theta``. A fixed parameter's must admit its value."""
        placed = {}
        for name, (low, high) in check_bounds(bounds).items():
            position = locate(name, self.names, "bounds", "a parameter of this model")
            if self.is_free[position]:
                placed[int(self.is_free[:position].sum())] = low, high
            elif not low <= self.values[position] <= high:
                raise InputError(
                    f"bounds puts {name} between {low} and {high}, but it is fixed at {self.values[position]:g}. "
                    "Remove the bound, or change what is fixed."
                )
        return placed

    def complete(self, theta: Floats) -> Floats:
        """Rows of free values, with the fixed ones filled in."""
        full = np.tile(self.values, (len(theta), 1))
        full[:, self.is_free] = theta
        return full

    def at(self, theta: Floats) -> Coefficients:
        """The arrays for one vector of free values, without the leading axis."""
        return Coefficients(*(block[0] for block in self.unpack(theta[None])))

    def unpack(self, theta: Floats) -> Coefficients:
        """The arrays for each row of free values."""
        blocks = Coefficients(*(np.zeros((len(theta), *shape)) for shape in self.shapes))
        for entry, column in zip(self.entries, self.complete(theta).T, strict=True):
            getattr(blocks, entry.block)[:, *entry.position] = column
        return blocks
