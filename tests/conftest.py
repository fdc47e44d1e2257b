import shutil
import sys
from pathlib import Path

import matplotlib
import pytest

import reactorkit as rk

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _bundled_solver_profiles(monkeypatch):
    """Starts each test without a user's solver file, and undoes what `--solvers` sets."""
    monkeypatch.setenv("REACTORKIT_SOLVERS", "")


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
