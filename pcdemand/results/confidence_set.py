"""``ConfidenceSet``: the parameters that a fit by the sampler does not reject, and intervals for functions of them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pcdemand.analysis.parameter_uncertainty import function_intervals
from pcdemand.errors import FitWarning, InputError, is_number
from pcdemand.estimators.smc.inference.confidence_bounds import ConfidenceBounds, Endpoint
from pcdemand.model.parameters import Parameters
from pcdemand.runtime.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceSet:
    """What ``Fit.confidence_set`` returns. It holds the whole true parameter vector with probability ``level``.

    It is cut out by a bound on each side of each parameter, and as many more in oblique directions.
    """

    level: float
    _parameters: Parameters
    _limits: ConfidenceBounds

    @property
    def bounds(self) -> pd.DataFrame:
        """Intervals that hold for all the parameters at once, and so are wider than ``conf_int``'s."""
        return interval_table(self._parameters, self._limits.intervals(self._critical))

    @property
    def points(self) -> pd.DataFrame:
        """Parameter vectors that span the set: the estimate, and two at its edge for each free parameter.

        With many parameters a function's least and greatest values lie between these points. ``interval`` finds them.
        """
        limits = self._limits
        oblique = self._faces[1][2 * len(limits.linear.theta) :]
        points = np.array([limits.linear.theta, *(limits.point(end, self._critical) for end in oblique)])
        return pd.DataFrame(self._parameters.complete(points), columns=parameter_index(self._parameters))

    def contains(self, params: Mapping[str, float] | pd.Series) -> bool:
        """Whether the set holds these values, which must name every free parameter."""
        if not isinstance(params, Mapping | pd.Series):
            raise InputError(f"params is of type {type(params).__name__}. Give a dictionary or a series, by name.")
        given = {str(name): value for name, value in params.items()}
        for name in (name for name, value in given.items() if not is_number(value)):
            raise InputError(f"params[{name!r}] is {given[name]!r}. It must be a finite number.")
        parameters = self._parameters.fix(given, "params")
        limits = self._limits
        if parameters.free:
            raise InputError(f"params has no value for {', '.join(entry.name for entry in parameters.free)}. Add them.")
        free = self._parameters.is_free
        lower, upper = limits.intervals(self._critical)
        theta = parameters.values[free]
        within = (
            direction @ (theta - limits.linear.theta) <= end.margin(self._critical)
            or limits.is_open(direction, end, self._critical)
            for direction, end in zip(*self._faces, strict=True)
        )
        held = np.allclose(parameters.values[~free], self._parameters.values[~free], rtol=1e-9, atol=0)
        return bool(held and (lower <= theta).all() and (theta <= upper).all() and all(within))

    def interval(self, function: Callable[[pd.Series], float | pd.Series]) -> pd.DataFrame:
        """For each value of a smooth function of the parameters, an interval that covers it with probability ``level``.

        The function takes a series like ``Fit.params``, and is called at most ``6 d + 1`` times for ``d`` free
        parameters. An ``InputError`` from it, except at the estimate, counts as no answer. ``draws`` in the table
        counts the points that gave one.
        """
        names = parameter_index(self._parameters)
        theta = self._limits.linear.theta

        def ask(point: Floats) -> pd.Series:
            return as_series(function(pd.Series(self._parameters.complete(point[None])[0], names)))

        def answers(points: Floats) -> Floats:
            found = np.full((len(points), len(estimate)), np.nan)
            for row, point in zip(found, points, strict=True):
                try:
                    answer = ask(point)
                except InputError:
                    continue
                if not answer.index.equals(estimate.index):
                    raise InputError("The answer's labels changed with the parameters. Give the same ones every time.")
                row[:] = answer.to_numpy(float)
            return found

        estimate = ask(theta)
        found = function_intervals(self._limits, answers, estimate.to_numpy(float), self.level)
        if (found.answered < found.asked)[estimate.notna().to_numpy()].any():
            warn_of_missing_answers()
        columns = {"std_error": found.errors, "lower": found.ends[0], "upper": found.ends[1], "draws": found.answered}
        return pd.DataFrame({"estimate": estimate.to_numpy()} | columns, estimate.index)

    def __repr__(self) -> str:
        return f"Joint {100 * self.level:g}% confidence set, within\n{self.bounds.rename_axis(None)}"

    @cached_property
    def _faces(self) -> tuple[Floats, list[Endpoint]]:
        axes = np.eye(len(self._limits.linear.theta))
        directions = np.vstack([-axes, axes, self._limits.oblique])
        return directions, [self._limits.end(direction) for direction in directions]

    @cached_property
    def _critical(self) -> float:
        return self._limits.joint_critical(self._faces[1], self.level)


def parameter_index(parameters: Parameters) -> pd.Index:
    return pd.Index(parameters.names, name="parameter")


def interval_table(parameters: Parameters, ends: Floats) -> pd.DataFrame:
    """The free parameters' lower and upper ends, with the fixed ones at their values."""
    return pd.DataFrame(parameters.complete(ends).T, parameter_index(parameters), ["lower", "upper"])


def as_series(answer: object) -> pd.Series:
    if not isinstance(answer, pd.Series | float | int | np.floating | np.integer):
        raise InputError(f"The question gave a {type(answer).__name__}. It must give a number or a series.")
    return answer if isinstance(answer, pd.Series) else pd.Series([answer], ["answer"])


def warn_of_missing_answers() -> None:
    warnings.warn("Some draws gave no answer, and are left out. See the draws column.", FitWarning, stacklevel=3)
