"""A real scheduler and two workers on loopback, against this process."""

import dataclasses
import importlib
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_MODEL, quiet_fit, small_simulation
from saved_fits import assert_same, sampler_case

import pcdemand as pcd
from applications.benchmarks.cluster import Costs, counting_bytes, loopback_cluster, project
from pcdemand.cli import commands
from pcdemand.engines.pure.engine import PureEngine
from pcdemand.estimators.smc.distributed import on_cluster
from pcdemand.model.problem import Problem
from pcdemand.runtime import cluster

pytestmark = pytest.mark.filterwarnings("ignore::pcdemand.FitWarning")


@pytest.mark.study
@pytest.mark.skipif(os.name != "posix", reason="stops a process by a signal")
def test_a_cluster_gives_the_result_of_one_process(tmp_path, monkeypatch, capsys):
    """One test, so that the processes start once however the tests are shared out."""
    with loopback_cluster(2) as (client, (_, victim, survivor)):
        check_jobs(client, monkeypatch)
        check_inversions(client)
        check_quadrature(client)
        check_resampling(client)
        check_a_study(client.scheduler.address, tmp_path, monkeypatch, capsys)
        check_a_fit_that_loses_a_worker(client, victim, monkeypatch)
        check_the_command_line(client.scheduler.address, tmp_path, capsys)
        assert not any(client.run(lambda dask_worker: [n for n in dask_worker.plugins if "pcdemand" in n]).values())
        check_the_loss_of_every_worker(client, survivor, monkeypatch)
    with pytest.raises(pcd.InputError, match="connection to the scheduler is closed"):
        run_jobs(pow, 2, [1], client)


def run_jobs(function, shared, jobs, client):
    with cluster.Workers(client, shared) as workers:
        return list(workers.map(function, jobs))


def check_jobs(client, monkeypatch):
    assert run_jobs(pow, 2, range(40), client) == [2**k for k in range(40)]
    with pytest.raises(ZeroDivisionError):
        run_jobs(divmod, 1, [1, 0], client)
    with monkeypatch.context() as patch, pytest.raises(pcd.InputError, match="has another pcdemand"):
        patch.setattr(cluster, "_source_digest", lambda: "edited")
        run_jobs(pow, 2, [1], client)


def check_inversions(client):
    """Cold and warm, for some pairs, with tastes that overflow; and what is sent for them."""
    model = dataclasses.replace(SMALL_MODEL, tastes={"x1": "lognormal"})
    problem = Problem.of(model, small_simulation(60).markets)
    rng = np.random.default_rng(0)
    engine = PureEngine(problem, 64, rng)
    theta = rng.uniform(0.2, 1, (30, len(problem.parameters.free)))
    seeds = rng.integers(2**63, size=(30, 60))
    where = rng.random((30, 60)) < 0.7
    here = engine.empty_solution(30)
    there = engine.empty_solution(30)
    moved = np.vstack([theta[1:], 900 * theta[:1]])
    with on_cluster(engine, client) as remote:
        for arguments, starts in (
            ((theta, seeds), 0),
            ((moved, seeds), where @ np.bincount(problem.products.market, ~problem.censored)),
        ):
            engine.invert(*arguments, here, where)
            with counting_bytes() as counts:
                remote.invert(*arguments, there, where)
            assert_same(there, here)
            needed = theta.nbytes + where.size + 8 * (where.sum() + np.sum(starts))
            assert needed < counts["sent"] < needed + 15_000
    assert not here.solved[-1].any()
    assert here.solved[:-1][where[:-1]].all()


def check_quadrature(client):
    model = pcd.Model("1 + x1", "0 + x1", shock="uniform")
    markets = small_simulation(20).markets
    settings = {"integration": "product", "draws": 4, "particles": 16}
    assert_same(quiet_fit(model, markets, client=client, **settings), quiet_fit(model, markets, **settings))


def check_resampling(client):
    markets = small_simulation(12).markets
    settings = pcd.SMC(16, 32, progress=False)
    with counting_bytes() as counts:
        table = pcd.bootstrap_markets(SMALL_MODEL, markets, dataclasses.replace(settings, client=client), 3)
    assert_same(table, pcd.bootstrap_markets(SMALL_MODEL, markets, settings, 3))
    assert table.notna().any(axis=None)
    assert 0 < counts["received"] < 50_000  # estimates come back, and no inversions


def check_a_study(address, folder, monkeypatch, capsys):
    """The workers cannot import the replication scripts."""
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "applications" / "replication")
    study = importlib.import_module("interval_coverage").STUDY
    command = ["2", "--cases", "unbounded", "--folder"]
    study.main([*command, str(folder / "here")])
    expected = capsys.readouterr().out
    with counting_bytes() as counts:
        study.main([*command, str(folder / "there"), "--scheduler", address])
    assert capsys.readouterr().out == expected
    assert counts["sent"] > 5000


def check_a_fit_that_loses_a_worker(client, victim, monkeypatch):
    """The worker is frozen before the tenth call and killed within it, so it dies holding jobs."""
    model, markets, settings = sampler_case()
    original = cluster.Workers.map
    calls = []
    gather = client.gather

    def kill_and_gather(futures, **keywords):
        victim.kill()
        return gather(futures, **keywords)

    def watched(*arguments):
        calls.append(None)
        if len(calls) == 10:
            victim.send_signal(signal.SIGSTOP)
            patch.setattr(client, "gather", kill_and_gather)
        return original(*arguments)

    expected = pcd.fit(model, markets, settings)
    with monkeypatch.context() as patch:
        patch.setattr(cluster.Workers, "map", watched)
        assert_same(pcd.fit(model, markets, dataclasses.replace(settings, client=client)), expected)
    assert len(calls) > 20
    assert len(client.nthreads()) == 1


def check_the_loss_of_every_worker(client, survivor, monkeypatch):
    """A slow job is waited for. A worker that has died, or has never arrived, is waited for only so long."""
    monkeypatch.setattr(cluster, "POLL", 0.01)
    monkeypatch.setenv("PCDEMAND_WORKER_WAIT", "0.05")
    assert run_jobs(lambda _, seconds: time.sleep(seconds), None, [0.3], client) == [None]
    with cluster.Workers(client, 2) as workers:
        survivor.kill()
        with pytest.raises(pcd.InputError, match=r"no worker for 0\.05 s.*PCDEMAND_WORKER_WAIT"):
            list(workers.map(pow, [1]))
    settings = pcd.SMC(16, 32, client=client, progress=False)
    with pytest.warns(UserWarning, match="no workers yet"), pytest.raises(pcd.InputError, match="no worker for"):
        pcd.fit(SMALL_MODEL, small_simulation(12).markets, settings)
    monkeypatch.setenv("PCDEMAND_WORKER_WAIT", "soon")
    with pytest.raises(pcd.InputError, match="PCDEMAND_WORKER_WAIT is 'soon'"):
        run_jobs(pow, 2, [1], client)
    monkeypatch.delenv("PCDEMAND_WORKER_WAIT")


def check_the_command_line(address, folder, capsys):
    small_simulation(12).products.query("shares > 0").to_csv(folder / "products.csv", index=False)
    spec = "data.products = 'products.csv'\nmodel = {linear = 'x1', shock = 'uniform'}\n"
    (folder / "spec.toml").write_text(spec + "estimator = {particles = 16, draws = 32}")
    command = ["fit", str(folder / "spec.toml")]
    expected = commands.main(command), capsys.readouterr().out
    with counting_bytes() as counts:
        assert (commands.main([*command, "--scheduler", address]), capsys.readouterr().out) == expected
    assert "by SMC" in expected[1]
    assert counts["received"] > 10_000
    assert commands.main([*command, "--scheduler", ""]) == 2
    assert "address is ''" in capsys.readouterr().err
    (folder / "spec.toml").write_text(spec.replace("uniform", "logit"))
    assert commands.main([*command, "--scheduler", address]) == 2
    assert "GMM runs on one machine" in capsys.readouterr().err


def test_the_projection_adds_up():
    """A job costs a millisecond and a megabyte a hundredth of a second."""
    costs = Costs(1000, 10, 1, 0.5, 0.14, 10, 40, 4e6, 6e6, 0)
    parts = project(costs, (1e-3, 1e-8), 1010, 3, 1000, 10, bandwidth=1e8)
    assert parts == pytest.approx({"inversions": 30, "on the client": 30, "scheduling": 6, "transfer": 6, "total": 72})
