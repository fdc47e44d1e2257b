"""A flat record of Pyomo expressions that can be replayed with Pyomo objects, CasADi symbols or numbers."""

import gc
import sys
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import numeric_expr, relational_expr

from reactorkit.core.symbolic.operations import WITH_CASADI, Operations

LEAF, NUMBER = "leaf", "number"

_OPERATOR_CLASSES = {
    numeric_expr.SumExpression: "+",
    numeric_expr.ProductExpression: "*",
    numeric_expr.DivisionExpression: "/",
    numeric_expr.PowExpression: "**",
    numeric_expr.NegationExpression: "-",
}
_operator_of_class: dict[type, str | None] = {}
_one_walker = threading.RLock()


class UnsupportedExpression(Exception):
    """Raised for a node that has no derivative; the caller adds the component's name."""

    def explain(self, component: str) -> str:
        return (
            f"{component} uses {self.args[0]}, which IPOPT cannot differentiate. "
            "Rewrite it with smooth functions, for example tanh in place of a switch."
        )


def operator_of(node: Any) -> str | None:
    """The arithmetic operator of a Pyomo node, or None for a function, a leaf or a named expression."""
    kind = type(node)
    if kind not in _operator_of_class:
        matches = (symbol for base, symbol in _OPERATOR_CLASSES.items() if issubclass(kind, base))
        _operator_of_class[kind] = next(matches, None)
    return _operator_of_class[kind]


def operation_of(node: Any) -> str:
    """The operator or function name of an expression node."""
    operation = operator_of(node) or node.getname()
    if operation not in WITH_CASADI or not isinstance(node, numeric_expr.NumericExpression):
        raise UnsupportedExpression(operation)
    return operation


def is_given(node: Any) -> bool:
    """Whether an expression holds no free variable. Pyomo's `is_fixed` is also true of `p * x` while `p` is 0."""
    seen, pending = set(), [node]
    for part in pending:
        if type(part) in native_types or id(part) in seen:
            continue
        seen.add(id(part))
        if part.is_expression_type():
            pending += part.args
        elif part.is_variable_type() and not part.fixed:
            return False
    return True


def is_switch(node: Any) -> bool:
    """Whether a node is an `Expr_if` whose condition holds no free variable. Each of its branches may be smooth."""
    return isinstance(node, numeric_expr.Expr_ifExpression) and is_given(node.args[0])


def comparisons(condition: Any) -> list[tuple[str, Any, Any]]:
    """The switches of a tape that together make up a condition, each with its two sides. Empty if there are none."""
    if isinstance(condition, relational_expr.EqualityExpression):
        return [("if==", condition.args[0], condition.args[1])]
    if isinstance(condition, relational_expr.InequalityExpression | relational_expr.RangedExpression):
        sides, strict = condition.args, condition.strict
        kinds = ["if<" if each else "if<=" for each in (strict if len(sides) == 3 else [strict])]
        return list(zip(kinds, sides, sides[1:], strict=False))
    return [("if!=", condition, 0)] if type(condition) not in native_types and condition.is_numeric_type() else []


def _tests(switch: Any, any_switch: bool) -> list[tuple[str, Any, Any]]:
    tests = comparisons(switch.args[0])
    return tests if is_switch(switch) or (any_switch and all("<" in test[0] for test in tests)) else []


@contextmanager
def walking_expressions() -> Iterator[None]:
    """Allows deeply nested expressions, and pauses the garbage collector, which would take half the time.

    Threads take turns, since these settings are the whole process's, as are Pyomo's own walkers.
    """
    with _one_walker:
        limit, was_collecting = sys.getrecursionlimit(), gc.isenabled()
        try:
            sys.setrecursionlimit(max(limit, 200_000))
            gc.disable()
            yield
        finally:
            sys.setrecursionlimit(limit)
            if was_collecting:
                gc.enable()


class Tape:
    """Steps `(operation, *earlier slots)`, `(LEAF, key)` and `(NUMBER, value)`. Equal steps share a slot."""

    def __init__(self, steps: Iterable[tuple] = ()) -> None:
        self.steps: list[tuple] = list(steps)
        self._slot_of_step = {step: slot for slot, step in enumerate(self.steps)}
        self._orders: dict[tuple[int, ...], list[int]] = {}

    def add(self, *step: Any) -> int:
        slot = self._slot_of_step.setdefault(step, len(self.steps))
        if slot == len(self.steps):
            self.steps.append(step)
        return slot

    def recorder(
        self,
        record_leaf: Callable[[Any], int],
        add_operation: Callable[..., int] | None = None,
        *,
        any_switch: bool = False,
    ) -> Callable[[Any], int]:
        """A function that records an expression and returns its slot.

        `record_leaf` gets each variable, parameter and unit, and each constant but non-smooth expression. With
        `any_switch`, an `Expr_if` may compare variables too, and each inequality becomes one of a difference with zero.
        """
        seen: dict[int, tuple[int, Any]] = {}  # holds the node, so that its id is not reused
        add = add_operation or self.add

        def record(node: Any) -> int:
            if type(node) in native_numeric_types:
                return self.add(NUMBER, float(node))
            if id(node) in seen:
                return seen[id(node)][0]
            if not node.is_expression_type():
                slot = record_leaf(node)
            elif node.is_named_expression_type():
                slot = record(node.expr)
            elif isinstance(node, numeric_expr.Expr_ifExpression) and type(node.args[0]) in native_types:
                slot = record(node.args[1 if node.args[0] else 2])
            elif isinstance(node, numeric_expr.Expr_ifExpression) and (tests := _tests(node, any_switch)):
                slot, otherwise = record(node.args[1]), record(node.args[2])
                for operation, *sides in tests:
                    left, right = map(record, sides)
                    if any_switch:
                        left, right = add("+", left, add("-", right)), record(0)
                    slot = add(operation, left, right, slot, otherwise)
            elif (operator_of(node) or node.getname()) not in WITH_CASADI and is_given(node):
                slot = record_leaf(node)
            else:
                slot = add(operation_of(node), *[record(argument) for argument in node.args])
            seen[id(node)] = slot, node
            return slot

        return record

    def order(self, roots: Sequence[int], done: Container[int] = ()) -> list[int]:
        """The slots that `roots` need, operands first. The search stops at those that are `done`."""
        needed, pending = set(), list(roots)
        for slot in pending:
            if slot not in needed and slot not in done:
                needed.add(slot)
                if (step := self.steps[slot])[0] not in (LEAF, NUMBER):
                    pending += step[1:]
        return sorted(needed)

    def leaves(self, roots: Sequence[int]) -> list[Any]:
        """The keys of the leaves that `roots` depend on."""
        return [self.steps[slot][1] for slot in self.order(roots) if self.steps[slot][0] == LEAF]

    def replay(
        self,
        roots: Sequence[int],
        leaves: Mapping[Any, Any] | Sequence[Any],
        operations: Operations,
        computed: dict[int, Any] | None = None,
    ) -> list[Any]:
        """Evaluates `roots`. Pass the same `computed` again to share work between calls with equal leaves."""
        values = {} if computed is None else computed
        key = tuple(roots)
        if key not in self._orders:
            self._orders[key] = self.order(roots)
        for slot in self._orders[key]:
            if slot in values:
                continue
            step = self.steps[slot]
            if len(step) == 3:  # the commonest, so first
                values[slot] = operations[step[0]](values[step[1]], values[step[2]])
            elif step[0] == LEAF:
                values[slot] = leaves[step[1]]
            elif step[0] == NUMBER:
                values[slot] = step[1]
            else:
                values[slot] = operations[step[0]](*map(values.__getitem__, step[1:]))
        return [values[root] for root in roots]
