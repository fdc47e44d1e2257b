"""Splits the rows of an NLP into terms, and groups the terms that differ only in their leaves.

A discretised model repeats a few shapes thousands of times. Differentiating each shape once, and not
each row, is what makes compiling quick.
"""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numeric_expr import MonomialTermExpression

from reactorkit.core.symbolic.tape import (
    LEAF,
    NUMBER,
    Tape,
    UnsupportedExpression,
    is_given,
    is_switch,
    operation_of,
    operator_of,
)
from reactorkit.errors import InputError

VARIABLE, DATUM = "variable", "datum"
_MANY, _NAMED = 16, "named"
_linear_operators: dict[type, str] = {}
Terms = dict[int, tuple[float, Any]]  # id of the node -> its factor and the node


def additive_terms(node: Any, known: dict[int, Terms]) -> Terms:
    """Writes an expression as a sum of numbers times nodes. `known` remembers nested sums between calls."""
    if id(node) in known:
        return known[id(node)]
    total: Terms = {}
    is_sum = _linear_operator(node) == "+"
    for term in node.args if is_sum else (node,):
        scale = 1.0
        if type(term) is MonomialTermExpression and type((parts := term.args)[0]) is float:  # the commonest, so first
            scale, term = parts
            key = id(term)
            total[key] = (total[key][0] + scale if key in total else scale), term
            continue
        while (operator := _linear_operator(term)) and operator != "+":  # peels off names and numerical factors
            arguments = term.args
            if operator == _NAMED:
                term = arguments[0]
            elif operator == "-":
                scale, term = -scale, arguments[0]
            elif type(arguments[1]) in native_numeric_types:
                scale, term = scale * arguments[1] if operator == "*" else scale / arguments[1], arguments[0]
            elif operator == "*" and type(arguments[0]) in native_numeric_types:
                scale, term = scale * arguments[0], arguments[1]
            else:
                break
        if operator == "+":
            for key, (factor, inner) in additive_terms(term, known).items():
                total[key] = (total[key][0] + scale * factor if key in total else scale * factor), inner
            continue
        if type(term) in native_numeric_types:
            scale, term = scale * term, 1
        key = id(term)
        total[key] = (total[key][0] + scale if key in total else scale), term
    if is_sum:
        known[id(node)] = total
    return total


def _linear_operator(node: Any) -> str:
    """Empty for a node that cannot be split: a leaf, a function, a power, or anything without a variable."""
    try:
        return _linear_operators[type(node)]
    except KeyError:
        if type(node) in native_numeric_types or not node.is_expression_type():
            operator = None
        elif node.is_named_expression_type():
            operator = _NAMED
        else:
            operator = operator_of(node) if node.is_potentially_variable() else None  # both go by the class
        return _linear_operators.setdefault(type(node), operator if operator and operator != "**" else "")


class Leaves:
    """Numbers the free variables of an NLP, and its data: whatever is constant during one solve.

    With `pick_branches`, a switch is compiled as its present branch alone, and `branches` says for how long that holds.
    """

    def __init__(self, pick_branches: bool = False) -> None:
        self.pick_branches = pick_branches
        self.branches: list[tuple[Any, bool]] = []  # conditions, and whether each held
        self.variables: list[Any] = []
        self.sources: list[Any] = []  # mutable Params and fixed Vars, to be read before each solve
        self.tape = Tape()  # computes the data from the sources
        self.data: dict[int, int] = {}  # slot on the tape -> position among the data
        self.variable_positions: dict[int, int] = {}  # by id
        self._record = self.tape.recorder(self._record_source)

    def _record_source(self, node: Any) -> int:
        if node.is_expression_type() or node.is_variable_type() or isinstance(node, ParamData):
            self.sources.append(node)
            return self.tape.add(LEAF, len(self.sources) - 1)
        return self.tape.add(NUMBER, float(pyo.value(node)))

    def variable(self, variable: Any) -> int:
        position = self.variable_positions.setdefault(id(variable), len(self.variables))
        if position == len(self.variables):
            self.variables.append(variable)
        return position

    def branch(self, switch: Any) -> Any:
        condition, then, otherwise = switch.args
        if (holds := pyo.value(condition, exception=False)) is None:
            raise InputError(f"The condition {condition} has no value. Give its Params one before solving.")
        self.branches.append((condition, bool(holds)))
        return then if holds else otherwise

    def datum(self, node: Any) -> int:
        return self.data.setdefault(self._record(node), len(self.data))


@dataclass
class Occurrences:
    """Where one shape occurs: for each term, the positions of its variables and of its data."""

    variables: list[list[int]] = field(default_factory=list)
    data: list[list[int]] = field(default_factory=list)
    uses: list[tuple[int, int, float]] = field(default_factory=list)  # row, term, factor


class Rows:
    """Expressions as sums of multiples of variables, of data and of nonlinear terms."""

    def __init__(self, leaves: Leaves) -> None:
        self.leaves = leaves
        self.count = 0
        self.linear: list[tuple[int, int, float]] = []  # row, variable, factor
        self.constant: list[tuple[int, int, float]] = []  # row, datum, factor
        self.shapes: dict[tuple, Occurrences] = {}
        self._sums: dict[int, Terms] = {}
        self._terms: dict[int, tuple[Occurrences, int]] = {}
        self._expressions: list[Any] = []  # kept alive, since the tables above go by id

    def add(self, expression: Any) -> None:
        self._expressions.append(expression)
        terms = additive_terms(expression, self._sums)
        if _is_recurrence(terms):
            terms = {id(expression): (1.0, expression)}
        positions = self.leaves.variable_positions
        for key, (factor, node) in terms.items():
            if key in positions:  # the commonest, so first
                self.linear.append((self.count, positions[key], factor))
            elif _is_datum(node):
                self.constant.append((self.count, self.leaves.datum(node), factor))
            elif node.is_variable_type():
                self.linear.append((self.count, self.leaves.variable(node), factor))
            else:
                if key not in self._terms:
                    self._terms[key] = self._add_term(node)
                occurrences, term = self._terms[key]
                occurrences.uses.append((self.count, term, factor))
        self.count += 1

    def _add_term(self, root: Any) -> tuple[Occurrences, int]:
        term = _Term(self.leaves)
        term.visit(root)
        shape = tuple(term.steps)
        occurrences = self.shapes.get(shape) or self.shapes.setdefault(shape, Occurrences())
        occurrences.variables.append(term.variables)
        occurrences.data.append(term.data)
        return occurrences, len(occurrences.data) - 1


class _Term:
    """The steps of one nonlinear term, whose leaves count its own variables and data."""

    def __init__(self, leaves: Leaves) -> None:
        self.steps: list[tuple] = []
        self.variables: list[int] = []
        self.data: list[int] = []
        self._leaves = leaves
        self._seen: dict[int, int] = {}

    def visit(self, node: Any, is_exponent: bool = False) -> int:
        step: tuple
        if type(node) in native_numeric_types:
            # An exponent stays literal, so that x**2 has derivatives at x = 0.
            self.steps.append((NUMBER, float(node)) if is_exponent else self._as_datum(node))
            return len(self.steps) - 1
        if (key := id(node)) in self._seen:
            return self._seen[key]
        operator = _linear_operator(node)
        if operator in ("*", "/"):  # the commonest, so first
            first, second = node.args
            step = operator, self.visit(first), self.visit(second)
        elif operator in ("+", "-"):
            step = operator, *[self.visit(argument) for argument in node.args]
        elif _is_datum(node):
            step = self._as_datum(node)
        elif node.is_variable_type():
            step = LEAF, (VARIABLE, len(self.variables))
            self.variables.append(self._leaves.variable(node))
        elif operator == _NAMED:
            return self.visit(node.expr, is_exponent)
        elif self._leaves.pick_branches and is_switch(node):
            return self.visit(self._leaves.branch(node), is_exponent)
        else:
            step = self._as_operation(node)
        slot = self._seen[key] = len(self.steps)
        self.steps.append(step)
        return slot

    def _as_datum(self, node: Any) -> tuple:
        self.data.append(self._leaves.datum(node))
        return LEAF, (DATUM, len(self.data) - 1)

    def _as_operation(self, node: Any) -> tuple:
        try:
            operation = operation_of(node)
        except UnsupportedExpression:
            if is_given(node):
                return self._as_datum(node)
            if not is_switch(node):
                raise
            condition, *branches = node.args
            self.steps += [self._as_datum(pyo.Expr_if(condition, 1, 0)), (NUMBER, 0.0)]
            return "if!=", len(self.steps) - 2, len(self.steps) - 1, *[self.visit(branch) for branch in branches]
        if operation == "**":
            return operation, self.visit(node.args[0]), self.visit(node.args[1], is_exponent=True)
        return operation, *[self.visit(argument) for argument in node.args]


def _is_recurrence(terms: Terms) -> bool:
    """Whether the last term contains many of the others, as in single shooting. Split, each would repeat them."""
    if len(terms) <= _MANY:
        return False
    nonlinear = {key: node for key, (_, node) in terms.items() if not _is_datum(node) and node.is_expression_type()}
    inside, pending = set(), list(nonlinear.values())[-1:]
    while pending:
        node = pending.pop()
        if id(node) not in inside and not _is_datum(node) and node.is_expression_type():
            inside.add(id(node))
            pending.extend(node.args)
    return len(inside & nonlinear.keys()) > _MANY


def _is_datum(node: Any) -> bool:
    if type(node) in native_numeric_types:
        return True
    return node.fixed if node.is_variable_type() else not node.is_potentially_variable()
