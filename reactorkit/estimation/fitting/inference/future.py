"""Carries the slow states of a fit beyond its record, with the plant steady and on its targets."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reactorkit.errors import SolveError, listed
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.solvers.reduced.ageing import Ageing
from reactorkit.estimation.fitting.solvers.reduced.dynamic_run import columns_of
from reactorkit.estimation.fitting.solvers.reduced.steady_runs import SteadyRuns

_MOST_STEPS, _MOST_TRIES, _FEWEST_STEPS = 600, 60, 12
_CHANGE, _CONVERGED = 0.05, 1e-7  # of a slow state in one step; and of what is free, or of the time


class Moment(NamedTuple):
    """Arrays of the slow states have their values in a first column, and then their sensitivities."""

    time: float
    slow: np.ndarray
    rates: np.ndarray
    values: np.ndarray  # of the names
    jacobian: np.ndarray  # of those, by the shared parameters
    slopes: np.ndarray  # and by the time


class Future:
    def __init__(
        self,
        fit: SolvedFit,
        conditions: Mapping[str, float],
        targets: Mapping[str, float],
        free: Sequence[str],
        names: Sequence[str],
    ) -> None:
        setup, shared = fit.setup, fit.estimates.shared
        assert setup.calendar is not None
        self._model, self._targets, self._free_names = fit.model.with_values(conditions), targets, list(free)
        ageing, laws = Ageing(setup.model, setup.calendar, list(shared), setup.solver), setup.calendar.rates(fit.model)
        aged, self._count = ageing.solve(shared, None), len(laws)
        self._known, self._guess = self._model.known_vector(), aged.states[-1]
        self._known[ageing.columns], self._slow_columns = aged.values[-1], ageing.columns[: len(laws)]
        self._start = np.column_stack([aged.values[-1], aged.jacobian[-1]])[: len(laws)]
        columns = columns_of(fit.model, [*shared, *ageing.labels, *free])
        self._steady, labels = (
            SteadyRuns((*targets, *laws.values(), *names), columns, setup.solver),
            list(fit.model.values),
        )
        self._of_known = np.array([[labels[n] == name for name in shared] for n in columns], dtype=float)
        self._of_known[np.searchsorted(columns, ageing.columns)] = aged.jacobian[-1]
        self._free = [fit.model.known_index(name) for name in free]
        self._free_places, self._slow_places = (
            np.searchsorted(columns, part).astype(int) for part in (self._free, self._slow_columns)
        )
        self._scales = np.array([fit.model.equations.parameters[n].scale for n in self._free])

    def _on_target(self, slow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their Jacobian by the columns with what is free following, by a damped Newton's method."""
        known, count, wanted = self._known.copy(), len(self._free), np.array([*self._targets.values()])
        known[self._slow_columns], inverse, step, share = slow, None, np.zeros(count), 1.0
        for _ in range(_MOST_TRIES):
            trial = known.copy()
            trial[self._free] += share * step
            sizes = np.maximum(np.abs(known[self._free]), 1e-3 * self._scales)
            try:
                solved = self._steady.solve(self._model, self._guess[None], trial[None], ["forecast"], is_first=False)
                outputs, jacobian = solved.outputs[0], solved.of_outputs[0]
                misses = wanted - outputs[:count]
                if inverse is not None and np.abs(inverse @ misses / sizes).max() >= np.abs(step / sizes).max():
                    raise SolveError("They come no closer.")
                known, self._guess, inverse = (
                    trial,
                    solved.values[0],
                    np.linalg.inv(jacobian[:count, self._free_places]),
                )
            except (SolveError, np.linalg.LinAlgError):
                if inverse is None or (share := share / 2) < 1e-4:
                    break
                continue
            step, share = inverse @ misses, min(2 * share, 1.0)
            if np.all(np.abs(step) <= _CONVERGED * sizes):
                self._known, gains = known, jacobian[count:, self._free_places]
                return outputs[count:] + gains @ step, jacobian[count:] - gains @ inverse @ jacobian[:count]
        aim = f"in which {listed(self._free_names)} holds {listed(list(self._targets))} on target" * bool(count)
        raise SolveError(f"No steady state was found {aim}".rstrip() + ".")

    def _at(self, time: float, slow: np.ndarray) -> Moment:
        (outputs, jacobian), of_known, count = self._on_target(slow[:, 0]), self._of_known.copy(), self._count
        of_known[self._slow_places] = slow[:, 1:]
        changes, slopes = jacobian @ of_known, jacobian[count:, self._slow_places] @ outputs[:count]
        return Moment(time, slow, np.column_stack([outputs, changes])[:count], outputs[count:], changes[count:], slopes)

    def _step(self, now: Moment, length: float) -> Moment:
        """By the classical method of Runge and Kutta."""
        rates = [now.rates]
        for share in 0.5, 0.5, 1.0:
            rates.append(self._at(now.time, now.slow + share * length * rates[-1]).rates)
        return self._at(now.time + length, now.slow + length * np.tensordot([1, 2, 2, 1], rates, 1) / 6)

    @np.errstate(divide="ignore", invalid="ignore")
    def until(self, limits: np.ndarray, longest: float) -> tuple[list[Moment], int | None, str]:
        """The moments up to the first of the `limits` that a name meets; its number; and why they stop short."""
        try:
            moments = [now := self._at(0.0, self._start)]
        except SolveError as error:
            raise SolveError(f"At the end of the record: {error} Check the targets and the inputs.") from None
        if (is_beyond := (now.values < limits[:, 0]) | (now.values > limits[:, 1])).any():
            return moments, int(is_beyond.argmax()), ""
        share, sizes, widest = 1.0, np.abs(now.slow[:, 0]), longest / _FEWEST_STEPS
        for _ in range(_MOST_STEPS):
            times = np.nan_to_num(
                (limits[np.arange(len(limits)), (now.slopes > 0).astype(int)] - now.values) / now.slopes,
                nan=np.inf,
                posinf=np.inf,
            )
            times[now.slopes == 0] = np.inf
            if abs(soonest := times.min()) <= _CONVERGED * now.time:
                return [*(m for m in moments[:-1] if m.time < now.time), now], int(times.argmin()), ""
            if now.time >= longest * (1 - 1e-12) and soonest > 0:
                return moments, None, ""
            sizes = np.maximum(sizes, np.abs(now.slow[:, 0]))
            widest = min(widest, max(now.time + soonest, 0.0) / _FEWEST_STEPS) if len(moments) == 1 else widest
            fastest = np.nan_to_num(
                np.abs(now.rates[:, 0]) / np.maximum(np.abs(now.slow[:, 0]), 0.1 * sizes), posinf=0.0
            ).max()
            length = share * min(soonest, max(widest, now.time / _FEWEST_STEPS), _CHANGE / fastest, longest - now.time)
            try:
                moments.append(now := self._step(now, length))
                share = min(2 * share, 1.0)
            except SolveError as error:
                if (share := share / 4) < 1e-3:
                    return moments, None, str(error)
        return moments, None, "The slow states change too fast to be followed further."
