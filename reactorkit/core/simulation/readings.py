"""Measurements that come seldom, late or not at all."""

from dataclasses import dataclass

from reactorkit.errors import InputError
from reactorkit.utils.validation import finite, non_negative, positive

INFINITE = 1e19  # as in IPOPT; historians mark a bad value with such numbers


@dataclass(frozen=True)
class Reading:
    """A measurement that arrives late, such as the laboratory's result for a sample.

    Args:
        value: In the model's unit.
        taken_at: The time at which the sample was taken.
    """

    value: float
    taken_at: float

    def __post_init__(self) -> None:
        finite("taken_at", self.taken_at)


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How a simulated plant is measured. Times are rounded up to the controller's samples.

    Args:
        every: The time between readings, from the start; by default each sample.
        delay: The time that a reading takes to arrive.
        missing: The probability that it never does.

    Raises:
        InputError: A time is negative, or `missing` is no probability.
    """

    every: float | None = None
    delay: float = 0.0
    missing: float = 0.0

    def __post_init__(self) -> None:
        if self.every is not None:
            positive("every", self.every)
        non_negative("delay", self.delay)
        if non_negative("missing", self.missing) > 1:
            raise InputError(f"missing is a probability, so it must be from 0 to 1, not {self.missing!r}.")
