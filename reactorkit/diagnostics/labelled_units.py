"""Unit consistency where the units are only labels, as `Model(units=...)` gives them.

A number in an equation, or a name without a label, may stand for any unit. So only terms without those are compared.
"""

import math
from functools import reduce
from operator import truediv
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.dae import DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.naming import Namer
from reactorkit.core.symbolic.tape import operator_of, walking_expressions
from reactorkit.diagnostics.findings import DiagnosisBuilder
from reactorkit.diagnostics.units import coordinate_label, one_of_each_equation
from reactorkit.utils.units import difference_unit, plain


class _Clash(Exception):
    pass


class _Inference:
    """Gives the pint unit of an expression, or None where it is open."""

    def __init__(self, model: Model) -> None:
        assert model.origin is not None
        self._model, self._namer = model, Namer(model.block, model.origin.time)
        self.comparisons = 0

    def _labelled(self, member: Any) -> Any:
        quantity = self._model.equations.quantities.get(self._namer.place(member).name)
        return quantity and difference_unit(quantity.unit)

    def _leaf(self, node: Any) -> Any:
        if not hasattr(node, "parent_component"):
            return None
        if not isinstance(derivative := node.parent_component(), DerivativeVar):
            return self._labelled(node)
        per = [coordinate_label(self._model, coordinate) for coordinate in derivative.get_continuousset_list()]
        unit, *divisors = self._labelled(derivative.get_state_var()[node.index()]), *map(difference_unit, per)
        return None if None in (unit, *divisors) else reduce(truediv, divisors, unit)

    def common(self, terms: Any) -> Any:
        known = [unit for term in terms if (unit := self.of(term)) is not None]
        for unit in known[1:]:
            self.comparisons += 1
            ratio = (1 * (unit / known[0])).to_base_units()
            if not ratio.dimensionless or not math.isclose(ratio.magnitude, 1):
                raise _Clash(" against ".join(plain(f"{u:~C}") or "a pure number" for u in (known[0], unit)))
        return known[0] if known else None

    def of(self, node: Any) -> Any:
        if type(node) in native_numeric_types:
            return None
        if not node.is_expression_type():
            return self._leaf(node)
        if node.is_named_expression_type():
            return self.of(node.expr)
        operation, arguments = operator_of(node) or node.getname(), node.args
        if operation == "Expr_if":
            return self.common(arguments[1:])
        if operation in ("+", "-", "abs"):
            return self.common(arguments)
        if operation == "*" and type(arguments[0]) in native_numeric_types and abs(arguments[0]) == 1:
            return self.of(arguments[1])
        first, *others = units = [self.of(argument) for argument in arguments]
        if operation in ("sqrt", "**"):
            power = 0.5 if operation == "sqrt" else arguments[1]
            return first**power if first is not None and type(power) in native_numeric_types else None
        if operation not in ("*", "/"):
            return None  # exp(a - b / T) may be a rate constant
        return None if None in units else first * others[0] if operation == "*" else first / others[0]


def check_labelled_units(model: Model, report: DiagnosisBuilder) -> None:
    inference, compared, equations = _Inference(model), 0, one_of_each_equation(model)
    for name, constraint in equations.items():
        before = inference.comparisons
        try:
            with walking_expressions():
                inference.common(constraint.expr.args)
        except _Clash as clash:
            report.add(
                "warning",
                "units",
                f"By their labels, two terms of {name} have different units: {clash}. Mend the equation or the labels, "
                "unless a constant of exactly 1 makes up for it.",
            )
        compared += inference.comparisons > before
    report.checks["units"] = (
        f"by their labels, in the {compared} of {len(equations)} equations that have two fully labelled terms"
        if compared
        else "not checked; give the components Pyomo's units=, or the Model its units="
    )
