"""Values that a block has only at its own times, as a function of time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from numpy.polynomial import Polynomial

Rule = Callable[[Any], Any]  # of the time


def scheme_of(time: Any) -> str:
    """Pyomo's name for how the set is discretised, or an empty text."""
    return time.get_discretization_info().get("scheme", "")


def tabulated(values: Mapping[float, float], time: Any) -> Rule:
    """As the block's own discretisation takes them. Without one, each holds until the next."""
    times, scheme = sorted(values), scheme_of(time)
    if not scheme.startswith(("LAGRANGE", "BACKWARD")):
        return lambda now: values[times[max(bisect_right(times, now) - 1, 0)]]
    ends = [end for end in time.get_finite_elements() if end in values] if "LAGRANGE" in scheme else times
    polynomials = []
    for begins, end in pairwise(ends):
        inner = [t for t in times if begins < t < end or (t == end and "LEGENDRE" not in scheme)]
        numbers, shares = [values[t] for t in inner], [(t - begins) / (end - begins) for t in inner]
        fitted = Polynomial.fit(shares, numbers, len(inner) - 1, domain=[0, 1], window=[0, 1])
        polynomials.append(fitted.coef.tolist() if len(set(numbers)) > 1 else numbers[:1])

    def rule(now: Any) -> Any:
        if (n := max(bisect_left(ends, now) - 1, 0)) == len(polynomials):
            return values[times[-1]]
        share, (total, *others) = (now - ends[n]) / (ends[n + 1] - ends[n]), polynomials[n][::-1]
        for coefficient in others:
            total = total * share + coefficient
        return total

    return rule
