"""The one rule for comparing times: two that differ only by rounding are the same.

Rounding is a billionth of the `step` where times lie on a grid of samples, and else 1e-12 of their size. So a change at
0.3 falls on the sample at 3 * 0.1, on whichever side of it that lies.
"""

import math
from typing import Any


def rounding(time: Any, step: float = 0.0) -> Any:
    return 1e-9 * step if step else 1e-12 * abs(time)


def is_same_time(first: float, second: float, step: float = 0.0) -> bool:
    return abs(first - second) <= rounding(max(abs(first), abs(second)), step)


def has_reached(time: Any, mark: float, step: float = 0.0) -> Any:
    """For one time, or for an array of them."""
    return time + rounding(time, step) >= mark


def steps_within(span: float, step: float) -> int:
    """How many whole steps fit into `span`."""
    return math.floor((span + rounding(span, step)) / step)


def steps_to_cover(span: float, step: float) -> int:
    return math.ceil((span - rounding(span, step)) / step)


def is_multiple(span: float, step: float) -> bool:
    """Whether `span` is one or more whole steps."""
    return is_same_time(round(span / step) * step, span, span)
