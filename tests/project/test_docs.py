"""Every example in the manual runs and prints what its page shows, and every link leads somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from helpers import small_simulation

import pcdemand as pcd
from pcdemand import migration
from pcdemand.cli import commands

DOCS = Path(__file__).parents[2] / "docs"
TOOL = runpy.run_path(str(DOCS / "tools" / "examples.py"))
PAGES = TOOL["PAGES"]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
by_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def words(output):
    return NUMBER.sub(" ", output).split()


def numbers(output):
    return [float(number.replace(",", "")) for number in NUMBER.findall(output)]


@pytest.mark.slow
@by_page
def test_a_page_shows_what_its_examples_print(page, tmp_path, monkeypatch, request):
    needs_data = TOOL["data_files"](page.read_text(encoding="utf-8"))
    data = request.getfixturevalue("shared") / "data" if needs_data else None
    monkeypatch.chdir(tmp_path)
    remedy = (
        f"Run `python docs/tools/examples.py {page.relative_to(DOCS.parent)}`, and read the text around what changes."
    )
    for example in TOOL["run_page"](page, data):
        if example.shown is None:
            continue
        assert example.printed, f"This prints nothing:\n{example.code}"
        if example.varies:
            assert words(example.printed)[:3] == words(example.shown)[:3], remedy
        else:
            assert words(example.printed) == words(example.shown), remedy
            assert numbers(example.printed) == pytest.approx(numbers(example.shown), rel=0.02, abs=0.002), remedy


@pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")
def test_the_spec_files_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_simulation(40).products.to_csv("products.csv", index=False)
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    specs = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert specs
    for spec in specs:
        Path("spec.toml").write_text(spec)
        assert commands.main(["fit", "spec.toml"]) == 0


def test_every_link_leads_to_a_file():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (DOCS / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    public = {f"{module.__name__}.{name}" for module in (pcd, pcd.datasets, migration) for name in module.__all__}
    assert sorted(listed) == sorted(public - {"pcdemand.datasets"})


def test_every_line_of_the_summaries_shown_is_explained():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    headers = re.findall(r"^(?:Demand with|Pure characteristics demand).*\n((?:.+\n)+)", text, re.MULTILINE)
    labels = {line.partition(":")[0] for header in headers for line in header.splitlines()}
    explanation = (DOCS / "results.md").read_text(encoding="utf-8")
    assert "Converged" in labels
    assert not {label for label in labels if f"`{label}`" not in explanation}
