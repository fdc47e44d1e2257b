"""Declares the parameters and the states that a model lists in a table."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

# By name: the value, the unit (as text, or from pyomo.environ.units) and the description.
Table = Mapping[str, tuple[float, Any, str]]


def add_parameters(block: Any, table: Table, time: Any = None) -> None:
    """Mutable Params. With the `time` set they can vary, and so are disturbances."""
    sets = [] if time is None else [time]
    for name, (value, unit, doc) in table.items():
        pyomo_unit = None if isinstance(unit, str) else unit
        block.add_component(name, pyo.Param(*sets, default=value, mutable=True, units=pyomo_unit, doc=doc))


def add_states(block: Any, table: Table) -> None:
    """Vars over `block.t` that start at their values. The derivative of `x` is `dx`."""
    for name, (value, _, doc) in table.items():
        block.add_component(name, state := pyo.Var(block.t, initialize=value, doc=doc))
        block.add_component(f"d{name}", DerivativeVar(state))
        state[0].fix()


def units_of(*tables: Mapping[str, tuple[Any, str, str]]) -> dict[str, str]:
    """The `units=` of a `Model`, from tables whose units are text."""
    return {name: unit for table in tables for name, (_, unit, _) in table.items() if unit}
