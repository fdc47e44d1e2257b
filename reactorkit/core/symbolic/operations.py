"""The operations of a tape, as Pyomo and as CasADi carry them out. Both also take plain numbers."""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

Operations = Mapping[str, Callable[..., Any]]
_FUNCTIONS = (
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


WITH_PYOMO: Operations = {
    "+": lambda first, *others: sum(others, first),
    "*": operator.mul,
    "/": partial(_without_errors, operator.truediv),
    "**": partial(_without_errors, operator.pow),
    "-": operator.neg,
    "abs": abs,
    "log10": pyo.log10,
    **{name: getattr(pyo, name) for name in _FUNCTIONS},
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
    **{name: partial(_unary, getattr(casadi, f"OP_{name.upper()}"), getattr(casadi, name)) for name in _FUNCTIONS},
}
