"""`Ramp`: a schedule that is linear between its points."""

from typing import Any


class Ramp(dict[float, float]):
    """`{time: value}`, but linear between its points. It holds its first value before them, and its last after.

    It is taken wherever `{time: value}` is: for inputs, disturbances, set points and guesses.

    Examples:
        >>> import reactorkit as rk
        >>> run = rk.simulate(rk.models.VanDeVusse(), duration=0.1, inputs={"u": rk.Ramp({0: 20, 0.2: 40})})
        >>> round(run.final["u"], 6)
        30.0
    """

    def copy(self) -> "Ramp":
        """Returns another ramp with the same points."""
        return Ramp(self)

    def __or__(self, other: Any) -> "Ramp":  # type: ignore[override]
        return Ramp({**self, **other})

    def __repr__(self) -> str:
        return f"Ramp({dict(self)!r})"
