"""An exothermic reaction A -> B in a cooled stirred tank, in the dimensionless form of Limqueco and Kantor (1990)."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import add_parameters, add_states

_PARAMETERS = {
    "beta": (8.0, "", "Heat of reaction [published]"),
    "delta": (0.3, "", "Heat transfer coefficient [published]"),
    "gamma": (20.0, "", "Activation energy [published]"),
    "phi": (0.072, "", "Damkoehler number [published]"),
    "q": (1.0, "", "Flow [published]"),
}
_STATES = {"x1": (1.0, "", "Concentration of A"), "x2": (0.0, "", "Concentration of B"), "x3": (2.0, "", "Temperature")}


class ExothermicCSTR(Model):
    """An exothermic reaction in a cooled stirred tank, in dimensionless form.

    At its nominal values it has three steady states. Its start leads to the hot one.
    """

    def __init__(self) -> None:
        super().__init__(
            build_block(),
            inputs=["u"],
            scales={"x2": 1, "u": 1, "v": 1},
            ranges=dict.fromkeys(["x1", "x2", "beta", "delta", "phi"], (0, None))
            | dict.fromkeys(["gamma", "q"], (1e-9, None)),
        )


def build_block() -> Any:
    m = pyo.ConcreteModel("exothermic CSTR")
    m.t = ContinuousSet(bounds=(0, 10))
    m.u = pyo.Var(m.t, initialize=0, bounds=(0, 2), doc="Heat input through the coolant [published]")
    m.v = pyo.Param(m.t, default=0.0, mutable=True, doc="Feed temperature, gamma q (Tf - 300 K) / 300 K [published]")
    add_parameters(m, _PARAMETERS)
    add_states(m, _STATES)

    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.phi * m.x1[t] * pyo.exp(m.x3[t] / (1 + m.x3[t] / m.gamma)))
    m.A_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx1[t] == m.q * (1 - m.x1[t]) - m.rate[t])
    # [corrected: the outflow q x2 is printed with a plus]
    m.B_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx2[t] == m.rate[t] - m.q * m.x2[t])

    @m.Constraint(m.t)
    def heat_balance(m: Any, t: float) -> Any:
        return m.dx3[t] == m.beta * m.rate[t] - (m.q + m.delta) * m.x3[t] + m.u[t] + m.v[t]

    return m
