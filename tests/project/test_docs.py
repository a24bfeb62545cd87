"""Every example in the manual runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest
from helpers import small_simulation

from pcdemand.cli import commands

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_simulation(40).products.to_csv("products.csv", index=False)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            Path("spec.toml").write_text(code)
            assert commands.main(["fit", "spec.toml"]) == 0
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists()
