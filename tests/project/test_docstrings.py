"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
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
