"""`OptimalControlProblem`: the stages, moves and limits of which an MPC's horizon and a batch's problem consist."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from reactorkit.controllers.mpc.limit_rows import LimitRows
from reactorkit.core.model.equations import Equations, Symbol
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.results.state import State
from reactorkit.core.transcription.blocks import CollocationPoint, add_interval, add_jump, add_parameters, new_problem


@dataclass
class Stage:
    """One interval of constant inputs."""

    weights: list[float]  # of the quadrature over the points
    points: list[CollocationPoint]  # the last is the end, after any jump
    opening: CollocationPoint | None = None  # just after the move, if anything needs that
    penalties: list[Any] = field(default_factory=list)  # of the soft limits
    limited: list[tuple[LimitRows, CollocationPoint]] = field(default_factory=list)


class OptimalControlProblem:
    """A subclass links the stages and gives the cost. The Params `start`, `previous` and `given` change in use."""

    def __init__(
        self,
        name: str,
        equations: Equations,
        guess: State,
        inputs: Sequence[Symbol],
        limits: Sequence[LimitRows],
        max_move: Mapping[str, float],
    ) -> None:
        """`equations` may be a part of those of the model of `guess`."""
        self.equations, self.input_symbols, self._guess = equations, inputs, guess
        self._limits, self._max_move = limits, max_move
        self.block = block = new_problem(name)
        values, whole = guess.model.values, guess.model.equations
        moved = {symbol.label: values[symbol.label] for symbol in inputs}
        at_guess = dict(zip((symbol.label for symbol in whole.states), guess.x.tolist(), strict=True))
        self.start = add_parameters(block, "start", {s.label: at_guess[s.label] for s in equations.states})
        self.previous = add_parameters(block, "previous", moved)
        self.given = add_parameters(block, "given", {k: v for k, v in values.items() if k not in moved})
        self.limit_bias: dict[Any, Any] = {}  # by limited quantity

    def _limit_moves(self, block: Any, moves: Sequence[Any], where: str) -> None:
        block.move = pyo.Constraint([symbol.label for symbol in self.input_symbols])
        describe_with(block.move, lambda name: f"the move limit of {name} {where}")
        for symbol, move in zip(self.input_symbols, moves, strict=True):
            if (reach := self._max_move.get(symbol.name)) is not None:
                block.move[symbol.label] = -reach, move, reach

    def _add_stage(
        self,
        block: Any,
        start: Mapping[str, Any],
        parameters: Mapping[str, Any],
        name: str,
        *,
        is_last: bool,
        needs_opening: bool = False,
        **collocation: Any,
    ) -> Stage:
        """With the limits that have no window. `collocation` are the options of `add_interval`."""
        equations, guess = self.equations, self._guess
        weighted = add_interval(block, equations, start, parameters, guess, **collocation)
        if equations.jump:
            weighted.append((0.0, add_jump(block, weighted[-1][1], parameters, guess)))
        stage = Stage([weight for weight, _ in weighted], [point for _, point in weighted])
        if needs_opening or any(rows.limit.at == "starts" for rows in self._limits):
            block.opening, where = pyo.Block(), f"at the start of {name}"
            stage.opening = CollocationPoint(block.opening, equations, start, parameters, guess, where)
            self._add_limits(stage, stage.opening, ["starts"], is_present=start is self.start)
        for point in stage.points[:-1]:
            self._add_limits(stage, point, ["points"])
        self._add_limits(stage, stage.points[-1], ["points", "samples", *["end"] * is_last])
        return stage

    def _add_limits(
        self, stage: Stage, point: CollocationPoint, places: Sequence[str], *, is_present: bool = False
    ) -> None:
        for rows in self._limits:
            if rows.limit.at in places and not rows.limit.window:
                stage.penalties.append(rows.add(point, self.limit_bias.get(rows.limit.quantity, 0.0), is_present))
                if not is_present or rows.moved_at_once:
                    stage.limited.append((rows, point))
