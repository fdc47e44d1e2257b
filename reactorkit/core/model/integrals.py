"""Gives Pyomo's `Integral` over space the weights of the grid, in place of the trapezoid rule."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.initializer import Initializer
from pyomo.dae import Integral

from reactorkit.core.model.space import integral
from reactorkit.errors import BlockError


@contextmanager
def integrals_over_space(block: Any, time: Any) -> Iterator[None]:
    """Discretise space within this. Each becomes an Expression, as it does once Pyomo has discretised all sets."""
    found = [c for c in block.component_objects((Integral, pyo.Expression)) if isinstance(c, Integral)]
    found = [component for component in found if component.get_continuousset() is not time]
    for component in found:
        component.parent_block().reclassify_component_type(component, pyo.Expression)
    yield
    for component in found:
        if not hasattr(component, "_integrand"):
            component._integrand = _integrand(component)
        component._rule = Initializer(_rule(component.local_name, is_indexed=component.is_indexed()))
    # Pyomo builds an Integral anew when it discretises, and leaves the old members in the equations.
    members = [member for component in found for member in component.values()]
    members += _members_in_use(block, found) if found else []
    for member in {id(member): member for member in members}.values():
        component = member.parent_component()
        member.set_value(component._rule(component.parent_block(), member._index if component.is_indexed() else None))


def _rule(name: str, *, is_indexed: bool) -> Any:
    def rule(block: Any, *index: Any) -> Any:
        own = block.component(name)
        before, after = index[: own.loc], index[own.loc :]
        return integral(own.get_continuousset(), lambda position: own._integrand(block, *before, position, *after))

    return rule if is_indexed else lambda block: rule(block)


def _integrand(component: Any) -> Any:
    """Pyomo keeps it only among the globals of the function that it generates for the trapezoid rule."""
    wrapper = getattr(component._rule, "_fcn", None)
    if not inspect.isfunction(wrapper) or "rule" not in wrapper.__globals__:
        raise BlockError(f"The integrand of {component.name} cannot be read. Write it with rk.integral.")
    return wrapper.__globals__["rule"]


def _members_in_use(block: Any, components: list[Any]) -> list[Any]:
    pending = [member.expr for member in block.component_data_objects((pyo.Constraint, pyo.Expression))]
    ours, members, seen = set(map(id, components)), [], set()
    for node in pending:
        if hasattr(node, "is_expression_type") and node.is_expression_type() and id(node) not in seen:
            seen.add(id(node))
            if node.is_named_expression_type() and id(node.parent_component()) in ours:
                members.append(node)
            else:
                pending += node.args
    return members
