"""`Unknown`: what a fit estimates, with its guess, its bounds and its prior."""

import math
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import declared_state
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.labels import INITIAL, quantity_of
from reactorkit.utils.validation import finite, of_type, positive


@dataclass(frozen=True)
class Unknown:
    """What a fit estimates, with its guess, its bounds and its prior.

    Args:
        name: A parameter, a disturbance, or the initial value of a state, which is written as in `"A(0)"`.
        guess: Where the search starts; by default the model's value.
        lower: Narrows the model's physical range from below.
        upper: Narrows it from above.
        prior: The mean and the standard deviation of what was known before these data.
        log: Whether to search the logarithm; by default so for a parameter that must be positive.
        per_run: Gives each run a value of its own.

    Raises:
        InputError: A number is not finite, or the prior is malformed.
    """

    name: str
    _: KW_ONLY
    guess: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: tuple[float, float] | None = None
    log: bool | None = None
    per_run: bool = False

    def __post_init__(self) -> None:
        of_type("The name of an Unknown", self.name, str, "text")
        for part in ("guess", "lower", "upper"):
            if (value := getattr(self, part)) is not None and not (part != "guess" and value in (-math.inf, math.inf)):
                finite(f"{part} of {self.name}", value)
        if self.prior is not None:
            if not isinstance(self.prior, Sequence) or len(self.prior) != 2:
                raise InputError(f"The prior of {self.name} must be (mean, standard deviation), not {self.prior!r}.")
            finite(f"The prior mean of {self.name}", self.prior[0])
            positive(f"The prior standard deviation of {self.name}", self.prior[1])

    @property
    def quantity(self) -> str:
        """Its name in the model."""
        return quantity_of(self.name)

    @property
    def bounds(self) -> tuple[float, float]:
        """`lower` and `upper`, infinite where they are not given."""
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper


Estimated = Sequence[str | Unknown] | str | Unknown | None


def listed_unknowns(model: Model, estimate: Estimated) -> list[Unknown]:
    listed = model.estimate if estimate is None else [estimate] if isinstance(estimate, str | Unknown) else estimate
    choices = [name for name in (*model.parameters, *model.disturbances) if name in model.values]
    if hasattr(listed, "items"):
        raise InputError("estimate must be a list. For a guess or bounds, list rk.Unknown(name, guess=..., lower=...).")
    of_type("estimate", listed, Collection, "a list of names")
    if not len(listed):
        raise InputError(f"Name the parameters to estimate. Choose from: {', '.join(choices[:25])}.")
    unknowns: dict[str, Unknown] = {}
    for entry in listed:
        unknown = entry if isinstance(entry, Unknown) else Unknown(entry)
        unknown = replace(unknown, name=model.equations.full_name(unknown.name))
        if unknown.name in model.states:
            raise InputError(f"{unknown.name} is a state. For its initial value, write '{unknown.name}{INITIAL}'.")
        if unknown.name not in choices and unknown.name.removesuffix(INITIAL) not in model.states:
            raise unknown_name("parameter", unknown.name, [*choices, *(state + INITIAL for state in model.states)])
        if unknown.name in model.equations.in_bounds:
            raise InputError(f"{model.equations.why_frozen(unknown.name)}. Estimate another.")
        if unknowns.setdefault(unknown.name, unknown) != unknown:
            raise InputError(f"{unknown.name} is listed twice, in different ways. Keep one.")
    return list(unknowns.values())


def completed(model: Model, unknown: Unknown, suggestion: float | None = None) -> Unknown:
    """With the model's defaults filled in. `suggestion` is a better guess than the model's value."""
    name, is_state = unknown.name, unknown.name.endswith(INITIAL)
    physical = model.range(unknown.quantity)
    if is_state:  # its other bounds may be operating limits
        physical = (0.0 if physical[0] >= 0 else -math.inf, math.inf)
    lower, upper = max(physical[0], unknown.bounds[0]), min(physical[1], unknown.bounds[1])
    if not lower < upper:
        raise InputError(
            f"The bounds of {name} leave it no room, within its range of {physical[0]:g} to {physical[1]:g}."
        )
    if (guess := unknown.guess) is None:
        guess = model.values.get(name) if suggestion is None else suggestion
        guess = float(np.mean(declared_state(model)[unknown.quantity])) if guess is None else guess
        if not lower <= guess <= upper:
            guess = (lower + upper) / 2 if math.isfinite(upper - lower) else min(max(guess, lower), upper)
    elif not lower <= guess <= upper:
        raise InputError(f"The guess for {name}, {guess:g}, lies outside its bounds of {lower:g} to {upper:g}.")
    if (log := unknown.log) is None:
        is_factor = any(pair.factor == name for pair in model.arrhenius.values())
        log = guess > 0 and (lower >= 0 or is_factor) and not is_state
    elif log and guess <= 0:
        raise InputError(f"To search the logarithm of {name}, give it a guess above zero.")
    limits = {key: value if math.isfinite(value) else None for key, value in (("lower", lower), ("upper", upper))}
    return replace(unknown, guess=float(guess), log=bool(log), lower=limits["lower"], upper=limits["upper"])
