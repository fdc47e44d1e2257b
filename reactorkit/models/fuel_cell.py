"""Solid oxide fuel cells whose power is allowed to fall with age."""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.errors import unknown_name

DEMAND = 550.0  # MW, which is also the mean over a life [published]
STACK_AREA = 259 * 414e-4  # m2 [published]
# By the life in years: the area in m2, and its MW when new and at the end of its life [published].
DESIGNS = {1: (184_555.0, 789.0, 477.0), 10: (267_690.0, 1014.0, 476.0)}


class FuelCells(Model):
    """The solid oxide fuel cells of a plant, as if they had one age. Their power falls with it.

    Args:
        life: 1 or 10, in years, which are the unit of time.
    """

    def __init__(self, *, life: int = 1) -> None:
        if life not in DESIGNS:
            raise unknown_name("life", life, map(str, DESIGNS))
        units = dict.fromkeys(["t", "age", "life"], "year") | dict.fromkeys(
            ["new", "old", "mean", "power_density"], "W/m2"
        )
        super().__init__(
            _block(life),
            outputs=["power_density", "power"],
            units=units | {"area": "m2", "power": "MW"},
            ranges=dict.fromkeys(["age", "power", "power_density"], (0, None)),
            scales={"age": life},
        )


def _block(life: int) -> Any:
    area, new, old = DESIGNS[life]
    m = pyo.ConcreteModel("fuel cells")
    m.t = ContinuousSet(bounds=(0, life))
    values = {
        "life": (life, "Until a module is replaced"),
        "area": (area, "Active area"),
        "new": (1e6 * new / area, "Power density when new"),
        "old": (1e6 * old / area, "Power density at the end of life"),
        "mean": (1e6 * DEMAND / area, "Mean power density over a life"),
    }
    for name, (value, doc) in values.items():
        m.add_component(
            name, pyo.Param(initialize=value, mutable=True, within=pyo.PositiveReals, doc=f"{doc} [published]")
        )
    m.age = pyo.Var(m.t, initialize=0)
    m.ageing = DerivativeVar(m.age)
    m.clock = pyo.Constraint(m.t, rule=lambda m, t: m.ageing[t] == 1)
    m.age[0].fix(0)

    def density(m: Any, t: float) -> Any:
        left = 1 - m.age[t] / m.life
        return m.old + (m.new - m.old) * ((left + abs(left)) / 2) ** ((m.new - m.old) / (m.mean - m.old) - 1)

    m.power_density = pyo.Expression(m.t, rule=density, doc="A power law with the published ends and mean [assumed]")
    m.power = pyo.Expression(m.t, rule=lambda m, t: 1e-6 * m.area * m.power_density[t], doc="Of the whole area")
    return m
