"""`Moment`: stands in for the time in a user's rule, and records what the rule computes from it.

A comparison gives a plain truth value, and notes when that will next change. So one call of a rule shows its formula
for one piece of time. A `Moment` is no float, so that nothing can turn it into a constant unnoticed.
"""

import math
import operator
import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from scipy.optimize import brentq, minimize_scalar

from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.operations import FUNCTIONS, WITH_NUMPY
from reactorkit.core.symbolic.tape import LEAF, Tape, is_given

TIME = "time"
_SCANNED = 20_001  # times, among which the roots of a nonlinear condition are looked for
_FUNCTIONS = (*FUNCTIONS, "log10")


class Untraceable(Exception):
    """A rule has made a plain number of the time. `namespace` holds the globals of the code that did."""

    def __init__(self, namespace: dict[str, Any] | None = None) -> None:
        self.namespace = namespace


class Trace:
    """One call of a rule, for the piece of time that holds `at`. As an index, its time stands for `probe`."""

    def __init__(self, tape: Tape, probe: float, at: float, horizon: float) -> None:
        self.algebra, self.probe, self.at, self.horizon = Algebra(tape), probe, at, horizon
        self.time = Moment(self, tape.add(LEAF, TIME), at, (0.0, 1.0))
        self.ends = math.inf
        self.is_read = False
        self.is_open = False  # whether a condition may change again past the `horizon`
        self.instants: set[float] = set()  # that the rule has singled out, as in `t == 5`
        self.compared: list[Any] = []  # the mutable Params and fixed Vars that set a breakpoint

    def watch(self, moment: "Moment", level: float = 0.0) -> None:
        """The piece ends where `moment` passes `level`."""
        self.is_read = True
        if moment.line is None:
            self.is_open, root = True, self._first_root(moment.slot, level)
        else:
            root = (level - moment.line[0]) / moment.line[1] if moment.line[1] else math.inf
        if self.at < root < self.ends:
            self.ends = root

    def _first_root(self, slot: int, level: float) -> float:
        def gap(time: Any) -> Any:
            with np.errstate(all="ignore"):
                return self.algebra.tape.replay([slot], {TIME: np.asarray(time)}, WITH_NUMPY)[0] - level

        if self.at >= (last := min(self.ends, self.horizon)):
            return math.inf
        times, sign = np.linspace(self.at, last, _SCANNED), 1.0 if gap(self.at) >= 0 else -1.0
        gaps = sign * gap(times)
        first = int(np.argmax(gaps < 0)) or len(times)
        bends = gaps[:-2] + gaps[2:] - 2 * gaps[1:-1]
        is_dip = (gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]) & (gaps[1:-1] < bends)
        for n in np.flatnonzero(is_dip[: first - 1]):  # a window may be narrower than the scan
            near = partial(lambda shift, base: sign * gap(base + shift), base=times[n])
            step = times[1] - times[0]
            lowest = minimize_scalar(near, bounds=(0, 2 * step), options={"xatol": 1e-9 * step})
            if lowest.fun < 0:
                return brentq(gap, times[n], times[n] + lowest.x, xtol=1e-300, rtol=1e-15)
        return brentq(gap, *times[first - 1 : first + 1], xtol=1e-300, rtol=1e-15) if first < len(times) else math.inf


def _number(other: Any) -> float | None:
    if isinstance(other, Real | np.bool_) or (isinstance(other, np.ndarray) and other.shape == ()):
        return float(other)
    is_constant = isinstance(other, NumericValue) and not other.is_expression_type() and other.is_constant()
    return float(value(other)) if is_constant else None


def _arithmetic(name: str, combine: Callable[["Moment", "Moment"], Any]) -> tuple[Any, Any]:
    """A method and its reflection. With a variable or a mutable Param, the result is Pyomo's."""

    def method(self: "Moment", other: Any, *, reflected: bool) -> Any:
        self.trace.is_read = True
        if (known := self.like(other)) is None:
            inherited = getattr(NumericValue, f"__{'r' * reflected}{name}__", None)
            return inherited(self, other) if inherited else NotImplemented
        return combine(known, self) if reflected else combine(self, known)

    return (lambda a, b: method(a, b, reflected=False)), (lambda a, b: method(a, b, reflected=True))


def _comparison(compare: Callable[[Any, Any], Any]) -> Any:
    def method(self: "Moment", other: Any) -> Any:
        trace = self.trace
        if isinstance(other, NumericValue) and self.like(other) is None and is_given(other):
            trace.compared += [*identify_mutable_parameters(other), *identify_variables(other)]
            other = value(other)
        if (known := self.like(other)) is None:
            trace.is_read = True
            return getattr(NumericValue, f"__{compare.__name__}__")(self, other)
        trace.watch(gap := self - known)
        return bool(compare(gap.number, 0.0))

    return method


class Moment(NumericValue):
    """A function of time: its `slot` on the trace's tape, its present `number`, and any `line` (intercept, slope)."""

    __slots__ = "line", "number", "slot", "trace"

    def __init__(self, trace: Trace, slot: int, number: float, line: tuple[float, float] | None) -> None:
        self.trace, self.slot, self.number, self.line = trace, slot, number, line

    def like(self, other: Any) -> "Moment | None":
        if isinstance(other, Moment):
            return other
        number = _number(other)
        return None if number is None else Moment(self.trace, self.trace.algebra.number(number), number, (number, 0.0))

    def apply(self, operation: str, *others: "Moment") -> "Moment":
        self.trace.is_read, operands = True, (self, *others)
        with np.errstate(all="ignore"):
            number = float(WITH_NUMPY[operation](*(np.float64(operand.number) for operand in operands)))
        slot = self.trace.algebra.apply(operation, *(operand.slot for operand in operands))
        return Moment(self.trace, slot, number, _line(operation, [operand.line for operand in operands], number))

    def whole(self, rounding: Callable[[float], int], offset: float = 0.0) -> int:
        """`rounding` changes at `offset` past each whole number."""
        below = math.floor(self.number - offset) + offset
        self.trace.watch(self, below), self.trace.watch(self, below + 1)  # type: ignore[func-returns-value]
        self.trace.is_open = True
        return rounding(self.number)

    __add__, __radd__ = _arithmetic("add", lambda a, b: a.apply("+", b))
    __sub__, __rsub__ = _arithmetic("sub", lambda a, b: a.apply("+", b.apply("-")))
    __mul__, __rmul__ = _arithmetic("mul", lambda a, b: a.apply("*", b))
    __truediv__, __rtruediv__ = _arithmetic("truediv", lambda a, b: a.apply("/", b))
    __pow__, __rpow__ = _arithmetic("pow", lambda a, b: a.apply("**", b))
    __floordiv__, __rfloordiv__ = _arithmetic("floordiv", lambda a, b: float(math.floor(a / b)))
    __mod__, __rmod__ = _arithmetic("mod", lambda a, b: a - b * (a // b))
    __iadd__, __isub__, __imul__, __itruediv__, __ipow__ = __add__, __sub__, __mul__, __truediv__, __pow__
    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))

    def __eq__(self, other: Any) -> Any:
        if other is self or (self is self.trace.time and isinstance(other, float) and other == self.trace.probe):
            return True
        if (known := self.like(other)) is None:
            self.trace.is_read |= isinstance(other, NumericValue)
            return isinstance(other, NumericValue) and NumericValue.__eq__(self, other)
        if (line := (self._minus(known)).line) is None:
            raise Untraceable
        if line[1]:
            self.trace.instants.add(-line[0] / line[1])
        return line == (0.0, 0.0)

    def _minus(self, other: "Moment") -> "Moment":
        """Leaves the time unread, since `t == 0` is no more than the test for an initial condition."""
        was_read, gap = self.trace.is_read, self - other
        self.trace.is_read = was_read
        return gap

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        if self is not self.trace.time:
            raise Untraceable
        return hash(self.trace.probe)

    def __neg__(self) -> "Moment":
        return self.apply("-")

    def __abs__(self) -> "Moment":
        return -self if self < 0 else self

    def __floor__(self) -> int:
        return self.whole(math.floor)

    def __ceil__(self) -> int:
        return self.whole(math.ceil)

    def __int__(self) -> int:
        return self.whole(int)

    def __round__(self, digits: int | None = None) -> Any:
        if digits is not None and digits > 5:  # to be rid of rounding errors
            return self
        return self.whole(round, 0.5) if digits is None else round(self * 10.0**digits) / 10.0**digits

    def __float__(self) -> float:
        raise Untraceable(sys._getframe(1).f_globals)

    def __call__(self, exception: bool = True) -> "Moment":
        """As `pyomo.environ.value` asks for it."""
        return self

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        name = function.__name__.replace("arc", "a")
        if method != "__call__" or options or (name not in _FUNCTIONS and name not in _OF_NUMPY):
            raise Untraceable
        if any(isinstance(operand, np.ndarray) and operand.ndim for operand in operands):
            each = partial(self.__array_ufunc__, function, method)
            arrays = [np.array([o], dtype=object)[0:1] if isinstance(o, Moment) else o for o in operands]
            return np.array([each(*entries) for entries in zip(*np.broadcast_arrays(*arrays), strict=True)])
        return self.apply(name) if name in _FUNCTIONS else _OF_NUMPY[name](*map(self.like, operands))

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function.__name__ not in _OF_NUMPY:
            raise Untraceable
        return _OF_NUMPY[function.__name__](*operands, **options)

    def __array__(self, *_: Any, **options: Any) -> Any:
        if object not in (*_[:1], options.get("dtype")):
            raise Untraceable
        (array := np.empty((), dtype=object))[()] = self
        return array

    def is_potentially_variable(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def getname(self, *_: Any, **options: Any) -> str:
        return TIME

    __str__ = __repr__ = getname


def _line(operation: str, lines: list[Any], number: float) -> tuple[float, float] | None:
    if None in lines:
        return None
    (a, b), (c, d) = lines[0], lines[-1]
    if not b and not d:
        return number, 0.0
    if operation in ("+", "-"):
        return (a + c, b + d) if operation == "+" else (-a, -b)
    if operation == "*" and not (b and d):
        return a * c, a * d + b * c
    return (a / c, b / c) if operation == "/" and c and not d else None


def _interpolated(x: Moment, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        x, knots = x % period, np.sort(np.asarray(xp) % period)
        xp, fp = (knots := np.r_[knots[-1] - period, knots, knots[0] + period]), np.interp(knots, xp, fp, period=period)
    xp, fp = list(map(float, xp)), list(map(float, fp))
    if (n := bisect_right(xp, x)) in (0, len(xp)):
        given = right if n else left
        return fp[-1 if n else 0] if given is None else given
    return fp[n - 1] + (x - xp[n - 1]) * ((fp[n] - fp[n - 1]) / (xp[n] - xp[n - 1]))


_OF_NUMPY: dict[str, Callable[..., Any]] = {
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
    **{"power": operator.pow, "remainder": operator.mod, "floor_divide": operator.floordiv, "negative": operator.neg},
    **{"less": operator.lt, "less_equal": operator.le, "greater": operator.gt, "greater_equal": operator.ge},
    **{"equal": operator.eq, "not_equal": operator.ne, "floor": math.floor, "ceil": math.ceil},
    **{"absolute": abs, "fabs": abs, "minimum": min, "maximum": max, "interp": _interpolated},
    "polyval": lambda coefficients, x: reduce(lambda value, next_one: value * x + next_one, coefficients),
    "square": lambda x: x * x,
    "sign": lambda x: 1.0 if x > 0 else -1.0,
    "heaviside": lambda x, _: 1.0 if x > 0 else 0.0,
    "clip": lambda x, lowest, highest: min(max(x, lowest), highest),
    "where": lambda condition, then, otherwise: then if condition else otherwise,
    "isclose": lambda a, b, *_, **tolerances: a == b,
}
_OF_MATH: dict[str, Callable[..., Any]] = {
    **{name: partial(Moment.apply, operation=name) for name in _FUNCTIONS},
    **{"pow": operator.pow, "fabs": abs, "isclose": _OF_NUMPY["isclose"]},
}


def _pyomo_function(moment: Moment, name: str, _: Any) -> Any:
    return getattr(math, name)(moment) if name in ("floor", "ceil") else moment.apply(name)


numeric_expr._fcn_dispatcher[Moment] = _pyomo_function


def _aware(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any, **options: Any) -> Any:
        if not any(isinstance(operand, Moment) for operand in operands):
            return original(*operands, **options)
        if name == "log" and operands[1:]:
            return function(operands[0]) / function(operands[1])
        return _OF_MATH[name](*operands, **options)

    return function


_AWARE = {id(original := getattr(math, name)): (original, _aware(name, original)) for name in _OF_MATH}


@contextmanager
def with_aware_math(namespace: dict[str, Any]) -> Iterator[None]:
    """The functions of `math` take only floats. In that module and in `namespace`, these take a `Moment` too."""
    places = [(space, key, id(item)) for space in (vars(math), namespace) for key, item in list(space.items())]
    places = [place for place in places if place[2] in _AWARE]
    try:
        for space, key, original in places:
            space[key] = _AWARE[original][1]
        yield
    finally:
        for space, key, original in places:
            space[key] = _AWARE[original][0]
