import json
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

PEERS = Path(__file__).parents[1] / "benchmarks" / "peers.py"


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("do_mpc") or sys.platform != "linux", reason="needs Linux and the bench extra")
def test_the_closed_loops_agree_with_do_mpc():
    """The times are not judged here."""
    done = subprocess.run([sys.executable, PEERS, "cstr-upset-real-time", "--json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    case = json.loads(done.stdout)["cases"]["cstr-upset-real-time"]
    sides = case["sides"]
    assert case["speedup"] == sides["do-mpc"]["median"] / sides["reactorkit"]["median"]
    assert sides["reactorkit converged"]["cost"] == pytest.approx(sides["do-mpc"]["cost"], rel=1e-3)
    assert sides["reactorkit"]["cost"] == pytest.approx(sides["do-mpc"]["cost"], rel=1e-2)


@pytest.mark.slow
def test_designed_runs_beat_naive_ones():
    design_loop = runpy.run_path(str(PEERS.with_name("laboratory.py")))["design_loop"]
    designed, naive = np.sqrt(np.mean((np.array([design_loop(seed) for seed in range(3)]) - 1) ** 2, axis=(0, 2)))
    assert designed < naive
