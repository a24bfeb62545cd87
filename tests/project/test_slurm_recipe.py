"""The manual's SLURM job, run by bash with stand-ins for Dask, SLURM and the fit. Nothing opens a socket."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("bash"), reason="needs bash")

MANUAL = Path(__file__).parents[2] / "docs" / "long-runs.md"
ADDRESS = "tcp://127.0.0.1:1"
IDLES = f"exec {shutil.which('sleep')} 600"
STARTS = f"""echo '{{"address": "{ADDRESS}"}}' > scheduler-7.json; {IDLES}"""


def run_job(folder, scheduler, fit="exit 0", python=f'exec "{sys.executable}" -S "$@"', **environment):
    """The finished job, and the arguments that each stand-in got.

    The stand-ins share the job's output, so this returns only once the job has stopped those that idle.
    """
    commands = {
        "dask": scheduler,
        "srun": IDLES,
        "pcdemand": f"until [ -s srun.called ]; do sleep 1; done; {fit}",
        "python": python,
        "hostname": "echo node1",
        "sleep": f"exec {shutil.which('sleep')} 0.005",
    }
    programs = folder / ".venv" / "bin"
    programs.mkdir(parents=True)
    (programs / "activate").write_text(f'PATH="{programs}:$PATH"\n')
    for name, body in commands.items():
        (programs / name).write_text(f'#!/bin/sh\necho "$@" > {name}.called\n{body}\n')
        (programs / name).chmod(0o755)
    recipe = re.search(r"```sh\n(#!/bin/bash\n#SBATCH.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1]
    environment |= {"PATH": os.environ["PATH"], "SLURM_JOB_ID": "7"}
    job = subprocess.run(
        ["bash", "-c", recipe], cwd=folder, env=environment, capture_output=True, text=True, timeout=120
    )
    return job, {path.stem: path.read_text() for path in folder.glob("*.called")}


@pytest.mark.parametrize("code", [0, 3])
def test_the_job_fits_at_the_scheduler_s_address_and_ends_as_the_fit_does(code, tmp_path):
    job, calls = run_job(tmp_path, STARTS, fit=f"exit {code}")
    assert job.returncode == code
    assert f"--scheduler {ADDRESS} " in calls["pcdemand"]
    assert "dask worker --scheduler-file scheduler-7.json" in calls["srun"]
    assert "--host node1" in calls["dask"]
    assert "--interface" not in calls["dask"] + calls["srun"]


def test_a_chosen_interface_reaches_the_scheduler_and_the_workers(tmp_path):
    job, calls = run_job(tmp_path, STARTS, INTERFACE="eth3")
    assert job.returncode == 0
    assert "--interface eth3" in calls["dask"]
    assert "--interface eth3" in calls["srun"]
    assert "--host" not in calls["dask"]


def test_a_scheduler_that_fails_ends_the_job_despite_an_earlier_attempt_s_file(tmp_path):
    (tmp_path / "scheduler-7.json").write_text(f'{{"address": "{ADDRESS}"}}')
    job, calls = run_job(tmp_path, "exit 1")
    assert job.returncode == 1
    assert "scheduler failed to start" in job.stderr
    assert not {"srun", "pcdemand"} & calls.keys()


def test_a_scheduler_that_hangs_ends_the_job(tmp_path):
    job, calls = run_job(tmp_path, IDLES, python="exit 1")  # as Python does with no file to read, but sooner
    assert job.returncode == 1
    assert "no address within two minutes" in job.stderr
    assert not {"srun", "pcdemand"} & calls.keys()
