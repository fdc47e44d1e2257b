"""Solves a fit within a moving box.

Left free, IPOPT takes huge steps along directions that the data hardly determine, and loses the model's
solution. Most fits end inside the first box, in one solve.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reactorkit.core.model.equations import Symbol
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.problem import Problem
from reactorkit.core.nlp.solution import Point
from reactorkit.errors import SolveError

ITERATIONS_PER_BOX = 60
_MAX_BOXES, _MAX_FAILURES, _MAX_RESCALINGS = 40, 4, 3
_FIRST_REACH = 1.0  # in units of each unknown's scale; a factor of e for a logarithm


def minimise(problem: Problem, unknowns: Sequence[tuple[Symbol, Any]], start: Point | None) -> Point:
    """From a solution nearby, or else from the Pyomo variables. Leaves the optimum in them."""
    acting = [(symbol, variable) for symbol, variable in unknowns if variable in problem.position]
    columns = [problem.position[variable] for _, variable in acting]
    lowest, highest, scales = (np.array([getattr(s, key) for s, _ in acting]) for key in ("lower", "upper", "scale"))
    x = start.x.copy() if start else problem.read_variables()
    x[columns] = x[columns].clip(lowest, highest)
    reach, failures, rescalings = _FIRST_REACH * scales, [], 0
    if start is None:
        problem.rescale(x)
    is_cold = start is None
    for _ in range(_MAX_BOXES):
        lower, upper = np.maximum(x[columns] - reach, lowest), np.minimum(x[columns] + reach, highest)
        for (_, variable), bounds in zip(acting, zip(lower.tolist(), upper.tolist(), strict=True), strict=True):
            variable.bounds = bounds
        problem.variable_bounds.replace(np.array(columns, dtype=int), [lower, upper])  # quicker than reading all again
        # Without multipliers the first step is Gauss-Newton's, so even a cold start counts as near.
        solution = problem.solve(replace(start, x=x) if start else Point(x), guess="near")
        was_warm, start = start is not None, None
        if was_warm and not solution.solved:
            continue
        if not solution.solved:
            failures.append(explain_failure(problem, solution))
            if len(failures) == _MAX_FAILURES:
                break
            reach = reach / 4
            continue
        x, margin = solution.point.x, 0.01 * reach
        at_edge = ((x[columns] < lower + margin) & (lower > lowest)) | (
            (x[columns] > upper - margin) & (upper < highest)
        )
        # The tolerances refer to the scales of the states, which have moved with the parameters.
        has_rescaled = is_cold and rescalings < _MAX_RESCALINGS and problem.rescale(x)
        rescalings += has_rescaled and not at_edge.any()
        if not at_edge.any() and not has_rescaled:
            problem.write_variables(x)
            return solution.point
        reach = np.where(at_edge, 2 * reach, reach)
    reason = failures[0] if len(failures) == _MAX_FAILURES else "The estimates keep drifting and reach no optimum."
    raise SolveError(
        f"The fit failed. {reason} Check the data and their units, start from better values, or estimate fewer."
    )
