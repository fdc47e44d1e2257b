"""What follows from the catalogue: the reproduction of every system, and the entry of a new reactor."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import reactorkit as rk
from reactorkit.cases.catalogue import cases
from reactorkit.cli import main

QUICK = ["jacketed-cstr"]
# A system need not be listed. For those that are, no check can drop out unnoticed.
COUNTS = {
    "trickle-bed": 123,
    "jacketed-cstr": 18,
    "heat-exchanger": 82,
    "exchanger-network": 39,
    "batch": 61,
    "cstr": 84,
    "van-de-vusse": 64,
    "reverse-flow": 82,
    "delayed-recycle": 73,
    "adiabatic-recycle": 58,
}


@pytest.mark.parametrize(
    "system", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in cases("system")]
)
def test_every_reference_value_holds(capfd, tmp_path, system):
    status = main(["reproduce", system, "--json", "--out", str(tmp_path)])
    checks = json.loads(capfd.readouterr().out)["checks"]
    assert [check for check in checks if not check["ok"]] == []
    assert status == 0
    assert len(checks) == COUNTS[system] if system in COUNTS else checks


CHEMOSTAT = '''"""A chemostat with Monod growth."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import add_parameters, add_states, units_of

KINETICS = {"mu": (1e-4, "1/s", "Largest growth rate [assumed]"), "K": (0.1, "kg/m3", "Half saturation [assumed]")}
STATES = {"X": (1.0, "kg/m3", "Biomass"), "S": (1.0, "kg/m3", "Substrate")}


class Chemostat(Model):
    def __init__(self):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, 1e5))
        m.D = pyo.Var(m.t, initialize=5e-5, bounds=(1e-5, 8e-5))
        add_parameters(m, KINETICS)
        add_states(m, STATES)
        m.growth = pyo.Expression(m.t, rule=lambda m, t: m.mu * m.S[t] / (m.K + m.S[t]) * m.X[t])
        m.cells = pyo.Constraint(m.t, rule=lambda m, t: m.dX[t] == m.growth[t] - m.D[t] * m.X[t])
        m.food = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == m.D[t] * (4 - m.S[t]) - 2 * m.growth[t])
        super().__init__(m, inputs=["D"], outputs=["S", "X"], units=units_of(KINETICS, STATES))
'''


@pytest.mark.slow
def test_a_new_reactor_is_one_file_and_one_line(tmp_path):
    package = Path(rk.__file__).parent
    models = shutil.copytree(package, tmp_path / "reactorkit") / "models"
    shutil.copy(package.parent / "solvers.yaml", tmp_path)
    (models / "chemostat.py").write_text(CHEMOSTAT)
    with (models / "__init__.pyi").open("a") as exports:
        exports.write("from .chemostat import Chemostat as Chemostat\n")

    def summary(*arguments):
        command = [sys.executable, "-m", "reactorkit", *arguments, "--json"]
        return json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)

    assert summary("list")["models"]["chemostat"] == "A chemostat with Monod growth"
    assert summary("simulate", "chemostat")["steady"]["nominal"]["S"] == pytest.approx(0.1)  # K D / (mu - D)
    assert list(summary("run", "chemostat")["controllers"]) == ["deterministic", "scenario-tree"]
