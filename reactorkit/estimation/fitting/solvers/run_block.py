"""One experiment in the Pyomo problem of a fit: its steady state or its collocated trajectory, and its residuals."""

import contextlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.model.collocation import radau_points
from reactorkit.core.model.equations import Equations
from reactorkit.core.model.slicing import Row
from reactorkit.core.nlp.diagnosis import describe_with
from reactorkit.core.nlp.interior.choice import mark_determined
from reactorkit.core.results.state import State, declared_state
from reactorkit.core.simulation.events import Events
from reactorkit.core.symbolic.operations import WITH_PYOMO
from reactorkit.core.symbolic.pieces import PIECE
from reactorkit.core.transcription.blocks import (
    CollocationPoint,
    add_equations,
    add_interval,
    add_jump,
    add_parameters,
    add_steady_state,
    moved_on,
)
from reactorkit.errors import InputError, SolveError
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.estimation.fitting.problem.meshes import POINTS
from reactorkit.estimation.fitting.problem.prediction import (
    model_with,
    needs_steady_state,
    start_of,
    trajectory_of,
    with_states,
)
from reactorkit.estimation.fitting.problem.setup import Setup
from reactorkit.utils.labels import BIAS, INITIAL
from reactorkit.utils.times import rounding


class RunBlock:
    """`unknowns` are Pyomo expressions by name. `block.residual` is (predicted - measured) / noise."""

    def __init__(
        self, block: Any, setup: Setup, experiment: Experiment, unknowns: Mapping[str, Any], mesh: Sequence[float]
    ) -> None:
        self.block, self.experiment, self.mesh = block, experiment, np.array(mesh)
        self._setup, self._where = setup, f"in run {experiment.label!r}"
        model = setup.model
        self._given: dict[str, Any] = {n: float(v) for n, v in {**model.values, **experiment.conditions}.items()}
        self._given |= unknowns
        self._guess = declared_state(model)
        self._steady: CollocationPoint | None = None
        self._elements: list[list[CollocationPoint]] = []
        self._ends: list[CollocationPoint] = []  # of the elements, after any jump
        self._jumps: list[int] = []  # the elements that end with one
        self._readings: dict[int, CollocationPoint] = {}  # by the index in the mesh
        if needs_steady_state(model, experiment, self._given):
            equations = model.equations.without_limits(in_time=False)
            self._steady = self._readings[0] = add_steady_state(block, equations, self._given, self._guess, self._where)
        if experiment.start:
            self._add_dynamics(model.equations.without_limits(in_time=True))
        self._add_residuals()

    def _initial_states(self, equations: Equations) -> dict[str, Any]:
        states: dict[str, Any] = {symbol.label: float(symbol.value) for symbol in equations.states}
        if self._steady:
            states = dict(self._steady.states)
        elif self.experiment.start == "declared":
            leaves = self._given | {PIECE: self.experiment.begins}
            values = equations.tape.replay(list(equations.start.values()), leaves, WITH_PYOMO)
            states |= zip(equations.start, values, strict=True)
        return {s.label: self._given.get(s.name + INITIAL, states[s.label]) for s in equations.states}

    def _add_dynamics(self, whole: Equations) -> None:
        """After its start, the run has only the states that reach a measurement, unless a rule may need others."""
        measured_slots = {whole.scalar(name) for name in {m.name for m in self.experiment.measurements}}
        measured_slots |= {whole.scalar(volume) for volume in whole.volume}  # an addition may need it
        equations = whole if self._setup.extend else whole.needed_for(measured_slots)
        labels = {symbol.label for symbol in (*equations.states, *equations.algebraics)}
        self.kept, self._kept_z = (
            np.array([s.label in labels for s in part], bool) for part in (whole.states, whole.algebraics)
        )
        block, mesh = self.block, self.mesh.tolist()
        model = self._setup.model
        events = Events(model, self.experiment.schedules())
        measured = {0, *np.searchsorted(mesh, [m.time or 0.0 for m in self.experiment.measurements]).tolist()}
        block.element, block.reading = pyo.Block(range(len(mesh) - 1)), pyo.Block(sorted(measured))
        states, reached = self._initial_states(whole), None
        for k, (time, end) in enumerate(pairwise([*mesh, mesh[-1]])):
            values, changes = events.line_by_name(time, end)
            parameters, here = self._given | values, {name: value for name, value in values.items() if name != PIECE}
            if k in measured:
                if (
                    reached is not None
                    and time not in whole.breakpoints
                    and np.allclose(reached, [*here.values()], rtol=1e-12, atol=0)
                ):
                    self._readings[k] = self._ends[-1]
                else:  # a reading belongs to the conditions of its own row
                    where, part = f"at t = {time:.4g} {self._where}", equations if k else whole
                    self._readings[k] = CollocationPoint(
                        block.reading[k], part, states, self._given | here, self._guess, where
                    )
            if k < len(mesh) - 1:
                timing: dict[str, Any] = {"begins": time, "length": end - time, "note": f" {self._where}"}
                weighted = add_interval(
                    block.element[k],
                    equations,
                    states,
                    parameters,
                    self._guess,
                    grid=(1, POINTS),
                    changes=changes,
                    **timing,
                )
                self._elements.append([point for _, point in weighted])
                last, at_end = self._elements[-1][-1], moved_on(parameters, changes, 1.0)
                if rule := events.jump(time, end):
                    block.element[k].jump = pyo.Block()
                    last = add_jump(block.element[k].jump, last, rule, at_end, self._guess)
                    self._jumps.append(k)
                self._ends.append(last)
                states, reached = dict(last.states), [at_end[name] for name in here]

    def _add_residuals(self) -> None:
        block, measurements, equations = self.block, self.experiment.measurements, self._setup.model.equations
        slots = {name: equations.scalar(name) for name in dict.fromkeys(m.name for m in measurements)}
        rows = [Row(slots[m.name], f"the residual of {m.name}") for m in measurements]
        points = [self._readings[k] for k in np.searchsorted(self.mesh, [m.time or 0.0 for m in measurements])]
        noises = add_parameters(block, "noise", {n: m.noise for n, m in enumerate(measurements)})
        read = [
            points[n].value(slots[m.name]) + self._given.get(m.name + BIAS, 0.0) for n, m in enumerate(measurements)
        ]
        self._expressions = [(read[n] - m.value) / noises[n] for n, m in enumerate(measurements)]
        block.residual = pyo.Var(range(len(rows)))
        mark_determined(block.residual)
        add_equations(
            block,
            "measured",
            rows,
            [expression - block.residual[n] for n, expression in enumerate(self._expressions)],
            self._where,
        )

        # Below a detection limit, only the part of the prediction that exceeds the limit counts.
        censored = [n for n, measurement in enumerate(measurements) if measurement.below]
        block.excess = pyo.Var(censored)
        block.exceeds = pyo.Constraint(censored, rule=lambda block, n: block.excess[n] >= block.residual[n])
        describe_with(block.exceeds, lambda n: f"the detection limit of {measurements[n].name} {self._where}")
        self.errors = [(block.excess if m.below else block.residual)[n] for n, m in enumerate(measurements)]

    def at(self, name: str, time: float | None) -> Any:
        """A quantity at the steady state, or at one of the `times` of a dynamic run."""
        if time is None and (name in self._given or not self.experiment.start):
            time = float(self.mesh[0])
            if name in self._given:
                return self._given[name]
        if time not in (times := self.times()):
            raise InputError(f"m.at needs a time at which {name} is known {self._where}, from m.times: not {time!r}.")
        return self._readings[sorted(self._readings)[times.index(time)]].value(self._setup.model.equations.scalar(name))

    def times(self) -> list[float]:
        return self.mesh[sorted(self._readings)].tolist()

    def initialise(self, values: Mapping[str, float], guess: State) -> None:
        """Sets the variables to the model's solution for `values`, as far as that can be found."""
        setup, experiment = self._setup, self.experiment
        try:
            start = start_of(setup.model, experiment, values, guess, setup.solver)
        except SolveError:
            model = model_with(setup.model, values)
            start = with_states(State(model, guess.x, guess.z, model.known_vector()), values)
        if self._steady:
            self._steady.set_guess(start.x, start.z)
        if experiment.start:
            inner = self.mesh[:-1, None] + np.diff(self.mesh)[:, None] * radau_points(POINTS)[:-1]
            times = np.append(np.column_stack([self.mesh[:-1], inner]), self.mesh[-1])
            before = [POINTS * (k + 1) for k in self._jumps]
            times = np.insert(times, before, times[before] - 8 * rounding(times[before]))
            x, z = np.tile(start.x, (len(times), 1)), np.tile(start.z, (len(times), 1))
            with contextlib.suppress(SolveError):
                x, z, _ = trajectory_of(start, experiment, times).arrays
            points = [
                p for k, element in enumerate(self._elements) for p in (*element, *[self._ends[k]] * (k in self._jumps))
            ]
            rows = {id(point): n for n, point in enumerate(points, 1)}
            for k, point in self._readings.items():
                point.set_guess(None, z[rows[id(self._ends[k - 1])], self._kept_z] if k else z[0])
            for n, point in enumerate(points, 1):
                point.set_guess(x[n, self.kept], z[n, self._kept_z])
        for n, expression in enumerate(self._expressions):
            self.block.residual[n].set_value(residual := _value_or_zero(expression))
            if n in self.block.excess:
                self.block.excess[n].set_value(max(residual, 0.0))

    def state(self, values: Mapping[str, float]) -> State:
        """The steady state, or the initial state."""
        return self._readings[0].state(model_with(self._setup.model, values))

    def element_ends(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `kept` states at the start and at the end of each element."""
        points = [self._readings[0], *self._ends]
        first, *later = (np.array([pyo.value(value) for value in point.states.values()]) for point in points)
        return list(pairwise([first[self.kept], *later]))


def _value_or_zero(expression: Any) -> float:
    """The solver names the row that cannot be evaluated."""
    with contextlib.suppress(ArithmeticError, ValueError, TypeError), np.errstate(all="ignore"):
        value = float(expression() if callable(expression) else expression)
        return value if np.isfinite(value) else 0.0
    return 0.0
