"""The classes that a file may hold, under names that stay the same wherever a class moves.

A record is stored field by field, by name. So a new field with a default needs nothing here, a new class needs one
line, and renaming or removing a field needs a new version of the format, with a migration.
"""

import dataclasses
import functools
import pkgutil
from typing import Any

#: The metadata of a field that changes no result. It is neither saved nor compared.
INCIDENTAL = {"incidental": True}

RECORDS = {
    "Model": "pcdemand.model.model:Model",
    "MicroMoment": "pcdemand.model.micro_moments:MicroMoment",
    "MicroFunction": "pcdemand.model.micro_moments:MicroFunction",
    "Design": "pcdemand.model.formulas:DesignMatrix",
    "Estimate": "pcdemand.estimators.estimate:Estimate",
    "Sample": "pcdemand.estimators.estimate:SMCOutput",
    "Limits": "pcdemand.estimators.smc.inference.confidence_bounds:ConfidenceBounds",
    "Linearisation": "pcdemand.estimators.smc.inference.linearised:Linearisation",
    "Setup": "pcdemand.estimators.estimate:GMMSetup",
    "Weighted": "pcdemand.estimators.estimate:GMMOutput",
    "NormalErrors": "pcdemand.estimators.estimate:NormalErrors",
    "Chains": "pcdemand.estimators.estimate:Chains",
}


@functools.cache
def record_classes() -> dict[str, Any]:
    """Every class that a file may hold, by its name there: those above, and each registered estimator's settings.

    They belong to higher layers, so they are looked up by name, and only once a file is read or written.
    """
    settings_classes = pkgutil.resolve_name("pcdemand.estimators.registry:settings_classes")
    return {name: pkgutil.resolve_name(place) for name, place in RECORDS.items()} | settings_classes()


def record_name(kind: type) -> str | None:
    return next((name for name, known in record_classes().items() if known is kind), None)


def is_record(value: object) -> bool:
    """Whether it is a dataclass or a named tuple, listed or not."""
    return dataclasses.is_dataclass(type(value)) or (isinstance(value, tuple) and hasattr(value, "_fields"))


def field_names(kind: Any) -> list[str]:
    if not dataclasses.is_dataclass(kind):
        return list(kind._fields)
    return [entry.name for entry in dataclasses.fields(kind) if entry.init and entry.metadata != INCIDENTAL]


def fields_of(record: object) -> dict[str, Any]:
    return {name: getattr(record, name) for name in field_names(type(record))}
