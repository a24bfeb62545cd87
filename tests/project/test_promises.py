"""The two promises of docs/development.md: what was public keeps working, and what was stored still opens.

The listings and the specs were written by the releases that they describe, and are never written again. Saved fits are
tested in tests/results/test_saving.py, and checkpoints in tests/estimators/smc.
"""

import json
import tomllib
from pathlib import Path

import pandas as pd
import public_surface
import pytest

from pcdemand.cli import main
from pcdemand.cli.spec import read_spec

ROOT = Path(__file__).parents[2]
LISTINGS = sorted(Path(__file__).parent.glob("public_*.json"))
SPECS = sorted(ROOT.glob("tests/saved/*/specs/*.toml"))


@pytest.fixture(params=LISTINGS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """Why a call that suited the old arguments might not suit the new ones."""
    old, new = ([argument.split(" ", 2) for argument in arguments] for arguments in (old, new))
    by_name = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
        elif kind != "keyword_only" and [argument[:2] for argument in new[place : place + 1]] != [[name, kind]]:
            yield f"{name} has moved"
        elif default not in (public_surface.REQUIRED, by_name[name][1]):
            yield f"{name} has another default"
    for name in by_name.keys() - {name for name, _, _ in old}:
        kind, default = by_name[name]
        if default == public_surface.REQUIRED and not kind.startswith("var_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "new, expected",
    [
        (lambda a, b=1, c=2, *, d=3, e=4: None, []),
        (lambda a, c=2, b=1, *, d=3: None, ["b has moved"]),
        (lambda a, *, b=1, d=3: None, ["b has moved"]),
        (lambda a, b=2: None, ["b has another default", "d is gone"]),
        (lambda a, b=1, *, d=3, e: None, ["e is new and required"]),
    ],
)
def test_a_broken_signature_would_be_noticed(new, expected):
    old = public_surface.arguments(lambda a, b=1, *, d=3: None)
    assert list(breaks(old, public_surface.arguments(new))) == expected


def test_every_public_name_and_argument_remains(released):
    current = public_surface.names()
    faults = []
    for name, arguments in released["names"].items():
        if name not in current:
            faults.append(f"{name} is gone")
        elif arguments is not None and current[name] is None:
            faults.append(f"{name} can no longer be called")
        elif arguments is not None:
            faults += [f"{name}: {fault}" for fault in breaks(arguments, current[name])]
        elif current[name] is not None and not name.rpartition(".")[2][0].isupper():
            faults.append(f"{name} has become a method")
    assert faults == []


def test_every_command_and_flag_remains(released):
    current = public_surface.commands()
    for command, flags in released["commands"].items():
        assert [flag for flag in current[command] if flag in flags] == flags
        assert all(flag.endswith("required=False") for flag in current[command] if flag not in flags)


def test_every_script_remains(released):
    assert set(released["scripts"]) <= set(public_surface.scripts(ROOT))


def as_toml(value):
    """A setting as a spec would write it."""
    if isinstance(value, dict):
        return {key: as_toml(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_toml(item) for item in value]
    return value


@pytest.mark.parametrize("path", SPECS, ids=lambda path: path.stem)
def test_a_stored_spec_means_what_it_says(path):
    """Its keys are the arguments of public classes, so the listing vouches for any that these specs leave out."""
    spec = tomllib.loads(path.read_text())
    model, markets, estimator = read_spec(path)
    assert markets.ids[0] == "000"
    settings = spec.get("estimator", {})
    method = settings.pop("method", "NoneType")
    assert type(estimator).__name__.lower() == method.replace("_", "").lower()
    if "checkpoint" in settings:
        assert Path(estimator.checkpoint) == path.parent / settings.pop("checkpoint")
    moments = zip(model.micro_moments, spec["model"].pop("micro_moments", []), strict=True)
    for built, table in [(model, spec["model"]), (estimator, settings), *moments]:
        for key, value in table.items():
            assert as_toml(getattr(built, key)) in (value, [value]), key
    assert main(["check", str(path)]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "expected", sorted(ROOT.glob("tests/saved/*/specs/*_estimates.csv")), ids=lambda path: path.stem
)
def test_a_stored_spec_gives_the_estimates_that_it_gave(expected, tmp_path):
    spec = expected.with_name(expected.name.replace("_estimates.csv", ".toml"))
    assert main(["fit", str(spec), "--out", str(tmp_path)]) == 0
    old, new = (pd.read_csv(path, index_col=0) for path in (expected, tmp_path / "estimates.csv"))
    pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-6)
