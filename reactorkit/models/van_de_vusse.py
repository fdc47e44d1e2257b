"""The van de Vusse reactions A -> B -> C and 2 A -> D in an isothermal stirred tank."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import add_parameters, add_states, units_of
from reactorkit.utils.validation import positive

_RATE_CONSTANTS = {
    "k1": (39.57, "1/h", "Of A -> B [published; its unit is corrected]"),
    "k2": (39.57, "1/h", "Of B -> C [published; its unit is corrected]"),
    "k3": (5.47, "L/mol/h", "Of 2 A -> D [published]"),
}
_ARRHENIUS = {"k1": (1.287e12, 9758.3), "k2": (1.287e12, 9758.3), "k3": (9.043e9, 8560.0)}  # [published]
_STATES = {"CA": (2, "mol/L", "Concentration of A"), "CB": (1, "mol/L", "Concentration of the product B")}


class VanDeVusse(Model):
    """The van de Vusse reactions A -> B -> C and 2 A -> D in an isothermal stirred tank.

    Time is in hours. The input `u` is the dilution rate, and simulations start from CA = 2 and CB = 1 mol/L.

    Args:
        temperature: In K, for rate constants from their Arrhenius laws. By default they are those that the source
            prints for 403.15 K, where k3 is 0.7% above its law.
    """

    def __init__(self, *, temperature: float | None = None) -> None:
        super().__init__(
            build_block(temperature),
            inputs=["u"],
            units=units_of(_RATE_CONSTANTS, _STATES) | {"t": "h", "u": "1/h", "CA_in": "mol/L"},
            ranges=dict.fromkeys([*_RATE_CONSTANTS, *_STATES, "CA_in"], (0, None)),
        )


def build_block(temperature: float | None = None) -> Any:
    m = pyo.ConcreteModel("van de Vusse reactor")
    m.t = ContinuousSet(bounds=(0, 0.2))
    m.u = pyo.Var(m.t, initialize=20, bounds=(0, None), doc="Dilution rate [corrected: printed in L/h]")
    m.CA_in = pyo.Param(m.t, default=5.0, mutable=True, doc="A in the feed [published]")
    add_parameters(m, _RATE_CONSTANTS)
    for name, (factor, activation) in _ARRHENIUS.items() if temperature is not None else ():
        m.component(name).set_value(factor * math.exp(-activation / positive("temperature", temperature)))
    add_states(m, _STATES)

    @m.Constraint(m.t)
    def A_balance(m: Any, t: float) -> Any:
        return m.dCA[t] == m.u[t] * (m.CA_in[t] - m.CA[t]) - m.k1 * m.CA[t] - m.k3 * m.CA[t] ** 2

    m.B_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dCB[t] == m.k1 * m.CA[t] - (m.k2 + m.u[t]) * m.CB[t])
    return m
