"""Puts a solver's answer into the Pyomo constraints themselves, apart from their compiled copy."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import Expr_ifExpression

from reactorkit.core.nlp.balancing import largest_by_row
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.profiles import Options
from reactorkit.core.nlp.terms import additive_terms
from reactorkit.core.symbolic.tape import walking_expressions

_CLEARLY = 1000  # times the tolerance. Less may be the slow approach to a multiple root, as of x**2 == 0.


@dataclass(frozen=True)
class Breach:
    name: str
    amount: float  # NaN if the expression has no value
    is_certain: bool

    def __str__(self) -> str:
        return f"{self.name} ({'has no value' if math.isnan(self.amount) else f'off by {self.amount:.3g}'})"


class _Evaluator:
    """Unlike `pyomo.environ.value`, it leaves the variables as they are, and computes a shared node once."""

    def __init__(self, nlp: CompiledNLP, x: np.ndarray) -> None:
        self._known = {id(v): (value, v) for v, value in zip(nlp.variables, x.tolist(), strict=True)}

    def __call__(self, node: Any) -> float:
        try:
            return float(self._of(node))
        except (ArithmeticError, ValueError, TypeError):  # the last is for a complex number
            return math.nan

    def _of(self, node: Any) -> Any:
        if type(node) in native_types:
            return node
        if known := self._known.get(id(node)):
            return known[0]
        if not node.is_expression_type():
            value = pyo.value(node, exception=False)
        elif isinstance(node, Expr_ifExpression):
            value = self._of(node.args[1 if self._of(node.args[0]) else 2])
        else:
            value = node._apply_operation([self._of(argument) for argument in node.args])
        self._known[id(node)] = value, node  # holds the node, so that its id is not reused
        return value


def has_doubtful_rows(nlp: CompiledNLP, x: np.ndarray) -> bool:
    """By the compiled copy, which is many times quicker. It serves once `breaches` has borne it out."""
    data = nlp.read_data()
    cost, rows = (part.full().ravel() for part in nlp.values(x / nlp.variable_scales, data))
    lower, upper = nlp.row_bounds.current() * nlp.row_scales
    slopes = largest_by_row(nlp.jacobian(x / nlp.variable_scales, data)[1])
    return not (np.isfinite(cost).all() and np.all(np.maximum(lower - rows, rows - upper) <= 1e-7 * slopes.clip(max=1)))


def breaches(nlp: CompiledNLP, x: np.ndarray, options: Options, row_scales: np.ndarray) -> list[Breach]:
    """The constraints that `x` misses by more than rounding and the tolerances explain, the certain ones first.

    A miss counts if it is large beside the constraint's own terms, and either above `constr_viol_tol` or so large
    that the variables would have to move to mend it. The second finds a constraint whose numbers are all tiny.
    """
    relative = max(1e-6, 100 * float(options.get("tol", 0)), float(options.get("acceptable_tol", 0)))
    absolute = float(options.get("constr_viol_tol", 1e-4))
    value_of, found, slopes = _Evaluator(nlp, x), [], None
    with walking_expressions():
        if nlp.objective is not None and not math.isfinite(value_of(nlp.objective.expr)):
            found.append(Breach(nlp.objective.name, math.nan, True))
        for row, constraint in enumerate(nlp.constraints):
            lower, body, upper = constraint.to_bounded_expression()
            value = value_of(body)
            below = 0.0 if lower is None else value_of(lower) - value
            miss = max(below, 0.0 if upper is None else value - value_of(upper))
            if not math.isfinite(value):
                found.append(Breach(constraint.name, math.nan, True))
            elif miss > relative * abs(value):
                if slopes is None:
                    jacobian = nlp.jacobian(x / nlp.variable_scales, nlp.read_data())[1]
                    slopes = (largest_by_row(jacobian) / nlp.row_scales).tolist()
                is_large, step = miss * row_scales[row] > absolute, miss / slopes[row] if slopes[row] else 0.0
                if is_large or step > relative:
                    size = sum(abs(factor * value_of(term)) for factor, term in additive_terms(body, {}).values())
                    is_certain = is_large or min(step, miss / (size or miss)) > min(_CLEARLY * relative, 0.1)
                    found += [Breach(constraint.name, miss, bool(is_certain))] * (miss > relative * size)
    return sorted(found, key=lambda breach: not breach.is_certain)
