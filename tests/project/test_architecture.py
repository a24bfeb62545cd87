"""Imports point back along the flow of data."""

import ast
from pathlib import Path

import pytest

import pcdemand as pcd

ROOT = Path(pcd.__file__).parent

#: By folder, its parts from the lowest layer to the highest. A part may import only from lower layers.
LAYERS = {
    "": [
        {"errors"},
        {"runtime"},
        {"solvers", "data"},
        {"model", "datasets"},
        {"engines", "storage"},
        {"estimators"},
        {"simulation"},
        {"analysis"},
        {"results"},
        {"fitting"},
        {"bootstrap"},
        {"__init__"},
        {"migration"},
        {"cli"},
        {"__main__"},
    ],
    "engines": [{"__init__", "protocol"}, {"pure", "logit"}],
    "estimators": [
        {"__init__", "estimate", "clusters", "pure_refusals"},
        {"logit_common"},
        {"gmm"},
        {"likelihood", "sampling_zeros", "censored"},
        {"counts", "smc"},
        {"registry"},
        {"memory"},
    ],
    "results": [
        {"__init__", "formatting", "plots", "confidence_set"},
        {"inference"},
        {"summary", "saving"},
        {"coefficients"},
        {"comparison"},
        {"comparison_sections", "post_estimation"},
        {"fit"},
        {"comparing", "loading"},
    ],
}
PARTS = [(folder, part) for folder, layers in LAYERS.items() for layer in layers for part in sorted(layer)]

#: Beyond the public names, the application uses only what has nothing to do with demand.
HELPERS = (
    "errors",
    "runtime.",
    "data.readers.",
    "data.column_names",
    "data.ids",
    "model.distributions.triangular",
    "model.quadrature",
    "storage.atomic",
    "storage.digests",
    "results.formatting",
    "results.plots",
)


def is_module(name):
    path = ROOT.joinpath(*name.split("."))
    return path.is_dir() or path.with_suffix(".py").is_file()


def statements(node):
    """Every node below this one, except those that only a type checker runs."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING":
            continue
        yield child
        yield from statements(child)


def imports(path):
    """The modules of the package that a file imports, anywhere in it, without the package's name."""
    for node in statements(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            package, _, module = name.partition(".")
            if package != "pcdemand":
                continue
            if not module or not is_module(module):
                module = module.rpartition(".")[0]
            yield module or "__init__"


def files_of(folder, part):
    return [*(ROOT / folder).glob(f"{part}.py"), *(ROOT / folder).glob(f"{part}/**/*.py")]


@pytest.mark.parametrize("folder, part", PARTS)
def test_a_part_imports_only_lower_ones(folder, part):
    levels = {name: level for level, names in enumerate(LAYERS[folder]) for name in names}
    prefix = f"{folder}." if folder else ""
    for path in files_of(folder, part):
        for module in imports(path):
            if module.startswith(prefix):
                other = module.removeprefix(prefix).partition(".")[0]
                assert other == part or levels[other] < levels[part], f"{path} imports {module}"


@pytest.mark.parametrize("folder", LAYERS)
def test_every_part_has_a_layer(folder):
    found = {path.relative_to(ROOT / folder).parts[0].removesuffix(".py") for path in (ROOT / folder).glob("**/*.py")}
    assert found == set().union(*LAYERS[folder])


def test_the_application_uses_the_public_interface():
    for path in files_of("", "migration"):
        for module in imports(path):
            assert module == "__init__" or module.startswith(("migration", *HELPERS)), f"{path} imports {module}"
