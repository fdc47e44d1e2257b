"""The van de Vusse reactions A -> B -> C and 2 A -> D in a stirred tank with a cooling jacket.

Every value is that of the CSTR example of do-mpc 5.1.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model

_KELVIN = 273.15
_PARAMETERS = {
    "alpha": (1.0, "", "Factor on the activation temperature of 2 A -> D"),
    "beta": (1.0, "", "Factor on the rate of A -> B"),
    "k0_ab": (1.287e12, "1/h", "Rate factor of A -> B"),
    "k0_bc": (1.287e12, "1/h", "Rate factor of B -> C"),
    "k0_ad": (9.043e9, "L/mol/h", "Rate factor of 2 A -> D"),
    "E_ab": (9758.3, "K", "Activation temperature of A -> B"),
    "E_bc": (9758.3, "K", "Activation temperature of B -> C"),
    "E_ad": (8560.0, "K", "Activation temperature of 2 A -> D"),
    "dH_ab": (4.2, "kJ/mol", "Enthalpy of A -> B"),
    "dH_bc": (-11.0, "kJ/mol", "Enthalpy of B -> C"),
    "dH_ad": (-41.85, "kJ/mol", "Enthalpy of 2 A -> D, per mole of A"),
    "density": (0.9342, "kg/L", "Density of the contents"),
    "cp": (3.01, "kJ/kg/K", "Heat capacity of the contents"),
    "volume": (10.01, "L", "Volume of the contents"),
    "UA": (4032 * 0.215, "kJ/h/K", "Heat transfer to the jacket"),
    "jacket_capacity": (10.0, "kJ/K", "Heat capacity of the coolant"),
}
_FEED = {"Ca_in": (5.1, "mol/L", "A in the feed"), "T_in": (130.0, "degC", "Temperature of the feed")}
# With their starting values and operating bounds.
_STATES = {
    "Ca": (0.8, (0.1, 2), "mol/L", "Concentration of A"),
    "Cb": (0.5, (0.1, 2), "mol/L", "Concentration of the product B"),
    "TR": (134.14, (50, None), "degC", "Temperature of the reactor"),
    "TK": (130.0, (50, 140), "degC", "Temperature of the jacket"),
}


class JacketedCSTR(Model):
    """Time is in hours, and temperatures are in degrees Celsius. Simulations start from the example's state."""

    def __init__(self) -> None:
        declared: dict[str, Any] = _PARAMETERS | _FEED | _STATES
        units = {name: entry[-2] for name, entry in declared.items()}
        super().__init__(
            build_block(),
            inputs=["F", "Q"],
            outputs=["Cb", "TR", "Ca", "TK"],
            units=units | {"t": "h", "F": "1/h", "Q": "kJ/h"},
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
    for name, (value, _, doc) in _PARAMETERS.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True, doc=f"{doc} [published]"))
    for name, (value, _, doc) in _FEED.items():
        m.add_component(name, pyo.Param(m.t, default=value, mutable=True, doc=f"{doc} [published]"))
    for name, (value, bounds, _, doc) in _STATES.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=bounds, doc=doc))
        m.add_component(f"d{name}", DerivativeVar(m.component(name)))
        m.component(name)[0].fix()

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
