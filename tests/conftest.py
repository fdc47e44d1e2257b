import errno
import itertools
import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import reactorkit as rk
from reactorkit.core.nlp.embedded import EmbeddedIpopt

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _bundled_solver_profiles(monkeypatch):
    """Starts each test without a user's solver file, and undoes what `--solvers` sets."""
    monkeypatch.setenv("REACTORKIT_SOLVERS", "")


@pytest.fixture(autouse=True, scope="session")
def _own_machine_code(tmp_path_factory):
    """All workers share one store, which is not the user's."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REACTORKIT_CACHE", str(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder))
        yield


@pytest.fixture
def ipopt_solves(monkeypatch):
    """The starts from which IPOPT has had to iterate."""
    starts, solve = [], EmbeddedIpopt.solve
    monkeypatch.setattr(EmbeddedIpopt, "solve", lambda self, start: starts.append(start) or solve(self, start))
    return starts


@pytest.fixture
def solver_file(tmp_path, monkeypatch):
    def write(profiles):
        path = tmp_path / "my_solvers.yaml"
        path.write_text(f"version: 1\nprofiles:\n{profiles}\n")
        monkeypatch.setenv("REACTORKIT_SOLVERS", str(path))
        return path

    return write


@pytest.fixture
def pounce(solver_file):
    """Points the external profile at a real AMPL executable, from the pounce-solver wheel."""
    executable = shutil.which("pounce", path=Path(sys.executable).parent) or shutil.which("pounce")
    assert executable, "install the dev extra"
    solver_file(f"  external:\n    executable: {executable}")
    return executable


@pytest.fixture(scope="session")
def trickle_bed():
    return rk.models.TrickleBed()


@pytest.fixture
def open_in_excel(monkeypatch):
    """Windows neither moves nor replaces such a file."""
    held, rename = set(), os.replace

    def unless_held(source, target):
        if held & {Path(source), Path(target)}:
            raise PermissionError(errno.EACCES, "The process cannot access the file", str(source), None, str(target))
        rename(source, target)

    monkeypatch.setattr(os, "replace", unless_held)
    monkeypatch.setattr("reactorkit.utils.files._PAUSES", (0,))
    return held.add


@pytest.fixture
def fill_disk(monkeypatch):
    """Lets so many more files be written."""

    def fill(after=0, until=math.inf):
        written = itertools.count()

        def sync(file):
            if after <= next(written) < until:
                raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(os, "fsync", sync)

    return fill


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """A real scheduler and two workers, each a process of its own, on loopback."""
    folder = tmp_path_factory.mktemp("dask")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", str(folder / "scheduler.json")]
    commands = [["scheduler", "--port", "0"], ["worker", "--nworkers", "2", "--nthreads", "2"]]
    path = os.pathsep.join(map(str, (Path(__file__).parent, Path(rk.__file__).parents[1])))
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": path}, "stderr": subprocess.DEVNULL}
    local = ["--dashboard-address", "127.0.0.1:0"]
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *c, *common, *local], **options) for c in commands]
    try:
        from distributed import Client

        with Client(scheduler_file=folder / "scheduler.json", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads((folder / "scheduler.json").read_text())["address"]
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait(60)
