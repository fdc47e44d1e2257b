"""Models of IDAES and of Pyomo's examples, as they stand. The truth comes from SciPy and from closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from example_models import tube_block
from pyomo import dae
from pyomo.contrib.doe.examples.reactor_experiment import ReactorExperiment
from pyomo.contrib.parmest.examples.semibatch.semibatch import generate_model
from pyomo.network import Arc
from scipy.integrate import solve_ivp

import reactorkit as rk
from reactorkit.diagnostics.toolbox import idaes_tools

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}
HEAT, OUTLET, LYE = "heater.heat_duty", "cstr.outlet.temperature", "cstr.outlet.conc_mol_comp[NaOH]"


def flowsheet(*, heater_holdup=False, start=None):
    idaes_tools()
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
    from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
    from idaes.models.unit_models import CSTR, Heater

    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 100], time_units=pyo.units.s)
    fs.liquid = SaponificationParameterBlock()
    fs.rxn = SaponificationReactionParameterBlock(property_package=fs.liquid)
    fs.heater = Heater(property_package=fs.liquid, dynamic=heater_holdup, has_holdup=heater_holdup)
    fs.cstr = CSTR(property_package=fs.liquid, reaction_package=fs.rxn, has_heat_of_reaction=True, has_holdup=True)
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.cstr.inlet)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2, wrt=fs.time)
    inlet = fs.heater.inlet
    inlet.flow_vol.fix(1e-3), inlet.temperature.fix(303.15), inlet.pressure.fix(101325), fs.cstr.volume.fix(0.05)
    for name, value in FEED.items():
        inlet.conc_mol_comp[:, name].fix(value)
        if start and name != "H2O":
            fs.cstr.outlet.conc_mol_comp[0, name].fix(0)
    fs.cstr.outlet.temperature[0].fix(start) if start else fs.fix_initial_conditions()
    if heater_holdup:
        fs.heater.control_volume.volume.fix(0.01)
    fs.heater.heat_duty.fix(1000)
    with pytest.warns(UserWarning, match="To lower the index"):
        return rk.Model(m, inputs=[HEAT])


def saponification(times, duty, factor=3.132e6):
    """From a tank of water at 300 K."""

    def rates(t, state):
        (c, temperature), capacity = state, 55388 * 75.327
        rate = factor * np.exp(-43000 / (8.314462618 * temperature)) * c**2
        inlet = 303.15 + duty / (1e-3 * capacity)
        return [(100 - c) / 50 - rate, (inlet - temperature) / 50 + 49000 * rate / capacity]

    return solve_ivp(rates, (0, times[-1]), [0, 300], t_eval=times, method="Radau", rtol=1e-10, atol=1e-10).y


def test_a_flowsheet_is_simulated_and_fitted_by_its_short_names(tmp_path):
    model, times = flowsheet(start=300), np.linspace(10, 100, 10)
    final = rk.simulate(model, duration=100, inputs={HEAT: 2e4}).final
    assert [final[LYE], final[OUTLET]] == pytest.approx(saponification(times, 2e4)[:, -1], rel=1e-6)
    assert final["fs.cstr.control_volume.properties_out.temperature"] == final[f"fs.{OUTLET}"] == final[OUTLET]
    data = pd.DataFrame({"time [min]": times / 60, f"{HEAT} [kW]": 20, LYE: saponification(times, 2e4, 2e6)[0]})
    rk.fit(model, data, estimate=["rxn.arrhenius"], noise={LYE: 0.01}).save(tmp_path / "fit.json")
    assert rk.steady_state(rk.load(tmp_path / "fit.json").model)["rxn.arrhenius"] == pytest.approx(2e6, rel=1e-4)


@pytest.mark.parametrize("heater_holdup", [False, True])
def test_a_flowsheet_is_controlled(heater_holdup):
    model = flowsheet(heater_holdup=heater_holdup)
    mpc = rk.MPC(model, sample_time=20, horizon=5, track={OUTLET: 310}, move_penalty={HEAT: 1e-8})
    run = rk.closed_loop(plant=model, controller=mpc, duration=400)
    assert run.samples.iterations.max() < 100
    converted = 1e-3 * (100 - run.final[LYE])
    assert run.final[HEAT] == pytest.approx(1e-3 * 55388 * 75.327 * (310 - 303.15) - 49000 * converted, rel=1e-4)


def test_pyomos_semi_batch_reactor():
    data = {"Ca0": 1, "Cb0": 0, "Cc0": 0, "Fa1": 0.002, "Fa2": 0, "Tc1": 320, "Tc2": 300, "experiment": 1}
    data |= {f"{name}_meas": {"0": 0, "21600": 0} for name in ("Ca", "Cb", "Cc", "Tr")}
    values = {"k1": 15.01, "k2": 85.01, "E1": 30000, "E2": 40000}
    model = rk.Model(generate_model(data), parameters=list(values)).with_values(values)

    def rates(t, state, feed, coil):
        a, b, volume, temperature = state
        first, second = (
            15.01 * np.exp(-30000 / 8.314 / temperature) * a,
            85.01 * np.exp(-40000 / 8.314 / temperature) * b,
        )
        heat = feed * 50 * 3.9 / volume * (300 - temperature) + 4e4 * first + 5e4 * second + 6.1 * (coil - temperature)
        return [feed / volume - first, first - second, feed * 0.05, heat / 3900]

    state = [data["Ca0"], data["Cb0"], 1, 300]
    for n in "12":
        state = solve_ivp(rates, (0, 10800), state, args=(data[f"Fa{n}"], data[f"Tc{n}"]), rtol=1e-9, atol=1e-12).y[
            :, -1
        ]
    final = rk.simulate(model, duration=21600).final
    assert [final[name] for name in ("Ca", "Cb", "Vr", "Tr")] == pytest.approx(state, rel=1e-5, abs=1e-7)


def test_pyomos_reactor_for_the_design_of_experiments():
    data = {"CA0": 5, "CB0": 0, "A1": 85, "A2": 370, "E1": 8, "E2": 15, "control_points": {0: 500, 0.5: 300, 1: 300}}
    data |= {"CA_bounds": [1, 5], "T_bounds": [300, 700], "t_range": [0, 1]}
    with pytest.warns(UserWarning, match="T_control"):
        model = rk.Model(ReactorExperiment(data, 10, 3).get_labeled_model(), inputs=["T"])
    k1, k2 = (data[f"A{n}"] * np.exp(-1000 * data[f"E{n}"] / (8.314 * 350)) for n in "12")
    times = np.array([0.1, 0.3, 0.6])
    product = 1 - (k2 * np.exp(-k1 * times) - k1 * np.exp(-k2 * times)) / (k2 - k1)
    assert rk.simulate(model, duration=0.6, inputs={"T": 350}).final["CC"] == pytest.approx(
        data["CA0"] * product[-1], 1e-6
    )
    fit = rk.fit(model, pd.DataFrame({"time": times, "T": 350, "CC": 2 * product}), estimate=["CA(0)"])
    assert fit.parameters.value["CA(0)"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("discretised", ["", "z", "zt", "tz"])
def test_an_integral_over_space_has_the_order_of_its_grid(discretised):
    m = tube_block()  # whose steady profile is exp(-2 z)
    m.mean = dae.Integral(m.t, m.z, wrt=m.z, rule=lambda m, t, z: m.c[t, z])
    m.held = pyo.Var(m.t)
    m.holdup = pyo.Constraint(m.t, rule=lambda m, t: m.held[t] == 3 * m.mean[t])
    for name in discretised:
        pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=m.component(name), nfe=6, ncp=3)
    state = rk.steady_state(rk.Model(m, inputs=["c_in"]))
    assert (state["mean"], state["held"] / 3) == pytest.approx([(1 - np.exp(-2)) / 2] * 2, rel=1e-5)
