import os
import signal
import subprocess

import numpy as np
import pytest
from example_models import tube

import reactorkit as rk


@pytest.fixture(autouse=True)
def _as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("job", ["simulate", "closed_loop"])
def test_ctrl_c_is_never_taken_for_a_failure(job):
    model = tube(dispersion=0.05, grid=(20, 3))
    mpc = rk.MPC(model, sample_time=0.2, horizon=4, track={"c_out": {k: 0.2 + k % 2 / 5 for k in range(50)}})
    jobs = {
        "simulate": lambda: rk.simulate(model, duration=5000, inputs={"c_in": {k: 1 + k % 2 for k in range(5000)}}),
        "closed_loop": lambda: rk.closed_loop(plant=model, controller=mpc, duration=5000, points=2),
    }
    rk.closed_loop(plant=model, controller=mpc, duration=1)
    for delay in np.random.default_rng(0).uniform(0.2, 0.35, 8):
        with (
            subprocess.Popen(["sh", "-c", f"sleep {delay:.3f}; kill -INT {os.getpid()}"]),
            pytest.raises(KeyboardInterrupt),
        ):
            jobs[job]()
