"""Rate formulas as text. They are parsed, and never run as Python."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from reactorkit.errors import InputError

MAX_LENGTH = 1000
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh")},
    "ln": pyo.log,
    "abs": abs,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class RateFormula:
    def __init__(self, text: str) -> None:
        self._where = f"The rate {text[:60]!r}"
        if len(text) > MAX_LENGTH:
            raise InputError(f"{self._where} is longer than {MAX_LENGTH:,} characters. Write that model in Pyomo.")
        try:
            self._tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{self._where} is no formula. Write it as in k * A * B^2 / (1 + K * A).") from None
        self.names: list[str] = []
        self.value(self._noted)

    def _noted(self, name: str) -> Any:
        self.names.append(name)
        (variable := pyo.Var()).construct()
        return variable

    def value(self, look_up: Callable[[str], Any]) -> Any:
        """As a Pyomo expression of what `look_up` gives for each name."""
        try:
            return self._value(self._tree, look_up)
        except InputError:
            raise
        except (ArithmeticError, ValueError, TypeError, RecursionError):
            raise InputError(f"{self._where} has a part without a value, such as 1/0. Check its numbers.") from None

    def _value(self, node: Any, look_up: Callable[[str], Any]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool) and math.isfinite(
                number
            ):
                return float(number)
            case ast.Name(id=name) if name not in FUNCTIONS:
                return look_up(name)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(operand, look_up))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                result = _OPERATORS[type(op)](self._value(left, look_up), self._value(right, look_up))
                return float(result) if isinstance(result, complex) else result  # type: ignore[arg-type]
            case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
                return FUNCTIONS[name](self._value(argument, look_up))
        raise InputError(
            f"{self._where} cannot have {ast.unparse(node)[:40]!r}. Use names, numbers, + - * / ^ and the functions "
            f"{', '.join(FUNCTIONS)}."
        )
