"""Carries a state through the jumps of its model."""

import math
from collections.abc import Sequence

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.errors import InputError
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


def _slots(model: Model) -> list[int]:
    assert model.equations.jump is not None
    return list(model.equations.jump.slots.values())


def jumped(state: State) -> State:
    """The algebraic variables stay as they were, and are then only a guess."""
    x = state.model.equations.evaluate(_slots(state.model), state.x, state.z, state.known)
    return State(state.model, x, state.z, state.known)


def jump_jacobian(state: State, parameters: Sequence[str]) -> np.ndarray:
    """Of the states after a jump, by those before it and then by `parameters`."""
    return reduced_jacobian(state, _slots(state.model), parameters)[len(state.x) :]


def refuse_jump(model: Model, method: str) -> None:
    if model.equations.jump:
        raise InputError(
            f"{method} cannot take a model with a jump. What can: simulate, cyclic_steady_state, closed_loop, "
            "MPC, LinearizedMPC, PID and EKF."
        )


def require_one_period(model: Model, sample_time: float) -> None:
    if (jump := model.equations.jump) and not is_same_time(jump.period, sample_time, sample_time):
        raise InputError(f"The model jumps every {jump.period:g}, so sample_time must be that, not {sample_time:g}.")
