"""A transport delay, as plug flow along a coordinate of its own."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.validation import of_type, positive
from reactorkit.errors import InputError


def add_delay(
    block: Any, name: str, time: Any, *, signal: Callable[[Any, float], Any], delay: Any, initialize: float = 0.0
) -> Any:
    """Adds a line that carries `signal(block, t)`, and returns what leaves it: the Expression `NAME_out[t]`.

    The contents are the profile `NAME` over `NAME_age`, which runs from 0 at the entry to 1 at the exit. The
    model's `grid` discretises it. See docs/distributed.md.

    Args:
        delay: A number, a Param, or a rule `(block, t)` such as a volume over a flow.
        initialize: A typical value of the signal.
    """
    of_type("time", time, ContinuousSet, "the block's time set")
    if hasattr(signal, "parent_component") or not callable(signal):
        raise InputError("signal must be a rule, such as lambda m, t: m.C[t].")
    if isinstance(delay, Real):
        positive("delay", delay)
    age = ContinuousSet(bounds=(0, 1))
    block.add_component(f"{name}_age", age)
    block.add_component(name, contents := pyo.Var(time, age, initialize=initialize, doc="Contents of a delay line"))
    block.add_component(f"{name}_rate", DerivativeVar(contents, wrt=time))
    block.add_component(f"{name}_slope", DerivativeVar(contents, wrt=age))
    varies = callable(delay) and not hasattr(delay, "parent_component") and not hasattr(delay, "args")
    block.add_component(f"{name}_delay", pyo.Expression(time, rule=delay) if varies else pyo.Expression(expr=delay))

    def transport(b: Any, t: float, s: float) -> Any:
        duration = b.component(f"{name}_delay")[t if varies else None]
        return b.component(f"{name}_rate")[t, s] == -b.component(f"{name}_slope")[t, s] / duration

    block.add_component(f"{name}_transport", pyo.Constraint(time, age, rule=transport))
    block.add_component(
        f"{name}_entry", pyo.Constraint(time, rule=lambda b, t: b.component(name)[t, 0] == signal(b, t))
    )
    leaving = pyo.Expression(time, rule=lambda b, t: b.component(name)[t, 1], doc="What leaves the delay line")
    block.add_component(f"{name}_out", leaving)
    return leaving
