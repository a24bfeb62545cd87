"""A job past a limit is refused before it starts, with its size and the limit."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import MIXED, TRUTH

import pcdemand as pcd
from pcdemand import migration
from pcdemand.model.problem import Problem
from pcdemand.runtime import size_limits

N = 20_000
TABLE = pd.DataFrame({"market_ids": np.arange(N) // 20, "shares": 0.01, "row": np.arange(N), "x": np.cos(np.arange(N))})
TABLE["group"] = TABLE["row"] % 200
TABLE["name"] = "p" + TABLE["row"].astype(str)
FEW = pcd.Markets(TABLE[:100])
LOGIT = pcd.Model("0 + x", shock="logit")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: pcd.simulate(n_markets=10**9), "12,000,000,000 rows, and the limit is 50,000,000"),
        (lambda: pcd.simulate(n_markets=1, n_products=10**6), "1,000,000, and the limit is 200,000"),
        (lambda: pcd.simulate(n_markets=2, n_consumers=10**12), "1,000,000,000,000, and the limit is 100,000,000"),
        (lambda: pcd.simulate(n_markets=10**4, n_consumers=10**8), "12,000,000,000,000 utilities.*the limit is"),
        (lambda: pcd.simulate(MIXED, TRUTH, n_markets=2, n_consumers=10**7), "10,000,000 under a logit.*the limit"),
        (lambda: pcd.simulate_durables(0.9, n_periods=10**9), "40,000,000,000 rows, and the limit is 50,000,000"),
        (lambda: migration.simulate_country(10**6), "n_zones is 1,000,000, and the limit is 4,000"),
        (lambda: pcd.calibrate(LOGIT, FEW, {"beta[x]": 1}, draws=10**12), "draws is 1,000,000,000,000, and the limit"),
        (lambda: pcd.bootstrap_markets(LOGIT, FEW, pcd.SMC(), 10**9), "replications is 1,000,000,000, and the limit"),
        (lambda: pcd.fit(LOGIT, FEW).bootstrap(len, 10**9), "draws is 1,000,000,000, and the limit"),
        (lambda: pcd.fit(LOGIT, FEW, pcd.GMM(starts=10**9)), "starts is 1,000,000,000, and the limit"),
        (lambda: pcd.fit(LOGIT, FEW, pcd.NUTS(samples=10**9)), "samples is 1,000,000,000, and the limit"),
        (lambda: pcd.build_instruments(pcd.Markets(TABLE), "C(row)"), "20,001 columns, and the limit is 5,000"),
        (
            lambda: pcd.complete_flows({"a": [1], "b": [2], "n": 1}, *"abn", origins=range(10**10), destinations=[2]),
            "10,000,000,000 ids",
        ),
    ],
)
def test_too_large_a_request_is_refused(call, message):
    with pytest.raises(pcd.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"linear": "C(row)"}, r"20,001 columns, and the limit is 5,000. The term 'C\(row\)' makes 20,000.*absorb"),
        ({"linear": "name"}, "20,001 columns"),
        ({"linear": "I(row.astype(str))"}, "20,001 columns"),
        ({"linear": "C(market_ids):C(group)"}, "200,001 columns"),
        ({"instruments": "C(row // 2)"}, "10,001 columns"),
        ({"linear": "(x + row + group + market_ids)**40"}, "products of terms, and the limit is 50,000"),
        ({"linear": "x**1000000000"}, "a power of 1,000,000,000, and the limit is 100"),
        ({"linear": "*".join(f"x{k}" for k in range(30))}, "products of terms, and the limit is 50,000"),
        ({"linear": "poly(x, 10**9)"}, "asks poly for 1,000,000,000 columns"),
        ({"linear": "bs(x, df=100000)"}, "asks bs for 100,000 columns"),
        ({"random": "C(group)", "correlated": True}, "20,100 entries of sigma, and the limit is 5,000"),
        ({"nests": "row", "rho_by_nest": True}, "20,000 nests in 'row', and the limit is 5,000"),
    ],
)
def test_too_large_a_model_is_refused(arguments, message):
    with pytest.raises(pcd.InputError, match=message):
        Problem.of(pcd.Model(**{"linear": "1", "shock": "logit"} | arguments), pcd.Markets(TABLE))


def test_a_long_formula_is_accepted():
    terms = " + ".join(f"x{k}" for k in range(20))
    assert pcd.Model(f"({terms})**2", shock="logit").linear.endswith("**2")


def test_dummies_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(size_limits, "memory_limit", lambda: 10**8)
    with pytest.raises(pcd.InputError, match="would need about 641 MB of memory, and the limit here is 100 MB"):
        Problem.of(pcd.Model("C(market_ids)", shock="logit"), pcd.Markets(TABLE))


def test_too_many_rows_are_refused_in_every_format(tmp_path, monkeypatch):
    table = TABLE[:101]
    text = table.to_csv(index=False, lineterminator="\n").encode()
    (tmp_path / "plain.csv").write_bytes(text)
    (tmp_path / "mac.csv").write_bytes(text.replace(b"\n", b"\r"))
    (tmp_path / "packed.csv.gz").write_bytes(gzip.compress(text))
    table.to_parquet(tmp_path / "table.parquet")
    table.to_stata(tmp_path / "table.dta")
    for source in (table, *tmp_path.iterdir()):
        monkeypatch.setattr(size_limits, "MOST_ROWS", 101)
        assert len(pcd.Markets(source).products) == 101
        monkeypatch.setattr(size_limits, "MOST_ROWS", 100)
        with pytest.raises(pcd.InputError, match="101 rows, and the limit is 100"):
            pcd.Markets(source)
