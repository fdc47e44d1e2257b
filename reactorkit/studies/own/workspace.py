"""What the MODEL of a command stands for: a model and, if it is a study file, all that that says."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from reactorkit.core.model.declaration import Model, Noise
from reactorkit.errors import InputError
from reactorkit.estimation.fitting.problem.reading import ESTIMATE
from reactorkit.studies.own.loading import load_model
from reactorkit.studies.own.sections import noise_levels
from reactorkit.studies.own.study_file import (
    Data,
    FileOptions,
    Fitting,
    Steady,
    StudyFile,
    Tag,
    split_overrides,
    study_from,
    with_overrides,
)
from reactorkit.studies.request import Request, as_number, is_study_file, is_users_own, key_values, names_in
from reactorkit.tables.columns import Column
from reactorkit.tables.joining import joined
from reactorkit.tables.reader import read_tables
from reactorkit.tables.related import join_related
from reactorkit.tables.table import PlantTable
from reactorkit.utils.units import conversion, with_unit
from reactorkit.utils.validation import validated
from reactorkit.utils.yaml_files import read_yaml


@dataclass(frozen=True)
class Workspace:
    name: str  # as it was typed
    model: Model
    study: StudyFile
    data: Data
    fitting: Fitting

    @classmethod
    def open(cls, request: Request) -> "Workspace":
        """From a built-in name, `file.py:Name`, a saved result or a study file."""
        name, overrides = request.name, request.overrides
        content, folder = {"version": 1, "model": name}, Path()
        if is_study_file(name):
            of_study, overrides = split_overrides(overrides)
            content = with_overrides(read_yaml(Path(name), "study file", as_written=True), of_study)
            folder = Path(name).parent
        study = study_from(content, name)
        source = os.fspath(folder / study.model.source) if is_users_own(study.model.source) else study.model.source
        roles = {"inputs": request.inputs, "outputs": request.outputs}
        study.model = study.model.model_copy(update={role: names_in(names) for role, names in roles.items() if names})
        model = load_model(study.model.model_copy(update={"source": source}), request.built_in)
        for key in overrides:
            model.known_index(key)
        study.values = study.values | {key: as_number(key, text) for key, text in overrides.items()}
        return cls(name, model.with_values(study.values), study, _data(study.data, folder, request), study.fit)

    def with_fitting(
        self, estimate: Sequence[str], noise: Mapping[str, str], options: Mapping[str, Any]
    ) -> "Workspace":
        """Lays the command line over the fit. An option that is None is not given, and a name keeps its entry."""
        entries = {entry.name: entry.model_dump() for entry in self.fitting.estimate}
        settings = self.fitting.model_dump() | {key: value for key, value in options.items() if value is not None}
        settings["estimate"] = [entries.get(name, name) for name in estimate or entries]
        settings["noise"] |= {n: text if text == ESTIMATE else as_number(n, text) for n, text in noise.items()}
        return replace(self, fitting=validated(Fitting, settings, where="fit"))

    def read(self, file: str) -> PlantTable:
        """The whole file."""
        return self._read([file])[0]

    def _read(self, files: Sequence[str]) -> list[PlantTable]:
        tags = {tag: entry.name and with_unit(entry.name, entry.unit or "") for tag, entry in self.data.tags.items()}
        return read_tables(self.model, files, tags, self.data)

    def runs_in(self, table: PlantTable) -> PlantTable:
        """Its steady stretches, if they are asked for."""
        return table.steady_runs(**self.data.steady.model_dump()) if self.data.steady else table

    def logs(self) -> list[PlantTable]:
        """The whole files, with those that belong together joined."""
        if not self.data.files:
            raise InputError("There are no data. Name a plant file, or list it under data.files in a study file.")
        tables = self._read(self.data.files)
        if self.data.join is None:
            tables = join_related(tables)
        return [joined(tables)] if self.data.join else [replace(table, stands_alone=True) for table in tables]

    def tables(self) -> list[PlantTable]:
        return [self._with_noise(self.runs_in(log)) for log in self.logs()]

    def _tag_noise(self, name: str, column: Column) -> tuple[Noise, float] | None:
        """In the model's unit, and the zero of the column's unit in that."""
        if not (tag := self.data.tags.get(column.tag or "")) or not (level := tag.noise):
            return None
        unit = self.model.unit(name)
        found = conversion(column.unit or unit, unit)
        found = replace(found, offset=0.0) if column.is_difference else found
        limit = level.detection_limit and float(found(level.detection_limit))
        return Noise(found.factor * level.absolute, level.relative, limit), found.offset

    def _with_noise(self, table: PlantTable) -> PlantTable:
        """1% of 50 degC is 0.5 K, which no share of the temperature in kelvin can express."""
        columns = dict(table.columns)
        for name, column in table.columns.items():
            level, zero = self._tag_noise(name, column) or (None, 0.0)
            if level and level.relative and zero and name not in self.fitting.noise:
                columns[name] = replace(column, noise=np.fmax(level.of(column.values - zero), level.absolute))
        return replace(table, columns=columns)

    def noise(self, tables: Sequence[PlantTable]) -> dict[str, Noise]:
        """That of the tags, with that of the fit laid over it. For a noise that a column has itself, a typical one."""
        levels = {}
        for table in tables:
            for name, column in table.columns.items():
                if found := self._tag_noise(name, column):
                    levels[name] = found[0]
                    if column.noise is not None and (present := np.isfinite(column.values)).any():
                        levels[name] = replace(found[0], absolute=float(np.median(column.noise[present])), relative=0.0)
        return levels | noise_levels(self.fitting.noise)


def _data(data: Data, folder: Path, request: Request) -> Data:
    """Those of the study file in `folder`, with the command line laid over them."""
    options, tags = key_values(request.read), key_values(request.tags)
    changes: dict[str, Any] = validated(FileOptions, options, where="--read").model_dump(exclude_unset=True)
    changes["tags"] = data.tags | {tag: Tag(name=name or None) for tag, name in tags.items()}
    changes["files"] = list(map(os.fspath, request.files or [folder / file for file in data.files]))
    if steady := request.steady:
        changes["steady"] = (data.steady or Steady(duration=steady)).model_copy(update={"duration": steady})
    return data.model_copy(update=changes)
