import os
import subprocess
import sys

import pytest
from example_models import lag, scalar_model

import reactorkit as rk
from reactorkit.campaigns.fingerprint import fingerprint


def mpc(model=None, **options):
    return rk.MPC(model or lag(), **{"sample_time": 1, "horizon": 2, "track": {"x": 1.0}} | options)


def scaled_by(factor):
    return lambda q: factor * q["u"]


@pytest.mark.parametrize(
    "make",
    [
        lambda n: mpc(horizon=n),
        lambda n: mpc(track={"x": {0: 1, 5: n}}),
        lambda n: mpc(cost=scaled_by(n)),
        lambda n: mpc(cost=(lambda q: q["u"] ** 2) if n == 2 else (lambda q: q["u"] ** 4)),
        lambda n: mpc(solver="tight" if n == 2 else "default"),
        lambda n: mpc(robust=rk.ScenarioTree([{"gain": 1}, {"gain": n}])),
        lambda n: mpc(robust=rk.BackOff(n), limits=rk.Limit("x", upper=9)),
        lambda n: mpc(lag((-5, n))),
        lambda n: type("<own>", (), {"tuning": {"gain": n}})(),
        lambda n: lag().with_values(tau=n),
        lambda n: scalar_model(lambda x: -(x**n), 1.0),
        lambda n: rk.PID(input="u", track={"x": 1}, sample_time=1, gain=n),
    ],
)
def test_equal_things_agree_and_any_change_shows(make):
    assert fingerprint(make(2)) == fingerprint(make(2)) != fingerprint(make(3))


def test_use_leaves_no_trace():
    controller = mpc()
    before = fingerprint(controller)
    rk.closed_loop(plant=controller.model, controller=controller, duration=2)
    mpc(controller.model, cost=scaled_by(7))
    controller.reset()
    assert fingerprint(controller) == before


def test_another_process_agrees():
    code = """
import numpy as np, reactorkit as rk
from reactorkit.campaigns.fingerprint import fingerprint
class Own:
    def step(self): return np.exp(1) in {"a", "b", "c"}
model = rk.models.JacketedCSTR()
print(fingerprint([Own(), rk.MPC(model, sample_time=1, horizon=1, cost=lambda q: q["F"], move_penalty=1)]))
"""
    runs = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert runs[0] == runs[1]
