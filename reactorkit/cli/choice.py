"""What the STUDY of `run` and `compare` stands for, and the job that follows from it."""

import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reactorkit.cases.catalogue import (
    FURTHER_STUDIES,
    MODELS,
    SYSTEMS,
    WITH_DATA,
    System,
    is_study_file,
    is_users_own,
    system,
)
from reactorkit.cli.options import key_values, open_workspace
from reactorkit.errors import InputError, SolveError

if TYPE_CHECKING:
    from reactorkit.reports.report import Report
    from reactorkit.reports.terminal import Reporter
    from reactorkit.studies.trial import Trial

Job = Callable[["Reporter"], "Report"]


@dataclass(frozen=True)
class Choice:
    study: str
    roles: tuple[Sequence[str] | None, Sequence[str] | None]
    texts: dict[str, str]  # of --set
    solver: str

    def folder(self, ending: str) -> Path:
        stem = Path(self.study.rpartition(":")[0] if ".py:" in self.study else self.study).stem
        return Path("results", stem + ending)

    def _built_in(self) -> tuple[str, System]:
        model = "trickle-bed" if self.study in FURTHER_STUDIES else self.study
        if any(self.roles):
            raise InputError(f"The study {self.study} has its inputs and outputs. Leave out their names.")
        return model, system(model, "study")

    def _own_job(self, loops: Callable[..., "Report"], reading: Sequence[Any], progress: "Reporter") -> "Report":
        from reactorkit.studies.own.jobs import run_own
        from reactorkit.studies.own.study_file import is_study_key

        later = {} if is_study_file(self.study) else {k: text for k, text in self.texts.items() if is_study_key(k)}
        now = {key: text for key, text in self.texts.items() if key not in later}
        workspace = open_workspace(self.study, self.roles, now, *reading)
        if not reading and is_study_file(self.study) and not workspace.study.controllers:
            raise InputError(f"{self.study} has no controllers, so there is nothing to compare. Add some.")
        return run_own(workspace, later, self.solver, progress, loops)

    def _once(self, trial: "Trial", progress: "Reporter") -> "Report":
        from reactorkit.studies.single_draw import run_once

        return run_once(self.study, trial, progress, save=is_users_own(self.study))

    def _table(self, name: str, files: list[Path], read: Any, tags: Any, steady: str | None) -> Any:
        if name in MODELS:
            return open_workspace(name, self.roles, {}, files, read, tags, steady).tables()[0]
        from reactorkit.cases.lime_kiln.logs import read_log
        from reactorkit.tables.options import ReadOptions
        from reactorkit.utils.validation import validated

        if steady:
            raise InputError(f"The study {name} reads the whole log. Leave out --steady.")
        renamed = {tag: target or None for tag, target in key_values(tags).items()}
        return read_log(files[0], renamed, validated(ReadOptions, key_values(read), where="--read"))

    def run_job(self, files: list[Path], *how: Any) -> Job:
        """`how` are the options for reading the files."""
        if is_users_own(self.study):
            return partial(self._own_job, self._once, (files, *how))
        model, entry = self._built_in()
        if files and self.study not in WITH_DATA:
            raise InputError(f"The study {self.study} reads no data. Leave out --data.")

        def job(progress: "Reporter") -> "Report":
            module = entry.module(FURTHER_STUDIES.get(self.study, ["study"])[0])
            if self.study in WITH_DATA:
                table = self._table(model, files, *how) if files else None
                return module.run(table, self.texts, self.solver, progress)
            if entry.has_trial:
                return self._once(module.trial(self.texts, self.solver), progress)
            return module.run(self.texts, self.solver, progress)

        return job

    def compare_job(self, options: dict[str, Any], folder: Path) -> Job:
        def campaign(trial: "Trial", progress: "Reporter") -> "Report":
            from reactorkit.studies.monte_carlo import run_campaign

            seed = trial.seed if options["seed"] is None else options["seed"]
            # Dask logs tracebacks of what we report.
            logging.disable(logging.CRITICAL if options["scheduler"] else logging.NOTSET)
            try:
                return run_campaign(self.study, trial, options | {"seed": seed, "folder": folder}, progress)
            except (KeyboardInterrupt, SolveError):
                print(f"Stopped. The finished runs are in {folder}, and the same command resumes.", file=sys.stderr)
                raise

        entry = None if is_users_own(self.study) else self._built_in()[1]
        if entry and not entry.has_trial:
            choices = ", ".join(name for name, other in SYSTEMS.items() if other.has_trial)
            raise InputError(f"The study {self.study} has nothing random to compare over. Choose from: {choices}.")

        def job(progress: "Reporter") -> "Report":
            from reactorkit.campaigns.campaign import check_size

            check_size(options["runs"], options["seed"] or 0, options["workers"], options["scheduler"])
            if entry is None:
                return self._own_job(campaign, (), progress)
            return campaign(entry.module("study").trial(self.texts, self.solver), progress)

        return job
