import subprocess
import sys

import pandas as pd
import pytest
from helpers import SMALL_MODEL, logit_products, make_agents, quick_fit, small_simulation

import pcdemand as pcd
from pcdemand.cli import commands

ALWAYS_WRITTEN = {"fit.pcd", "summary.txt", "estimates.csv", "products.csv"}
OF_THE_SAMPLER = {"particles.csv", "inequalities.csv", "particles.png", "path.png", "inequalities.png"}
SPEC = """
[data]
products = "products.csv"
columns = { market_ids = "town" }

[model]
linear = "1 + x1 + prices"
random = "0 + x1 + x2"
tastes = "uniform"
shock = "none"
instruments = "w"

[estimator]
method = "smc"
particles = 32
draws = 64
seed = 3
bounds = { "sigma[x1]" = [0, 6] }
"""


@pytest.fixture
def spec(tmp_path):
    small_simulation(30).products.rename(columns={"market_ids": "town"}).to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path / "spec.toml"


@pytest.mark.slow
def test_a_spec_gives_the_fit_that_python_gives_and_overwrites_nothing(spec, tmp_path, capsys):
    expected = quick_fit(SMALL_MODEL, small_simulation(30).markets, seed=3, bounds={"sigma[x1]": (0, 6)})
    (tmp_path / "products.csv").rename(tmp_path / "other.csv")
    command = ["fit", str(spec), "--data", str(tmp_path / "other.csv"), "--out", str(tmp_path / "out")]
    assert commands.main(command) == 0
    assert capsys.readouterr().out == expected.summary() + "\n"
    assert {path.name for path in (tmp_path / "out").iterdir()} == ALWAYS_WRITTEN | OF_THE_SAMPLER
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/estimates.csv", index_col=0), expected.tidy())
    written = pd.read_csv(tmp_path / "out/products.csv")
    pd.testing.assert_frame_equal(written.drop(columns=["market_ids", "product_ids"]), expected.products)
    assert pcd.load(tmp_path / "out/fit.pcd").summary() == expected.summary()
    assert commands.main(command) == 2 and "would be overwritten" in capsys.readouterr().err


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("particles =", "particle =", "Did you mean 'particles'"),
        ("[model]", "[models]", "Did you mean 'model'"),
        ('shock = "none"', "", "has no 'shock'"),
        ('"smc"', '"ols"', "Choose from 'smc'"),
        ('"sigma[x1]"', "sigma[x1]", "not valid TOML"),
        ("seed = 3", "client = 'tcp://127.0.0.1:8786'", "--scheduler ADDRESS"),
        ("seed = 3", "checkpoint = 'products.csv'", "not a pcdemand checkpoint"),
        ("products.csv", "absent.csv", "There is no file"),
        ("[estimator]", "[[model.micro_moments]]\ndemographic = 'income'\n[estimator]", "has no 'value'"),
    ],
)
def test_a_bad_spec_gets_one_message(spec, capsys, old, new, message):
    spec.write_text(SPEC.replace(old, new))
    assert commands.main(["fit", str(spec)]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out


@pytest.mark.slow
def test_importing_loads_no_optional_library():
    code = (
        "import sys, pcdemand; assert not {'matplotlib', 'particles', 'jax', 'dask', 'distributed'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("estimator, method", [("", "2-step GMM"), ("[estimator]\nmethod = 'cue'", "CUE")])
def test_a_logit_spec_writes_no_particles(tmp_path, capsys, estimator, method):
    small_simulation(30).products.query("shares > 0").to_csv(tmp_path / "products.csv", index=False)
    model = "linear = 'x1 + prices'\nshock = 'logit'\ninstruments = 'w + x2'"
    (tmp_path / "spec.toml").write_text(f"[data]\nproducts = 'products.csv'\n[model]\n{model}\n{estimator}")
    assert commands.main(["fit", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 0
    assert method in capsys.readouterr().out
    assert {path.name for path in (tmp_path / "out").iterdir()} == ALWAYS_WRITTEN


@pytest.mark.slow
def test_a_logit_spec_with_a_micro_function_runs_where_no_cache_can_be_kept(tmp_path, monkeypatch):
    logit_products(8).to_csv(tmp_path / "products.csv", index=False)
    make_agents(range(8), 16).to_csv(tmp_path / "agents.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        """
        data = {products = "products.csv", agents = "agents.csv"}
        estimator = {method = "gmm", integration = "product", draws = 3}
        [model]
        linear = "1 + x1 + prices"
        random = "0 + x1"
        shock = "logit"
        instruments = "w + I(x1**2)"
        demographics = {x1 = "income"}
        [[model.micro_moments]]
        expression = "exp(both)"
        averages = {both = {demographic = "income", characteristic = "x1"}}
        value = 1.1
        observations = 1000
        """
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "spec.toml"))  # a file, in which no folder can be made
    command = [sys.executable, "-m", "pcdemand", "fit", str(tmp_path / "spec.toml")]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0 and "5 (1 micro) for 5 parameters" in run.stdout and not run.stderr, run
