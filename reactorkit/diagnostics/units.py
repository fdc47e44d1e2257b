"""Unit consistency of a block whose components have Pyomo units, by IDAES."""

import io
import re
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import InconsistentUnitsError, UnitsError
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.dae import DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.naming import Namer
from reactorkit.diagnostics.findings import DiagnosisBuilder
from reactorkit.diagnostics.toolbox import idaes_tools
from reactorkit.errors import listed
from reactorkit.utils.muting import without_pyomo_log
from reactorkit.utils.units import plain


def has_pyomo_units(model: Model) -> bool:
    return any(component.get_units() is not None for component in model.block.component_objects(pyo.Var))


def one_of_each_equation(model: Model) -> dict[str, Any]:
    """By name, a member of each constraint that the model uses, from the last time and the middle of its space."""
    assert model.origin is not None
    namer, used = Namer(model.block, model.origin.time), {row.label for row in model.origin.incidence.rows}
    members: dict[str, list[Any]] = {}
    for constraint in model.block.component_data_objects(pyo.Constraint, active=True):
        if (place := namer.place(constraint)).label in used:
            members.setdefault(place.name, []).append((place.time or 0.0, constraint))
    latest = {name: [c for time, c in found if time == max(t for t, _ in found)] for name, found in members.items()}
    return {name: found[len(found) // 2] for name, found in latest.items()}


def coordinate_label(model: Model, coordinate: Any) -> str:
    """The unit of time or of a spatial set, as text."""
    assert model.origin is not None
    spaces = {q.space.name: q.space.unit for q in model.equations.quantities.values() if q.space}
    return model.time_unit if coordinate is model.origin.time else spaces.get(coordinate.name, "")


def _coordinate_unit(model: Model, coordinate: Any) -> Any:
    text = coordinate_label(model, coordinate)
    return getattr(pyo.units, text, None) if text.isidentifier() else None


def _with_derivative_units(model: Model, expression: Any) -> Any:
    """A DerivativeVar has no unit unless it is given one, so it gets its state's over its coordinates'. Else None."""
    replacements = {}
    for variable in identify_variables(expression):
        derivative = variable.parent_component()
        if isinstance(derivative, DerivativeVar) and derivative.get_units() is None:
            unit = derivative.get_state_var().get_units()
            replacement = variable if unit is None else variable * unit
            for coordinate in derivative.get_continuousset_list():
                if (per := _coordinate_unit(model, coordinate)) is None:
                    return None
                replacement = replacement / per
            replacements[id(variable)] = replacement
    return replace_expressions(expression, replacements) if replacements else expression


def _reason(expression: Any) -> str:
    try:
        left, right = (plain(str(pyo.units.get_units(side))) or "no unit" for side in expression.args)
    except InconsistentUnitsError as error:
        found = re.search(r": (\S.*?) not compatible with (.*?)\.?$", str(error).replace("\n", " "))
        return f"it adds {plain(found[1]) or 'a number'} and {plain(found[2]) or 'a number'}" if found else str(error)
    except UnitsError:
        return "the argument of a function such as exp has a unit"
    return f"one side has {left}, and the other {right}"


def check_units(model: Model, report: DiagnosisBuilder) -> None:
    toolbox, _ = idaes_tools()
    expressions = {name: _with_derivative_units(model, c.expr) for name, c in one_of_each_equation(model).items()}
    if unchecked := [name for name, expression in expressions.items() if expression is None]:
        remedy = "Give the DerivativeVar its units=, or the Model the unit of the coordinate, as in units={'t': 'h'}."
        report.add("warning", "units", f"Not checked, since a derivative has no unit: {listed(unchecked)}. {remedy}")
    names = [name for name in expressions if name not in unchecked]
    m, text = pyo.ConcreteModel("one of each equation"), io.StringIO()
    m.row = pyo.Constraint(range(len(names)), rule=lambda m, n: expressions[names[n]])
    with without_pyomo_log():
        toolbox(m).display_components_with_inconsistent_units(text)
    wrong = [names[n] for n in sorted(map(int, re.findall(r"\brow\[(\d+)\]", text.getvalue())))]
    report.checks["units"] = f"{len(names) - len(wrong)} of {len(expressions)} equations are consistent"
    for name in wrong:
        remedy = "Give each constant its unit, and use pyo.units.convert between units of one kind."
        report.add("error", "units", f"The units of {name} do not agree: {_reason(expressions[name])}. {remedy}")
