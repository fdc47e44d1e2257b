"""An axial dispersion reactor with a delayed recycle, after Moadeli, Ozorio Cassol and Dubljevic.

All is dimensionless, and the states are deviations.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.delay import add_delay
from reactorkit.core.model.space import Grid
from reactorkit.models.tables import add_parameters

_PARAMETERS = {
    "k": (1.5, "", "Growth by reaction [published]"),
    "D": (0.2, "", "Dispersion [published]"),
    "v": (1.0, "", "Velocity [published]"),
    "tau": (0.8, "", "Delay of the recycle line [published]"),
    "R": (0.6, "", "Recycled share [published]"),
}


class DelayedRecycle(Model):
    """An unstable axial dispersion reactor with a delayed recycle, in dimensionless deviations.

    `x1` is the reactor over `z`, `x2` the recycle line over `x2_age`, which is 1 - z, and `y` the outlet. Simulations
    start from the steady state, which is zero.

    Args:
        grid: The number of elements, and of Radau points in each, for the reactor and for the line.
    """

    def __init__(self, *, grid: Grid = (8, 5)) -> None:
        ranges = dict.fromkeys(["D", "v", "tau"], (1e-6, None)) | {"k": (None, None), "R": (0, 1 - 1e-6)}
        super().__init__(build_block(), inputs=["u"], outputs=["y", "x1", "x2"], grid=grid, ranges=ranges)


def build_block() -> Any:
    m = pyo.ConcreteModel("dispersion reactor with delayed recycle")
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    add_parameters(m, _PARAMETERS)
    m.u = pyo.Var(m.t, initialize=0, doc="Concentration of the fresh feed")
    m.x1 = pyo.Var(m.t, m.z, initialize=0, doc="Concentration in the reactor")
    m.rate, m.slope = DerivativeVar(m.x1, wrt=m.t), DerivativeVar(m.x1, wrt=m.z)
    m.curvature = DerivativeVar(m.x1, wrt=(m.z, m.z))
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.x1[t, 1], doc="Concentration at the outlet")
    add_delay(m, "x2", m.t, signal=lambda m, t: m.y[t], delay=m.tau)

    @m.Constraint(m.t, m.z)
    def balance(m: Any, t: float, z: float) -> Any:
        return m.rate[t, z] == m.D * m.curvature[t, z] - m.v * m.slope[t, z] + m.k * m.x1[t, z]

    @m.Constraint(m.t)
    def inlet(m: Any, t: float) -> Any:
        return m.x1[t, 0] - m.D / m.v * m.slope[t, 0] == m.R * m.x2_out[t] + (1 - m.R) * m.u[t]

    m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t, 1] == 0)
    return m
