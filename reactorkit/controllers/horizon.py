"""The Pyomo problem of a predictive controller: collocation over the horizon, with its cost and limits."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.controllers.limit_rows import LimitRows
from reactorkit.controllers.specification import Specification
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.nlp.problem import check_size
from reactorkit.core.state import State
from reactorkit.core.transcription import Instant, add_interval, add_parameters, add_variables, new_problem
from reactorkit.errors import InputError


class Horizon:
    """Builds `block`, with a sub-block `sample[k]` for each sample. Its times count from the present.

    The mutable Params `start`, `previous`, `given`, `set_point` and `bias` carry what changes between solves.
    """

    def __init__(self, specification: Specification, guess: State) -> None:
        self._spec = spec = specification
        model, whole = guess.model, guess.model.equations
        self._tracked = {name: whole.scalar(name) for name in spec.weights}
        self._cost = None if spec.cost is None else whole.formula(spec.cost, "cost")
        self._end_cost = None if spec.terminal_cost is None else whole.formula(spec.terminal_cost, "terminal_cost")
        self._limits = [LimitRows(limit, number, guess) for number, limit in enumerate(spec.limits)]
        slots = [*self._tracked.values(), *(slot for slot in (self._cost, self._end_cost) if slot is not None)]
        slots += [slot for rows in self._limits for slot in rows.slots.values()]
        # States that reach neither the cost nor a limit, such as those of a later bed, are left out.
        self.equations = equations = whole.needed_for(slots)
        size = (len(equations.states) + len(equations.algebraics)) * sum(spec.elements) * spec.points
        check_size(max(size, spec.horizon), "This MPC", "Shorten the horizon, or coarsen the grids.")
        rows = [row.slot for row in (*equations.rates, *equations.residuals)]
        acting = set(equations.tape.leaves([*slots, *rows]))
        self.input_symbols = [s for s in equations.knowns if s.name in model.inputs and s.label in acting]
        if not self.input_symbols:
            raise InputError("No input of the model affects the cost or the limits. Check inputs= and track=.")

        self.block = block = new_problem("MPC")
        moved = {symbol.label: model.values[symbol.label] for symbol in self.input_symbols}
        at_guess = dict(zip((symbol.label for symbol in whole.states), guess.x.tolist(), strict=True))
        self.start = add_parameters(block, "start", {s.label: at_guess[s.label] for s in equations.states})
        self.previous = add_parameters(block, "previous", moved)
        self.given = add_parameters(block, "given", {k: v for k, v in model.values.items() if k not in moved})
        every_sample = [(name, k) for name in self._tracked for k in range(spec.horizon)]
        self.set_point = add_parameters(block, "set_point", dict.fromkeys(every_sample, 0.0))
        self.bias = add_parameters(block, "bias", dict.fromkeys(self._tracked, 0.0))

        self.inputs: list[dict[str, Any]] = []  # the variables in force during each sample
        self.ends: list[Instant] = []
        self._terms: list[Any] = []
        block.sample = pyo.Block(range(spec.horizon))
        move_starts = {0, *accumulate(spec.blocks)}
        for k in range(spec.horizon):
            self.inputs.append(self._add_move(k, guess) if k in move_starts else self.inputs[-1])
            self._add_sample(k, guess)
        self._add_end()
        block.cost = pyo.Objective(expr=sum(self._terms))

    def _add_move(self, k: int, guess: State) -> dict[str, Any]:
        spec, sample, symbols = self._spec, self.block.sample[k], self.input_symbols
        where = f"in sample {k}"
        inputs = add_variables(sample, "input", symbols, [guess.model.values[s.label] for s in symbols], where)
        sample.move = pyo.Constraint(list(inputs))
        describe_with(sample.move, lambda name: f"the move limit of {name} {where}")
        for symbol in symbols:
            move = inputs[symbol.label] - (self.inputs[-1] if k else self.previous)[symbol.label]
            # Even at no cost, this keeps a move that nothing else depends on in the problem.
            self._terms.append(spec.move_penalty.get(symbol.name, 0.0) * move**2)
            if symbol.name in spec.max_move:
                sample.move[symbol.label] = -spec.max_move[symbol.name], move, spec.max_move[symbol.name]
        return inputs

    def _add_sample(self, k: int, guess: State) -> None:
        spec, sample = self._spec, self.block.sample[k]
        start, knowns = self.ends[-1].states if k else self.start, self.given | self.inputs[k]
        begins, grid = k * spec.sample_time, (spec.elements[k], spec.points)
        points = add_interval(
            sample, self.equations, start, knowns, guess, begins=begins, length=spec.sample_time, grid=grid
        )
        self.ends.append(points[-1][1])
        costed = points
        if spec.cost_at == "samples":
            sample.opening = pyo.Block()
            costed = [(1.0, Instant(sample.opening, self.equations, start, knowns, guess, f"before sample {k}"))]
        for weight, instant in costed:
            self._terms += [weight * term for term in self._costs(instant, k, spec.weights, self._cost)]
        for _, instant in points:
            self._add_limits(instant, ("points", "samples") if instant is self.ends[-1] else ("points",))

    def _add_end(self) -> None:
        self._terms += self._costs(self.ends[-1], len(self.ends) - 1, self._spec.terminal_weights, self._end_cost)
        self._add_limits(self.ends[-1], ("end",))

    def _costs(self, instant: Instant, k: int, weights: Mapping[str, float], cost: int | None) -> list[Any]:
        errors = {n: instant.value(self._tracked[n]) + (self.bias[n] - self.set_point[n, k]) for n in weights}
        terms = [weights[name] * error**2 for name, error in errors.items()]
        return terms if cost is None else [*terms, instant.value(cost)]

    def _add_limits(self, instant: Instant, places: Sequence[str]) -> None:
        for rows in self._limits:
            if rows.limit.at in places:
                self._terms.append(rows.add(instant, self.bias.get(rows.limit.name, 0.0)))

    def predictions(self) -> dict[str, Any]:
        """Expressions for the tracked quantities, without bias, at the end of the first sample."""
        return {name: self.ends[0].value(slot) for name, slot in self._tracked.items()}

    def shift_of(self, members: Sequence[Any]) -> np.ndarray:
        """For each variable or constraint, the position of its twin one sample later, or else its own."""
        position = {id(member): n for n, member in enumerate(members)}
        shift = np.arange(len(members))
        for k in range(len(self.ends) - 1):
            now, later = self.block.sample[k], self.block.sample[k + 1]
            pairs = list(zip(self.inputs[k].values(), self.inputs[k + 1].values(), strict=True))
            same_grid = self._spec.elements[k] == self._spec.elements[k + 1]
            for component in now.component_objects((pyo.Var, pyo.Constraint), descend_into=same_grid):
                twin = later.find_component(pyo.ComponentUID(component, context=now))
                if twin is not None:
                    pairs += [(member, twin[index]) for index, member in component.items() if index in twin]
            for member, twin in pairs:
                if id(member) in position and id(twin) in position:
                    shift[position[id(member)]] = position[id(twin)]
        return shift
