"""The gravity application, on the real flows."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "applications" / "trade")
    return importlib.import_module


@pytest.mark.slow
def test_both_estimators_and_the_report_on_a_few_countries(load, shared, tmp_path, monkeypatch, capsys):
    panel = pd.read_stata(shared / "data/trade/Chapter1Application1.dta")
    countries = sorted(set(panel["importer"]))[::3]
    few = panel[panel["importer"].isin(countries) & panel["exporter"].isin(countries) & (panel["year"] == 1986)]
    few.to_stata(tmp_path / "Chapter1Application1.dta")
    monkeypatch.setattr("pcdemand.analysis.prediction.XI_DRAWS", 8)
    monkeypatch.setattr(sys, "argv", ["gravity.py", str(tmp_path), "--report", str(tmp_path / "report.html")])
    load("gravity").main()
    assert capsys.readouterr().out.count("Converged:     yes") == 2
    assert "Zeros: Brier score" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_measures_of_prediction(load):
    actual = pd.DataFrame({"quantities": [0, 0, 1, 100], "market_size": 1000, "share_limit": 1e-4})
    predicted = pd.DataFrame({"flow": [0, 1, 1, 10], "zero_chance": [0.9, 0.2, 0.5, 0.2]})
    # Of the four pairs of a zero and a positive flow, one is misranked and one is tied.
    expected = [91 / 4, 9.1 / 4, np.log(100) / 4, (0.01 + 0.64 + 0.25 + 0.04) / 4, 1.5 / 4]
    np.testing.assert_allclose(load("trade_report").losses(actual, predicted).mean(), expected)
