"""A counter-current shell-and-tube exchanger with a bypass on its cold side, after Manchikatla et al. (2021).

Each cell has four temperatures: the hot stream, the outer and the inner wall, and the cold stream.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import Table, add_parameters
from reactorkit.utils.validation import count

MAX_CELLS = 1000

_CONSTRUCTION = {
    "outer_diameter": (0.025, "m", "Outer diameter of the tubes [published]"),
    "inner_diameter": (0.0225, "m", "Inner diameter of the tubes [published]"),
    "holdup_hot": (0.30, "kg/m", "Hot liquid per length of tube [assumed: shell volume near tube volume]"),
    "holdup_cold": (0.32, "kg/m", "Cold liquid per length of tube [assumed: filled at 800 kg/m3]"),
    "wall_mass": (0.366, "kg/m", "Mass of each half of the wall [assumed: steel]"),
    "cp_wall": (470, "J/kg/K", "Heat capacity of the wall [assumed: steel]"),
    "conductivity": (45, "W/m/K", "Thermal conductivity of the wall [assumed: steel]"),
    "film_hot": (130, "W/m2/K", "Film coefficient of the shell side at 1 kg/s [assumed]"),
    "film_cold": (40, "W/m2/K", "Film coefficient of the tube side at 1 kg/s [assumed]"),
    "fouling_hot": (4e-4, "m2*K/W", "Fouling resistance of the shell side [assumed]"),
    "fouling_cold": (4e-4, "m2*K/W", "Fouling resistance of the tube side [assumed]"),
}
_TEMPERATURES = {"T_hot": "hot stream", "T_outer": "outer wall", "T_inner": "inner wall", "T_cold": "cold stream"}
_SHELL_EXPONENT, _TUBE_EXPONENT = 0.6, 0.8  # [corrected: not printed; the usual values]


@dataclass(frozen=True)
class Feed:
    """What enters one side, as Pyomo objects: flow and temperature over time, and the heat capacity."""

    flow: Any
    cp: Any
    temperature: Callable[[float], Any]


class Flowsheet:
    """Builds exchangers on one time set, and collects the units and ranges that their `Model` needs."""

    def __init__(self, name: str, cells: int) -> None:
        self.block = m = pyo.ConcreteModel(name)
        m.t = ContinuousSet(bounds=(0, 600))
        m.cell = pyo.RangeSet(count("cells", cells, MAX_CELLS))
        self.units = {"t": "s"}
        self.ranges: dict[str, tuple[float | None, float | None]] = {}

    def add_values(self, block: Any, values: Table, *, over_time: bool = False) -> None:
        add_parameters(block, values, self.block.t if over_time else None)
        for name, (_, unit, _) in values.items():
            full_name = block.component(name).name
            self.units[full_name] = unit
            self.ranges[full_name] = (-273.15 if unit == "degC" else 0 if "fouling" in name else 1e-6), None

    def add_temperature(self, block: Any, name: str, formula: Callable[[float], Any], doc: str) -> None:
        block.add_component(name, pyo.Expression(self.block.t, rule=lambda _, t: formula(t), doc=doc))
        self.units[block.component(name).name] = "degC"

    def add_exchanger(self, b: Any, area: tuple[float, str, str], bypass: float, guesses: tuple[float, float]) -> None:
        """The variables and parameters. The balances come later, since streams may run in a loop of exchangers."""
        m, (hot, cold) = self.block, guesses
        b.bypass = pyo.Var(m.t, initialize=bypass, bounds=(0, 0.9), doc="Bypassed share of the cold stream [assumed]")
        self.add_values(b, {"area": area} | _CONSTRUCTION)
        for (name, place), guess in zip(_TEMPERATURES.items(), (hot, *[(hot + cold) / 2] * 2, cold), strict=True):
            temperature = pyo.Var(m.t, m.cell, initialize=guess, doc=f"Temperature of the {place}")
            b.add_component(name, temperature)
            b.add_component(f"d_{name}", DerivativeVar(temperature, wrt=m.t))
            self.units |= {f"{temperature.name}[{i}]": "degC" for i in m.cell}
        self.add_temperature(b, "T_hot_out", lambda t: b.T_hot[t, m.cell.last()], "Hot outlet")

    def add_mixer(self, b: Any, cold: Feed) -> None:
        def mixed(t: float) -> Any:
            return b.bypass[t] * cold.temperature(t) + (1 - b.bypass[t]) * b.T_cold[t, 1]

        self.add_temperature(b, "T_cold_out", mixed, "Cold outlet, after the bypass is mixed back in")

    def add_balances(self, b: Any, hot: Feed, cold: Feed) -> None:
        """The hot stream enters the first cell, and the cold stream the last. All terms are per length of tube."""
        m = self.block
        cell_length = b.area / (math.pi * b.outer_diameter) / len(m.cell)
        through_wall = 2 * math.pi * b.conductivity / pyo.log(b.outer_diameter / b.inner_diameter)

        def tube_flow(t: float) -> Any:
            return cold.flow[t] * (1 - b.bypass[t])

        def into_wall(t: float, i: int) -> Any:
            resistance = 1 / (b.film_hot * hot.flow[t] ** _SHELL_EXPONENT) + b.fouling_hot
            return math.pi * b.outer_diameter / resistance * (b.T_hot[t, i] - b.T_outer[t, i])

        def across_wall(t: float, i: int) -> Any:
            return through_wall * (b.T_outer[t, i] - b.T_inner[t, i])

        def out_of_wall(t: float, i: int) -> Any:
            resistance = 1 / (b.film_cold * tube_flow(t) ** _TUBE_EXPONENT) + b.fouling_cold
            return math.pi * b.inner_diameter / resistance * (b.T_inner[t, i] - b.T_cold[t, i])

        @b.Constraint(m.t, m.cell)
        def hot_balance(b: Any, t: float, i: int) -> Any:
            upstream = hot.temperature(t) if i == 1 else b.T_hot[t, i - 1]
            carried = hot.flow[t] * hot.cp * (upstream - b.T_hot[t, i]) / cell_length
            return b.holdup_hot * hot.cp * b.d_T_hot[t, i] == carried - into_wall(t, i)

        @b.Constraint(m.t, m.cell)
        def outer_balance(b: Any, t: float, i: int) -> Any:
            return b.wall_mass * b.cp_wall * b.d_T_outer[t, i] == into_wall(t, i) - across_wall(t, i)

        @b.Constraint(m.t, m.cell)
        def inner_balance(b: Any, t: float, i: int) -> Any:
            return b.wall_mass * b.cp_wall * b.d_T_inner[t, i] == across_wall(t, i) - out_of_wall(t, i)

        @b.Constraint(m.t, m.cell)
        def cold_balance(b: Any, t: float, i: int) -> Any:
            upstream = cold.temperature(t) if i == len(m.cell) else b.T_cold[t, i + 1]
            carried = tube_flow(t) * cold.cp * (upstream - b.T_cold[t, i]) / cell_length
            return b.holdup_cold * cold.cp * b.d_T_cold[t, i] == carried + out_of_wall(t, i)


class HeatExchanger(Model):
    """A counter-current shell-and-tube exchanger with a bypass on its cold side.

    Time is in seconds, and temperatures are in degrees Celsius.

    Args:
        cells: Along the tubes. The source has 13.
    """

    def __init__(self, *, cells: int = 13) -> None:
        sheet = Flowsheet("heat exchanger", cells)
        m = sheet.block
        conditions = {
            "T_hot_in": (180, "degC", "Hot inlet [assumed: a plausible preheater]"),
            "T_cold_in": (30, "degC", "Cold inlet [assumed: a plausible preheater]"),
            "hot_flow": (3.93, "kg/s", "Hot stream [published]"),
            "cold_flow": (30.95, "kg/s", "Cold stream, with its bypass [published]"),
        }
        capacities = {
            "cp_hot": (4000, "J/kg/K", "Heat capacity of the hot stream [published]"),
            "cp_cold": (2500, "J/kg/K", "Heat capacity of the cold stream [published]"),
        }
        sheet.add_values(m, conditions, over_time=True)
        sheet.add_values(m, capacities)
        # This bypass gives a cold outlet of 50 degC.
        sheet.add_exchanger(m, (230, "m2", "Outer area of the tubes [published]"), 0.6987, guesses=(130, 60))
        cold = Feed(m.cold_flow, m.cp_cold, lambda t: m.T_cold_in[t])
        sheet.add_mixer(m, cold)
        sheet.add_balances(m, Feed(m.hot_flow, m.cp_hot, lambda t: m.T_hot_in[t]), cold)
        outputs = ["T_cold_out", "T_hot_out"]
        super().__init__(m, inputs=[m.bypass], outputs=outputs, units=sheet.units, ranges=sheet.ranges)
