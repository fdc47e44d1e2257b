"""What the MODEL of a command stands for: a model and, if it is a study file, all that that says."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from reactorkit.cases.catalogue import is_study_file, is_users_own
from reactorkit.cases.settings import numbers_for, numbers_from
from reactorkit.core.model.declaration import Model, Noise
from reactorkit.core.results.state import INITIAL
from reactorkit.errors import InputError
from reactorkit.studies.own.loading import load_model
from reactorkit.studies.own.sections import noise_levels
from reactorkit.studies.own.study_file import (
    Data,
    Fitting,
    Steady,
    StudyFile,
    Tag,
    is_study_key,
    study_from,
    with_settings,
)
from reactorkit.tables.joining import join_related
from reactorkit.tables.options import ReadOptions
from reactorkit.tables.reader import read_table
from reactorkit.tables.table import PlantTable
from reactorkit.utils.units import convert, with_unit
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
    def open(cls, name: str, texts: Mapping[str, str], names: Mapping[str, Any] | None = None) -> "Workspace":
        """From a built-in name, `file.py:Name`, a saved result or a study file.

        `texts` are those of `--set`, and `names` the inputs and outputs of a plain Pyomo block.
        """
        content, folder = {"version": 1, "model": name}, Path()
        if is_study_file(name):
            content, folder = read_yaml(Path(name), "study file"), Path(name).parent
            content = with_settings(content, {key: text for key, text in texts.items() if is_study_key(key)})
            texts = {key: text for key, text in texts.items() if not is_study_key(key)}
        study = study_from(content, name)
        source = os.fspath(folder / study.model.source) if is_users_own(study.model.source) else study.model.source
        study.model = study.model.model_copy(update=names or {})
        model = load_model(study.model.model_copy(update={"source": source}))
        study.values = study.values | numbers_for(model, texts)
        data = study.data.model_copy(update={"files": [os.fspath(folder / file) for file in study.data.files]})
        return cls(name, model.with_values(study.values), study, data, study.fit)

    def reading(
        self, files: Sequence[Path], options: Mapping[str, str], tags: Mapping[str, str], steady: str | None = None
    ) -> "Workspace":
        """With what the command line says of the data laid over the study file."""
        changes: dict[str, Any] = validated(ReadOptions, options, where="--read").model_dump(exclude_unset=True)
        changes["tags"] = self.data.tags | {tag: Tag(name=name or None) for tag, name in tags.items()}
        changes["files"] = list(map(os.fspath, files)) or self.data.files
        if steady:
            changes["steady"] = (self.data.steady or Steady(duration=steady)).model_copy(update={"duration": steady})
        return replace(self, data=self.data.model_copy(update=changes))

    def with_fitting(
        self, estimate: Sequence[str], noise: Mapping[str, str], options: Mapping[str, Any]
    ) -> "Workspace":
        """The same for the fit. An option that is None is not given, and a name keeps its entry in the study file."""
        entries = {entry.name: entry.model_dump() for entry in self.fitting.estimate}
        settings = self.fitting.model_dump() | {key: value for key, value in options.items() if value is not None}
        settings["estimate"] = [entries.get(name, name) for name in estimate or entries]
        settings["noise"] |= numbers_from(noise)
        return replace(self, fitting=validated(Fitting, settings, where="fit"))

    def read(self, file: str) -> PlantTable:
        """The whole file."""
        tags = {tag: entry.name and with_unit(entry.name, entry.unit or "") for tag, entry in self.data.tags.items()}
        return read_table(self.model, file, tags=tags, **self.data.model_dump(include=set(ReadOptions.model_fields)))

    def runs_in(self, table: PlantTable) -> PlantTable:
        """Its steady stretches, if they are asked for."""
        return table.steady_runs(**self.data.steady.model_dump()) if self.data.steady else table

    def logs(self) -> list[PlantTable]:
        """The whole files, with those that belong together joined."""
        if not self.data.files:
            raise InputError("There are no data. Name a plant file, or list it under data.files in a study file.")
        return join_related([self.read(file) for file in self.data.files])

    def tables(self) -> list[PlantTable]:
        return [self.runs_in(log) for log in self.logs()]

    def noise(self, tables: Sequence[PlantTable]) -> dict[str, Noise]:
        """That of the tags, from the units of their columns, with that of the fit laid over it."""
        levels = {}
        for table in tables:
            for name, column in table.columns.items():
                if (tag := self.data.tags.get(column.tag or "")) and tag.noise:
                    unit = self.model.unit(name.removesuffix(INITIAL))
                    limit, zero = tag.noise.detection_limit, convert(0.0, column.unit or unit, unit)
                    absolute = float(convert(tag.noise.absolute, column.unit or unit, unit) - zero)
                    limit = limit and float(convert(limit, column.unit or unit, unit))
                    levels[name] = Noise(absolute, tag.noise.relative, limit)
        return levels | noise_levels(self.fitting.noise)
