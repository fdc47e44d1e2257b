"""The operations of a tape, as Pyomo, CasADi and NumPy carry them out. All take plain numbers."""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

Operations = Mapping[str, Callable[..., Any]]
FUNCTIONS = (
    *("exp", "log", "sqrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


def _without_errors(operation: Callable[..., Any], first: Any, second: Any) -> Any:
    """Numbers give infinity or NaN, so that the solver can name the row."""
    if isinstance(first, float) and isinstance(second, float):
        with np.errstate(all="ignore"):
            return float(operation(np.float64(first), second))
    return operation(first, second)


# A switch compares its first two operands, and gives the third if that holds, or else the fourth.
SWITCHES = {"if<": operator.lt, "if<=": operator.le, "if==": operator.eq, "if!=": operator.ne}


def _pyomo_switch(compare: Callable[..., Any], left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    if isinstance(left, float) and isinstance(right, float):
        return then if compare(left, right) else otherwise
    if compare is operator.ne:  # which Pyomo's expressions lack
        return pyo.Expr_if(left == right, otherwise, then)
    return pyo.Expr_if(compare(left, right), then, otherwise)


def _casadi_switch(compare: Callable[..., Any], left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    holds = compare(left, right)
    return casadi.if_else(holds, then, otherwise) if type(holds) is casadi.SX else then if holds else otherwise


WITH_PYOMO: Operations = {
    "+": lambda first, *others: sum(others, first),
    "*": operator.mul,
    "/": partial(_without_errors, operator.truediv),
    "**": partial(_without_errors, operator.pow),
    "-": operator.neg,
    "abs": abs,
    "log10": pyo.log10,
    **{name: getattr(pyo, name) for name in FUNCTIONS},
    **{name: partial(_pyomo_switch, compare) for name, compare in SWITCHES.items()},
}


# CasADi's own operators spend ten times as long on choosing among their overloads.
def _binary(code: int, on_numbers: Callable[..., Any], first: Any, second: Any) -> Any:
    if type(first) is casadi.SX or type(second) is casadi.SX:
        return casadi.SX.binary(code, first, second)
    return on_numbers(first, second)


def _unary(code: int, on_numbers: Callable[..., Any], argument: Any) -> Any:
    return casadi.SX.unary(code, argument) if type(argument) is casadi.SX else on_numbers(argument)


_add = partial(_binary, casadi.OP_ADD, operator.add)
WITH_CASADI: Operations = {
    "+": lambda *terms: reduce(_add, terms),
    "*": partial(_binary, casadi.OP_MUL, operator.mul),
    "/": partial(_binary, casadi.OP_DIV, operator.truediv),
    "**": partial(_binary, casadi.OP_POW, operator.pow),
    "-": partial(_unary, casadi.OP_NEG, operator.neg),
    "abs": partial(_unary, casadi.OP_FABS, casadi.fabs),
    "log10": casadi.log10,
    **{name: partial(_unary, getattr(casadi, f"OP_{name.upper()}"), getattr(casadi, name)) for name in FUNCTIONS},
    **{name: partial(_casadi_switch, compare) for name, compare in SWITCHES.items()},
}
WITH_NUMPY: Operations = {
    "+": lambda *terms: reduce(np.add, terms),
    **{"*": np.multiply, "/": np.divide, "**": np.power, "-": np.negative, "abs": np.abs, "log10": np.log10},
    **{name: getattr(np, name.replace("a", "arc", name[0] == "a")) for name in FUNCTIONS},
    **{name: partial(lambda test, a, b, c, d: np.where(test(a, b), c, d), test) for name, test in SWITCHES.items()},
}
