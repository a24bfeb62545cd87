"""The classes that a file may hold, under names that stay the same wherever a class moves.

A record is stored field by field, by name. So a new field with a default needs nothing here, a new class needs one
line, and renaming or removing a field needs a new version of the format, with a migration.
"""

import dataclasses
import pkgutil
from typing import Any

#: The metadata of a field that changes no result. It is neither saved nor compared.
INCIDENTAL = {"incidental": True}

RECORDS = {
    "Model": "pcdemand.model.model:Model",
    "MicroMoment": "pcdemand.model.micro_moments:MicroMoment",
    "MicroFunction": "pcdemand.model.micro_moments:MicroFunction",
    "Design": "pcdemand.model.formulas:DesignMatrix",
    "SMC": "pcdemand.estimators.smc.settings:SMC",
    "GMM": "pcdemand.estimators.gmm.settings:GMM",
    "CUE": "pcdemand.estimators.gmm.settings:CUE",
    "NUTS": "pcdemand.estimators.gmm.settings:NUTS",
    "MPEC": "pcdemand.estimators.gmm.settings:MPEC",
    "MLE": "pcdemand.estimators.likelihood.settings:MLE",
    "DynamicMLE": "pcdemand.estimators.likelihood.settings:DynamicMLE",
    "PPML": "pcdemand.estimators.sampling_zeros.settings:PPML",
    "GandhiLuShi": "pcdemand.estimators.sampling_zeros.settings:GandhiLuShi",
    "Estimate": "pcdemand.estimators.estimate:Estimate",
    "Sample": "pcdemand.estimators.estimate:SMCOutput",
    "Limits": "pcdemand.estimators.smc.inference.confidence_bounds:ConfidenceBounds",
    "Linearisation": "pcdemand.estimators.smc.inference.linearised:Linearisation",
    "Setup": "pcdemand.estimators.estimate:GMMSetup",
    "Weighted": "pcdemand.estimators.estimate:GMMOutput",
    "NormalErrors": "pcdemand.estimators.estimate:NormalErrors",
    "Chains": "pcdemand.estimators.estimate:Chains",
}


def record_name(kind: type) -> str | None:
    place = f"{kind.__module__}:{kind.__qualname__}"
    return next((name for name, known in RECORDS.items() if known == place), None)


def record_class(name: str) -> Any:
    return pkgutil.resolve_name(RECORDS[name])


def is_record(value: object) -> bool:
    """Whether it is a dataclass or a named tuple, listed or not."""
    return dataclasses.is_dataclass(type(value)) or (isinstance(value, tuple) and hasattr(value, "_fields"))


def field_names(kind: Any) -> list[str]:
    if not dataclasses.is_dataclass(kind):
        return list(kind._fields)
    return [entry.name for entry in dataclasses.fields(kind) if entry.init and entry.metadata != INCIDENTAL]


def fields_of(record: object) -> dict[str, Any]:
    return {name: getattr(record, name) for name in field_names(type(record))}
