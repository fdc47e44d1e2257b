"""The controllers and the estimator of a study file. Each entry has the arguments of its class."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from reactorkit.errors import InputError, unknown_name
from reactorkit.studies.own.sections import Ends, Names, NoiseLevel, Numbers, OneOrMore, Section, Start, Steps
from reactorkit.utils.validation import validated

Objective = Literal["expected", "worst"]


class LimitEntry(Section):
    quantity: str
    lower: float | None = None
    upper: float | None = None
    penalty: float | None = None
    squared: bool = False
    window: float | None = None
    at: Literal["points", "samples", "starts", "end"] = "points"
    name: str = ""


Limits = Annotated[list[LimitEntry], OneOrMore]


class Robust(Section):
    """One of the first five says which kind."""

    product: dict[str, list[float] | dict[float, float]] | None = None
    scenarios: list[dict[str, float]] | None = None
    from_fit: bool | Names = False
    affine: dict[str, tuple[float, float]] | None = None
    back_off: Numbers = None
    probabilities: list[float] | None = None
    robust_horizon: int = 1
    objective: Objective = "expected"


class Law(Section):
    type: str
    sample_time: float
    track: dict[str, Steps]


class Predictive(Law):
    horizon: int
    weights: Numbers = None
    limits: Limits = []
    moves: int | list[int] | None = None
    max_move: Numbers = None
    move_penalty: Numbers = None
    measured: Names = []


class MPCEntry(Predictive):
    track: dict[str, Steps] = {}
    terminal_weights: Numbers = None
    cost: str | None = None
    terminal_cost: str | None = None
    cost_at: Literal["points", "samples"] = "points"
    robust: Robust | None = None
    bias: bool = False
    preview: bool = False
    elements: int | list[int] = 1
    points: int = 3
    time_limit: float | None = None
    real_time: bool = False


class LinearizedEntry(Predictive):
    about: Literal["forecast", "nominal"] = "forecast"
    initial: Start = None
    explicit_steps: int | None = None


class SingleLoop(Law):
    input: str | None = None  # by default the model's only one
    gain: float
    integral_time: float | None = None
    bounds: tuple[float, float] | None = None  # by default the input's


class PIDEntry(SingleLoop):
    derivative_time: float = 0.0
    max_move: float | None = None


class DissipativeEntry(SingleLoop):
    force: str
    floor: float | None


class StateLaw(Law):
    inputs: Names | None = None
    measured: Names = []


class GMCEntry(StateLaw):
    gain: Numbers
    integral_gain: Numbers = 0.0
    via: dict[str, tuple[str, float]] | None = None
    anti_windup: bool = True


class LQREntry(StateLaw):
    state_weights: Numbers = 1.0
    input_weights: Numbers = 1.0
    relinearize: bool = True
    guess: dict[str, float] | None = None


class AdaptiveEntry(StateLaw):
    estimate: dict[str, float]
    adaptation: Numbers
    predictor_gain: Numbers
    gain: float = 1.0
    integral_gain: float = 0.0
    law: Literal["lyapunov", "matching"] = "lyapunov"
    steady_inputs: dict[str, float] | None = None


class CascadeEntry(Section):
    type: str
    outer: Any
    inner: Any


class DualModeEntry(CascadeEntry):
    region: Limits | None = None
    fade: float | None = None


CONTROLLERS: dict[str, type[Section]] = {
    "mpc": MPCEntry,
    "pid": PIDEntry,
    "linearized-mpc": LinearizedEntry,
    "gmc": GMCEntry,
    "lqr": LQREntry,
    "dissipative-pi": DissipativeEntry,
    "adaptive": AdaptiveEntry,
    "cascade": CascadeEntry,
    "dual-mode": DualModeEntry,
}
_AS_NAMES = BeforeValidator(lambda given: dict.fromkeys(map(str, given)) if isinstance(given, list) else given)


class EKFEntry(Section):
    type: str
    measured: Annotated[dict[str, NoiseLevel | None], _AS_NAMES] | None = None  # by default the names that have noise
    estimate: Names = []
    initial: Start = None
    initial_std: Numbers = None
    process_noise: Numbers = None
    bounds: dict[str, Ends] | None = None
    max_delay: float | None = None


class MHEEntry(EKFEntry):
    horizon: int = 10
    elements: int = 2
    points: int = 3


ESTIMATORS: dict[str, type[Section]] = {"ekf": EKFEntry, "mhe": MHEEntry}


def read_entry(
    kinds: dict[str, type[Section]], content: Any, shared: dict[str, Any], where: str, name: str = ""
) -> Any:
    """Its `type` is its name unless it has one. It takes those of the `shared` settings that its type knows."""
    if not isinstance(content := {} if content is None else content, dict):
        raise InputError(f"{where} must be a list of settings, as in {{type: {next(iter(kinds))}}}.")
    if "type" not in content and name.lower() not in kinds:
        raise InputError(f"{where} needs a type. Choose from: {', '.join(kinds)}.")
    if (kind := str(content.get("type", name)).lower()) not in kinds:
        raise unknown_name("type", content["type"], kinds, where)
    inherited = {key: value for key, value in shared.items() if key in kinds[kind].model_fields}
    entry: Any = validated(kinds[kind], inherited | content | {"type": kind}, where=where)
    for part in ("outer", "inner") if isinstance(entry, CascadeEntry) else ():
        setattr(entry, part, read_entry(kinds, getattr(entry, part), shared, f"{where}.{part}"))
    return entry
