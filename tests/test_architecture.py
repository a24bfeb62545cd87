"""Imports point back along the flow of data."""

import ast
from pathlib import Path

import pytest

import pcdemand as pcd

ROOT = Path(pcd.__file__).parent
LAYERS = [
    {"arrays", "errors", "threads"},
    {"data", "jobs"},
    {"model", "datasets"},
    {"pure", "logit", "storage"},
    {"estimators"},
    {"analysis", "sizing", "simulation", "durables"},
    {"spec"},
    {"output"},
    {"fitting", "calibration"},
    {"checking", "resampling"},
    {"demo", "__init__"},
    {"migration"},
    {"cli"},
    {"__main__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
#: Beyond the public names, the application uses only what has nothing to do with demand.
HELPERS = {"pure.compiled", "threads", "storage.atomic", "output.documents", "output.plots"}


def imports(path):
    """The modules of the package that a file imports, anywhere in it, without the package's name."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (
                alias.name.partition(".")[2] or "__init__" for alias in node.names if alias.name.startswith("pcdemand")
            )
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            if node.module == "pcdemand":
                yield from (alias.name if alias.name in LEVELS else "__init__" for alias in node.names)
            elif node.module.startswith("pcdemand."):
                yield node.module.partition(".")[2]


@pytest.mark.parametrize("part", sorted(LEVELS))
def test_a_part_imports_only_lower_ones(part):
    for path in [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]:
        for module in imports(path):
            other = module.partition(".")[0]
            assert other == part or LEVELS[other] < LEVELS[part], f"{path} imports {module}"
            assert part != "migration" or other in (part, "__init__") or module in HELPERS, f"{path} imports {module}"


def test_every_part_has_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.glob("**/*.py")} == set(LEVELS)
