import math

import numpy as np
import pytest
from scipy.linalg import expm

import reactorkit as rk
from reactorkit.models import ExchangerNetwork, HeatExchanger, Stream


def duty(hot, cold, area, bypass, cells):
    """The closed form of counter-current cells in series, from (flow, cp, inlet) of each stream."""
    tube_flow = cold[0] * (1 - bypass)
    outer, inner = 1 / (130 * hot[0] ** 0.6) + 4e-4, 1 / (40 * tube_flow**0.8) + 4e-4
    resistance = outer / 0.025 + math.log(0.025 / 0.0225) / 90 + inner / 0.0225
    least, most = sorted([hot[0] * hot[1], tube_flow * cold[1]])
    ratio = least / most
    each = 1 / (cells * least * resistance * 0.025 / area + 1 + ratio)
    growth = ((1 - each * ratio) / (1 - each)) ** cells
    return least * (hot[2] - cold[2]) * (growth - 1) / (growth - ratio)


@pytest.mark.parametrize(("cells", "bypass"), [(1, 0.0), (13, 0.7), (30, 0.9)])
def test_the_steady_state_is_that_of_cells_in_series(cells, bypass):
    state = rk.steady_state(HeatExchanger(cells=cells).with_values(bypass=bypass, T_hot_in=165))
    heat = duty((3.93, 4000, 165), (30.95, 2500, 30), 230, bypass, cells)
    assert state["T_cold_out"] == pytest.approx(30 + heat / (30.95 * 2500), abs=1e-6)
    assert state["T_hot_out"] == pytest.approx(165 - heat / (3.93 * 4000), abs=1e-6)


def test_the_simulation_is_the_matrix_exponential():
    model = HeatExchanger()
    start = rk.steady_state(model)
    linear = rk.linearize(start, inputs=["T_hot_in"], outputs=["T_cold_out"])
    a = linear.A.to_numpy()
    change = linear.C.to_numpy() @ np.linalg.solve(a, (expm(60 * a) - np.eye(len(a))) @ linear.B.to_numpy()) * 20
    run = rk.simulate(model, duration=60, inputs={"T_hot_in": 200})
    assert run.final["T_cold_out"] - start["T_cold_out"] == pytest.approx(change.item(), abs=1e-4)


def stream(through, flow=5.0, T_in=100.0):
    return Stream(flow=flow, cp=3000, T_in=T_in, through=through)


def test_two_halves_in_counter_current_are_one_exchanger():
    hot, cold = {"oil": stream(["A", "B"], 4, 200)}, {"feed": stream(["B", "A"], 9, 20)}
    network = ExchangerNetwork(areas={"A": 100, "B": 100}, hot=hot, cold=cold, cells=4)
    state = rk.steady_state(network.with_values({"A.bypass": 0, "B.bypass": 0}))
    assert state["feed.T_out"] == pytest.approx(20 + duty((4, 3000, 200), (9, 3000, 20), 200, 0, 8) / 27000, abs=1e-6)
    assert network.unit("A.T_hot[2]") == network.unit("oil.T_in") == "degC"


@pytest.mark.parametrize(
    ("hot", "cold", "message"),
    [
        ({"H": stream("E")}, {"C": stream([])}, "0 cold streams pass through E"),
        ({"H": stream("E"), "G": stream("E")}, {"C": stream("E")}, "2 hot streams"),
        ({"H": stream("F")}, {"C": stream("E")}, "The stream H: Unknown exchanger 'F'"),
        ({"E": stream("E")}, {"C": stream("E")}, "'E' is taken"),
        ({"H": stream("E")}, None, "needs areas=, hot= and cold="),
    ],
)
def test_a_wrong_layout_is_refused(hot, cold, message):
    with pytest.raises(rk.InputError, match=message):
        ExchangerNetwork(areas={"E": 10}, hot=hot, cold=cold)
