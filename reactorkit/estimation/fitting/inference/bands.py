"""What a fit predicts for other conditions, with confidence and prediction intervals."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from reactorkit.core.analysis.initial import Initial, started_plant
from reactorkit.core.model.declaration import noise_of
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.core.simulation.plant import check_length
from reactorkit.errors import InputError, SolveError, listed
from reactorkit.estimation.fitting.inference.sensitivities import Neighbourhood, Values
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.prediction import (
    as_rows,
    dense_run,
    model_with,
    predict,
    start_of,
    steady_from,
)
from reactorkit.estimation.uncertainty import REJECTED_BELOW
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.units import with_unit
from reactorkit.utils.validation import checked_seed, count, finite, of_type, positive

MAX_SAMPLES, MAX_CASES = 100_000, 10_000
_POINTS, _TOLERANCE, _ENDS = 400, 1e-10, (0.025, 0.975)
Derived = Mapping[str, Callable[[Any], float]]


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Result):
    """What a fit predicts, with 95% intervals, as `Fit.predict` returns it.

    Attributes:
        bands: By name and time, or by name and steady case. The confidence interval is for the true value, and the
            prediction interval for one more measurement. Each holds at its own point, and not for the whole curve.
        derived: Each derived number, with its confidence interval.
        axis: The column of `bands` that a plot runs along, and its label.
        notes: How the intervals were made, and what they leave out.
    """

    bands: pd.DataFrame
    derived: pd.DataFrame
    axis: list[str]
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Returns a copy of `bands`."""
        return self.bands.copy()

    def plot(self) -> Any:
        """Returns a Matplotlib figure with the bands of each name."""
        return delegate("plot", self)

    def _tables(self) -> list[pd.DataFrame]:
        last = self.bands if len(self.bands) <= 20 else self.bands.groupby(level=0, sort=False).tail(1)
        return [table for table in (last, self.derived) if len(table)]

    def _shown(self) -> Shown:
        return "Prediction, with 95% intervals", [*self._tables(), *self.notes]

    def __repr__(self) -> str:
        return "\n".join([*(t.to_string(float_format="{:.5g}".format, na_rep="") for t in self._tables()), *self.notes])


class _DynamicRun:
    def __init__(self, fit: SolvedFit, inputs: Any, initial: Initial, duration: float | None, times: Any) -> None:
        self._fit, self._inputs, self._initial, origin = fit, inputs, initial or fit.setup.start, fit.model.time_origin
        self._times = [] if times is None else sorted({finite("A time", time) for time in np.ravel(times).tolist()})
        self._end = self._times[-1] if duration is None else origin + positive("duration", duration)
        if self._times and not origin <= self._times[0] <= self._times[-1] <= self._end:
            raise InputError(f"The times must lie within the run, from {origin:g} to {self._end:g}.")
        check_length(fit.model, len(self._times), "Ask for fewer times.")
        self.given = {*(() if inputs is None else inputs), *(f"{n}{INITIAL}" for n in _names_in(initial))}

    def __call__(self, values: Values) -> tuple[Trajectory, Any]:
        """What the bands are of, and what a derived number is taken from."""
        model, initial = model_with(self._fit.setup.model, values), self._initial
        if starts := {n.removesuffix(INITIAL): v for n, v in values.items() if n.endswith(INITIAL)}:
            base = started_plant(model, initial).start if isinstance(initial, str) else initial or {}
            own = {name: base[name] for name in model.states if name in base}
            initial = (own | starts) if isinstance(initial, str) else {**starts, **own, **_others(base)}
        plant, states = started_plant(model, initial, self._inputs, _TOLERANCE), []
        span = self._end - plant.time
        for time in self._times:
            if time > plant.time:
                plant.advance(time, {}, 2 ** max(0, math.ceil(math.log2(_POINTS * (time - plant.time) / span))))
            states.append(plant.measure())
        if self._end > plant.time:
            plant.advance(self._end, {}, _POINTS)
        whole = Trajectory(*plant.recorded())
        return as_rows(states, np.array(self._times)) if states else whole, whole


class _SteadyCases:
    def __init__(self, fit: SolvedFit, inputs: Any) -> None:
        given = {} if inputs is None else dict(inputs.items())
        if any(isinstance(values, Mapping) for values in given.values()):
            raise InputError("A schedule needs a run. Give duration= or times=, or else a number or a list for each.")
        try:
            self.cases = pd.DataFrame(given, [0] if all(isinstance(v, Real) for v in given.values()) else None)
        except ValueError:
            raise InputError("The lists of conditions differ in length. Give each a value for every case.") from None
        count("The number of cases", len(self.cases), MAX_CASES)
        self._fit, self.given = fit, set(given)
        self._guesses: list[State | None] = [None] * len(self.cases)

    def __call__(self, values: Values) -> tuple[Trajectory, Any]:
        model, states = model_with(self._fit.setup.model, values), []
        for n, guess in enumerate(self._guesses):
            states.append(steady_from(model.with_values(self.cases.iloc[n].to_dict()), guess, self._fit.setup.solver))
            self._guesses[n] = guess or states[-1]
        return as_rows(states, np.arange(len(states))), states[0] if len(states) == 1 else states


def _names_in(initial: Initial) -> list[str]:
    return list(initial) if isinstance(initial, Mapping) else []


def _others(initial: Mapping[str, Any]) -> Mapping[str, Any]:
    return {} if isinstance(initial, State) else initial


def prediction(
    fit: SolvedFit,
    names: Sequence[str] | None,
    conditions: tuple[Any, Initial, float | None, Sequence[float] | None],
    derived: Derived,
    samples: int | None,
    seed: int,
) -> Prediction:
    """`conditions` are the inputs, the start, the duration and the times."""
    (inputs, initial, duration, times), model = conditions, fit.model
    of_type("inputs", inputs, Mapping | pd.DataFrame | None, "{name: values}")
    of_type("derived", derived, Mapping, "{name: a function of the run}")
    is_dynamic = duration is not None or times is not None
    if not is_dynamic and (initial is not None or (model.equations.start and model.states)):
        raise InputError("This is a run from an initial state, so it needs duration= or times=.")
    job = _DynamicRun(fit, inputs, initial, duration, times) if is_dynamic else _SteadyCases(fit, inputs)
    given = set(map(model.equations.full_name, job.given))
    for name in given & fit.estimates.shared.keys() & model.values.keys():
        raise InputError(f"{name} was estimated, so it cannot be a condition too. Leave it out, or use simulate.")
    own = [unknown for unknown in fit.setup.unknowns if unknown.per_run and unknown.name not in given]
    names = fit._outputs if names is None else [names] if isinstance(names, str) else list(names)
    slots = [model.equations.scalar(name) for name in names]
    near = Neighbourhood(fit, [], Neighbourhood(fit, own).values if own else {})
    rows = job(near.values)[0]

    def everything(values: Values) -> np.ndarray:
        shown, whole = job(values)
        return np.append(shown.values_of(slots).T, [_number(name, f(whole)) for name, f in derived.items()])

    centre, size = everything(near.values), len(names) * len(rows.times)
    noises = np.append(_noises(fit, names, centre[:size].reshape(len(names), -1)), np.full(len(derived), np.nan))
    groups = np.append(np.repeat(np.arange(len(names)), len(rows.times)), len(names) + np.arange(len(derived)))
    jacobian, errors = near.jacobian(everything), np.zeros(len(centre))
    for group in np.unique(groups):
        errors[groups == group] = near.errors(jacobian[groups == group])
    if samples is None:
        reach = fit.quantile * np.array([-errors, errors, -np.hypot(errors, noises), np.hypot(errors, noises)])
        ends, notes = centre + reach, ["The intervals come from the linearised model."]
    else:
        random = np.random.default_rng(checked_seed(seed))
        errors, ends, notes = _sampled(
            fit, near, everything, errors, noises, count("samples", samples, MAX_SAMPLES), random
        )
    columns = ["value", "std_error", "ci95_lower", "ci95_upper", "pi95_lower", "pi95_upper"]
    table = pd.DataFrame(np.vstack([centre, errors, ends]).T, columns=columns)
    index = pd.MultiIndex.from_product([names, rows.times], names=["name", "time" if is_dynamic else "case"])
    bands = table[:size].set_axis(index).assign(unit=np.repeat([model.unit(name) for name in names], len(rows.times)))
    axis = ["time", with_unit("time", model.time_unit)] if is_dynamic else ["case", "case"]
    if isinstance(job, _SteadyCases):
        bands = bands.assign(**{name: np.tile(values, len(names)) for name, values in job.cases.items()})
        varied = [name for name, values in job.cases.items() if values.nunique() > 1]
        axis = [varied[0], with_unit(varied[0], model.unit(varied[0]))] if len(varied) == 1 else axis
    numbers = table[size:].set_axis(pd.Index(list(derived), name="name"))[columns[:4]]
    return Prediction(bands, numbers, axis, [*notes, *_cautions(fit, bands, numbers, [u.name for u in own])])


def _number(name: str, value: Any) -> float:
    of_type(f"What the function for {name} returns", value, Real, "one number")
    return float(value)


def _noises(fit: SolvedFit, names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """Of one more measurement; NaN for a name whose noise is not known."""
    setup, found = fit.setup, np.full(values.shape, np.nan)
    for n, name in enumerate(map(fit.model.equations.full_name, names)):
        if not setup.weighted and name in set(fit.residuals["name"]):
            found[n] = 1.0
        elif level := setup.weighted and noise_of(name, setup.model, setup.noise):
            found[n] = level.of(values[n])
    return found.ravel() * fit.error_factor


def _sampled(
    fit: SolvedFit,
    near: Neighbourhood,
    everything: Callable[[Values], np.ndarray],
    linear: np.ndarray,
    noises: np.ndarray,
    samples: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The standard errors and the ends of both intervals. Where the scatter is estimated, the draws are Student's."""
    if samples < 40 or samples * len(linear) > 5e7:
        raise InputError("For 95% intervals, samples must be at least 40, and their results at most 5e7 numbers.")
    axes, freedom, values, measured = near.axes()[0], fit.degrees_of_freedom, [], []
    for _ in range(samples):
        spread = math.sqrt(freedom / random.chisquare(freedom)) if fit.quantile > stats.norm.ppf(0.97501) else 1.0
        with contextlib.suppress(SolveError):
            values.append(everything(near.at(spread * axes @ random.standard_normal(axes.shape[1]))))
            measured.append(values[-1] + spread * noises * random.standard_normal(len(noises)))
    if len(values) < 0.9 * samples:
        raise SolveError(f"The model failed in {samples - len(values)} of {samples} draws. Narrow the fit with priors.")
    ends = np.vstack([np.quantile(rows, _ENDS, axis=0, method="median_unbiased") for rows in (values, measured)])
    notes = [f"The intervals come from {len(values):,} of {samples:,} draws of the estimates, by their covariance."]
    return np.std(values, axis=0, ddof=1) + 0 * linear, ends + 0 * linear, notes


def _cautions(fit: SolvedFit, bands: pd.DataFrame, derived: pd.DataFrame, own: Sequence[str]) -> list[str]:
    blank = list(
        dict.fromkeys(
            [*bands.index[bands.std_error.isna()].get_level_values(0), *derived.index[derived.std_error.isna()]]
        )
    )
    slow = list(fit.setup.calendar.laws) if fit.setup.calendar else []
    cautions = {
        f"{listed(blank)} lacks an interval: it has no value near the estimates, or depends on what the data do not "
        "determine.": blank,
        f"{listed(own)} differs from run to run. It has its mean here, and its spread is in no interval.": own,
        f"{listed(slow)} is as at the start of the record, unless inputs gives it. For the aged plant, use "
        "forecast.": slow,
        "The fit does not explain its data within their noise. The intervals are widened for that scatter, but take "
        "the model as right.": fit.p_value is not None and fit.p_value < REJECTED_BELOW,
    }
    return [text for text, applies in cautions.items() if applies]


def run_bands(
    fit: SolvedFit, label: str, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Along a fitted run: its times; and by time and name the value and the half widths of both intervals."""
    setup, experiment = fit.setup, next(e for e in fit.setup.experiments if e.label == label)
    near = Neighbourhood(fit, setup.own_unknowns(experiment), fit.estimates.own[label])
    slots, end = [setup.model.equations.scalar(name) for name in names], float(experiment.events(setup.model)[-1])

    def start(values: Values) -> State:
        return start_of(setup.model, experiment, experiment.conditions | values, fit.states[label], setup.solver)

    def values_at(values: Values) -> np.ndarray:
        return dense_run(start(values), experiment.with_values(values), end).values_of(slots)

    run = dense_run(start(near.values), experiment, end)
    centre, shared = run.values_of(slots), len(near.scales)
    jacobian = near.jacobian(values_at, centre)
    jacobian, of_own = np.split(jacobian, [shared], axis=-1)
    variances = np.zeros(centre.shape)
    if of_own.size:  # they follow the shared ones, and have an error of their own besides
        weights = np.array([(not m.outlier) / m.noise for m in experiment.measurements])
        rows = near.jacobian(lambda values: weights * predict(start(values), experiment.with_values(values)))
        covariance = np.linalg.pinv(rows[:, shared:].T @ rows[:, shared:] + near.own_information())
        jacobian = jacobian - of_own @ covariance @ rows[:, shared:].T @ rows[:, :shared]
        variances = np.einsum("tni,ij,tnj->tn", of_own, covariance, of_own) * fit.error_factor**2
    errors = np.sqrt(variances + np.column_stack([near.errors(jacobian[:, n]) for n in range(len(names))]) ** 2)
    noises = _noises(fit, names, centre.T).reshape(centre.T.shape).T
    return run.times, centre, fit.quantile * errors, fit.quantile * np.hypot(errors, noises)
