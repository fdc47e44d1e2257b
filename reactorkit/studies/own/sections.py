"""What the sections of a study file have in common, and how one follows from the signature of a class."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from functools import reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, WrapValidator, create_model

from reactorkit.core.model.declaration import Noise
from reactorkit.core.simulation import schedule
from reactorkit.utils.ramp import Ramp
from reactorkit.utils.yaml_files import SWITCHES, Scalar


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)
    makes: ClassVar[Any]  # the class, for a section from `section_for`

    def given(self, *others: str) -> dict[str, Any]:
        """What the file says, but for `others`. The defaults stay with the function that takes it."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set - {*others}}


def section_for(kind: Any, *left_out: str, **replaced: Any) -> Any:
    """A section with the arguments of the class `kind` as its keys. A function cannot be written, and is left out.

    Args:
        left_out: Arguments that the file does not give.
        replaced: A type and a default for each key that differs from its argument, or that is none.
    """
    fields: dict[str, Any] = {}
    for name, argument in list(inspect.signature(kind.__init__).parameters.items())[1:]:
        if name not in (*left_out, *replaced) and (written := _as_written(argument.annotation)) is not type(None):
            fields[name] = written, ... if argument.default is argument.empty else argument.default
    section = create_model(f"{kind.__name__}Entry", __base__=Section, **fields | replaced)
    section.makes = kind
    return section


def _as_written(kind: Any) -> Any:
    origin, members = get_origin(kind), get_args(kind)
    if kind == schedule.Steps:
        return Steps
    if origin in (Union, UnionType):
        union = reduce(or_, [_as_written(member) for member in members if get_origin(member) is not Callable])
        return Annotated[union, OrSwitch] if bool in members else union
    if origin is Mapping:
        return dict[members[0], _as_written(members[1])]  # type: ignore[misc,valid-type]
    if origin is Sequence:
        return Annotated[list[_as_written(members[0])], OneOrMore]  # type: ignore[misc]
    return section_for(kind) if is_dataclass(kind) else kind


def short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for `{key: value}`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


def _switched(value: Any) -> Any:
    """Where a name could stand too, and `NO` is nitric oxide."""
    if not isinstance(value, Scalar) or value.text == "NO":
        return value
    return value.value if isinstance(value.value, bool) else SWITCHES.get(value.text.lower(), value)


OrSwitch = BeforeValidator(_switched)
OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[str], OneOrMore]
Numbers = float | dict[str, float] | None


class _RampEntry(Section):
    ramp: dict[float, float]


def _as_schedule(value: Any, validate: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict) and "ramp" in value:
        return Ramp(_RampEntry.model_validate(value).ramp)
    return Ramp(validate(value)) if isinstance(value, Ramp) else validate(value)


def _as_written_schedule(value: Any) -> Any:
    return {"ramp": dict(value)} if isinstance(value, Ramp) else value


Steps = Annotated[float | dict[float, float], WrapValidator(_as_schedule), PlainSerializer(_as_written_schedule)]
Start = str | dict[str, float | list[float]] | None
Ends = tuple[float | None, float | None]
NoiseLevel: Any = Annotated[section_for(Noise), short_for("absolute")]


def noise_levels(entries: dict[str, Any]) -> dict[str, Any]:
    return {n: Noise(**entry.model_dump()) if isinstance(entry, Section) else entry for n, entry in entries.items()}
