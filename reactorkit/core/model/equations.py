"""A model at one time point, discretised in space: `d states/dt = rates` and `0 = residuals`."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import PyomoException

from reactorkit.core.model.slicing import Row
from reactorkit.core.model.space import Space
from reactorkit.core.symbolic.algebra import Algebra
from reactorkit.core.symbolic.guards import Guard, guards_in, if_fractional, replay_guarded, through_zero
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.numeric import NumericFunction
from reactorkit.core.symbolic.operations import WITH_CASADI
from reactorkit.core.symbolic.pieces import PIECE, breakpoints
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape, UnsupportedExpression
from reactorkit.errors import InputError, unknown_name
from reactorkit.utils.labels import name_of, quantity_of, split_label
from reactorkit.utils.times import rounding

_NARROW = 1e-30  # the width of a guard that only keeps a slope finite at zero
Built = TypeVar("Built")
Formula = Callable[[Any], Any]  # from quantities by name to a Pyomo expression


@dataclass(frozen=True)
class Symbol:
    """One number: a scalar, or the point `node` of a profile."""

    label: str
    name: str
    node: int | None
    value: float
    lower: float
    upper: float
    scale: float

    @property
    def is_bounded(self) -> bool:
        return self.lower > -np.inf or self.upper < np.inf


@dataclass(frozen=True)
class Quantity:
    """Anything that has a name. A profile has a slot for each position of its space."""

    name: str
    role: str  # state, algebraic, input, disturbance, parameter or expression
    unit: str
    doc: str
    slots: tuple[int, ...]
    space: Space | None = None


@dataclass(frozen=True)
class JumpRule:
    """It acts after each `period`, or at the `times`, or when the slot `condition` rises to zero."""

    period: float
    slots: dict[str, int]  # the values after it: of every state, and of any parameter that it sets
    times: Sequence[float] = field(default=(), repr=False)
    condition: int | None = field(default=None, repr=False)


@dataclass(frozen=True)
class DeclaredLimit:
    """An inequality of the block, as bounds on a named quantity."""

    name: str
    quantity: str
    lower: float | None
    upper: float | None


@dataclass(frozen=True, eq=False)
class Equations:
    tape: Tape
    states: list[Symbol]
    algebraics: list[Symbol]  # those without an explicit formula
    parameters: list[Symbol]  # of the DAE, so all that is given: also the inputs and the disturbances
    rates: list[Row]  # one for each state
    residuals: list[Row]  # one for each algebraic, in the order of a structural match
    start: dict[str, int]  # initial conditions by state
    quantities: dict[str, Quantity]
    in_bounds: dict[str, str]  # parameters that set a bound, which stays as declared, with what it bounds; or "time"
    jumps: list[JumpRule] = field(default_factory=list)
    limits: list[DeclaredLimit] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)  # names of the block that have no value, and why
    until: float = math.inf  # up to which the rules of the time are known
    volume: dict[str, list[str]] = field(default_factory=dict)  # its name, and the concentrations in it
    constant: list[str] = field(default_factory=list)  # parameters whose derivatives in time were taken as zero
    tied: list[str] = field(default_factory=list)  # the states, and former states, that an equation ties together
    aliases: dict[str, str] = field(default_factory=dict)  # the full name for each short one
    compiled: dict[Any, Any] = field(default_factory=dict)  # functions and problems, built on first use

    def __reduce__(self) -> tuple[Any, ...]:
        """Leaves behind what is compiled."""
        return Equations, tuple(getattr(self, part.name) for part in fields(self) if part.name != "compiled")

    def cached(self, build: Callable[..., Built], *arguments: Hashable) -> Built:
        """`build(self, *arguments)`, which is made only once."""
        if (key := (build, *arguments)) not in self.compiled:
            self.compiled[key] = build(self, *arguments)
        return self.compiled[key]

    @property
    def symbol_groups(self) -> tuple[list[Symbol], list[Symbol], list[Symbol]]:
        return self.states, self.algebraics, self.parameters

    @property
    def jump(self) -> JumpRule | None:
        """The one at regular times."""
        return next((rule for rule in self.jumps if rule.period), None)

    @property
    def conditions(self) -> list[int]:
        """The slots of those of the jumps."""
        return [rule.condition for rule in self.jumps if rule.condition is not None]

    @cached_property
    def time(self) -> int | None:
        """The position of the time among the parameters, if the model depends on it."""
        is_timed = TIME in self.quantities and self.quantities[TIME].role == TIME
        return [symbol.label for symbol in self.parameters].index(TIME) if is_timed else None

    def with_time(self, origin: float, span: float, unit: str) -> "Equations":
        """With the time as one more parameter."""
        if self.time is not None:
            return self
        symbol = Symbol(TIME, TIME, None, origin, -math.inf, math.inf, span)
        quantity = Quantity(TIME, TIME, unit, "The time itself", (self.tape.add(LEAF, TIME),))
        parameters, quantities = [*self.parameters, symbol], self.quantities | {TIME: quantity}
        return replace(self, parameters=parameters, quantities=quantities, compiled={})

    def at_time(self, known: np.ndarray, time: float) -> np.ndarray:
        if self.time is not None:
            known = known.copy()
            known[self.time] = time
        return known

    def reads_time(self, slots: Sequence[int]) -> bool:
        return not {TIME, PIECE}.isdisjoint(self.tape.leaves(slots))

    @cached_property
    def breakpoints(self) -> list[float]:
        """The times at which an equation or a named quantity changes its form, or a state jumps."""
        if self.time is None:
            return []
        slots = [row.slot for row in (*self.rates, *self.residuals)]
        slots += [slot for quantity in self.quantities.values() for slot in quantity.slots]
        return sorted({*breakpoints(self.tape, slots), *(time for rule in self.jumps for time in rule.times)})

    def require_known_until(self, time: float) -> None:
        if time > self.until + rounding(time):
            raise InputError(
                f"A rule of the block keeps changing, and has been traced only up to t = {self.until:g}, not to "
                f"{time:g}. Lengthen the block's time set, which is a Reactor's duration=."
            )

    def why_frozen(self, name: str) -> str:
        """For a name among `in_bounds`."""
        what = (
            "a time at which an equation changes"
            if self.in_bounds[name] == TIME
            else f"a bound of {self.in_bounds[name]}"
        )
        return f"{name} sets {what}, which cannot change"

    def full_name(self, name: str) -> str:
        """For a short one, also with a position or with an ending such as (0). Any other name stays as it is."""
        if not self.aliases or not isinstance(name, str):
            return name
        base = quantity_of(name_of(name))
        return self.aliases.get(base, base) + name[len(base) :]

    def short_name(self, name: str) -> str:
        """The one to show, or else the name itself."""
        return next((short for short, full in self.aliases.items() if full == name), name)

    def quantity(self, name: str) -> Quantity:
        """Looks up `name`, or `name@position` for the value of a profile at one place."""
        if (name := self.full_name(name)) in self.quantities:
            return self.quantities[name]
        base, where = split_label(str(name))
        if where is None or base not in self.quantities:
            if (base or name) in self.unreadable:
                raise InputError(self.unreadable[base or name])
            raise unknown_name("name", base or name, [*self.aliases, *self.quantities])
        profile = self.quantities[base]
        if profile.space is None:
            raise InputError(f"{name}: {base} is not a profile. Leave out '@{where}'.")
        first, last = profile.space.positions[0], profile.space.positions[-1]
        try:
            position = float(where)
        except ValueError:
            position = np.nan
        if not first <= position <= last:
            extent = f"{first:g} to {last:g} {profile.space.unit}".strip()
            raise InputError(f"{name}: the position must be a number from {extent}.")
        weights = profile.space.interpolation(position)
        slot = Algebra(self.tape).combination(weights.values(), [profile.slots[node] for node in weights])
        return replace(profile, name=name, slots=(slot,), space=None)

    @cached_property
    def _scalars(self) -> dict[str, int]:
        return {}

    def scalar(self, name: str) -> int:
        if not isinstance(name, str) or name not in self._scalars:
            quantity = self.quantity(name)
            if quantity.space is not None:
                example = f"{name}@{quantity.space.positions[-1]:g}"
                raise InputError(f"{name} is a profile. Give a position, as in {example!r}.")
            self._scalars[name] = quantity.slots[0]
        return self._scalars[name]

    def formula(self, formula: str | Formula, purpose: str) -> int:
        """The slot of a named quantity, or of a function such as `lambda q: q["F"] * q["C"]`."""
        stand_ins = _StandIns(self)
        if isinstance(formula, str):
            return stand_ins.slot_of(formula)
        try:
            return self.tape.recorder(stand_ins.slot, any_switch=True)(formula(stand_ins))
        except UnsupportedExpression as error:
            raise InputError(error.explain(purpose)) from None
        except (TypeError, PyomoException) as error:
            raise InputError(
                f"{purpose} is no formula of Pyomo expressions. Use pyomo.environ.exp and its kin, "
                f"not those of NumPy or math, and no 'if' ({type(error).__name__})."
            ) from error

    def _causes(self, slots: Iterable[int], unknowns: Sequence[Symbol], rows: Sequence[Row]) -> set[str]:
        """The symbols that `slots` depend on, directly or through the row or the jump of any of `unknowns`."""
        row_of = {symbol.label: row.slot for symbol, row in zip(unknowns, rows, strict=True)}
        jumps = [rule.slots for rule in self.jumps]
        causes: set[str] = set()
        pending = list(slots)
        while pending:
            found = set(self.tape.leaves(pending)) - causes
            causes |= found
            pending = [of[key] for key in found & row_of.keys() for of in (row_of, *jumps) if key in of]
        return causes

    def direct_causes(self, slot: int) -> set[str]:
        """The symbols that a quantity depends on without any lag: directly, or through algebraic equations."""
        return self._causes([slot], self.algebraics, self.residuals)

    def needed_for(self, slots: Iterable[int]) -> "Equations":
        """The part that determines `slots`, and every variable that has a bound."""
        unknowns, rows = [*self.states, *self.algebraics], [*self.rates, *self.residuals]
        bounded = {s.label: self.tape.add(LEAF, s.label) for s in unknowns if s.is_bounded}
        needed = bounded.keys() | self._causes([*slots, *bounded.values()], unknowns, rows)

        dropped = {self.tape.add(LEAF, symbol.label) for symbol in unknowns if symbol.label not in needed}
        for slot, (operation, *operands) in enumerate(self.tape.steps if dropped else ()):
            if operation not in (LEAF, NUMBER) and not dropped.isdisjoint(operands):
                dropped.add(slot)

        def kept(symbols: list[Symbol], items: list[Any]) -> list[Any]:
            return [item for symbol, item in zip(symbols, items, strict=True) if symbol.label in needed]

        return replace(
            self,
            states=kept(self.states, self.states),
            rates=kept(self.states, self.rates),
            algebraics=kept(self.algebraics, self.algebraics),
            residuals=kept(self.algebraics, self.residuals),
            jumps=[replace(rule, slots={k: n for k, n in rule.slots.items() if k in needed}) for rule in self.jumps],
            quantities={name: q for name, q in self.quantities.items() if not dropped.intersection(q.slots)},
            compiled={},
        )

    def without_limits(self, *, in_time: bool) -> "Equations":
        """Keeps only bounds at zero, which choose among roots. Others are operating limits, which data may pass.

        In time the states keep none, since a collocation polynomial may dip below a zero that they approach. Nor
        does an algebraic variable that its equation gives linearly, and that may be zero throughout.
        """

        def freed(s: Symbol, zero: bool) -> Symbol:
            lower, upper = 0.0 if zero and not s.lower else -np.inf, 0.0 if zero and not s.upper else np.inf
            return replace(s, lower=lower, upper=upper) if s.is_bounded else s

        states = [freed(symbol, not in_time) for symbol in self.states]
        linear = self.cached(_linear_algebraics) if in_time else ()
        return replace(self, states=states, algebraics=[freed(s, s.label not in linear) for s in self.algebraics])

    @cached_property
    def symbols(self) -> tuple[Any, Any, Any]:
        """CasADi vectors of the states, the algebraics and the parameters."""
        x, z, known = self.states, self.algebraics, self.parameters
        return casadi.SX.sym("x", len(x)), casadi.SX.sym("z", len(z)), casadi.SX.sym("known", len(known))

    @cached_property
    def leaves(self) -> dict[str, Any]:
        labels = [symbol.label for symbol in (*self.states, *self.algebraics, *self.parameters)]
        leaves = dict(zip(labels, casadi.vertsplit(casadi.vertcat(*self.symbols)), strict=True))
        return leaves if self.time is None else leaves | {PIECE: leaves[TIME]}

    def profile_guards(self, slots: Sequence[int]) -> list[Guard]:
        """The roots, powers and logarithms of profiles. Those dip below zero at a front, and keep a value there."""
        points = {symbol.label for symbol in (*self.states, *self.algebraics) if symbol.node is not None}
        return guards_in(self.tape, slots, points) if points else []

    def symbolic(self, slots: Sequence[int]) -> Any:
        def stand_in(guard: Guard, operands: list[Any]) -> Any:
            return if_fractional(guard, operands, through_zero(guard, operands, _NARROW, WITH_CASADI))

        computed, guards = self.compiled.setdefault("steps", {}), self.profile_guards(slots)
        values = replay_guarded(self.tape, slots, self.leaves, WITH_CASADI, computed, guards, stand_in)
        return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *values))

    def magnitude(self, slot: int, x: np.ndarray, z: np.ndarray, known: np.ndarray) -> float:
        """The most that a quantity changes when one symbol changes by its scale."""
        everything = casadi.vertcat(*self.symbols)
        gradient = casadi.Function("gradient", [everything], [casadi.gradient(self.symbolic([slot]), everything)])
        scales = [symbol.scale for symbol in (*self.states, *self.algebraics, *self.parameters)]
        changes = np.abs(gradient(np.concatenate([x, z, known])).full().ravel() * scales)
        return float(changes[np.isfinite(changes)].max(initial=0.0)) or 1.0

    def evaluate(self, slots: Sequence[int], x: np.ndarray, z: np.ndarray, known: np.ndarray) -> np.ndarray:
        """For one time point, or for several that are the rows of the arguments."""
        key = tuple(slots)
        if key not in self.compiled:
            self.compiled[key] = NumericFunction(self.symbols, self.symbolic(key))
        if x.ndim == 1:
            return self.compiled[key](x, z, known)[:, 0]
        return self.compiled[key].by_row(x, z, known)


def _linear_algebraics(equations: Equations) -> set[str]:
    algebra = Algebra(Tape(equations.tape.steps))
    pairs = ((s, row) for s, row in zip(equations.algebraics, equations.residuals, strict=True) if s.is_bounded)
    return {s.label for s, row in pairs if algebra.solve_for(row.slot, s.label, constant_factor=False) is not None}


class _StandIns:
    """Hands a formula one Pyomo variable for each name that it asks for."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._slots: dict[int, tuple[int, Any]] = {}

    def __getitem__(self, name: str) -> Any:
        variable = pyo.Var(name=name)
        variable.construct()
        self._slots[id(variable)] = self.slot_of(name), variable
        return variable

    def slot_of(self, name: str) -> int:
        """A formula may read the time of any model. Whoever evaluates it then needs the equations `with_time`."""
        equations = self._equations
        return (
            equations.tape.add(LEAF, TIME)
            if name == TIME and name not in equations.quantities
            else equations.scalar(name)
        )

    def slot(self, node: Any) -> int:
        if id(node) in self._slots:
            return self._slots[id(node)][0]
        if node.is_expression_type() or node.is_variable_type() or not node.is_constant():
            raise InputError(f"A formula takes its quantities from its argument, as in q['T'], not {node}.")
        return Algebra(self._equations.tape).number(pyo.value(node))
