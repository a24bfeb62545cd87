"""A broken run, resumed, against an unbroken one."""

import contextlib
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import tracemalloc

import killed_fits
import numpy as np
import pytest
from helpers import SMALL_MODEL, quick_fit, quiet_fit
from killed_fits import MARKETS, fit, manifest
from saved_fits import FOLDER, assert_same

import pcdemand as pcd
from pcdemand.estimators.smc import estimator, mode_search
from pcdemand.estimators.smc.checkpoint import FORMAT
from pcdemand.storage.archive import pack, unpacking

FROZEN = FOLDER / "v1" / "checkpoints"
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")


@pytest.fixture(scope="module")
def unbroken():
    return fit()


def before_each_stage(monkeypatch, action):
    """``action`` gets the number of stages and sweeps that this call has made. Returns the list of their kinds."""
    choose_step = estimator._choose_step
    made = []

    def choose_watched(*arguments):
        advance = choose_step(*arguments)

        def watched(state):
            action(len(made))
            made.append(type(state).__name__)
            return advance(state)

        return watched

    monkeypatch.setattr(estimator, "_choose_step", choose_watched)
    return made


@pytest.fixture(scope="module")
def two_stages(tmp_path_factory):
    def interrupt(made):
        if made == 2:
            raise KeyboardInterrupt

    path = tmp_path_factory.mktemp("run") / "checkpoint"
    with pytest.MonkeyPatch.context() as monkeypatch, pytest.raises(KeyboardInterrupt):
        before_each_stage(monkeypatch, interrupt)
        fit(path)
    return path.read_bytes()


@pytest.fixture
def path(two_stages, tmp_path):
    (tmp_path / "checkpoint").write_bytes(two_stages)
    return tmp_path / "checkpoint"


@pytest.mark.slow
def test_a_run_from_a_pilot_resumes_without_repeating_it(tmp_path, monkeypatch):
    def interrupt(made):
        if made == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(mode_search, "MANY_TASTES", 1)
    unbroken = fit()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_each_stage(patch, interrupt)
        fit(tmp_path / "checkpoint")
    assert manifest(tmp_path / "checkpoint")["mode"]
    monkeypatch.delattr(estimator, "find_mode")
    assert_same(fit(tmp_path / "checkpoint"), unbroken)


@pytest.mark.parametrize(
    ("absorb", "settings"), [((), {}), ("market_ids", {}), ("market_ids", {"integration": "product", "draws": 4})]
)
@pytest.mark.slow
def test_a_run_that_is_interrupted_after_every_step_ends_as_an_unbroken_one(absorb, settings, tmp_path, monkeypatch):
    def interrupt(made):
        if made == 1:
            raise KeyboardInterrupt

    model = pcd.Model("0 + x1" if absorb else "1 + x1", "0 + x1", shock="uniform", absorb=absorb)
    unbroken = quick_fit(model, MARKETS, particles=16, **settings)
    kinds = []
    resumed = None
    while resumed is None:
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            made = before_each_stage(patch, interrupt)
            resumed = quick_fit(model, MARKETS, particles=16, checkpoint=tmp_path / "checkpoint", **settings)
        kinds += made
    assert kinds.count("EmulatedState") == len(unbroken.path) + 1
    assert kinds.count("SweepState") == unbroken.path["sweeps"].iloc[-1]
    assert_same(resumed, unbroken)


@posix
@pytest.mark.slow
def test_a_fit_that_is_killed_at_random_moments_ends_as_an_unbroken_one(unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_THREADING_LAYER", "workqueue")  # OpenMP does not survive a fork
    run = subprocess.run([sys.executable, killed_fits.__file__, tmp_path], capture_output=True, text=True, check=True)
    deaths = [json.loads(line) for line in run.stdout.splitlines()]
    assert [death["status"] for death in deaths] == [-signal.SIGKILL, 1, -signal.SIGKILL] * 2, run
    assert all(death["drafts"] == 1 for death in deaths[2::3])
    assert len({death["stage"] for death in deaths}) > 2
    made = before_each_stage(monkeypatch, int)
    assert_same(fit(tmp_path / "broken"), unbroken)
    assert made.count("EmulatedState") <= len(unbroken.path) - deaths[-1]["stage"] + 1
    assert sorted(os.listdir(tmp_path)) == ["broken", "unbroken"]


def test_a_finished_run_is_returned_without_any_work(unbroken, path, monkeypatch):
    assert_same(fit(path, progress=True, seed=np.int64(0)), unbroken)
    monkeypatch.delattr(estimator, "make_posterior")
    assert_same(fit(path), unbroken)


def test_another_run_is_refused_by_what_differs(path, two_stages):
    nudged = MARKETS.products
    nudged.loc[5, "w"] = np.nextafter(nudged.loc[5, "w"], 2)
    for name, call in {
        "the sampler's seed": lambda: fit(path, seed=1),
        "the sampler's particles": lambda: fit(path, particles=32),
        "the sampler's bounds": lambda: fit(path, bounds={"sigma[x1]": (0, 5)}),
        "the sampler's instrument_functions": lambda: fit(path, instrument_functions=np.ones((48, 1))),
        "the products": lambda: quick_fit(SMALL_MODEL, pcd.Markets(nudged), particles=16, checkpoint=path),
        "the model's tastes": lambda: quick_fit(
            dataclasses.replace(SMALL_MODEL, tastes="normal"), MARKETS, particles=16, checkpoint=path
        ),
    }.items():
        with pytest.raises(pcd.InputError, match=f"differs in {name}\\. .*delete it"):
            call()
    assert path.read_bytes() == two_stages


def frozen_call(name):
    """The call with which pcdemand 0.1.0 wrote a file in ``FROZEN``."""
    if name == "screened":
        markets = pcd.Markets(FROZEN / "mostly_zeros.csv")
        return pcd.Model("1 + x", shock="logit"), markets, {"particles": 16, "instrument_functions": "0 + C(band)"}
    if name == "dummies":
        model = pcd.Model("1 + x + C(brand)", shock="logit")
        return model, pcd.Markets(FROZEN / "brands.csv"), {"particles": 16}
    moments = [
        pcd.MicroMoment("income", 0.1, 0.2, characteristic="x1", markets=["north 1", "north 2"]),
        pcd.MicroFunction("a - b", 0.0, 0.2, averages={"a": {"demographic": "income"}, "b": {"demographic": "child"}}),
    ]
    model = pcd.Model(
        "center(x1) + prices",
        "0 + x1 + x2",
        shock="none",
        tastes="uniform",
        instruments="w",
        demographics={"x1": "income"},
        micro_moments=moments,
    )
    markets = pcd.Markets(FROZEN / "products.csv", FROZEN / "agents.csv", {"market_ids": "town"})
    return model, markets, {"particles": 16, "draws": 32, "bounds": {"sigma[x1]": (0, 6)}}


@pytest.mark.parametrize(
    "name, run, stages_left",
    [
        ("start", "plain", 6),
        ("tempering", "plain", 4),
        ("tempered", "plain", 0),
        ("finished", "plain", 0),
        ("mode", "mode", 2),  # tempering began at a pilot search's mode
        ("screened", "screened", 2),  # most zeros were screened out
        ("dummies", "dummies", 3),  # its boxes took each dummy by itself
    ],
)
def test_a_checkpoint_of_the_first_release_ends_as_its_unbroken_run_did(name, run, stages_left, tmp_path, monkeypatch):
    path = shutil.copy(FROZEN / f"{name}.checkpoint", tmp_path)
    model, markets, settings = frozen_call(name)
    made = before_each_stage(monkeypatch, int)
    resumed = quiet_fit(model, markets, checkpoint=path, **settings)
    assert len(made) == stages_left
    answers = json.loads((FROZEN / "answers.json").read_text())
    expected = answers.get(run) or json.loads((FROZEN / f"{run}.json").read_text())
    # Another processor may round differently.
    np.testing.assert_allclose(resumed.path["exponent"], expected["exponents"], rtol=1e-6)
    np.testing.assert_allclose(resumed.particles, expected["particles"], rtol=1e-6)
    if name == "finished":  # an unfinished run's intervals are worked out by this release
        np.testing.assert_allclose(resumed.conf_int()[["lower", "upper"]], expected["intervals"], rtol=1e-4)


@pytest.mark.parametrize("name", ["tempering", "finished"])
def test_the_first_release_s_checkpoint_of_another_run_is_refused(name, tmp_path):
    path = shutil.copy(FROZEN / f"{name}.checkpoint", tmp_path)
    model, markets, settings = frozen_call(name)
    with pytest.raises(pcd.InputError, match=r"differs in the sampler's seed\."):
        quiet_fit(model, markets, checkpoint=path, seed=1, **settings)
    shorter = tmp_path / "products.csv"
    shorter.write_text("\n".join((FROZEN / "products.csv").read_text().splitlines()[:-1]))
    other = pcd.Markets(shorter, FROZEN / "agents.csv", {"market_ids": "town"})
    with pytest.raises(pcd.InputError, match=r"differs in the products\."):
        quiet_fit(model, other, checkpoint=path, **settings)
    assert (tmp_path / f"{name}.checkpoint").read_bytes() == (FROZEN / f"{name}.checkpoint").read_bytes()


def test_a_later_format_is_refused_with_the_advice_to_upgrade(tmp_path):
    with (tmp_path / "checkpoint").open("wb") as file:
        pack(file, FORMAT._replace(version=FORMAT.version + 1), lambda _: {})
    with pytest.raises(pcd.InputError, match="Upgrade pcdemand"):
        fit(tmp_path / "checkpoint")


def test_a_sampler_that_has_changed_does_not_resume(path, monkeypatch):
    monkeypatch.setattr("pcdemand.estimators.smc.prior_bounds.TASTE_REACH", 2.0)
    with pytest.raises(pcd.InputError, match="works differently"):
        fit(path)


def test_a_file_that_is_no_whole_checkpoint_is_refused_and_kept(unbroken, path, two_stages, tmp_path):
    unbroken.save(tmp_path / "fit")
    place = two_stages.index(b"NUMPY") + 200
    flipped = two_stages[:place] + bytes([two_stages[place] ^ 1]) + two_stages[place + 1 :]
    for data in (b"", two_stages[:5000], two_stages[:-1], flipped, (tmp_path / "fit").read_bytes()):
        path.write_bytes(data)
        with pytest.raises(pcd.InputError, match="not a pcdemand checkpoint"):
            fit(path)
        assert path.read_bytes() == data


def test_a_checkpoint_that_cannot_be_kept_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.delattr(estimator, "make_posterior")
    with pytest.raises(pcd.InputError, match=r"Cannot write .*absent"):
        fit(tmp_path / "absent" / "checkpoint")
    with pytest.raises(pcd.InputError, match="checkpoint is True"):
        pcd.SMC(checkpoint=True)
    with pytest.raises(pcd.InputError, match="cannot resume"):
        pcd.SMC(checkpoint="file", engine="particles")


@posix
def test_a_full_disk_loses_neither_the_last_good_file_nor_the_run(unbroken, path, two_stages):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(UserWarning, match="Cannot write .* stays at an earlier stage"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        try:
            result = fit(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(result, unbroken)
    assert path.read_bytes() == two_stages
    assert len(manifest(path)["path"]) == 2
    assert os.listdir(path.parent) == [path.name]


def test_a_large_array_is_streamed_both_ways(tmp_path):
    array = np.arange(9e6).reshape(100, -1)
    tracemalloc.start()
    try:
        with (tmp_path / "large").open("wb") as file:
            pack(file, FORMAT, lambda archive: {"member": archive.add_array(array)})
        writing = tracemalloc.get_traced_memory()[1]
        with unpacking(tmp_path / "large", FORMAT, "large") as (entries, archive):
            back = archive.array(entries["member"])
        reading = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        (tmp_path / "large").unlink()
    assert writing < array.nbytes / 2
    assert reading < 1.1 * array.nbytes
    assert np.array_equal(back, array)
