"""`FitSolver`: all that a fit, its searches and its statistics ask of the method that minimises the squares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from reactorkit.core.model.equations import Symbol
from reactorkit.core.results.state import State, declared_state
from reactorkit.estimation.drift import Series
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.experiments import Measurement
from reactorkit.estimation.fitting.problem.meshes import first_mesh, variables_on
from reactorkit.estimation.fitting.problem.prediction import as_measured, first_guess, model_with, needs_steady_state
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.jacobian import Jacobian
from reactorkit.estimation.uncertainty import Uncertainty
from reactorkit.estimation.unknowns import Unknown


@dataclass(frozen=True)
class Group:
    """The unknowns that all runs share, or those of one run."""

    coordinates: Coordinates
    columns: slice  # among all the unknowns

    def point(self, vector: Sequence[Any]) -> dict[str, Any]:
        """By label, from the numbers or the variables of all the unknowns."""
        return dict(
            zip((symbol.label for symbol in self.coordinates.symbols.values()), vector[self.columns], strict=True)
        )


class FitSolver(ABC):
    """Minimises the sum of `weight * (error - shift)^2` over the measurements and then the priors.

    A robust fit and a bootstrap change the weights and the shifts, and solve again. A subclass gives the abstract
    methods, which exchange only numbers. They refer to the present point: the last start, solution or `restore`.
    """

    solution: Any  # the last, in any form that `restore` takes; None after `initialise`
    most_variables: int  # by `size`

    def __init__(self, setup: Setup, start: Estimates, *, centre: bool = True, held: bool = False) -> None:
        """With `held`, the shared parameters stay at their values in `start`."""
        self.setup, self._centre, self._held = setup, centre, held
        self.meshes = {e.label: start.meshes.get(e.label) or first_mesh(setup.model, e) for e in setup.experiments}
        self.measurements = [m for experiment in setup.experiments for m in experiment.measurements]
        self.unknowns: list[Symbol] = []
        self.shared = self._add_group(setup.shared)
        self.own = {e.label: self._add_group(setup.own_unknowns(e)) for e in setup.experiments}
        groups = self.shared, *self.own.values()
        self.priors = [(g, name, *u.prior) for g in groups for name, u in g.coordinates.unknowns.items() if u.prior]
        self.firsts = np.array([group.columns.stop for group in groups])  # of each run's unknowns, and their end
        self.runs = np.repeat(np.arange(len(self.own)), [len(e.measurements) for e in setup.experiments])  # by row
        self._censored = np.array([m.below for m in self.measurements] + [False] * len(self.priors))
        self._build(start)
        self.mark_outliers(np.array([measurement.outlier for measurement in self.measurements]))

    def _add_group(self, unknowns: Sequence[Unknown]) -> Group:
        coordinates, first = Coordinates(self.setup.model, unknowns, centre=self._centre), len(self.unknowns)
        self.unknowns += coordinates.symbols.values()
        return Group(coordinates, slice(first, len(self.unknowns)))

    @abstractmethod
    def _build(self, start: Estimates) -> None:
        """Compiles what it needs, and calls `initialise`."""

    @abstractmethod
    def _start_from(self, vector: Sequence[float], start: Estimates) -> None:
        """`start` is complete, and its states are guesses."""

    @abstractmethod
    def _set_terms(self, shifts: np.ndarray) -> None:
        """Takes the `weights`, the `shifts` and the noises of the `measurements`."""

    @abstractmethod
    def _minimise(self, unknowns: Sequence[Symbol]) -> Any:
        """Within their bounds, and from the last `solution` if there is one. Raises a `SolveError` if it fails."""

    @abstractmethod
    def restore(self, solution: Any) -> None: ...

    @abstractmethod
    def vector(self) -> list[float]:
        """The coordinates of the `unknowns`."""

    @abstractmethod
    def residuals(self) -> np.ndarray:
        """(predicted - measured) / noise for each measurement."""

    @abstractmethod
    def _jacobians(self) -> tuple[Jacobian, np.ndarray | None]:
        """Of the residuals and of the binding constraints by the unknowns, with the model's equations held."""

    @abstractmethod
    def _state(self, run: int, values: Mapping[str, float]) -> State:
        """The steady state of a run, or its initial state."""

    @abstractmethod
    def element_ends(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the states that a dynamic run has; and their values by element, start or end, and state."""

    def size(self, meshes: Mapping[str, list[float]]) -> int:
        return variables_on(self.setup.model, self.setup.experiments, meshes)

    def first_state(self) -> State:
        """Of the first run, or a guess of it."""
        return self.estimates().states[self.setup.experiments[0].label]

    def slow_values(self) -> dict[str, dict[str, float]]:
        return {}

    def binding_names(self) -> list[str]:
        """Of the constraints of `extend=` that hold the optimum back."""
        return []

    def added_cost(self) -> float | None:
        """That of `extend=`, if it depends on the unknowns."""
        return None

    def remeshed(self, start: Estimates) -> Self:
        return type(self)(self.setup, start, centre=self._centre, held=self._held)

    def initialise(self, start: Estimates) -> None:
        own = {label: group.coordinates.guesses | start.own.get(label, {}) for label, group in self.own.items()}
        start = replace(
            start, shared=self.shared.coordinates.guesses | start.shared, own=own, states=dict(start.states)
        )
        model, nominal, declared = self.setup.model, None, declared_state(self.setup.model)
        for experiment in (e for e in self.setup.experiments if e.label not in start.states):
            guess = declared
            if needs_steady_state(model, experiment, start.of(experiment)):
                nominal = nominal or first_guess(model_with(model, start.shared), self.setup.solver)
                guess = as_measured(nominal, experiment)
            start.states[experiment.label] = guess
        groups = zip((self.shared, *self.own.values()), (start.shared, *own.values()), strict=True)
        self._start_from([x for group, values in groups for x in group.coordinates.point(values).values()], start)
        self.solution = None

    def _change_measurements(self, field: str, values: np.ndarray) -> None:
        entries, experiments = values.tolist(), list(self.setup.experiments)
        changed = [n for n, m in enumerate(self.measurements) if getattr(m, field) != entries[n]]
        for n in changed:
            self.measurements[n] = Measurement(**vars(self.measurements[n]) | {field: entries[n]})
        ends = np.searchsorted(self.runs, np.arange(len(experiments) + 1)).tolist()
        for run in set(self.runs[changed].tolist()):
            experiments[run] = replace(experiments[run], measurements=self.measurements[ends[run] : ends[run + 1]])
        self.setup = replace(self.setup, experiments=experiments)

    def mark_outliers(self, outliers: np.ndarray) -> None:
        """Gives them no weight, and all others the same."""
        self._change_measurements("outlier", outliers)
        self.weigh(1.0 - outliers)

    def set_noise(self, noises: np.ndarray) -> None:
        self._change_measurements("noise", noises)
        self._set_terms(self._shifts)

    def weigh(self, weights: np.ndarray, shifts: np.ndarray | None = None) -> None:
        """`weights` are for the measurements, and `shifts` for those and the priors."""
        self.weights = np.append(weights, np.ones(len(self.priors)))
        self._shifts = np.zeros(len(self.weights)) if shifts is None else shifts
        self._set_terms(self._shifts)

    def solve(self, fixed: Mapping[str, float] | None = None) -> Any:
        """From the last solution, if there is one. `fixed` holds shared coordinates, by name."""
        names, unknowns = list(self.shared.coordinates.symbols), list(self.unknowns)
        for name, value in (dict(zip(names, self.vector(), strict=False)) if self._held else fixed or {}).items():
            unknowns[names.index(name)] = replace(unknowns[names.index(name)], lower=value, upper=value)
        self.solution = self._minimise(unknowns)
        if any(experiment.later_values() for experiment in self.setup.experiments if experiment.start):
            experiments = [e.with_values(self.values(self.own[e.label])) for e in self.setup.experiments]
            self.setup = replace(self.setup, experiments=experiments)
        return self.solution

    def _prior_errors(self, vector: Sequence[Any]) -> list[Any]:
        return [(g.coordinates.parameter(name, g.point(vector)) - mean) / sd for g, name, mean, sd in self.priors]

    def errors(self) -> np.ndarray:
        """What is squared: for the measurements, and then for the priors."""
        errors = np.append(self.residuals(), self._prior_errors(self.vector()))
        return np.where(self._censored, errors.clip(min=0), errors)

    def informative(self) -> np.ndarray:
        """Marks the errors that count. A prediction below its detection limit says nothing of the parameters."""
        return (self.weights > 0) & (~self._censored | (self.errors() > 0))

    def squares(self) -> float:
        return float(self.weights @ self.errors() ** 2)

    def cost(self) -> float:
        return self.squares() + (self.added_cost() or 0.0)

    def values(self, group: Group) -> dict[str, float]:
        return group.coordinates.values(group.point(self.vector()))

    def estimates(self) -> Estimates:
        vector = self.vector()
        shared, *own = (group.coordinates.values(group.point(vector)) for group in (self.shared, *self.own.values()))
        found = Estimates(
            shared, dict(zip(self.own, own, strict=True)), meshes=dict(self.meshes), slow=self.slow_values()
        )
        return replace(
            found, states={e.label: self._state(n, found.of(e)) for n, e in enumerate(self.setup.experiments)}
        )

    @property
    def scales(self) -> np.ndarray:
        return np.array([symbol.scale for symbol in self.unknowns])

    def sizes(self, jacobian: Jacobian | None = None) -> np.ndarray:
        """The values of the unknowns or, if those are larger, the changes that the data can just resolve."""
        jacobian = self.sensitivities()[0] if jacobian is None else jacobian
        resolution = self.setup.size / jacobian.column_norms().clip(min=1e-300)
        groups = self.shared, *self.own.values()
        is_log = [name in group.coordinates.logarithmic for group in groups for name in group.coordinates.symbols]
        return np.where(is_log, 1.0, np.maximum(np.abs(self.vector()), np.minimum(resolution, self.scales)))

    def gradient(self, name: str) -> np.ndarray:
        """That of `Coordinates`, for a shared parameter."""
        return self.shared.coordinates.gradient(name, self.shared.point(self.vector()))

    def sensitivities(self) -> tuple[Jacobian, np.ndarray | None]:
        """The Jacobians of the errors and of the binding constraints."""
        (jacobian, of_binding), vector = self._jacobians(), self.vector()
        shared, own = (np.pad(part, ((0, len(self.priors)), (0, 0))) for part in (jacobian.shared, jacobian.own))
        for row, (group, name, _, deviation) in enumerate(self.priors, len(self.runs)):
            gradient = group.coordinates.gradient(name, group.point(vector), transformed=False)
            (shared if group is self.shared else own)[row, : len(gradient)] = gradient / deviation
        firsts = [group.columns.start for group, *_ in self.priors]
        runs = np.append(self.runs, (np.searchsorted(self.firsts, firsts, "right") - 1).clip(min=0)).astype(int)
        return Jacobian(shared, own, runs, self.firsts), of_binding

    def series(self) -> list[Series]:
        """Of the informative errors that have a time, unless those are no more than rounding."""
        used, experiments = self.informative()[: len(self.runs)], self.setup.experiments
        dates = np.array([np.nan if e.date is None else e.date for e in experiments])[self.runs]
        times = np.array([np.nan if m.time is None else m.time for m in self.measurements])
        errors, sizes = np.abs(self.residuals()), np.array([abs(m.value) / m.noise for m in self.measurements])
        least = np.minimum(1e-4 * sizes, 0.1 if self.setup.weighted else np.inf)
        names, is_dynamic = np.array([m.name for m in self.measurements], dtype=object), np.isfinite(times)
        table = pd.DataFrame({"name": names, "is_dynamic": is_dynamic, "run": self.runs * is_dynamic})
        table = table.assign(time=np.where(is_dynamic, times, dates))[used].reset_index(drop=True).dropna()
        found = []
        for (name, kind), own in table.sort_values(["run", "time"]).groupby(["name", "is_dynamic"], sort=False):
            if errors[used][own.index].max() <= least[used][own.index].max():
                continue
            gaps = np.where(np.diff(own.run) == 0, np.diff(own.time), np.inf)
            has_noise = self.setup.weighted and name not in self.setup.estimated_noise
            found.append(Series(name, own.index.to_numpy(), gaps, bool(kind), has_noise))
        return found

    def uncertainty(self, *, may_drift: bool = False) -> Uncertainty:
        used, (jacobian, held) = self.informative(), self.sensitivities()
        options: dict[str, Any] = {
            "weighted": self.setup.weighted,
            "held": held,
            "series": self.series() if may_drift else (),
        }
        return Uncertainty(self.errors()[used], jacobian.rows(used), self.sizes(jacobian), **options)
