"""`Forecast`: how the slow states go on from the end of a record, and when the plant meets a limit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.analysis.targets import checked_targets
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.errors import InputError, listed
from reactorkit.estimation.fitting.inference.future import Future, Moment
from reactorkit.estimation.fitting.inference.sensitivities import Neighbourhood
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.calendar import Calendar, moments_from
from reactorkit.estimation.uncertainty import REJECTED_BELOW
from reactorkit.utils.labels import BIAS
from reactorkit.utils.units import as_duration
from reactorkit.utils.validation import finite, of_type

Limits = Mapping[str, tuple[float | None, float | None]]
_RECORDS = 10  # the default duration, in lengths of the record
_COLUMNS = ["value", "std_error", "ci95_lower", "ci95_upper"]
_MOST_SHOWN = 6  # slow states


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """How a plant ages from the end of its record, as `Fit.forecast` returns it.

    Dates are numbers in the model's unit, which count from the first row of the record.

    Attributes:
        end: The `date` on which the first limit is met, and the time that is `remaining`, with 95% intervals.
        path: By name and date, with 95% intervals: what is free, what has a limit, and the slow states.
        history: The same for the runs that were fitted.
        limits: By name, the `lowest` and the `highest` value.
        origin: The timestamp of date 0, if the record has timestamps.
        time_unit: That of the dates.
        notes: The end in words, and what was assumed.
    """

    end: pd.DataFrame
    path: pd.DataFrame
    history: pd.DataFrame
    limits: pd.DataFrame
    origin: str | None
    time_unit: str
    notes: list[str]

    def moments(self, dates: Sequence[float]) -> pd.Index:
        """Converts dates.

        Args:
            dates: In the model's unit.

        Returns:
            Timestamps, if the record has those, and else the numbers.
        """
        return moments_from(self.origin, dates, self.time_unit)

    def to_frame(self) -> pd.DataFrame:
        """Returns a copy of `path`."""
        return self.path.copy()

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the past and the forecast of each name."""
        return delegate("plot", self)

    def _shown(self) -> Shown:
        return "Forecast, with 95% intervals", [self.notes[0], self.end, *self.notes[1:]]

    def __repr__(self) -> str:
        return "\n".join([self.notes[0], self.end.to_string(float_format="{:.5g}".format, na_rep=""), *self.notes[1:]])


def _conditions(
    fit: SolvedFit, calendar: Calendar, inputs: Mapping[str, float], free: Sequence[str]
) -> dict[str, float]:
    """Those that are not given are the medians of the last tenth of the runs."""
    of_type("inputs", inputs, Mapping, "{condition: value}")
    model, shared, count = fit.model, fit.estimates.shared, math.ceil(len(calendar.labels) / 10)
    recent = {n: float(np.median(v[-count:])) - shared.get(n + BIAS, 0.0) for n, v in calendar.conditions.items()}
    given = {model.equations.full_name(name): finite(name, value) for name, value in inputs.items()}
    for name in (*given, *free):
        model.known_index(name)
        if name in (*shared, *calendar.laws, *calendar.pieces) or (name in given and name in free):
            raise InputError(f"{name} is estimated, slow or free, so it cannot be set too. Leave it out.")
    for unknown in (u for u in fit.setup.unknowns if u.per_run and u.name not in (*given, *free, *recent)):
        raise InputError(f"{unknown.name} differs from run to run. Give the value to assume, with inputs=.")
    return recent | given


def _limits(fit: SolvedFit, limits: Limits | None, free: Sequence[str]) -> pd.DataFrame:
    of_type("limits", limits, Mapping | None, "{name: (lowest, highest)}")
    bounded = {s.label: (s.lower, s.upper) for s in fit.model.equations.parameters if s.label in free and s.is_bounded}
    rows = {} if limits else bounded
    for name, ends in (limits or {}).items():
        fit.model.equations.scalar(name)
        if not isinstance(ends, Sequence) or len(ends) != 2 or all(end is None for end in ends):
            raise InputError(f"The limits of {name} must be (lowest, highest), with None for no limit, not {ends!r}.")
        lowest, highest = (
            sign * math.inf if e is None else finite(name, e) for sign, e in zip((-1, 1), ends, strict=True)
        )
        if not lowest < highest:
            raise InputError(f"The limits of {name} must be (lowest, highest), not {ends!r}. Swap them.")
        rows[fit.model.equations.full_name(name)] = lowest, highest
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="name", dtype=str), ["lowest", "highest"], float)


def forecast(
    fit: SolvedFit,
    targets: Mapping[str, float] | None,
    free: Sequence[str] | None,
    limits: Limits | None,
    inputs: Mapping[str, float],
    duration: float | str | None,
) -> Forecast:
    calendar, model = fit.setup.calendar, fit.model
    if calendar is None or not calendar.laws:
        raise InputError("A forecast needs a slow state with a law. Fit with slow=[its name].")
    targets, free = checked_targets(model, targets, free)
    free = list(map(model.equations.full_name, free))
    conditions, table = _conditions(fit, calendar, inputs, free), _limits(fit, limits, free)
    longest = _RECORDS * calendar.edges[-1] if duration is None else as_duration("duration", duration, model.time_unit)
    names = list(dict.fromkeys([*free, *table.index, *list(calendar.rates(model))[:_MOST_SHOWN]]))
    future = Future(fit, conditions, targets, free, names)
    moments, reached, trouble = future.until(
        table.reindex(names).fillna({"lowest": -np.inf, "highest": np.inf}).to_numpy(), longest
    )

    near = Neighbourhood(fit)
    by_coordinate = near.shared.jacobian(near.shared.point(near.values)) * near.scales
    values = np.array([moment.values for moment in moments]).T
    errors = np.array(
        [near.errors(np.array([m.jacobian[n] for m in moments]) @ by_coordinate) for n in range(len(names))]
    )
    index = pd.MultiIndex.from_product([names, [calendar.ends + m.time for m in moments]], names=["name", "date"])
    path = pd.DataFrame(
        np.column_stack(
            [*map(np.ravel, (values, errors, values - fit.quantile * errors, values + fit.quantile * errors))]
        ),
        index,
        _COLUMNS,
    )
    path["unit"] = np.repeat([model.unit(name) for name in names], len(moments))
    remaining = np.full(4, math.nan) if reached is None else _remaining(moments[-1], reached, near, by_coordinate, fit)
    end = pd.DataFrame(
        [remaining + calendar.ends * np.array([1, 0, 1, 1]), remaining],
        pd.Index(["date", "remaining"], name="end"),
        _COLUMNS,
    )

    assumed = listed([f"{n} = {v:.4g} {model.unit(n)}".rstrip() for n, v in conditions.items() if n not in free], 20)
    notes = [
        _in_words(
            fit,
            end,
            None if reached is None else (names[reached], moments[-1].values[reached]),
            moments[-1].time,
            trouble,
        ),
        f"It assumes that the plant runs without a break{f', at {assumed}' * bool(assumed)}, and that the law of "
        "the ageing holds beyond the data. The intervals are those of the estimates alone.",
        *[f"{listed(list(calendar.pieces))} has no law, and keeps its last value."] * bool(calendar.pieces),
        *["The fit does not explain its data within their noise, so do not rely on this."]
        * (fit.p_value is not None and fit.p_value < REJECTED_BELOW),
    ]
    limits_shown = table.replace([np.inf, -np.inf], np.nan)
    return Forecast(
        end.assign(unit=model.time_unit),
        path,
        _history(fit, names),
        limits_shown,
        calendar.origin,
        model.time_unit,
        notes,
    )


def _remaining(
    last: Moment, reached: int, near: Neighbourhood, by_coordinate: np.ndarray, fit: SolvedFit
) -> np.ndarray:
    """The interval is symmetric in the logarithm of the whole life, which is nearly the inverse of a rate."""
    assert fit.setup.calendar is not None
    if not last.time:
        return np.array([0.0, math.nan, math.nan, math.nan])
    error = float(near.errors((last.jacobian[reached] @ by_coordinate / last.slopes[reached])[None])[0])
    life = fit.setup.calendar.edges[-1] + last.time
    with np.errstate(over="ignore"):
        return np.array(
            [last.time, error, *(last.time + life * np.expm1(np.array([-1, 1]) * fit.quantile * error / life))]
        )


def _in_words(fit: SolvedFit, end: pd.DataFrame, limit: tuple[str, float] | None, length: float, trouble: str) -> str:
    calendar, unit = fit.setup.calendar, fit.model.time_unit
    assert calendar is not None

    def shown(date: float) -> str:
        first, moment = moments_from(calendar.origin, [0.0, date], unit)
        if not isinstance(moment, pd.Timestamp):
            return f"t = {date:.4g} {unit}".rstrip()
        return moment.strftime("%Y-%m-%d" if abs(moment - first) > pd.Timedelta(days=20) else "%Y-%m-%d %H:%M")

    if limit is None:
        reason = f"The forecast stops there. {trouble}" if trouble else "To look further, give a longer duration."
        return f"No limit is met until {shown(calendar.ends + length)}. {reason}"
    value, (date, _, lower, upper) = f"{limit[1]:.4g} {fit.model.unit(limit[0])}".rstrip(), end.loc["date"]
    if not length:
        return f"{limit[0]} is beyond its limit already at the end of the record, where it would be {value}."
    interval = (
        f"the 95% interval is from {shown(lower)} to {shown(upper)}"
        if lower == lower
        else "the data do not determine that"
    )
    return f"{limit[0]} meets its limit of {value} {'on' if calendar.origin else 'at'} {shown(date)}; {interval}."


def _history(fit: SolvedFit, names: Sequence[str]) -> pd.DataFrame:
    """The fitted slow states, and what was read of the others."""
    calendar, parts = fit.setup.calendar, {}
    assert calendar is not None
    dates = pd.Series(calendar.dates, calendar.labels)
    for name in names:
        if name in fit.slow.index:
            parts[name] = fit.slow.loc[name].set_index("date")[_COLUMNS]
        elif name in calendar.conditions:
            parts[name] = pd.DataFrame({"value": calendar.conditions[name]}, calendar.dates)
        elif len(rows := fit.residuals[fit.residuals["name"] == name]):
            parts[name] = pd.DataFrame({"value": rows.measured.to_numpy()}, dates[rows.run].to_numpy())
    return pd.concat(parts, names=["name", "date"]).reindex(columns=_COLUMNS)
