"""A jacketed batch reactor with A + B -> C, which is wanted, and A + C -> D.

The case is that of Cott and Macchietto (1989), with the values of Arpornwichanop and Kittisupakorn.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import Table, add_parameters, add_states, units_of

_KELVIN = 273.15
_COLD = 20.0
# The amount at the start, the molar mass and the molar heat capacity [published].
_SPECIES = {"A": (12, 30, 75.31), "B": (12, 100, 167.36), "C": (0, 130, 217.57), "D": (0, 160, 334.73)}
_KINETICS = {
    "a1": (20.9057, "", "Logarithm of the rate factor of A + B -> C [corrected: printed as 0.9057]"),
    "b1": (10000.0, "K", "Activation temperature of A + B -> C [published]"),
    "a2": (38.9057, "", "Logarithm of the rate factor of A + C -> D [published]"),
    "b2": (17000.0, "K", "Activation temperature of A + C -> D [published]"),
}
_VESSEL = {
    "dH1": (-41840.0, "kJ/kmol", "Enthalpy of A + B -> C [published]"),
    "dH2": (-25105.0, "kJ/kmol", "Enthalpy of A + C -> D [published]"),
    "density": (1000.0, "kg/m3", "Density of the contents [published]"),
    "radius": (0.5, "m", "Radius of the vessel [published]"),
}
_JACKET = {
    "U": (40.842, "kJ/min/m2/K", "Heat transfer coefficient [published]"),
    "jacket_flow": (0.348, "m3/min", "Flow through the jacket [published]"),
    "jacket_volume": (0.6912, "m3", "Volume of the jacket [published]"),
    "jacket_density": (1000.0, "kg/m3", "Density of the jacket's fluid [published]"),
    "jacket_cp": (1.8828, "kJ/kg/K", "Heat capacity of the jacket's fluid [published]"),
}
_LUMPED = {
    "mass": (1560.0, "kg", "Mass of the contents [published]"),
    "cp": (1.8828, "kJ/kg/K", "Heat capacity of the contents [corrected: printed per kmol]"),
    "area": (6.24, "m2", "Area for heat transfer [corrected: printed as 6.42]"),
    "b": (1.8386e-6, "1/min/K", "Decay of the heat release, for the filter to estimate [published]"),
}
_AMOUNTS = {f"M{name}": (start, "kmol", f"Amount of {name}") for name, (start, _, _) in _SPECIES.items()}
_TEMPERATURES = {"Tr": (_COLD, "degC", "Reactor temperature"), "Tj": (_COLD, "degC", "Jacket temperature")}
_RELEASE = {"n": (1.8462, "kJ/min/K", "Heat release for each degree [published]"), "Qr": (0.0, "", "Heat release")}
_THERMAL_UNITS = units_of(_TEMPERATURES) | {"t": "min", "Tjs": "degC", "Qr": "kJ/min"}
_POSITIVE = 1e-9, None


class BatchReactor(Model):
    """A jacketed batch reactor with A + B -> C, which is wanted, and A + C -> D. It starts cold and charged.

    Time is in minutes, amounts are in kmol and temperatures in degrees Celsius.

    Args:
        jacket: The input is the jacket's inlet temperature `Tjs`. Without a jacket the model has only the mole
            balances, and the reactor's temperature `Tr` is the input, as if it were controlled perfectly.
    """

    def __init__(self, *, jacket: bool = True) -> None:
        m = _block("batch reactor", _KINETICS | (_VESSEL | _JACKET if jacket else {}))
        units = units_of(_KINETICS, _AMOUNTS) | {"t": "min", "Tr": "degC"}
        units |= dict.fromkeys(["k1", "k2"], "1/kmol/min")
        ranges: dict[str, Any] = dict.fromkeys(_AMOUNTS, (0, None)) | {"Tr": (-_KELVIN, None)}
        if jacket:
            _add_temperatures(m)
            units |= units_of(_VESSEL, _JACKET) | _THERMAL_UNITS
            ranges |= dict.fromkeys(["density", "radius", *_JACKET], _POSITIVE) | {"Tj": (-_KELVIN, None)}
        else:
            m.Tr = pyo.Var(m.t, initialize=80, bounds=(20, 120), doc="Reactor temperature [nominal value assumed]")
        _add_mole_balances(m)
        if jacket:
            _add_heat_of_reaction(m)
        super().__init__(
            m,
            inputs=["Tjs" if jacket else "Tr"],
            outputs=["MC", "MD", "MA", *(["Tr", "Tj"] if jacket else [])],
            units=units,
            scales=dict.fromkeys(_AMOUNTS, 10) | dict.fromkeys(["Tr", "Tj", "Tjs"] if jacket else ["Tr"], 100),
            ranges=ranges,
        )


class BatchCalorimeter(Model):
    """The batch reactor as its temperature loop sees it: heat balances, and no kinetics.

    The heat release `Qr` is a state. It is taken as `n Tr`, where `n` decays as a reactant would.
    """

    def __init__(self) -> None:
        m = _block("batch calorimeter", _JACKET | _LUMPED)
        _add_temperatures(m)
        add_states(m, _RELEASE)
        _add_heat_balances(m, capacity=lambda t: m.mass * m.cp, area=lambda t: m.area)
        m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dn[t] == -m.b * m.n[t] * m.Tr[t])
        m.release = pyo.Constraint(m.t, rule=lambda m, t: m.dQr[t] == m.n[t] * m.dTr[t] + m.Tr[t] * m.dn[t])
        super().__init__(
            m,
            inputs=["Tjs"],
            outputs=["Tr", "Tj", "Qr"],
            units=units_of(_JACKET, _LUMPED, _RELEASE) | _THERMAL_UNITS,
            scales={"Tr": 100, "Tj": 100, "Tjs": 100, "n": 10, "Qr": 1000},
            ranges=dict.fromkeys([*_JACKET, "mass", "cp", "area"], _POSITIVE),
        )


def _block(name: str, parameters: Table) -> Any:
    m = pyo.ConcreteModel(name)
    m.t = ContinuousSet(bounds=(0, 200))
    add_parameters(m, parameters)
    return m


def _add_temperatures(m: Any) -> None:
    m.Tjs = pyo.Var(m.t, initialize=_COLD, bounds=(0, 120), doc="Temperature of the jacket's inlet")
    add_states(m, _TEMPERATURES)


def _add_mole_balances(m: Any) -> None:
    add_states(m, _AMOUNTS)
    m.k1 = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(m.a1 - m.b1 / (m.Tr[t] + _KELVIN)))
    m.k2 = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(m.a2 - m.b2 / (m.Tr[t] + _KELVIN)))
    m.R1 = pyo.Expression(m.t, rule=lambda m, t: m.k1[t] * m.MA[t] * m.MB[t])
    m.R2 = pyo.Expression(m.t, rule=lambda m, t: m.k2[t] * m.MA[t] * m.MC[t])
    m.A_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dMA[t] == -m.R1[t] - m.R2[t])
    m.B_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dMB[t] == -m.R1[t])
    m.C_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dMC[t] == m.R1[t] - m.R2[t])
    m.D_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dMD[t] == m.R2[t])


def _add_heat_of_reaction(m: Any) -> None:
    def total(column: int, t: float) -> Any:
        return sum(entry[column] * m.component(f"M{name}")[t] for name, entry in _SPECIES.items())

    m.Qr = pyo.Expression(m.t, rule=lambda m, t: -m.dH1 * m.R1[t] - m.dH2 * m.R2[t], doc="Heat release")
    _add_heat_balances(m, capacity=lambda t: total(2, t), area=lambda t: 2 * total(1, t) / (m.density * m.radius))


def _add_heat_balances(m: Any, capacity: Any, area: Any) -> None:
    m.Qj = pyo.Expression(m.t, rule=lambda m, t: m.U * area(t) * (m.Tj[t] - m.Tr[t]), doc="Heat from the jacket")
    m.heat_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dTr[t] == (m.Qr[t] + m.Qj[t]) / capacity(t))

    @m.Constraint(m.t)
    def jacket_balance(m: Any, t: float) -> Any:
        cooling = m.Qj[t] / (m.jacket_density * m.jacket_cp)
        return m.dTj[t] == (m.jacket_flow * (m.Tjs[t] - m.Tj[t]) - cooling) / m.jacket_volume
