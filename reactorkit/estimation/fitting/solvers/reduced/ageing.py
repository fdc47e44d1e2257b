"""`Ageing`: the values of the slow states in each run, and their sensitivities to the shared parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reactorkit.core.analysis.batches.steady import CONVERGED
from reactorkit.core.model.declaration import Model
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.calendar import Calendar
from reactorkit.estimation.fitting.problem.prediction import first_guess, model_with
from reactorkit.estimation.fitting.solvers.reduced.dynamic_run import columns_of
from reactorkit.estimation.fitting.solvers.reduced.steady_runs import SteadyRuns

_CELLS, _MOST_ROUNDS = 150, 25
FAST = 0.15  # of its size within one cell, above which a slow state is followed poorly


class Aged(NamedTuple):
    """By the runs of the calendar, and then at its end; and by label."""

    values: np.ndarray
    jacobian: np.ndarray  # by the shared parameters
    cells: np.ndarray  # the states with a law, at the middle of each cell
    states: np.ndarray  # and the steady state there
    fastest: float  # the largest change within one cell, over the largest value


class Ageing:
    """Integrates the laws by the implicit midpoint rule. The plant is steady in each cell of time.

    It ages under the conditions as they were read, so that no run depends on the unknowns of another.
    """

    def __init__(self, model: Model, calendar: Calendar, shared: Sequence[str], solver: str) -> None:
        self._model, self._shared, self._solver = model, list(shared), solver
        laws, self._tracked = calendar.rates(model), calendar.interpolation(shared)
        self.labels, self._lawful = [*laws, *self._tracked], [model.known_index(label) for label in laws]
        self.columns = [model.known_index(label) for label in self.labels]
        self.steady = SteadyRuns(tuple(laws.values()), columns_of(model, [*shared, *self.labels]), solver)
        self._bounds = np.array([model.range(label) for label in laws]).reshape(-1, 2).T
        edges, ages = np.array(calendar.edges), np.array([*calendar.ages, calendar.edges[-1]])
        counts = np.ceil(np.diff(edges) / (np.ptp(edges) or 1.0) * _CELLS).astype(int).clip(min=1)
        self._runs, self._lengths = (
            np.repeat(np.arange(len(counts)), counts),
            np.repeat(np.diff(edges) / counts, counts),
        )
        begins = np.cumsum(self._lengths) - self._lengths + edges[0]
        self._cells = (np.searchsorted(begins, ages, "right") - 1).clip(min=0)
        self._into, self._names = ages - begins[self._cells], [calendar.labels[n] for n in self._runs]
        self._given = [model.known_index(name) for name in calendar.conditions]
        self._conditions = np.reshape([*calendar.conditions.values()], (len(self._given), len(counts))).T[self._runs]
        names = [list(model.values)[n] for n in self.steady.columns]
        self._of_known = np.array([[name == other for other in shared] for name in names], dtype=float)
        self._places = [names.index(label) for label in self.labels]

    def solve(self, shared: Mapping[str, float], earlier: Aged | None) -> Aged:
        vector, count = np.array([shared[name] for name in self._shared]), len(self._lawful)
        weights = np.stack([np.zeros((len(self._cells), len(vector))), *self._tracked.values()], axis=1)[:, 1:]
        if not count:
            return Aged(weights @ vector, weights, np.zeros(0), np.zeros(0), 0.0)
        model = model_with(self._model, shared)
        known = np.tile(model.known_vector(), (len(self._runs), 1))
        start = np.column_stack([known[0, self._lawful], self._of_known[self._places[:count]]])
        known[:, self._given] = self._conditions
        known[:, self.columns[count:]] = (weights @ vector)[self._runs]
        of_known = np.tile(self._of_known, (len(known), 1, 1))
        of_known[:, self._places[:count]], of_known[:, self._places[count:]] = 0.0, weights[self._runs]
        cells = np.tile(start[:, 0], (len(known), 1)) if earlier is None else earlier.cells
        if earlier is None:
            guess = first_guess(model, self._solver)
            states = np.tile(np.append(guess.x, guess.z), (len(known), 1))
        else:
            states = earlier.states
        for _ in range(_MOST_ROUNDS):
            known[:, self._lawful] = cells
            solved = self.steady.solve(model, states, known, self._names, is_first=earlier is None)
            by_slow = solved.of_outputs[..., self._places[:count]]
            forcing = np.dstack([solved.outputs - (by_slow @ cells[..., None])[..., 0], solved.of_outputs @ of_known])
            firsts, rates = self._integrated(start, by_slow, forcing)
            middles = (firsts + rates * self._lengths[:, None, None] / 2)[..., 0].clip(*self._bounds)
            sizes, step, cells = np.abs(middles).max(axis=0).clip(min=1e-300), middles - cells, middles
            states = solved.values + (solved.of_values[..., self._places[:count]] @ step[..., None])[..., 0]
            if np.all(np.abs(step) <= CONVERGED * sizes):
                found = firsts[self._cells] + rates[self._cells] * self._into[:, None, None]
                values = np.hstack([found[..., 0].clip(*self._bounds), weights @ vector])
                fastest = float(np.abs(rates[..., 0] * self._lengths[:, None] / sizes).max())
                return Aged(values, np.hstack([found[..., 1:], weights]), cells, states, fastest)
            if not math.isfinite(step.sum()):
                break
        raise SolveError(f"The law of {self.labels[0]} cannot be followed through the runs. Guess a slower change.")

    @np.errstate(all="ignore")
    def _integrated(self, start: np.ndarray, slopes: np.ndarray, forcing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linearised laws, with sensitivities beside the values: at the start of each cell, and the rates."""
        inverses = np.linalg.pinv(np.eye(len(start)) - slopes * self._lengths[:, None, None] / 2)
        firsts, rates = np.zeros((2, *forcing.shape))
        for n, length in enumerate(self._lengths.tolist()):
            firsts[n], rates[n] = start, inverses[n] @ (forcing[n] + slopes[n] @ start)
            start = start + length * rates[n]
        return firsts, rates
