"""What a fit is given, and a point in its search."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.results.state import State
from reactorkit.core.transcription.extension import Extension
from reactorkit.errors import InputError
from reactorkit.estimation.fitting.problem.calendar import Calendar
from reactorkit.estimation.fitting.problem.experiments import Experiment, Start
from reactorkit.estimation.fitting.problem.runner import Runner
from reactorkit.estimation.unknowns import Unknown, completed
from reactorkit.utils.labels import INITIAL

MAX_SHARED = 2000  # unknowns; their Jacobian is dense


@dataclass(frozen=True)
class Setup:
    model: Model
    unknowns: list[Unknown]  # completed
    experiments: list[Experiment]
    weighted: bool  # whether the noise is known
    noise: Mapping[str, Noise]  # in place of the model's
    start: Start | None
    solver: str
    extend: Extension = None
    estimated_noise: Sequence[str] = ()  # the names whose `noise` is found from the residuals
    calendar: Calendar | None = None  # if anything is slow
    is_simultaneous: bool = False  # since the runs could not be solved by themselves
    runner: Runner = field(default_factory=Runner)

    @cached_property
    def measured_conditions(self) -> set[str]:
        return {name for e in self.experiments for name in e.blanks if name in e.conditions}

    @property
    def shared(self) -> list[Unknown]:
        return [unknown for unknown in self.unknowns if not unknown.per_run]

    def own_unknowns(self, experiment: Experiment) -> list[Unknown]:
        """Those that are estimated for each run, unless the run gives them, and its other blank conditions."""
        own = {
            u.name: u
            for u in self.unknowns
            if u.per_run and u.name not in experiment.conditions and (experiment.start or u.name in self.model.values)
        }
        blanks = [name for name in experiment.blanks if name not in own]
        guesses = {name: experiment.conditions.get(name) for name in blanks} | experiment.later_values()
        return [*own.values(), *(completed(self.model, Unknown(name, log=False), v) for name, v in guesses.items())]

    @cached_property
    def count(self) -> int:
        """Of all unknowns."""
        return len(self.shared) + sum(len(self.own_unknowns(experiment)) for experiment in self.experiments)

    @cached_property
    def size(self) -> float:
        """Of a residual that the solver should resolve. Without a noise, that depends on the unit of the data."""
        values = [m.value for experiment in self.experiments for m in experiment.measurements]
        return 1.0 if self.weighted else 0.01 * float(np.abs(values).max()) or 1.0

    def checked(self) -> "Setup":
        for unknown in self.shared:
            if any(unknown.name in (*e.conditions, *e.blanks) for e in self.experiments):
                raise InputError(
                    f"{unknown.name} has a column in the table, so it cannot be estimated too. Remove one."
                )
        for unknown in self.unknowns:
            if unknown.prior and not self.weighted:
                raise InputError(f"The prior of {unknown.name} must be weighed against the data. Give their noise=.")
            if unknown.name.endswith(INITIAL) and not any(experiment.start for experiment in self.experiments):
                raise InputError(
                    f"Steady runs have no initial state, so {unknown.name} cannot be estimated. "
                    "Name a column 'time', or map one to that with a tag."
                )
        if len(self.shared) > MAX_SHARED:
            raise InputError(f"The runs share {len(self.shared)} unknowns, and the limit is {MAX_SHARED}. Fix some.")
        if not self.count:
            raise InputError(f"Every run gives {self.unknowns[0].name}, so nothing is left to estimate. Blank it.")
        return self

    def from_the_origin(self) -> "Setup":
        """A run with an estimated initial state is not at rest until its first row."""
        if not any(unknown.name.endswith(INITIAL) for unknown in self.unknowns):
            return self
        begins = self.model.time_origin
        return replace(self, experiments=[replace(e, begins=begins) if e.start else e for e in self.experiments])


@dataclass(frozen=True)
class Estimates:
    """Whatever is left out has its guess. All but `shared` are by the label of the run."""

    shared: dict[str, float] = field(default_factory=dict)
    own: dict[str, dict[str, float]] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)  # the steady state, or the start of a dynamic run
    meshes: dict[str, list[float]] = field(default_factory=dict)  # the ends of the elements in time
    slow: dict[str, dict[str, float]] = field(default_factory=dict)

    def of(self, experiment: Experiment) -> dict[str, float]:
        """Everything in which a run differs from the model."""
        return (
            self.shared
            | self.slow.get(experiment.label, {})
            | experiment.conditions
            | self.own.get(experiment.label, {})
        )


def first_readings(name: str, experiments: list[Experiment]) -> float | None:
    """A guess for an initial state that is measured."""
    firsts = [next((m.value for m in e.measurements if m.name + INITIAL == name), None) for e in experiments if e.start]
    found = [value for value in firsts if value is not None]
    return float(np.mean(found)) if found else None
