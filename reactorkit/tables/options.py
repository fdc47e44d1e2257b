"""The options that settle what a plant file leaves in doubt."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

from reactorkit.tables.time_numbers import COUNTS

NUMBER = "number"  # the format of plain times, however large


class ReadOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first", "year-first"] | None = None
    clock: Literal["elapsed", "of-day"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    missing: list[str] = []
    rows: Literal["steady", "dynamic"] | None = None
    ramps: list[str] | None = None
    good: list[str] | None = None

    @property
    def mark(self) -> str | None:
        return {"point": ".", "comma": ","}.get(self.decimal or "")

    @property
    def words(self) -> set[str]:
        """That stand for no value."""
        return {spelling for word in self.missing for spelling in (word, word.lower())}

    @field_validator("time_format")
    @classmethod
    def _is_a_format(cls, value: str | None) -> str | None:
        if value is not None and value not in (*COUNTS, NUMBER) and "%" not in value:
            raise ValueError(f"give {', '.join(COUNTS)}, {NUMBER}, or codes such as %d.%m.%Y %H:%M:%S")
        return value

    @field_validator("missing", "ramps", "good", mode="before")
    @classmethod
    def _listed(cls, value: Any, field: ValidationInfo) -> Any:
        if field.field_name == "ramps" and value in ("", "[]"):
            return []
        if isinstance(value, str | int | float):
            return [word.strip() for word in str(value).split(",")]
        # YAML reads NULL as None. The word marks a missing value anyway.
        return [word for word in value if word is not None] if isinstance(value, list) else value
