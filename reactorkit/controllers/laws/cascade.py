"""One controller that sets the set points of another."""

import math
from collections.abc import Mapping
from typing import Any, get_args

from reactorkit.controllers.base import ControllerPair
from reactorkit.controllers.interface import Controller, Move, Outcome
from reactorkit.controllers.measurements import Layered
from reactorkit.core.simulation.schedule import Steps
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.times import has_reached, is_multiple


class Cascade(ControllerPair):
    """One controller that sets the set points of another.

    `track` has the set points of `outer`, and those that it has given since the last reset as `{time: value}`. After
    its first step, `outer` takes the set points that it gave as its present inputs.

    Args:
        outer: It moves what `inner` tracks. Its sample time is a whole multiple of the inner one.
        inner: It moves the plant's inputs.

    Raises:
        InputError: The sample times do not fit, or both track the same name.
    """

    def __init__(self, *, outer: Controller, inner: Controller) -> None:
        super().__init__(outer, inner)
        if not is_multiple(outer.sample_time, inner.sample_time):
            raise InputError(
                f"The outer sample time, {outer.sample_time:g}, must be a whole multiple of the inner one, "
                f"{inner.sample_time:g}."
            )
        if shared := sorted(outer.track.keys() & inner.track.keys()):
            raise InputError(f"Both controllers track {shared[0]}. Let the inner one track what the outer one moves.")
        self.sample_time = inner.sample_time
        self.track: dict[str, Steps] = dict(outer.track)
        self.limits = [limit for part in (outer, inner) for limit in getattr(part, "limits", ())]
        self._first_set_points = dict(inner.track)
        self._given: dict[str, dict[float, float]] = {}
        self.reset()

    def reset(self) -> None:
        super().reset()
        for name in self._given:
            self.inner.track[name] = self._first_set_points[name]
            del self.track[name]
        self._given, self._due = {}, -math.inf

    def _decide(self, measurements: Mapping[str, Any], time: float) -> Move:
        self.outer.track.update({name: self.track[name] for name in self.outer.track})
        moves = []
        if has_reached(time, self._due, self.sample_time):
            moves.append(self.outer.step(Layered({n: self.inner.track[n] for n in self._given}, measurements), time))
            self._due = time + self.outer.sample_time
            self._hand_down(moves[0], time)
        moves.append(self.inner.step(measurements, time))
        told = [move for move in moves if isinstance(move, Move)]
        return Move(
            moves[-1],
            max((move.outcome for move in told), key=get_args(Outcome).index, default="ok"),
            " ".join(move.message for move in told if move.message),
            next((move.iterations for move in told if move.iterations is not None), None),
            {name: value for move in told for name, value in move.details.items()},
        )

    def _hand_down(self, move: Mapping[str, float], time: float) -> None:
        for name, value in move.items():
            if name not in self.inner.track:
                raise unknown_name("tracked name", name, self.inner.track, "inner must track what outer moves")
            if model := getattr(self.inner, "model", None):
                try:
                    model.checked(name, value)
                except InputError as error:
                    raise InputError(f"The outer controller's set point {error} Give that controller bounds.") from None
            if name not in self._given or value != self.inner.track[name]:
                self.track[name] = self._given.setdefault(name, {})
                self._given[name][time] = self.inner.track[name] = value
