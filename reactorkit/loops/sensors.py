"""Noisy measurements of a simulated plant."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from reactorkit.core.model.declaration import Model, Noise, as_noise
from reactorkit.core.results.state import State
from reactorkit.errors import InputError
from reactorkit.utils.labels import split_label
from reactorkit.utils.validation import of_type

Seed = int | Sequence[int]


class Sensors:
    """Draws the same numbers in each sample, whichever of the measurements a controller reads."""

    def __init__(self, plant: Model, noise: Mapping[str, float | Noise] | None, seed: Seed) -> None:
        of_type("noise", noise or {}, Mapping, "{name: standard deviation}")
        self._noise = {
            plant.equations.full_name(name): as_noise(level) for name, level in sorted((noise or {}).items())
        }
        for name in self._noise:
            plant.equations.quantity(name)
        try:
            self._generator = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None

    def read(self, state: State) -> Mapping[str, Any]:
        noisy = {}
        for name, noise in self._noise.items():
            value = state[name]
            noisy[name] = value + noise.of(value) * self._generator.standard_normal(np.shape(value))
        return _Readings(state, noisy) if noisy else state


class _Readings(Mapping[str, Any]):
    def __init__(self, state: State, noisy: Mapping[str, Any]) -> None:
        self._state, self._noisy = state, noisy

    def __getitem__(self, name: str) -> Any:
        profile, position = split_label(name := self._state.model.equations.full_name(name))
        exact = self._state[name]
        if position is None or name in self._noisy or profile not in self._noisy:
            return self._noisy.get(name, exact)
        errors = self._noisy[profile] - self._state[profile]
        return exact + errors.iloc[np.abs(errors.index - float(position)).argmin()]  # that of the nearest node

    def __contains__(self, name: object) -> bool:
        return name in self._state

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (an unknown name is no KeyError)

    def __iter__(self) -> Iterator[str]:
        return iter(self._state)

    def __len__(self) -> int:
        return len(self._state)
