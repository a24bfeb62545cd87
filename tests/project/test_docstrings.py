"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcdemand as pcd

ROOT = Path(pcd.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    for path in sorted(ROOT.glob("**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(
        importlib.import_module(name),
        extraglobs={"pcd": pcd, "np": np, "pd": pd},
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
        verbose=False,
    )
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("package", ["pcdemand", "pcdemand.datasets", "pcdemand.migration"])
def test_every_public_name_has_its_parameters_and_an_example(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        public = getattr(module, name)
        if inspect.ismodule(public):
            continue
        text = inspect.getdoc(public)
        assert ">>>" in text, name
        if inspect.isfunction(public):
            for argument in inspect.signature(public).parameters:
                assert re.search(rf"^(\w+, )*\**{argument}\b", text, re.MULTILINE), f"{name} lacks {argument}"
