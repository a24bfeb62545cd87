"""``pcd.approximate``: pure characteristics demand as logit demand with a small shock."""

import math
from collections.abc import Mapping
from dataclasses import replace

from pcdemand.errors import InputError, is_number
from pcdemand.model.formulas import find, parse
from pcdemand.model.model import Model


def approximate(model: Model, gamma: float) -> Model:
    """A model with no shock, given ``gamma`` times a logit one.

    Utility is divided by ``gamma``, which leaves a standard logit shock, so whatever set the scale is held at its
    value over ``gamma``. A fit's coefficients are in those units: multiply them by ``gamma``, except that a lognormal
    taste's ``mu`` gains ``log(gamma)``, and its ``sigma`` and ``pi`` stay as they are.

    Parameters
    ----------
    model
        A model with ``shock="none"`` and random terms.
    gamma
        The size of the logit shock, in the model's units of utility. The smaller, the closer and the harder to invert.

    Returns
    -------
    Model
        With ``shock="logit"``, so that the logit estimators can fit it.

    Examples
    --------
    >>> pure = pcd.Model("1 + x + prices", "0 + x", shock="none")
    >>> pcd.approximate(pure, 0.1).fixed
    {'beta[prices]': -10.0}
    """
    if not isinstance(model, Model):
        raise InputError(f"model is of type {type(model).__name__}. It must be a pcd.Model.")
    if not is_number(gamma) or gamma <= 0:
        raise InputError(f"gamma is {gamma!r}. It multiplies the logit shock, so give a positive number such as 0.1.")
    if model.shock != "none":
        raise InputError(f"shock is {model.shock!r}, which sets the scale already. Give the model with shock='none'.")
    if not _terms(model.random):
        raise InputError(f"random is {model.random!r}, so with no shock all consumers choose alike. Give random terms.")
    fixed = dict(model.fixed)
    sets_the_scale = any(_divided(model, name, value, 2) != value for name, value in fixed.items())
    if not sets_the_scale:
        fixed |= _default_scale(model)
    divided = {name: _divided(model, name, value, gamma) for name, value in fixed.items()}
    return replace(model, shock="logit", fixed=divided)


def _divided(model: Model, name: str, value: float, divisor: float) -> float:
    """A parameter's value once utility is divided."""
    block, _, inside = "".join(name.split()).partition("[")
    if block == "mu":
        return value - math.log(divisor)
    in_utility = block == "beta" or (block in ("sigma", "pi") and not _is_lognormal(model, _first_term(inside)))
    return value / divisor if in_utility else value


def _first_term(inside: str) -> str:
    """The text up to the first comma or closing bracket that is not within the term itself."""
    depth = 0
    for k, character in enumerate(inside):
        if depth == 0 and character in ",]":
            return inside[:k]
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
    return inside


def _is_lognormal(model: Model, term: str) -> bool:
    if isinstance(model.tastes, Mapping):
        return find(term, [name for name, taste in model.tastes.items() if taste == "lognormal"]) is not None
    return model.tastes == "lognormal"


def _terms(formula: str | None) -> list[str]:
    return [] if formula is None else [str(term) for term in parse(formula, "formula")]


def _default_scale(model: Model) -> dict[str, float]:
    """What a fit with no shock would hold, as far as that can be told without the data's names for prices."""
    held = list(model.fixed)
    if "prices" in _terms(model.linear) and find("beta[prices]", held) is None:
        return {"beta[prices]": -1.0}
    if find("I(-prices)", _terms(model.random)) is not None and _is_lognormal(model, "I(-prices)"):
        return {"mu[I(-prices)]": 0.0}
    raise InputError(
        f"fixed is {model.fixed!r} and there is no free beta[prices], so nothing sets the scale that gamma is measured "
        "in. Hold one coefficient at a value other than zero, as in fixed={'beta[rent]': -1} if prices go by that name."
    )
