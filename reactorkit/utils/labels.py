"""Labels: a name, or `name@position` for one point of a profile."""

import re

INITIAL = "(0)"  # after the name of a state, for its value at the start of a run
ADDED = "(+)"  # and for an amount that is added to it
BIAS = "(bias)"  # after a measured name, for the constant offset of its readings
_ENDING = re.compile(r"\((0|\+|bias|t=[^()]*)\)$")


def label(name: str, position: float | None) -> str:
    """`name`, or `name@position` for a point of a profile."""
    return name if position is None else f"{name}@{position:.12g}"


def split_label(label: str) -> tuple[str, str | None]:
    """The name, and the text of the position if there is one."""
    name, at, position = label.rpartition("@")
    return (name, position) if at else (label, None)


def name_of(label: str) -> str:
    return split_label(label)[0]


def is_point(label: str) -> bool:
    return split_label(label)[1] is not None


def quantity_of(name: str) -> str:
    """Without the ending of an initial value, an addition, a bias or a value at one time."""
    return _ENDING.sub("", name)


def at_time(name: str, time: float, digits: int = 12) -> str:
    return f"{name}(t={time:.{digits}g})"
