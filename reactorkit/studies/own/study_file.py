"""The schema of the YAML study file, version 1."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, model_validator

import reactorkit as rk
from reactorkit.errors import InputError
from reactorkit.studies.own.control_entries import CONTROLLERS, ESTIMATORS, read_entry
from reactorkit.studies.own.sections import (
    Ends,
    Names,
    NoiseLevel,
    Numbers,
    OneOrMore,
    Section,
    Start,
    Steps,
    section_for,
    short_for,
)
from reactorkit.tables.options import ReadOptions
from reactorkit.utils.validation import validated
from reactorkit.utils.yaml_files import parse_yaml

_SHARED = "sample_time", "horizon", "track", "limits"
_BY_NAME = "values", "track", "noise", "weights", "max_move", "move_penalty", "units", "scales"  # names may hold dots
ArrheniusEntry: Any = section_for(rk.Arrhenius)
LimitEntry: Any = section_for(rk.Limit)
SamplingEntry: Any = section_for(rk.Sampling)
UnknownEntry: Any = section_for(rk.Unknown)


class ModelEntry(Section):
    """All after `arguments` are those of `Model`, for a plain Pyomo block."""

    source: str
    arguments: dict[str, Any] = {}
    time: str | None = None
    inputs: Names = []
    outputs: Names = []
    disturbances: Names = []
    parameters: Names = []
    grid: tuple[int, int] | None = None
    units: dict[str, str] = {}
    scales: dict[str, float] = {}
    ranges: dict[str, Ends] = {}
    arrhenius: dict[str, ArrheniusEntry] = {}


class Tag(Section):
    name: str | None
    unit: str | None = None
    noise: NoiseLevel | None = None  # in `unit`, or else the model's


class Steady(Section):
    duration: str
    bands: dict[str, float] = {}
    most: int | None = None


class Data(ReadOptions):
    files: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    tags: dict[str, Annotated[Tag, short_for("name")]] = Field(default_factory=dict)
    steady: Annotated[Steady, short_for("duration")] | None = None


class Bootstrap(Section):
    samples: int = 200
    resample: Literal["residuals", "runs"] = "residuals"


class NextRuns(Section):
    number: int
    ranges: dict[str, tuple[float, float]]
    measure: list[str] | None = None
    times: list[float] | None = None


class Fitting(Section):
    estimate: Annotated[list[Annotated[UnknownEntry, short_for("name")]], OneOrMore] = []
    noise: dict[str, NoiseLevel] = {}
    initial: Literal["steady", "declared"] | None = None
    robust: bool = False
    starts: int = 1
    hold_out: Any = None  # a share, or labels
    seed: int = 0
    check_grid: bool = True
    profile: bool = False
    bootstrap: Annotated[Bootstrap, short_for("samples")] | None = None
    next_runs: NextRuns | None = None


class Disturbance(Section):
    """Given steps, or a random value: one for the whole run, or a new one after `every`."""

    steps: Steps | None = None
    uniform: tuple[float, float] | None = None
    normal: tuple[float, Annotated[float, Field(ge=0)]] | None = None
    every: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _has_one_form(self) -> "Disturbance":
        if len(self.given("every")) != 1 or (self.every and self.steps is not None):
            raise ValueError("give a number, {time: value}, {uniform: [lowest, highest]} or {normal: [mean, sd]}")
        return self


def _steps_or_draws(value: Any) -> Any:
    has_words = isinstance(value, dict) and any(isinstance(key, str) and key[:1].isalpha() for key in value)
    return value if has_words else {"steps": value}


class PlantEntry(Section):
    values: dict[str, float] = {}


class StudyFile(Section):
    synonyms: ClassVar[dict[str, str]] = {"parameters": "values", "set_points": "track", "setpoints": "track"}

    version: Literal[1]
    model: Annotated[ModelEntry, short_for("source")]
    values: dict[str, float] = {}
    data: Data = Field(default_factory=Data)
    fit: Fitting = Field(default_factory=Fitting)
    duration: float | None = Field(default=None, gt=0)
    sample_time: float | None = None
    horizon: int | None = None
    track: dict[str, Steps] | None = None
    limits: Annotated[list[LimitEntry], OneOrMore] | None = None
    controllers: dict[str, Any] = {}
    estimator: Any = None
    plant: PlantEntry = Field(default_factory=PlantEntry)
    initial: Start = None
    disturbances: dict[str, Annotated[Disturbance, BeforeValidator(_steps_or_draws)]] = {}
    noise: dict[str, NoiseLevel] = {}
    sampling: dict[str, SamplingEntry] = {}
    violation_tolerance: Numbers = None
    seed: int = Field(default=0, ge=0)


def study_from(content: Any, where: str) -> StudyFile:
    if isinstance(content, dict):
        content = {key: value for key, value in content.items() if value is not None}  # a section left empty
        if isinstance(content.get("version"), int) and content["version"] > 1:
            raise InputError(f"{where} has version {content['version']} of the format, not 1. Upgrade reactorkit.")
    study = validated(StudyFile, content, where=where)
    shared = {key: content[key] for key in _SHARED if key in content}
    study.controllers = {
        name: read_entry(CONTROLLERS, entry, shared, f"{where}: controllers.{name}", name)
        for name, entry in study.controllers.items()
    }
    if (estimator := study.estimator) is not None:
        entry = {"type": estimator} if isinstance(estimator, str) else estimator
        study.estimator = read_entry(ESTIMATORS, entry, {}, f"{where}: estimator")
    return study


def split_overrides(overrides: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Those of a study file's keys, and the others, which are values of the model."""
    of_study = {key: text for key, text in overrides.items() if key.partition(".")[0] in StudyFile.model_fields}
    return of_study, {key: text for key, text in overrides.items() if key not in of_study}


def with_overrides(content: Any, overrides: Mapping[str, str]) -> Any:
    """With what `--set` gives, such as `controllers.mpc.horizon=20`."""

    def changed(section: Any, parent: str, path: str, value: Any) -> dict[str, Any]:
        key, _, rest = (path, "", "") if parent in _BY_NAME else path.partition(".")
        section = section if isinstance(section, dict) else {"source": section} if parent == "model" else {}
        return section | {key: changed(section.get(key), key, rest, value) if rest else value}

    for path, text in overrides.items():
        content = changed(content, "", path, parse_yaml(text, f"--set {path}"))
    return content
