"""Finds how the members of a block depend on time itself, by calling their rules with a `Moment`."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.initializer import Initializer, InitializerBase

from reactorkit.core.model.naming import Namer, set_of_each_index, with_time
from reactorkit.core.model.recording import OtherTime, Recorder
from reactorkit.core.model.tabulated import Rule, scheme_of, tabulated
from reactorkit.core.symbolic.moments import TIME, Moment, Trace, Untraceable, with_aware_math
from reactorkit.core.symbolic.operations import WITH_NUMPY
from reactorkit.core.symbolic.pieces import PIECE, Piece, joined
from reactorkit.core.symbolic.tape import Tape
from reactorkit.errors import BlockError
from reactorkit.utils.muting import without_pyomo_log

MAX_PIECES = 1000
_SWEPT = 1000  # times, at which a rule that cannot be traced must give the same
_CHECKED = (0.137, 0.291, 0.523, 0.719, 0.941)  # shares of the time set
Slots = tuple[int | None, ...]
Convert = Callable[[Any], Slots]  # records what a rule returns


class _Instant(float):
    """A plain time which, as an index, stands for the `probe`."""

    probe: float

    def __hash__(self) -> int:
        return hash(self.probe)

    def __eq__(self, other: Any) -> Any:
        return (isinstance(other, float) and float(other) == self.probe) or float(self) == other

    def __ne__(self, other: Any) -> bool:
        return float(self) != other


class _Members(dict[Any, Any]):
    """Takes the place of the members of a Param or an Expression, so that their rules get the traced time too."""

    def __init__(self, members: dict[Any, Any], position: int, look_up: Callable[[Any, Any], Any]) -> None:
        super().__init__(members)
        self._position, self._look_up = position, look_up

    def __getitem__(self, index: Any) -> Any:
        time = index[self._position] if type(index) is tuple and len(index) > self._position else index
        return self._look_up(index, time) if isinstance(time, Moment | _Instant) else super().__getitem__(index)


class Span(NamedTuple):
    begins: float
    inside: float
    slots: Slots


@dataclass
class Traced:
    pieces: list[Span]
    closed: set[float]  # the breakpoints that belong to the piece before them


class Timeline:
    """The `probes` are a time just after the first, and a later one. All members exist at both."""

    def __init__(self, block: Any, time: Any, namer: Namer, recorder: Recorder, probes: Sequence[float]) -> None:
        self._block, self._time, self._namer, self._recorder = block, time, namer, recorder
        self._probes, (self._begins, self.probe), self._last, self._name = probes, probes, float(time.last()), ""
        self._span, self.tape, self._of_moments = self._last - time.first(), recorder.tape, Tape()
        self._rules: dict[tuple[int, Any], Rule | None] = {}
        self._untimed: dict[tuple[int, Any], bool] = {}
        self._swept: dict[str, int] = {}
        self._stack = contextlib.ExitStack()
        self.until = math.inf  # up to which a rule with endless breakpoints has been traced
        self.compared: dict[str, str] = {}  # the values that set a breakpoint
        self.notes: dict[str, str] = {}

    def position(self, component: Any) -> int | None:
        """Of the time in its index."""
        return next((n for n, part in enumerate(set_of_each_index(component)) if part is self._time), None)

    def indices(self, component: Any) -> list[Any]:
        """Those at the probe."""
        if (n := self.position(component)) is None or component.is_reference():
            return []
        return [i for i in component.index_set() if (i[n] if isinstance(i, tuple) else i) == self.probe]

    def __enter__(self) -> "Timeline":
        self._stack.enter_context(without_pyomo_log())
        for component in self._block.model().component_objects((pyo.Param, pyo.Expression)):
            if not component.is_reference() and (position := self.position(component)) is not None:
                self._stack.enter_context(self._intercepted(component, position))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextlib.contextmanager
    def _intercepted(self, component: Any, position: int) -> Iterator[None]:
        members = component._data
        made: dict[Any, tuple[Any, Any]] = {}

        def look_up(index: Any, time: Any) -> Any:
            key = with_time(index, position, self.probe)
            if getattr(component, "mutable", False) or self._untimed.get((id(component), key)):
                return component[key]
            if made.get(key, (None,))[0] is not time:
                made[key] = time, self._inlined(component, key, time)
            return made[key][1]

        component._data = _Members(members, position, look_up)
        try:
            yield
        finally:
            members.update(component._data)
            component._data = members

    def _inlined(self, component: Any, key: Any, time: Any) -> Any:
        if (id(component), key) not in self._rules:
            self._rules[id(component), key] = self._own_rule(component, key)
        if (rule := self._rules[id(component), key]) is None:
            return component[key]
        if not isinstance(time, Moment):
            return rule(time)
        trace = time.trace
        was_read, instants, trace.is_read = trace.is_read, len(trace.instants), False
        try:
            result = rule(time)
            is_timed = trace.is_read or _is_of_time(result) or len(trace.instants) > instants
        finally:
            trace.is_read |= was_read
        self._untimed[id(component), key] = not is_timed and not trace.instants
        return result if is_timed else component[key]

    def _own_rule(self, component: Any, index: Any) -> Rule | None:
        if component.ctype is not pyo.Param:
            return self.rule(component, index, component._rule)
        at = {time: with_time(index, self.position(component), time) for time in self._time if time not in self._probes}
        values = {time: component[key] for time, key in at.items() if key in component}
        return self.rule_of_values(self._namer.place_at(component, index).label, component, index, values)

    def rule(self, component: Any, index: Any, own: Any) -> Rule | None:
        """A member as a function of the time, unless Pyomo's initializer `own` is a constant or a table."""
        position, block = self.position(component), component.parent_block()
        if own is None or position is None or own.constant() or own.contains_indices():
            return None
        return lambda time: own(block, with_time(index, position, time))

    def rule_of_values(self, name: str, component: Any, index: Any, values: Mapping[float, Any]) -> Rule | None:
        """The rule of a Param or a Var if that gives its `values`, or else the table of those."""
        is_param = component.ctype is pyo.Param
        default = component.default() if is_param else pyo.Param.NoValue
        has_default = default is not pyo.Param.NoValue
        owns = [component._rule if is_param else component._rule_init]
        owns += [Initializer(default) if not isinstance(default, InitializerBase) else default] * has_default
        for rule in filter(None, (self.rule(component, index, own) for own in owns)):
            with contextlib.suppress(LookupError):  # it reads a table of the block's times
                rule(self.probe)
                if all(pyo.value(rule(time)) == value for time, value in values.items()):
                    return rule
        is_discrete = bool(scheme_of(self._time))
        if None in values.values() or len({*list(values.values())[is_discrete:]}) < 2:
            return None
        if has_default and not is_discrete:  # between the block's times it has the default, so others are spikes
            return None
        return self.tabulated(name, values)

    def tabulated(self, name: str, values: Mapping[float, float]) -> Rule:
        if not scheme_of(self._time):
            self.notes[f"how {name} goes from each of the block's times to the next"] = "it is held until then"
        return tabulated(values, self._time)

    def by_time(self, members: Sequence[Any], read: Callable[[Any], Any]) -> dict[float, Any]:
        return {self._namer.place(member).time: read(member) for member in members}  # type: ignore[misc]

    def value(self, result: Any) -> Slots:
        """Records an expression or a number that a rule has returned."""
        return (self._recorder.record(result, self.probe, self._name),)

    def constant(self, rule: Rule, convert: Convert) -> Traced:
        return Traced([Span(self._begins, self.probe, convert(self.plain(rule, self.probe)))], set())

    def changes_within_the_block(self, traced: Traced) -> bool:
        first, *others = traced.pieces
        slots = [slot for slot in first.slots if slot is not None]
        return TIME in self.tape.leaves(slots) or any(piece.begins < self._last for piece in others)

    def changes(self, traced: Traced) -> bool:
        """At any time, unless it is a rule for the final time alone."""
        has_start = any(slot is not None for slot in traced.pieces[0].slots)
        return self.changes_within_the_block(traced) or (has_start and len(traced.pieces) > 1)

    def _call(self, rule: Rule, at: float) -> tuple[Any, Trace]:
        def once() -> tuple[Any, Trace]:
            trace = Trace(self._of_moments, self.probe, at, self._last + self._span)
            return rule(trace.time), trace

        aware: list[int] = []
        while True:
            try:
                return once()
            except Untraceable as error:
                if error.namespace is None or id(error.namespace) in aware:
                    raise
                aware.append(id(error.namespace))
                self._stack.enter_context(with_aware_math(error.namespace))

    def plain(self, rule: Rule, time: float) -> Any:
        instant = _Instant(time)
        instant.probe = self.probe
        return rule(instant)

    def trace(self, name: str, rule: Rule | None, convert: Convert) -> Traced | None:
        """None if the rule does not read the time."""
        if rule is None:
            return None
        self._name = name
        try:
            pieces, instants = self._pieces(name, rule, convert)
        except BlockError:
            raise
        except OtherTime as error:
            raise BlockError(f"{name} uses {error.args[0].name}, which is at another time. Deactivate it.") from None
        except Exception as error:  # whatever the user's rule makes of an object that is no float
            self._require_constant(name, rule, convert, error)
            return None
        instants = {time for time in instants if self._begins < time < self._last} - {self.probe}
        if not pieces and not instants:
            return None
        traced = Traced(pieces, set()) if pieces else self.constant(rule, convert)
        for time in sorted(instants - {begins for begins, _, _ in pieces}):
            if not self._agrees(rule, convert, traced, time):
                raise BlockError(
                    f"{name} is another equation at t = {time:g} alone, which no time step can follow. For an "
                    "addition at that time, use a Jump or a schedule such as 'A(+)'."
                )
        times = [self._begins + share * self._span for share in _CHECKED] + [inside for _, inside, _ in pieces]
        if pieces and not all(self._agrees(rule, convert, traced, time) for time in times):
            raise BlockError(_untraceable(name, "gives another result for a plain number"))
        traced.closed = {begins for begins, _, _ in pieces[1:] if not self._agrees(rule, convert, traced, begins)}
        return traced if pieces else None

    def _pieces(self, name: str, rule: Rule, convert: Convert) -> tuple[list[Span], set[float]]:
        pieces: list[Span] = []
        begins, instants = self._begins, set()
        for number in range(MAX_PIECES):
            try:
                result, trace = self._call(rule, begins + 1e-11 * max(abs(begins), 1e-3 * self._span))
                instants |= trace.instants
                if not number and not trace.is_read and not _is_of_time(result):
                    return [], instants
                slots = convert(result)
            except Exception:
                if begins < self._last:
                    raise
                self.until = min(self.until, begins)  # as when a list of values has run out
                return pieces, instants
            if begins >= self._last and not any(slot is not None for slot in slots):  # a rule that skips the final time
                return pieces, instants
            self.compared |= {self._namer.place(member).label: TIME for member in trace.compared}
            if not pieces or slots != pieces[-1].slots:
                ends = min(trace.ends, trace.horizon if trace.is_open else begins + self._span)
                pieces.append(Span(begins, (begins + ends) / 2, slots))
            if trace.is_open and trace.ends >= trace.horizon:
                self.until = min(self.until, trace.horizon)
            if trace.ends >= (trace.horizon if trace.is_open else 1e300):
                return pieces, instants
            begins = trace.ends
        if begins < self._last:
            remedy = "Shorten the time set, or pass those values as the schedule of a disturbance."
            raise BlockError(f"{name} changes more than {MAX_PIECES:,} times. {remedy}")
        self.until = min(self.until, begins)
        return pieces, instants

    def _agrees(self, rule: Rule, convert: Convert, traced: Traced, time: float) -> bool:
        slots = next((slots for begins, _, slots in reversed(traced.pieces) if begins <= time))
        try:
            pairs = list(zip(slots, convert(self.plain(rule, time)), strict=True))
        except (ArithmeticError, ValueError, LookupError):
            return True
        return all(a == b or (a is not None and b is not None and self.is_same(a, b, time)) for a, b in pairs)

    def _require_constant(self, name: str, rule: Rule, convert: Convert, error: Exception) -> None:
        """For a rule that cannot be traced. The members of a profile have one rule, so a few speak for all."""
        family = name.partition("@")[0]
        self._swept[family] = self._swept.get(family, 0) + 1
        times = np.linspace(self._begins, self._last, _SWEPT if self._swept[family] <= 3 else 20)[:-1].tolist()
        with contextlib.suppress(Exception):
            if len({convert(self.plain(rule, time)) for time in times}) == 1:
                self.notes[f"any change in time of {family}"] = (
                    f"its rule cannot be traced, and is the same at {_SWEPT:,} times"
                )
                return
        cause = "makes a plain number of it" if isinstance(error, Untraceable) else f"fails with {error!r}"
        raise BlockError(_untraceable(name, cause)) from None

    def is_same(self, first: int, second: int, time: float) -> bool:
        """Whether two slots have one value at that time, at an arbitrary point. An equation may have either sign."""
        tape, random = self.tape, np.random.default_rng(0)
        leaves = {
            key: self._recorder.sizes.get(key, 1.0) * random.uniform(0.8, 1.2) for key in tape.leaves([first, second])
        }
        leaves = {key: np.float64(number) for key, number in (leaves | {TIME: time, PIECE: time}).items()}
        with np.errstate(all="ignore"):
            ours, theirs = np.abs(tape.replay([first, second], leaves, WITH_NUMPY))
        return bool(np.isclose(ours, theirs, rtol=1e-8, atol=1e-13, equal_nan=True))

    def refuse_timed_blocks(self) -> None:
        """What a rule builds in a Block for each time has no rule of the time itself, so it cannot be traced."""
        for component in list(self._block.component_objects(pyo.Block)):
            for index in self.indices(component)[:1] if type(component) is IndexedBlock and component._rule else ():
                parent, trace = component.parent_block(), Trace(self._of_moments, self.probe, self._begins, self._last)
                parent.add_component(name := f"{component.local_name}_traced", scratch := pyo.Block())
                try:
                    with contextlib.suppress(Exception):
                        component._rule(scratch, with_time(index, self.position(component), trace.time))
                finally:
                    parent.del_component(name)
                if trace.ends < self._last:
                    raise BlockError(
                        f"The rule of the Block {component.name} changes at t = {trace.ends:g}, which cannot be "
                        "traced. Put that part into a Param or an Expression that is indexed by time."
                    )

    def slot(self, traced: Traced, part: int = 0, absent: int | None = None) -> int | None:
        """One formula for all time. `absent` stands in where the rule gives none."""
        pieces = []
        for begins, inside, slots in traced.pieces:
            if (slot := absent if slots[part] is None else slots[part]) is None:
                return None
            pieces.append(Piece(begins, inside, slot, begins not in traced.closed))
        return joined(self.tape, pieces)


def _is_of_time(result: Any) -> bool:
    """Whether the time stands in it as it is, as in `m.k * t`, which calls no method of a `Moment`."""
    seen, pending = set(), list(result) if isinstance(result, tuple) else [result]
    for node in pending:
        if isinstance(node, Moment):
            return True
        is_compound = hasattr(node, "is_expression_type") and node.is_expression_type()
        if is_compound and id(node) not in seen and not node.is_named_expression_type():
            seen.add(id(node))
            pending += node.args
    return False


def _untraceable(name: str, cause: str) -> str:
    return (
        f"The rule of {name} uses the time in a way that cannot be traced: it {cause}. Use arithmetic, comparisons, "
        "min, max, numpy.interp and functions such as exp and sin; or make what varies a disturbance, and pass its "
        "schedule."
    )
