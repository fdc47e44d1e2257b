"""The van de Vusse reactions A -> B -> C and 2 A -> D in a stirred tank with a cooling jacket.

Every value is that of the CSTR example of do-mpc 5.1.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import add_parameters, add_states, units_of

_KELVIN = 273.15
_PARAMETERS = {
    "alpha": (1.0, "", "Factor on the activation temperature of 2 A -> D [published]"),
    "beta": (1.0, "", "Factor on the rate of A -> B [published]"),
    "k0_ab": (1.287e12, "1/h", "Rate factor of A -> B [published]"),
    "k0_bc": (1.287e12, "1/h", "Rate factor of B -> C [published]"),
    "k0_ad": (9.043e9, "L/mol/h", "Rate factor of 2 A -> D [published]"),
    "E_ab": (9758.3, "K", "Activation temperature of A -> B [published]"),
    "E_bc": (9758.3, "K", "Activation temperature of B -> C [published]"),
    "E_ad": (8560.0, "K", "Activation temperature of 2 A -> D [published]"),
    "dH_ab": (4.2, "kJ/mol", "Enthalpy of A -> B [published]"),
    "dH_bc": (-11.0, "kJ/mol", "Enthalpy of B -> C [published]"),
    "dH_ad": (-41.85, "kJ/mol", "Enthalpy of 2 A -> D, per mole of A [published]"),
    "density": (0.9342, "kg/L", "Density of the contents [published]"),
    "cp": (3.01, "kJ/kg/K", "Heat capacity of the contents [published]"),
    "volume": (10.01, "L", "Volume of the contents [published]"),
    "UA": (4032 * 0.215, "kJ/h/K", "Heat transfer to the jacket [published]"),
    "jacket_capacity": (10.0, "kJ/K", "Heat capacity of the coolant [published]"),
}
_FEED = {
    "Ca_in": (5.1, "mol/L", "A in the feed [published]"),
    "T_in": (130.0, "degC", "Temperature of the feed [published]"),
}
_OPERATING_RANGES = {"Ca": (0.1, 2), "Cb": (0.1, 2), "TR": (50, None), "TK": (50, 140)}
_STATES = {
    "Ca": (0.8, "mol/L", "Concentration of A"),
    "Cb": (0.5, "mol/L", "Concentration of the product B"),
    "TR": (134.14, "degC", "Temperature of the reactor"),
    "TK": (130.0, "degC", "Temperature of the jacket"),
}


class JacketedCSTR(Model):
    """The van de Vusse reactions in a stirred tank with a cooling jacket, with the values of do-mpc's example.

    Time is in hours, and temperatures are in degrees Celsius. Simulations start from the example's state.
    """

    def __init__(self) -> None:
        super().__init__(
            build_block(),
            inputs=["F", "Q"],
            outputs=["Cb", "TR", "Ca", "TK"],
            units=units_of(_PARAMETERS, _FEED, _STATES) | {"t": "h", "F": "1/h", "Q": "kJ/h"},
            scales={"Q": 8500},
            ranges={
                **{name: (1e-6, None) for name, (value, unit, _) in _PARAMETERS.items() if unit != "kJ/mol"},
                **dict.fromkeys(["F", "Ca_in", "Ca", "Cb"], (0, None)),
                **dict.fromkeys(["T_in", "TR", "TK"], (-_KELVIN, None)),
            },
        )


def build_block() -> Any:
    m = pyo.ConcreteModel("jacketed CSTR")
    m.t = ContinuousSet(bounds=(0, 0.25))
    m.F = pyo.Var(m.t, initialize=10, bounds=(5, 100), doc="Dilution rate [nominal value assumed]")
    m.Q = pyo.Var(m.t, initialize=-1000, bounds=(-8500, 0), doc="Heat into the jacket [nominal value assumed]")
    add_parameters(m, _PARAMETERS)
    add_parameters(m, _FEED, m.t)
    add_states(m, _STATES)
    for name, bounds in _OPERATING_RANGES.items():
        m.component(name)[:].bounds = bounds

    def arrhenius(factor: Any, activation: Any, t: float) -> Any:
        return factor * pyo.exp(-activation / (m.TR[t] + _KELVIN))

    m.rate_ab = pyo.Expression(m.t, rule=lambda m, t: arrhenius(m.beta * m.k0_ab, m.E_ab, t) * m.Ca[t])
    m.rate_bc = pyo.Expression(m.t, rule=lambda m, t: arrhenius(m.k0_bc, m.E_bc, t) * m.Cb[t])
    m.rate_ad = pyo.Expression(m.t, rule=lambda m, t: arrhenius(m.k0_ad, m.alpha * m.E_ad, t) * m.Ca[t] ** 2)
    m.to_jacket = pyo.Expression(m.t, rule=lambda m, t: m.UA * (m.TR[t] - m.TK[t]))

    @m.Constraint(m.t)
    def A_balance(m: Any, t: float) -> Any:
        return m.dCa[t] == m.F[t] * (m.Ca_in[t] - m.Ca[t]) - m.rate_ab[t] - m.rate_ad[t]

    @m.Constraint(m.t)
    def B_balance(m: Any, t: float) -> Any:
        return m.dCb[t] == -m.F[t] * m.Cb[t] + m.rate_ab[t] - m.rate_bc[t]

    @m.Constraint(m.t)
    def heat_balance(m: Any, t: float) -> Any:
        absorbed = m.dH_ab * m.rate_ab[t] + m.dH_bc * m.rate_bc[t] + m.dH_ad * m.rate_ad[t]
        return m.dTR[t] == m.F[t] * (m.T_in[t] - m.TR[t]) - (absorbed + m.to_jacket[t] / m.volume) / (m.density * m.cp)

    m.jacket_balance = pyo.Constraint(m.t, rule=lambda m, t: m.jacket_capacity * m.dTK[t] == m.Q[t] + m.to_jacket[t])
    return m
