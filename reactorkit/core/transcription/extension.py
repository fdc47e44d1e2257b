"""Lets a user's rule add to the Pyomo problem of a controller, an optimisation or a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import pyomo.environ as pyo

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.errors import InputError

Extension = Callable[[Any], object] | None


@dataclass(frozen=True)
class Added:
    constraints: list[Any] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    cost: Any = 0.0


def checked_extension(rule: Any) -> Extension:
    if rule is not None and (not callable(rule) or hasattr(rule, "parent_component")):
        raise InputError(
            f"extend must be a function that adds to the Pyomo model it gets, not a {type(rule).__name__}."
        )
    return rule


def extended(block: Any, rule: Extension, *, sets_bounds: bool = False) -> Added:
    """`sets_bounds` is for a solver that sets the bounds of variables itself."""
    if rule is None:
        return Added()
    kinds, cost = (pyo.Constraint, pyo.Var), block.cost.expr
    before = {id(member) for member in block.component_data_objects(kinds)}
    earlier = [(variable, variable.bounds) for variable in block.component_data_objects(pyo.Var)]
    if hasattr(rule(block), "is_expression_type"):
        raise InputError("extend returned an expression, which would be lost. Add it to the model, as m.cap = ...")
    objectives = [id(objective) for objective in block.component_data_objects(pyo.Objective, active=True)]
    if objectives != [id(block.cost)] or not block.cost.is_minimizing():
        raise InputError("m.cost must stay the one objective, and be minimised. Add a term with m.cost.expr += term.")
    _as_constraints(block, earlier, sets_bounds)
    constraints, variables = (
        [member for member in block.component_data_objects(kind, active=True) if id(member) not in before]
        for kind in kinds
    )
    return Added(constraints, variables, 0.0 if block.cost.expr is cost else block.cost.expr - cost)


def _as_constraints(block: Any, earlier: list[tuple[Any, tuple[Any, Any]]], also_bounds: bool) -> None:
    """The solvers need every variable of their own to be free."""
    block.fixed_or_bounded = pyo.ConstraintList()
    for variable, bounds in earlier:
        if variable.fixed:
            block.fixed_or_bounded.add(variable == variable.value)
            variable.unfix()
        elif also_bounds and variable.bounds != bounds:
            block.fixed_or_bounded.add((variable.lb, variable, variable.ub))
            variable.bounds = bounds


def position_in(kind: str, given: Any, count: int) -> int:
    """Negative ones count from the end."""
    if not isinstance(given, Integral) or not -count <= int(given) < count:
        raise InputError(f"m.at needs the number of a {kind}, from 0 to {count - 1}, not {given!r}.")
    return int(given) % count


def for_export(block: Any, values_from: Any = None) -> Any:
    """Gives `block` the numbers of a twin that was built alike, and the scales that any solver can read."""
    for kind in (pyo.Var, pyo.Param) if values_from is not None else ():
        for twin, own in zip(*(b.component_objects(kind) for b in (values_from, block)), strict=True):
            if kind is pyo.Var:
                own.set_values(twin.extract_values(), skip_validation=True)
            elif own.mutable:
                own.store_values(twin.extract_values())
    compiled, factors = CompiledNLP(block, balance=True), block.scaling_factor
    factors.update(zip(compiled.constraints, compiled.row_scales.tolist(), strict=True))
    factors[block.cost], factors.direction = float(compiled.cost_scale), pyo.Suffix.EXPORT
    return block
