"""Says which limits of a solved elastic problem cannot be met, and what stands in the way."""

import numpy as np
import pyomo.environ as pyo

from reactorkit.errors import listed
from reactorkit.optimization.problem import BatchProblem

_MISSED, _PRESSED = 1e-6, 1e-5  # in scaled units


def missed_limits(elastic: BatchProblem) -> str:
    """An empty text if all can be met."""
    worst: dict[tuple[int, str], tuple[float, str, str]] = {}
    for _, rows, point in (entry for entry in elastic.applied_limits if entry[0] >= elastic.passed):
        limit = rows.limit
        place = "at the end" if limit.at == "end" else point.where
        for name, slot in rows.slots.items():
            value = pyo.value(point.value(slot))
            for side, bound, sign in (("at least", limit.lower, -1), ("at most", limit.upper, 1)):
                key = id(rows), side
                if bound is not None and (excess := sign * (value - bound) / rows.scale) > worst.get(key, (-1e9,))[0]:
                    wanted = f"{bound:g}" if limit.lower == limit.upper else f"{side} {bound:g}"
                    missed = f"The limit on {name} {place} cannot be met: it must be {wanted}, and reaches {value:.6g}."
                    worst[key] = excess, missed, f"the limit of {wanted} on {limit.name}"
    violations = [missed for excess, missed, _ in worst.values() if excess > _MISSED]
    if not violations:
        return ""
    pressed = [name for excess, _, name in worst.values() if -_PRESSED < excess <= _MISSED]
    pressed = list(dict.fromkeys([*_pressed_bounds(elastic), *pressed]))
    in_the_way = f" The nearest trajectory is pressed against {listed(pressed, 6, '; ')}." if pressed else ""
    return f"{' '.join(violations)}{in_the_way} Relax the problem, or try another guess=, since IPOPT searches locally."


def _pressed_bounds(elastic: BatchProblem) -> list[str]:
    task, trajectory = elastic.task, elastic.trajectory()
    pressed, unit = [], f" {task.model.time_unit}".rstrip()
    if task.shortest == task.longest:
        pressed.append(f"the duration of {task.longest:g}{unit}")
    else:
        for word, end, bound in (("shortest", "least", task.shortest), ("longest", "most", task.longest)):
            if abs(trajectory.lengths.sum() - elastic.clock[end].value) < _PRESSED * task.longest:
                pressed.append(f"the {word} duration of {bound:g}{unit}")
    inputs, states = trajectory.inputs[elastic.passed :], trajectory.x[trajectory.places > elastic.passed]
    for symbols, values in ((task.inputs, inputs), (task.model.equations.states, states)):
        for symbol, column in zip(symbols, values.T, strict=True):
            for word, bound in (("lower", symbol.lower), ("upper", symbol.upper)):
                if np.abs(column - bound).min() < _PRESSED * symbol.scale:
                    pressed.append(f"the {word} bound of {bound:g} on {symbol.name}")
    for symbol, moves in zip(task.inputs, np.abs(np.diff(inputs, axis=0)).T, strict=True):
        if moves.max(initial=0.0) > task.max_move.get(symbol.name, np.inf) - _PRESSED * symbol.scale:
            pressed.append(f"the move limit of {symbol.name}")
    return pressed
