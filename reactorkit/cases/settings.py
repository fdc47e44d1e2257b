"""Numbers and settings that were typed as `KEY=VALUE`."""

import math
from collections.abc import Mapping

from pydantic import BeforeValidator

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.validation import Settings, validated

CommaSeparated = BeforeValidator(
    lambda given: list(dict.fromkeys(map(str.strip, given.split(",") if isinstance(given, str) else given)))
)
OrNone = BeforeValidator(lambda text: None if str(text).lower() == "none" else text)


def standard_deviations(**variances: float) -> dict[str, float]:
    """Publications tune filters by variances."""
    return {name: math.sqrt(variance) for name, variance in variances.items()}


def numbers_from(texts: Mapping[str, str]) -> dict[str, float]:
    numbers = {}
    for name, text in texts.items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise InputError(f"{name} must be a plain number in the model's unit, not {text!r}.") from None
    return numbers


def numbers_for(model: Model, texts: Mapping[str, str]) -> dict[str, float]:
    for name in texts:
        model.known_index(name)
    return numbers_from(texts)


def read_settings(schema: type[Settings], model: Model, texts: Mapping[str, str]) -> tuple[Settings, dict[str, float]]:
    """A study's settings, and the values of its model, from what `--set` gave."""
    for key in texts:
        if key not in schema.model_fields and key not in model.values:
            raise unknown_name("option", key, [*schema.model_fields, *model.values], "--set")
    settings = validated(
        schema, {key: text for key, text in texts.items() if key in schema.model_fields}, where="--set"
    )
    return settings, numbers_from({key: text for key, text in texts.items() if key not in schema.model_fields})
