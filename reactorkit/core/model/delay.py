"""A transport delay, as plug flow along a coordinate of its own."""

import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.errors import InputError
from reactorkit.utils.validation import of_type, positive


def add_delay(
    block: Any, name: str, time: Any, *, signal: Callable[[Any, float], Any], delay: Any, initialize: float = 0.0
) -> Any:
    """Adds a transport delay to a block, as plug flow along a coordinate of its own.

    The contents of the line are the profile `NAME` over `NAME_age`, which runs from 0 at the entry to 1 at the exit.
    The model's `grid` discretises it.

    Args:
        block: The Pyomo block.
        name: Of the new profile.
        time: The block's time set.
        signal: A rule `(block, t)` for what enters the line.
        delay: A number, a Param, or a rule `(block, t)` such as a volume over a flow. A Param without a domain becomes
            a positive one, which keeps settings and fits from making it negative.
        initialize: A typical value of the signal, and what the line holds at a declared start.

    Returns:
        The Expression `NAME_out[t]`, which is what leaves the line.

    Raises:
        InputError: `signal` is no rule, or the delay is not above zero.
    """
    of_type("time", time, ContinuousSet, "the block's time set")
    _require_rule("signal", signal)
    varies = _check_delay(delay)
    age = ContinuousSet(bounds=(0, 1))
    block.add_component(f"{name}_age", age)
    block.add_component(name, contents := pyo.Var(time, age, initialize=initialize, doc="Contents of a delay line"))
    block.add_component(f"{name}_rate", DerivativeVar(contents, wrt=time))
    block.add_component(f"{name}_slope", DerivativeVar(contents, wrt=age))
    if varies and isinstance(delay, Component):
        duration = pyo.Expression(time, rule=lambda b, t: b.model().find_component(delay.name)[t])
    else:
        duration = pyo.Expression(time, rule=delay) if varies else pyo.Expression(expr=delay)
    block.add_component(f"{name}_delay", duration)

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


def _require_rule(name: str, rule: Any) -> None:
    try:
        if isinstance(rule, Component | NumericValue):
            raise TypeError
        inspect.signature(rule).bind("block", "t")
    except TypeError:
        raise InputError(f"{name} must be a rule of the block and the time, such as lambda m, t: m.C[t].") from None


def _check_delay(delay: Any) -> bool:
    """Whether it varies in time."""
    if isinstance(delay, pyo.Param) and delay.mutable and delay.domain.bounds() == (None, None):
        delay.domain = pyo.PositiveReals
    if isinstance(delay, Component) and delay.is_indexed():
        return True
    if isinstance(delay, Real | NumericValue):
        if (value := pyo.value(delay, exception=False)) is not None:
            positive("delay", value)
        return False
    if not callable(delay):
        raise InputError(f"delay must be a number, a Param such as m.lag, or a rule, not {delay!r}.")
    _require_rule("delay", delay)
    return True
