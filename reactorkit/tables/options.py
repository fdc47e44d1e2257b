"""The options that settle what a plant file leaves in doubt."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, field_validator


class ReadOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    clock: Literal["elapsed", "of-day"] | None = None
    timezone: str | None = None
    missing: list[str] = []
    rows: Literal["steady", "dynamic"] | None = None

    @field_validator("missing", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [word.strip() for word in value.split(",")] if isinstance(value, str) else value
