"""Reactors from chemical equations, against closed forms and SciPy."""

import json
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import reactorkit as rk
from reactorkit.cli import main

R = 8.314462618
STEPS = [
    rk.Reaction("A + B -> C", k=0.02, energy=5e4, heat=-6e4),
    rk.Reaction("2C <=> D", k=0.01, k_reverse=0.004, energy_reverse=3e4, heat=-1e4),
]
HEAT = {"V": 2, "flow": 0.01, "T": 320, "T_in": 300, "T_jacket": 315, "rho_cp": 4000, "UA": 30}


def sources(a, b, c, d, temperature, volume):
    first = 0.02 * math.exp(5e4 / R * (1 / 320 - 1 / temperature)) * a * b
    second = 0.01 * c**2 - 0.004 * math.exp(3e4 / R * (1 / 320 - 1 / temperature)) * d
    heating = (6e4 * first + 1e4 * second + 30 / volume * (315 - temperature)) / 4000
    return np.array([-first, -first, first - 2 * second, second, heating])


def solved(rates, start, end):
    return solve_ivp(rates, (0, end), start, method="LSODA", rtol=1e-11, atol=1e-12).y[:, -1]


def heated(kind, **options):
    values = {name: value for name, value in HEAT.items() if kind != "batch" or name not in ("flow", "T_in")}
    return rk.Reactor(STEPS, kind, values=values, heat_balance=True, duration=200, **options)


def named(state):
    return [state[name] for name in "ABCDT"]


@pytest.mark.parametrize("kind", ["batch", "semi-batch", "cstr"])
def test_a_stirred_vessel(kind):
    flow, feed = 0.01 * (kind != "batch"), np.array([0, 3, 0, 0, 300])

    def rates(t, state):
        volume = 2 + flow * t * (kind == "semi-batch")
        return sources(*state, volume) + flow / volume * (feed - state)

    model = heated(kind, initial={"A": 1, "B": 0.5}, feed={"B": 3} if flow else None)
    assert named(rk.simulate(model, duration=200).final) == pytest.approx(solved(rates, [1, 0.5, 0, 0, 320], 200), 1e-6)
    assert [finding.message for finding in rk.check(model).findings if finding.severity != "note"] == []


def test_a_tube():
    outlet = rk.steady_state(heated("pfr", feed={"A": 1, "B": 2}))
    assert named(outlet) == pytest.approx(solved(lambda t, state: sources(*state, 2), [1, 2, 0, 0, 300], 200), 1e-5)


def test_a_formula_with_a_catalyst_and_a_tank_at_rest():
    """With Michaelis and Menten, 4 - S = 2 * 3 * 0.5 * S / (1 + S)."""
    reaction = rk.Reaction("S -> 1/2 P", k=3, rate="k * E * S / (Km + S)^1", parameters={"Km": 1})
    tank = rk.Reactor([reaction], "cstr", feed={"S": 4, "E": 0.5}, values={"V": 4, "flow": 2})
    state = rk.steady_state(tank)
    assert (state["S"], state["P"], tank.estimate) == (pytest.approx(2), pytest.approx(1), ["k1", "Km"])


def test_units_pairs_and_an_extension():
    def add_conversion(m):
        m.conversion = pyo.Expression(m.t, rule=lambda m, t: 1 - m.A[t] / m.A[0])

    units = {"time": "min", "amount": "kmol", "volume": "m3"}
    model = rk.Reactor([rk.Reaction("2 A -> B", energy=4e4)], initial={"A": 1}, units=units, extend=add_conversion)
    assert [model.unit(name) for name in ("A", "k1_factor", "A(+)")] == ["kmol/m3", "m3/kmol/min", "kmol"]
    assert model.arrhenius["k1"].energy == "E1"
    assert rk.simulate(model, duration=1, initial={"A": 2}).final["conversion"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.Reaction("A -> B -> C"), "one arrow"),
        (lambda: rk.Reaction("H+ + OH- -> W"), "H_plus"),
        (lambda: rk.Reaction("0 A -> B"), "above zero"),
        (lambda: rk.Reaction("A -> B", k_reverse=1), "Write it with <=>"),
        (lambda: rk.Reaction("A -> B", k=2, rate="A"), "Use k in its rate"),
        (lambda: rk.Reaction("A -> B", rate="k * A", parameters={"K": 1}), "does not use K"),
        (lambda: rk.Reaction("A -> B", rate="__import__('os').getcwd()"), "cannot have"),
        (lambda: rk.Reaction("A -> B", rate="A.real"), "cannot have"),
        (lambda: rk.Reaction("A -> B", rate="9^9^9^9 * A"), "without a value"),
        (lambda: rk.Reaction("A -> B", rate="k A"), "no formula"),
        (lambda: rk.Reactor([rk.Reaction("A -> B", rate="k * a")]), "Did you mean 'A'"),
        (lambda: rk.Reactor(["V -> B"]), "needs the name 'V'"),
        (lambda: rk.Reactor(["A -> B"], initial={"X": 1}), "Unknown species 'X'"),
        (lambda: rk.Reactor(["A -> B"], feed={"A": 1}), "takes no feed"),
        (lambda: rk.Reactor(["A -> B"], "cstr", values={"V": 1}), "needs flow"),
        (lambda: rk.Reactor(["A -> B"], values={"UA": 1}), "Unknown name 'UA'"),
        (lambda: rk.Reactor(["A -> B"], values={"T": 60}), "Give it in K"),
        (lambda: rk.Reactor(["A -> B"], heat_balance=True), "has no heat"),
        (lambda: rk.Reactor(STEPS), "heat_balance=True"),
        (lambda: rk.Reactor(["A -> B"], units={"time": "L"}), "no unit of time"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(rk.InputError, match=message):
        make()


def test_a_study_file_fits_a_ramp_and_a_dose_without_python(tmp_path, capsys):
    def rates(t, state):
        return -0.02 * math.exp(5e4 / R * (1 / 320 - 1 / (300 + t))) * state

    times = np.arange(0, 61, 10)
    left = np.array([solved(rates, [1], t)[0] if t else 1 for t in times])
    rows = {"time [min]": times, "T [degC]": 26.85 + times, "NO [mol/L]": left * (1 + (times > 30) * 0.25 / left[3])}
    pd.DataFrame(rows | {"NO(+) [mmol]": 500 * (times == 30)}).to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "study.yaml").write_text("""
version: 1
model:
  reactor:
    reactions: [{equation: NO -> P, k: 0.1, energy: 4e4}]
    initial: {NO: 1}
    values: {V: 2, T: 330}
    units: {time: min}
data: {files: runs.csv, ramps: [T]}
fit:
  noise: {NO: 0.001}
  next_runs: {number: 1, ranges: {T: [300, 350]}, ramps: T, samples: 2, criterion: A}
""")
    assert main(["fit", str(tmp_path / "study.yaml"), "--json", "--out", str(tmp_path / "out")]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["parameters"]["E1"]["value"] == pytest.approx(5e4, rel=1e-4)
    assert sum(row["take a sample"] for row in summary["next_runs"]) == 2
    (tmp_path / "ramp.csv").write_text("time,T\n0,300\n60,360\n")
    arguments = ["--inputs", str(tmp_path / "ramp.csv"), "--read", "ramps=T", "--json"]
    assert main(["simulate", str(tmp_path / "out" / "fit.json"), *arguments]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["NO"] == pytest.approx(left[-1], rel=1e-3)


def test_a_study_file_has_ramps_in_its_loops(tmp_path):
    (tmp_path / "study.yaml").write_text("""
version: 1
model: {reactor: {reactions: A -> B, kind: cstr, feed: {A: 1}, values: {V: 1, flow: 1}, bounds: {flow: [0, 9]}}}
duration: 2
sample_time: 0.5
horizon: 3
track: {A: {ramp: {0: 0.5, 2: 0.7}}}
disturbances: {A_in: {ramp: {0: 1, 4: 2}}, B(+): {1: 5}}
controllers: {mpc: {preview: true}}
""")
    assert main(["run", str(tmp_path / "study.yaml"), "--out", str(tmp_path / "out")]) == 0
    run = rk.load(next((tmp_path / "out").glob("run-*.json")))
    assert (run.final["A_in"], run.set_point("A").iloc[-1]) == pytest.approx((1.5, 0.7))
    assert run["B"].max() > 5


def tank():
    """A = 1000 / (1 + 0.002 / flow) when it is steady."""
    values = {"V": 1, "flow": 2e-3}
    return rk.Reactor([rk.Reaction("A -> B", k=2e-3)], "cstr", feed={"A": 1000}, values=values, bounds={"flow": (0, 1)})


def test_a_cooled_batch_needs_its_volume():
    with pytest.raises(rk.InputError, match="needs V"):
        rk.Reactor([rk.Reaction("A -> B", heat=-1e5)], values={"rho_cp": 4e3, "UA": 100}, heat_balance=True)


def test_the_time_set_follows_the_kinetics():
    assert tank().time_span == pytest.approx(2500)
    assert rk.Reactor([rk.Reaction("2 A -> B", k=1e-3)], initial={"A": 50}).time_span == pytest.approx(100)


@pytest.mark.parametrize("ends", [(1e-5, 1), (0, 1), (1e-3, 1e-2)])
def test_the_best_flow_equals_the_rate_constant_in_any_range(ends):
    flows = np.geomspace(2e-4, 1e-2, 8)
    fit = rk.fit(tank(), pd.DataFrame({"flow": flows, "A": 1000 / (1 + 2e-3 / flows)}), noise={"A": 5})
    assert fit.suggest_runs(1, {"flow": ends}).runs["flow"].iloc[0] == pytest.approx(2e-3, rel=0.07)


@pytest.mark.parametrize("cost", [{"horizon": 1, "weights": 0, "terminal_weights": 1}, {"cost_at": "samples"}])
def test_a_previewed_ramp_is_met_at_the_samples(cost):
    model, track = tank(), {"A": rk.Ramp({0: 500, 1000: 700})}
    mpc = rk.MPC(model, sample_time=100, track=track, preview=True, **{"horizon": 5} | cost)
    run = rk.closed_loop(plant=model, controller=mpc, duration=300)
    assert run.at_samples["A"].tolist() == pytest.approx([520, 540, 560], abs=0.1)


def test_a_frame_remembers_its_ramps():
    log = pd.DataFrame({"time": [0, 100, 200], "flow": [1e-3, np.nan, 3e-3], "A": [330, 350, 400]})
    frame = rk.read_table(model := tank(), log, ramps=["flow"]).to_frame()
    assert rk.read_table(model, frame[:]).columns["flow"].is_ramp


def test_a_pid_of_a_study_file_tracks_a_ramp(tmp_path):
    (study := tmp_path / "study.yaml").write_text(
        "version: 1\nduration: 200\nsample_time: 100\ntrack: {A: {ramp: {0: 500, 200: 700}}}\n"
        "model: {reactor: {kind: cstr, reactions: A -> B, feed: {A: 1000}, values: {V: 1, flow: 1}}}\n"
        "controllers: {pid: {input: flow, gain: 1e-20}}\n"
    )
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    assert "20000" in (tmp_path / "out" / "report.html").read_text().replace(",", "")  # the IAE of the triangle
