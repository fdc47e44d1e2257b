"""What the sections of a study file have in common."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from reactorkit.core.model.declaration import Noise


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)

    def given(self, *others: str) -> dict[str, Any]:
        """What the file says, but for `others`. The defaults stay with the function that takes it."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set - {*others}}


def short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for `{key: value}`."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[str], OneOrMore]
Numbers = float | dict[str, float] | None
Steps = float | dict[float, float]
Start = str | dict[str, float | list[float]] | None
Ends = tuple[float | None, float | None]


class NoiseEntry(Section):
    absolute: float
    relative: float = 0.0
    detection_limit: float | None = None


NoiseLevel = Annotated[NoiseEntry, short_for("absolute")]


def noise_levels(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: entry and Noise(**entry.model_dump()) for name, entry in entries.items()}
