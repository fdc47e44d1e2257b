"""Runs the cases of a study on all cores, and gathers what they found."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from reactorkit.core.parallel.pools import spread
from reactorkit.errors import SolveError, SolveWarning
from reactorkit.loops.journal import journal_folder, journalling
from reactorkit.loops.run import Run, failed_steps
from reactorkit.reports.report import Table
from reactorkit.reports.terminal import Reporter

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Record:
    """Of one closed loop. Unlike a `Run` it holds no model, and so is quick to send."""

    figures: dict[str, Any]
    course: pd.DataFrame
    events: pd.DataFrame
    profile: pd.DataFrame | None = None  # by time and position

    @classmethod
    def of(cls, run: Run, figures: dict[str, Any], names: Sequence[str], *logs: pd.DataFrame) -> "Record":
        """Each of `logs` has a row for each sample, which holds until the next."""
        course = run.to_frame(names)
        held = [log.reindex(course.index + 1e-9, method="ffill").set_axis(course.index) for log in logs]
        cost = {"cpu_seconds": float(run.samples.cpu_seconds.sum()), "fallbacks": len(run.events)}
        return cls(figures | cost, pd.concat([course, *held], axis=1), run.events)

    def summary(self) -> dict[str, Any]:
        return self.figures | {"events": self.events.reset_index().to_dict("records")}


def sweep(jobs: Mapping[Key, Callable[[], Any]], progress: Reporter, activity: str) -> dict[Key, Any]:
    """The result of each job, in their order. Put the long ones first."""
    progress(activity, 0.0)
    if len(jobs) == 1:
        return {task[0]: _carry_out(journal_folder(), task) for task in jobs.items()}
    found = {}
    for (key, _), result in spread(partial(_carry_out, journal_folder()), iter(jobs.items()), None, None):
        if result is None:
            raise SolveError(f"The process for the case {key} was lost twice. Check the free memory, and run again.")
        found[key] = result
        progress(activity, 0.9 * len(found) / len(jobs))
    return {key: found[key] for key in jobs}


def _carry_out(journal: Path | None, task: tuple[Any, Callable[[], Any]]) -> Any:
    quiet = warnings.catch_warnings(action="ignore", category=SolveWarning)  # each record has its events
    with quiet, journalling(journal, str(task[0])):
        return task[1]()


def figure_table(records: Mapping[Any, Record], labels: Sequence[str]) -> pd.DataFrame:
    """A row for each record. `labels` name the parts of its key."""
    return pd.DataFrame([dict(zip(labels, key, strict=True)) | record.figures for key, record in records.items()])


def by_controller(records: Mapping[tuple[str, str], Record]) -> dict[str, Any]:
    """For a summary, from records by controller and case. `iae` is that of the first case."""
    summary: dict[str, Any] = {}
    for (name, case), record in records.items():
        summary.setdefault(name, {"iae": record.figures["iae"], "cases": {}})["cases"][case] = record.summary()
    return summary


def _stacked(frames: Mapping[Any, pd.DataFrame], labels: Sequence[str]) -> pd.DataFrame:
    return pd.concat(frames, names=list(labels)).reset_index()


def course_listing(records: Mapping[Any, Record], labels: Sequence[str]) -> Table:
    courses = _stacked({key: record.course for key, record in records.items()}, labels)
    return Table("trajectories", "All courses:", courses, shown=False)


def event_listings(records: Mapping[Any, Record], labels: Sequence[str]) -> list[Table]:
    """One listing, or none if nothing fell back."""
    events = {key: record.events for key, record in records.items() if len(record.events)}
    return [Table("events", "Fallbacks", _stacked(events, labels))] if events else []


def has_failed(records: Mapping[Any, Record]) -> bool:
    return any(len(failed_steps(record.events)) for record in records.values())
