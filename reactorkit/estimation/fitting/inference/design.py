"""D-optimal design: the next runs that would shrink the confidence region of a fit the most."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.analysis.initial import default_start
from reactorkit.core.model.declaration import noise_of
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.errors import InputError, SolveError, unknown_name
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.fitting.problem.experiments import Experiment, Measurement
from reactorkit.estimation.fitting.problem.prediction import predict, start_of
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import checked_seed, count, finite, non_negative, of_type

MAX_RUNS, MAX_FACTORS = 100, 20
_LEVELS, _CANDIDATES, _MOST_PASSES = 21, 40, 10
_STEP = 1e-4  # of a difference quotient, in the scale of a coordinate
_VAGUE = 1e-3  # information on each coordinate, so that a first run can be compared with another
Levels = tuple[int, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """The next runs, as `Fit.suggest_runs` returns them.

    Attributes:
        runs: The conditions of each run.
        errors: The standard errors of the parameters now, and as expected after these runs.
        notes: What the runs would gain, and what that assumes.
    """

    runs: pd.DataFrame
    errors: pd.DataFrame
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Returns a copy of `runs`."""
        return self.runs.copy()

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the standard errors, now and after these runs."""
        return delegate("plot", self)

    def _shown(self) -> Shown:
        return "The next runs", [self.runs, self.errors, *self.notes]

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:.5g}".format, na_rep="") for table in (self.runs, self.errors)]
        return "\n".join([*tables, *self.notes])


class _Information:
    """What one more run would tell, in the scaled coordinates of the fit and then of the run's own unknowns."""

    def __init__(
        self, fit: SolvedFit, ranges: Mapping[str, Sequence[float]], measure: Sequence[str], times: Sequence[float]
    ) -> None:
        self._fit, self._ranges, setup = fit, ranges, fit.setup
        self._noise = {name: noise_of(name, setup.model, setup.noise) if setup.weighted else None for name in measure}
        if lacking := setup.weighted and [name for name, level in self._noise.items() if level is None]:
            raise InputError(f"The noise of {lacking[0]} is not known. Give it to the fit, with noise=.")
        self._slots = [setup.model.equations.scalar(name) for name in measure]
        readings = [Measurement(name, 0.0, 1.0, time=time) for time in times or [None] for name in measure]  # type: ignore[list-item]
        start = (setup.start or default_start(setup.model)) if times else None
        self._experiment = Experiment("new", {}, [], readings, start, setup.model.time_origin if start else 0.0)
        self.is_step_test = start == "steady"
        self._own = [u for u in setup.own_unknowns(self._experiment) if u.name not in ranges]
        self.coordinates = Coordinates(setup.model, setup.shared)
        self._all = [self.coordinates, Coordinates(setup.model, self._own)]
        earlier = pd.DataFrame([fit.estimates.of(experiment) for experiment in setup.experiments]).mean()
        self._values = fit.estimates.shared | {u.name: float(earlier.get(u.name, u.guess)) for u in self._own}
        self._guess = next(iter(fit.states.values()))
        self._known: dict[Levels, np.ndarray | None] = {}

    def conditions(self, levels: Levels) -> dict[str, float]:
        shares = (level / (_LEVELS - 1) for level in levels)
        ranges = self._ranges.items()
        return {n: min(low + s * (high - low), high) for (n, (low, high)), s in zip(ranges, shares, strict=True)}

    def of(self, levels: Levels) -> np.ndarray | None:
        """None where the model has no solution."""
        if levels not in self._known:
            self._known[levels] = None
            with contextlib.suppress(SolveError, np.linalg.LinAlgError):
                jacobian, shared = self._jacobian(self.conditions(levels)), len(self.coordinates.symbols)
                whole = jacobian.T @ jacobian
                for n, unknown in enumerate(self._own, shared):
                    size = self._values[unknown.name] if unknown.log else self._all[1].symbols[unknown.name].scale
                    whole[n, n] += (size / unknown.prior[1]) ** 2 if unknown.prior else 0.0
                tied = whole[:shared, shared:]
                left = whole[:shared, :shared] - tied @ np.linalg.pinv(whole[shared:, shared:]) @ tied.T
                self._known[levels] = left if np.isfinite(left).all() else None
        return self._known[levels]

    @property
    def failures(self) -> int:
        return sum(information is None for information in self._known.values())

    def _moved(self) -> list[tuple[dict[str, float], dict[str, float], float]]:
        """For each coordinate, the parameters a step below and above, and the scaled distance between them."""
        pairs = []
        for coordinates in self._all:
            point = coordinates.point(self._values)
            for symbol in coordinates.symbols.values():
                ends = np.clip(
                    point[symbol.label] + symbol.scale * np.array([-_STEP, _STEP]), symbol.lower, symbol.upper
                )
                low, high = (self._values | coordinates.values(point | {symbol.label: end}) for end in ends.tolist())
                pairs.append((low, high, float(np.ptp(ends)) / symbol.scale))
        return pairs

    def _start(self, values: Mapping[str, float]) -> State:
        return start_of(self._fit.setup.model, self._experiment, values, self._guess, self._fit.setup.solver)

    def _jacobian(self, conditions: Mapping[str, float]) -> np.ndarray:
        experiment, nominal = self._experiment, self._fit.setup.model.values
        if self.is_step_test:  # a step test, since a plant that stays at rest shows no dynamics
            steps = {name: [(experiment.begins, value)] for name, value in conditions.items() if name in nominal}
            experiment = replace(experiment, conditions={name: nominal[name] for name in steps}, steps=steps)
            conditions = {**conditions, **experiment.conditions}
        state = self._start({**self._values, **conditions})
        if experiment.start:

            def predicted(values: Mapping[str, float]) -> np.ndarray:
                return predict(self._start({**values, **conditions}), experiment)

            jacobian = np.column_stack([(predicted(high) - predicted(low)) / span for low, high, span in self._moved()])
        else:
            names, n = [name for name in self._values if not name.endswith(INITIAL)], len(state.x)
            full = reduced_jacobian(state, self._slots, names)
            gains = full[n:, n:] - full[n:, :n] @ np.linalg.solve(full[:n, :n], full[:n, n:])
            jacobian = gains @ np.array(
                [[(high[k] - low[k]) / span for low, high, span in self._moved()] for k in names]
            )
        levels = [self._noise[measurement.name] for measurement in experiment.measurements]
        noises = [
            level.of(value) if level else 1.0 for level, value in zip(levels, predict(state, experiment), strict=True)
        ]
        return jacobian / np.array(noises)[:, None]


def _checked_ranges(fit: SolvedFit, ranges: Mapping[str, Sequence[float]], is_dynamic: bool) -> dict[str, list[float]]:
    model = fit.model
    of_type("ranges", ranges, Mapping, "{condition: (lowest, highest)}")
    count("The number of ranges", len(ranges), MAX_FACTORS)
    choices = [*model.values, *(state + INITIAL for state in model.states if is_dynamic)]
    checked = {}
    for name, ends in ranges.items():
        if name not in choices or name in fit.estimates.shared:
            raise unknown_name("condition", name, [c for c in choices if c not in fit.estimates.shared], "ranges")
        if np.shape(ends) != (2,) or not finite(name, ends[0]) <= finite(name, ends[1]):
            raise InputError(f"The range of {name} must be (lowest, highest), not {ends!r}.")
        checked[name] = [model.checked(name.removesuffix(INITIAL), end) for end in ends]
    return checked


def suggest_runs(
    fit: SolvedFit,
    number: int,
    ranges: Mapping[str, Sequence[float]],
    measure: Sequence[str] | None,
    times: Sequence[float] | None,
    seed: int,
) -> Design:
    count("The number of runs", number, MAX_RUNS)
    origin = fit.model.time_origin
    if times is None:  # like the last run, if all were dynamic
        is_dynamic = all(experiment.start for experiment in fit.setup.experiments)
        last = fit.setup.experiments[-1]
        times = sorted({(m.time or 0.0) - last.begins + origin for m in last.measurements}) if is_dynamic else []
    times = [
        origin + non_negative("A time" + " since the start" * bool(origin), finite("A time", time) - origin)
        for time in times
    ]
    measure = (
        list(fit.residuals["name"].unique()) if measure is None else [measure] if isinstance(measure, str) else measure
    )
    count("The number of names to measure", len(measure))
    information = _Information(fit, _checked_ranges(fit, ranges, bool(times)), measure, times)
    coordinates = information.coordinates
    scales = np.array([symbol.scale for symbol in coordinates.symbols.values()])
    scatter = fit.error_factor if fit.error_factor > 0 else 1.0
    before = (fit.information * scales).T @ (fit.information * scales) + (_VAGUE * scatter) ** 2 * np.eye(len(scales))
    chosen = _exchange(information, before, number, len(ranges), np.random.default_rng(checked_seed(seed)))
    after = before + sum(information.of(levels) for levels in chosen)  # type: ignore[misc]

    point = coordinates.point(fit.estimates.shared)
    jacobian = np.array([coordinates.gradient(name, point, transformed=False) for name in coordinates.symbols]) * scales
    expected = np.sqrt(np.diag(jacobian @ np.linalg.solve(after, jacobian.T))) * fit.error_factor
    is_seen = expected < 0.1 / _VAGUE * np.linalg.norm(jacobian, axis=1) / math.sqrt(len(scales))
    errors = fit.parameters[["value", "unit", "std_error"]].assign(
        expected_std_error=np.where(is_seen, expected, np.nan)
    )
    shrink = math.exp((np.linalg.slogdet(after)[1] - np.linalg.slogdet(before)[1]) / (2 * len(scales)))
    kind = f"sampled at {len(times)} times up to t = {max(times):g}" if times else "each held until it is steady"
    kind += ", after a step from the nominal steady state" if information.is_step_test else ""
    notes = [
        f"These runs, {kind}, would make the confidence region {shrink:.3g} times narrower, on average over its axes. "
        "That takes the fitted values as true, and heeds no limit but the ranges."
    ]
    if information.failures:
        notes.append(
            f"The model had no solution at {information.failures} of the conditions tried; they were left out."
        )
    runs = pd.DataFrame(map(information.conditions, sorted(chosen)), pd.RangeIndex(1, number + 1, name="run"))
    return Design(runs, errors, notes).made_with(number=number, ranges=ranges, measure=measure, times=times, seed=seed)


def _exchange(
    information: _Information, before: np.ndarray, number: int, factors: int, random: np.random.Generator
) -> list[Levels]:
    """Adds the best of some candidates, one at a time; then improves each run, one condition at a time."""

    def best(others: Sequence[Levels], candidates: Sequence[Levels]) -> Levels:
        base = before + sum(information.of(levels) for levels in others)  # type: ignore[misc]
        gains = {c: np.linalg.slogdet(base + more)[1] for c in candidates if (more := information.of(c)) is not None}
        if not gains:
            raise SolveError("The model has no solution at any of the conditions tried. Narrow the ranges.")
        return max(gains, key=lambda levels: round(gains[levels], 6))

    corners = random.integers(2, size=(_CANDIDATES // 2, factors)) * (_LEVELS - 1)
    inner = random.integers(_LEVELS, size=(_CANDIDATES // 2, factors))
    candidates = [tuple(levels) for levels in np.vstack([corners, inner]).tolist()]
    chosen: list[Levels] = []
    for _ in range(number):
        chosen.append(best(chosen, candidates))
    for _ in range(_MOST_PASSES):
        earlier = list(chosen)
        for n in range(number):
            others = chosen[:n] + chosen[n + 1 :]
            chosen[n] = best(others, [chosen[n], *others, *candidates])
            for k in range(factors):
                here = chosen[n]
                levels = {0, _LEVELS - 1, *(min(max(here[k] + step, 0), _LEVELS - 1) for step in (-4, -1, 1, 4))}
                chosen[n] = best(others, [here, *((*here[:k], level, *here[k + 1 :]) for level in sorted(levels))])
        if chosen == earlier:
            break
    return chosen
