"""The targets of a steady state or a cycle, and what is set free to meet them."""

from collections.abc import Mapping, Sequence

from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError


def checked_targets(
    model: Model, targets: Mapping[str, float] | None, free: Sequence[str] | None
) -> tuple[dict[str, float], list[str]]:
    targets = {name: model.checked(name, value) for name, value in (targets or {}).items()}
    free = list(model.inputs if targets else ()) if free is None else [free] if isinstance(free, str) else list(free)
    for name in free:
        model.known_index(name)
    if len(free) != len(targets):
        raise InputError(f"Name one thing in free= for each target, not {free} for {list(targets)}.")
    return targets, free
