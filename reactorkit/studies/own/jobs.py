"""`run`, `compare` and `check` for a study file or a user's model."""

import contextlib
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from reactorkit.cases.catalogue import is_study_file
from reactorkit.errors import InputError, SolveError
from reactorkit.reports.report import Report, Table
from reactorkit.reports.terminal import Reporter
from reactorkit.studies.fit_job import fitted_and_reported
from reactorkit.studies.own.assumed import assumed_study
from reactorkit.studies.own.building import Builder
from reactorkit.studies.own.study_file import study_from, with_settings
from reactorkit.studies.own.workspace import Workspace
from reactorkit.studies.trial import Trial

_ASSUMED = (
    "The model came without a study, so the set point, the tuning and the disturbances are assumed. They are in "
    "study.yaml beside the report: copy that file, change it, and run it."
)


def run_own(
    workspace: Workspace, texts: Mapping[str, str], solver: str, progress: Reporter, loops: Callable[..., Report]
) -> Report:
    """Fits the model if there are data, and then has `loops` run its trial. `texts` change an assumed study."""
    study, name, written = workspace.study, workspace.name, None
    if not is_study_file(name):
        written = _assumed(workspace, texts)
        study = study_from(written, name)
    has_data = bool(workspace.data.files)
    if not study.controllers and not has_data:
        raise InputError(f"{name} has neither data.files nor controllers, so there is nothing to run. Add either.")
    if not study.controllers:
        return fitted_and_reported(workspace, solver, progress)[1]
    progress("Building the controllers", 0.02)
    results: Any = None
    trial = Builder(study, name, workspace.model, solver, has_data).trial()  # a mistake shows before a long fit
    if has_data:
        fit, results = fitted_and_reported(workspace, solver, lambda activity, done: progress(activity, 0.3 * done))
        if results.interrupted:
            return results
        try:
            trial = Builder(study, name, fit.model, solver, fit).trial()
        except (InputError, SolveError) as error:
            return _with_notes(results, f"The fit stands, but the controllers could not be built. {error}", failed=True)
    try:
        looped = loops(trial, lambda activity, done: progress(activity, 0.3 * has_data + (1 - 0.3 * has_data) * done))
    except SolveError as error:
        if results is None:
            raise
        return _with_notes(results, f"The fit stands, but the closed loops stopped. {error}", failed=True)
    if written:
        text: Any = partial(yaml.safe_dump, written, sort_keys=False, default_flow_style=None)
        looped = _with_notes(replace(looped, files=looped.files | {"study.yaml": text}), _ASSUMED)
    return looped if results is None else _joined(results, looped)


def _assumed(workspace: Workspace, texts: Mapping[str, str]) -> dict[str, Any]:
    file, colon, member = workspace.name.rpartition(":") if ".py:" in workspace.name else (workspace.name, "", "")
    model = workspace.study.model.given() | {"source": f"{Path(file).resolve()}{colon}{member}"}
    content: dict[str, Any] = {"version": 1, "model": model, "values": workspace.study.values}
    if workspace.data.files:
        files = [str(Path(file).resolve()) for file in workspace.data.files]
        content["data"] = workspace.data.model_dump(mode="json", exclude_defaults=True) | {"files": files}
    tracked = with_settings({}, {key: text for key, text in texts.items() if key.partition(".")[0] == "track"})
    names = list(tracked["track"]) if isinstance(tracked.get("track"), dict) else []
    return with_settings(content | assumed_study(workspace.model, names), texts)


def _with_notes(results: Report, note: str, *, failed: bool = False) -> Report:
    summary = results.summary | {"notes": [*results.summary.get("notes", ()), note]}
    return replace(results, summary=summary, brief=[*results.brief, note], failed=results.failed or failed)


def _joined(fit: Report, loops: Report) -> Report:
    notes = [*fit.summary["notes"], *loops.summary.get("notes", ())]
    return replace(
        loops,
        summary=loops.summary | {"fit": fit.summary, "notes": notes},
        brief=[*fit.brief, *loops.brief],
        sections=loops.sections | fit.sections,
        failed=fit.failed or loops.failed,
        files=fit.files | loops.files,
    )


def check_own(name: str, open_workspace: Callable[[], Workspace], solver: str, progress: Reporter) -> Report:
    from reactorkit.diagnostics.checking import check
    from reactorkit.diagnostics.toolbox import idaes_tools

    progress("Loading IDAES", 0.1)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):  # it would obey an idaes.conf that lies here
        idaes_tools()
    opened: list[Workspace] = []

    def model() -> Any:
        opened.append(open_workspace())
        return opened[0].model

    progress("Checking the model", 0.4)
    diagnosis = check(model, solver=solver)
    checks = dict(diagnosis.checks)
    if diagnosis.ok and opened[0].study.controllers:
        progress("Building the controllers", 0.8)
        trial: Trial = Builder(opened[0].study, name, opened[0].model, solver, bool(opened[0].data.files)).trial()
        checks["study"] = f"its controllers can be built: {', '.join(trial.controllers)}"
    diagnosis = replace(diagnosis, checks=checks)
    summary = {"model": name, "ok": diagnosis.ok, "degrees_of_freedom": diagnosis.degrees_of_freedom, "checks": checks}
    return Report(
        f"Check of {name}",
        summary | {"findings": list(map(asdict, diagnosis.findings))},
        [
            Table("checks", f"Check of {name}", diagnosis.overview().reset_index()),
            *diagnosis.lines(),
            diagnosis.verdict,
        ],
        failed=not diagnosis.ok,
    )
