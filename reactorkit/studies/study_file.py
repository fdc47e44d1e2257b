"""The YAML study file: a model, how to read its plant files, and what to fit. docs/study-files.md describes it."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from reactorkit.io.tables.options import ReadOptions


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)


def _short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for `{key: value}`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


_OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


class NoiseEntry(_Section):
    absolute: float
    relative: float = 0.0
    detection_limit: float | None = None


class Tag(_Section):
    name: str | None
    unit: str | None = None
    noise: Annotated[NoiseEntry, _short_for("absolute")] | None = None  # in `unit`, or else the model's


class Steady(_Section):
    duration: str
    bands: dict[str, float] = {}
    most: int | None = None


class Data(ReadOptions):
    files: Annotated[list[str], _OneOrMore] = Field(default_factory=list)
    tags: dict[str, Annotated[Tag, _short_for("name")]] = Field(default_factory=dict)
    steady: Annotated[Steady, _short_for("duration")] | None = None


class UnknownEntry(_Section):
    name: str
    guess: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: tuple[float, float] | None = None
    log: bool | None = None
    per_run: bool = False


class Bootstrap(_Section):
    samples: int = 200
    resample: Literal["residuals", "runs"] = "residuals"


class NextRuns(_Section):
    number: int
    ranges: dict[str, tuple[float, float]]
    measure: list[str] | None = None
    times: list[float] | None = None


class Fitting(_Section):
    estimate: Annotated[list[Annotated[UnknownEntry, _short_for("name")]], _OneOrMore] = []
    noise: dict[str, Annotated[NoiseEntry, _short_for("absolute")]] = {}
    initial: Literal["steady", "declared"] | None = None
    robust: bool = False
    starts: int = 1
    hold_out: Any = None  # a share, or labels
    seed: int = 0
    check_grid: bool = True
    profile: bool = False
    bootstrap: Annotated[Bootstrap, _short_for("samples")] | None = None
    next_runs: NextRuns | None = None


class StudyFile(_Section):
    version: Literal[1]
    model: str
    values: dict[str, float] = {}
    data: Data = Field(default_factory=Data)
    fit: Fitting = Field(default_factory=Fitting)
