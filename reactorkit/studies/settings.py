"""Numbers that were typed as `KEY=VALUE`."""

from collections.abc import Mapping

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError


def numbers_from(texts: Mapping[str, str]) -> dict[str, float]:
    numbers = {}
    for name, text in texts.items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise InputError(f"{name} must be a plain number in the model's unit, not {text!r}.") from None
    return numbers


def with_texts(model: Model, texts: Mapping[str, str]) -> Model:
    for name in texts:
        model.known_index(name)
    return model.with_values(numbers_from(texts))
