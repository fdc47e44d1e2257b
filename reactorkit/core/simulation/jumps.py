"""Carries a state through the jumps of its model."""

import math
from collections.abc import Sequence

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import JumpRule
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.errors import InputError, SolveError
from reactorkit.utils.times import is_same_time, rounding

MAX_JUMPS = 1_000_000


def jump_times(model: Model, after: float, until: float, since_jump: float = 0.0) -> list[float]:
    """`since_jump` is that of time 0. A jump that falls on `until`, but for rounding, is given as `until`."""
    if (jump := model.equations.jump) is None:
        return []
    periods = np.add([after, until], since_jump) / jump.period
    first, last = (math.floor(count + rounding(count)) for count in periods)
    if last - first > MAX_JUMPS:
        raise InputError(f"The model would jump {last - first:,} times; the limit is {MAX_JUMPS:,}. Shorten the run.")
    times = [k * jump.period - since_jump for k in range(first + 1, last + 1)]
    slack = rounding(until + since_jump)
    return [until if abs(time - until) <= 2 * slack else time for time in times]


def jumped(state: State, rule: JumpRule, time: float | None = None) -> State:
    """The algebraic variables stay as they were, and are then only a guess."""
    model, equations = state.model, state.model.equations
    values = dict(
        zip(rule.slots, equations.evaluate(list(rule.slots.values()), state.x, state.z, state.known), strict=True)
    )
    x, known = np.array([values.pop(symbol.label) for symbol in equations.states]), state.known.copy()
    known[[model.known_index(name) for name in values]] = list(values.values())
    for n in np.flatnonzero(~np.isfinite(x) | _is_overdrawn(state, x)) if time is not None else ():
        raise SolveError(
            f"At t = {time:.6g}, a jump or a withdrawal takes {equations.states[n].label} from {state.x[n]:.6g} to "
            f"{x[n]:.6g}, which is not physical. Check the amount and its unit."
        )
    return State(model, x, state.z, known if time is None else equations.at_time(known, time))


def _is_overdrawn(state: State, x: np.ndarray) -> np.ndarray:
    model = state.model
    is_positive = [
        s.node is None and (model.range(s.name)[0] >= 0 or s.name in model.equations.volume)
        for s in model.equations.states
    ]
    return np.array(is_positive) & (state.x >= 0) & (x < -1e-6 * state.x) & (not model.equations.jump)


def jump_jacobian(state: State, rule: JumpRule, parameters: Sequence[str]) -> np.ndarray:
    """Of the states after a jump, by those before it and then by `parameters`."""
    return reduced_jacobian(state, list(rule.slots.values()), parameters)[len(state.x) :]


def refuse_conditions(model: Model, method: str) -> None:
    if model.equations.conditions:
        raise InputError(
            f"{method} cannot take a Jump with when=, which has no derivative. simulate and the plant of a closed loop "
            "can. Give it the model without that jump, or with a smooth switch such as tanh."
        )


def refuse_jump(model: Model, method: str) -> None:
    refuse_conditions(model, method)
    if model.equations.jump:
        raise InputError(
            f"{method} cannot take a model with a jump at regular times. What can: simulate, cyclic_steady_state, "
            "closed_loop, MPC, LinearizedMPC, PID and EKF."
        )


def require_one_period(model: Model, sample_time: float) -> None:
    if (jump := model.equations.jump) and not is_same_time(jump.period, sample_time, sample_time):
        raise InputError(f"The model jumps every {jump.period:g}, so sample_time must be that, not {sample_time:g}.")
