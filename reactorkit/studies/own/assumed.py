"""A study for a model that comes without one."""

from typing import Any

import numpy as np

from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError

_SAMPLES, _STEP, _SPREAD = 20, 0.1, 0.05


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def _stepped(model: Model) -> dict[str, float]:
    """Each input after a step of a tenth of its range, or of its size, away from its nearer bound."""
    steps = {}
    for symbol in (symbol for symbol in model.equations.parameters if symbol.label in model.inputs):
        value, span = model.values[symbol.label], symbol.upper - symbol.lower
        size = _STEP * (span if np.isfinite(span) else symbol.scale)
        steps[symbol.label] = value + (size if symbol.upper - value >= value - symbol.lower else -size)
    return steps


def _response(model: Model, names: list[str], steps: dict[str, float]) -> tuple[str, float, float]:
    """The first name that the steps move, where they take it, and by how much."""
    before, after = (simulate(model, duration=model.time_span, inputs=inputs).final for inputs in ({}, steps))
    for name in names:
        if model.equations.quantity(name).space is None and abs(after[name] - before[name]) > 1e-6 * abs(after[name]):
            return name, after[name], after[name] - before[name]
    raise InputError(
        f"No input moves {', '.join(names[:6]) or 'an output'}. Name what to hold, as in --set track.T=350."
    )


def assumed_study(model: Model, tracked: list[str]) -> dict[str, Any]:
    """Deterministic and robust MPC reach for a set point, while up to two conditions vary by 5%."""
    if not model.inputs:
        raise InputError("The model has no input to move. Name one, with --input-names or inputs=.")
    steps, sample_time = (
        _stepped(model),
        model.equations.jump.period if model.equations.jump else model.time_span / _SAMPLES,
    )
    name, reached, change = _response(model, tracked or model.outputs, steps)
    free = [
        n for n in (*model.disturbances, *(model.estimate or model.parameters)) if n not in model.equations.in_bounds
    ]
    ranges = {
        n: sorted(
            np.clip([_short(model.values[n] * (1 + sign * _SPREAD)) for sign in (-1, 1)], *model.range(n)).tolist()
        )
        for n in [n for n in free if model.values.get(n)][:2]
    }
    penalty = {n: _short(0.1 * sample_time * (change / (value - model.values[n])) ** 2) for n, value in steps.items()}
    controllers: dict[str, Any] = {"deterministic": {"type": "mpc", "move_penalty": penalty}}
    if ranges:
        controllers["scenario-tree"] = {"type": "mpc", "move_penalty": dict(penalty), "robust": {"product": ranges}}
    return {
        "duration": _SAMPLES * sample_time,
        "sample_time": sample_time,
        "horizon": 8,
        "track": {} if tracked else {name: float(f"{reached:.6g}")},
        "controllers": controllers,
        "disturbances": {n: {"uniform": list(ends)} for n, ends in ranges.items()},
    }
