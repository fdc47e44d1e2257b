"""`Model`: a Pyomo DAE block, with names for what goes in and what comes out."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from pyomo.dae import ContinuousSet
from pyomo.environ import Param

from reactorkit.core.model.assembly import KNOWN_ROLES, assembled
from reactorkit.core.model.equations import Equations
from reactorkit.core.model.factory import Rebuildable
from reactorkit.core.model.flowsheets import expand_arcs
from reactorkit.core.model.integrals import integrals_over_space
from reactorkit.core.model.jump import Jump, checked_volume, listed_jumps, with_jumps
from reactorkit.core.model.naming import Families, Namer
from reactorkit.core.model.slicing import Slice
from reactorkit.core.model.space import Grid, Space, discretise
from reactorkit.core.model.structure import Incidence
from reactorkit.core.symbolic.moments import TIME
from reactorkit.errors import InputError, listed, unknown_name
from reactorkit.utils.display import as_html
from reactorkit.utils.labels import ADDED, name_of, quantity_of
from reactorkit.utils.units import plain
from reactorkit.utils.validation import finite, non_negative, of_type, positive

_GRID = 10, 3


@dataclass(frozen=True)
class Noise:
    """The standard deviation of a measurement: the larger of `absolute` and `relative` times its value.

    Args:
        absolute: In the model's unit.
        relative: As a fraction of the value.
        detection_limit: "Nil" in a table means a value below this. By default it is three times `absolute`.

    Raises:
        InputError: A level is negative, or `absolute` is zero.
    """

    absolute: float
    relative: float = 0.0
    detection_limit: float | None = None

    def __post_init__(self) -> None:
        positive("The absolute noise", self.absolute)
        non_negative("The relative noise", self.relative)
        if self.detection_limit is not None:
            positive("The detection limit", self.detection_limit)

    def of(self, value: Any) -> Any:
        """Computes the standard deviation.

        Args:
            value: A number, or a profile.

        Returns:
            The standard deviation of each.
        """
        return np.maximum(self.absolute, self.relative * np.abs(value))

    def near(self, reading: Any, predicted: Any) -> Any:
        """Computes the standard deviation at a prediction, so that a relative noise does not favour low readings.

        Args:
            reading: The measured value, or an array of them.
            predicted: The model's value. It counts only as far as it lies within five deviations of the reading.

        Returns:
            The standard deviation.
        """
        reach = 1 + 5 * self.relative
        found = np.clip(self.of(predicted), self.of(reading) / reach, self.of(reading) * reach)
        return found if np.ndim(found) else float(found)


def as_noise(level: float | Noise) -> Noise:
    return level if isinstance(level, Noise) else Noise(level)


@dataclass(frozen=True)
class Arrhenius:
    """Declares that two parameters form the rate constant `factor * exp(-energy / (gas_constant * T))`.

    A fit then searches for the constant at `reference`, which is far less correlated with the energy than the factor
    is.

    Args:
        factor: The name of the pre-exponential factor.
        energy: The name of the activation energy.
        reference: A temperature in the middle of the data, in K.
        gas_constant: In the unit of `energy` per K; 1 for an activation temperature.
    """

    factor: str
    energy: str
    reference: float
    gas_constant: float = 8.314


@dataclass(frozen=True)
class Origin:
    """What `check` needs to know of how the block was read."""

    time: Any
    incidence: Incidence
    left_out: dict[str, str]  # with the reasons
    scaled: list[str]  # the names whose scales were given
    notes: list[str]  # on how the index was lowered

    def left_out_note(self) -> str:
        entries = listed([f"{name} ({reason})" for name, reason in self.left_out.items()], 6, "; ")
        return f"Left out of the model: {entries}. Give such things as limits=, max_move= or a schedule."


class Model(Rebuildable):
    """A Pyomo block, on a `pyomo.dae` time set or without one, with names for what goes in and what comes out.

    Write the equations once, and do not discretise time. Every job takes the `Model`. It discretises the block's
    spatial sets in place, and sets aside a discretisation in time. Components keep their Pyomo names, and a point of a
    profile is written as in `"T@0.5"`.

    Args:
        block: The equations, with units, bounds and nominal values on the Pyomo components.
        time: The time set or its name, where the block has several continuous sets and none is called `t` or `time`.
        inputs: What a controller may move. This and the next three take components or their names; `C` stands for all
            `C[i]`.
        disturbances: Other conditions. Mutable Params and fixed Vars over time count without being listed.
        parameters: Unfixed Vars that are parameters. Constant mutable Params and fixed Vars count anyway.
        outputs: What tables and plots show; by default every scalar state.
        grid: Elements and Radau points per element for each undiscretised spatial set; (10, 3) by default. In place of
            their number, the points may be listed, as fractions of an element that end with 1.
        jump: A `Jump`, or a list of them: states that are set anew at some times, or on a condition.
        units: Units by name, for the continuous sets and for components that have none in Pyomo.
        scales: Typical magnitudes by name, where the initial value is not one.
        ranges: `(lowest, highest)` of what is physically possible, by name; by default the bounds. Values outside are
            refused.
        noise: The default standard deviations of measurements, by name.
        arrhenius: By a name for each rate constant, the pair of parameters that makes it up.
        estimate: The parameters that a fit estimates by default.
        volume: `{name: the states that are concentrations in it}`. An addition to one of those is then an amount,
            and an addition to the volume dilutes them.

    Attributes:
        block: The Pyomo block.
        outputs: The names that tables and plots show.
        time_unit: The unit of time, or an empty text.
        time_origin: The first time of the block. Its initial conditions hold there, and runs start there.
        time_span: The length of the block's time set.

    Raises:
        InputError: A name is unknown, or the block is no DAE with as many equations as unknowns. `check` tells
            more.

    Examples:
        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import reactorkit as rk
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 10))
        >>> m.k = pyo.Param(initialize=0.5, mutable=True)
        >>> m.feed, m.A = pyo.Var(m.t, initialize=3), pyo.Var(m.t, initialize=1)
        >>> m.dA = DerivativeVar(m.A)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dA[t] == m.feed[t] - m.A[t] - m.k * m.A[t])
        >>> tank = rk.Model(m, inputs=["feed"])
        >>> tank.states, tank.parameters
        (['A'], ['k'])
        >>> round(rk.steady_state(tank)["A"], 6)  # feed / (1 + k)
        2.0
    """

    def __init__(
        self,
        block: Any,
        *,
        time: Any = None,
        inputs: Any = (),
        disturbances: Any = (),
        parameters: Any = (),
        outputs: Any = (),
        grid: Grid | None = None,
        jump: Jump | Sequence[Jump] | None = None,
        units: Mapping[str, str] | None = None,
        scales: Mapping[str, float] | None = None,
        ranges: Mapping[str, tuple[float | None, float | None]] | None = None,
        noise: Mapping[str, float | Noise] | None = None,
        arrhenius: Mapping[str, Arrhenius] | None = None,
        estimate: Any = (),
        volume: Mapping[str, Any] | None = None,
    ) -> None:
        units = dict(units or {})
        time = _time_set(block, time)
        expand_arcs(block)
        if continuous := _continuous_spaces(block, time, grid):
            by_role = {"inputs": inputs, "disturbances": disturbances, "parameters": parameters}
            options = {role: Namer(block, time).names(components) for role, components in by_role.items()}
            place = time.getname(fully_qualified=True, relative_to=block)
            self.factory.keep(
                Model, block, grid or _GRID, options | {"time": place, "scales": scales, "ranges": ranges}
            )
        with integrals_over_space(block, time):
            for coordinate in continuous:
                discretise(block, coordinate, grid or _GRID)
        coordinates = [other for other in block.component_objects(ContinuousSet) if other is not time]
        spaces = {coordinate.name: Space.of(coordinate, units.get(coordinate.name, "")) for coordinate in coordinates}
        sliced = Slice(block, time, spaces, (inputs, disturbances, parameters))
        families = Families(block, time, sliced.names())
        names, units, ranges = families.names, families.values(units), families.values(ranges)
        given = zip(KNOWN_ROLES, (inputs, disturbances, parameters), strict=True)
        roles = {name: role for role, components in given for name in names(components)}
        scales = {name: positive(f"The scale of {name}", scale) for name, scale in families.values(scales).items()}

        self.block = block
        self.time_unit = units.get(time.name) or plain(str(getattr(time.parent_block(), "time_units", None)))
        self.time_span = float(time.last() - time.first())
        self.time_origin = float(time.first())
        assembly, self.equations, incidence = assembled(sliced, roles, units, scales)
        self.origin: Origin | None = Origin(time, incidence, assembly.left_out, list(scales), assembly.notes)
        if aliases := {short: name for short, name in families.aliases.items() if name in self.equations.quantities}:
            self.equations = replace(self.equations, aliases=aliases)
        jumps = listed_jumps(jump)
        if assembly.is_timed or any(each.every is None for each in jumps):
            self._add_time()
        of_type("volume", volume, Mapping | None, "{the name of a volume: the concentrations in it}")
        self.equations = checked_volume(self.equations, {name: names(held) for name, held in (volume or {}).items()})
        self.equations = with_jumps(self.equations, jumps, self.time_origin)
        quantities = self.equations.quantities
        self.outputs = names(outputs) or [name for name in self.states if quantities[name].space is None]
        self.noise = {name: as_noise(level) for name, level in families.values(noise).items()}
        full = self.equations.full_name
        self.arrhenius = {
            k: replace(p, factor=full(p.factor), energy=full(p.energy)) for k, p in (arrhenius or {}).items()
        }
        self.estimate = names(estimate)
        self._ranges = {s.name: (s.lower, s.upper) for s in (*self.equations.states, *self.equations.parameters)}
        for name, (lower, upper) in ranges.items():
            self._ranges[name] = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self._values = {symbol.label: symbol.value for symbol in self.equations.parameters}

        kinetic = [name for pair in self.arrhenius.values() for name in (pair.factor, pair.energy)]
        with_units = units.keys() - {time.name, *spaces}
        for name in (*self.outputs, *self.noise, *self.estimate, *ranges, *kinetic, *with_units):
            self.equations.quantity(name)
        for note in (*assembly.notes, *[self.origin.left_out_note()] * bool(assembly.left_out)):
            warnings.warn(note, stacklevel=2)

    def _add_time(self) -> None:
        if TIME in self.equations.quantities:
            raise InputError(f"This model needs the name {TIME!r} for the time itself. Rename that component.")
        self.equations = self.equations.with_time(self.time_origin, self.time_span, self.time_unit)

    @property
    def has_begun(self) -> bool:
        """Whether it depends on time, and has been given another one than the first of its block."""
        column = self.equations.time
        return column is not None and self.time_origin != self.equations.parameters[column].value

    def _with_role(self, role: str) -> list[str]:
        return [name for name, quantity in self.equations.quantities.items() if quantity.role == role]

    @property
    def states(self) -> list[str]:
        """The names of the differential variables."""
        return self._with_role("state")

    @property
    def inputs(self) -> list[str]:
        """The names of what a controller may move."""
        return self._with_role("input")

    @property
    def disturbances(self) -> list[str]:
        """The names of the conditions that can vary in time, but that no controller moves."""
        return self._with_role("disturbance")

    @property
    def parameters(self) -> list[str]:
        """The names of the constants that can be changed or estimated."""
        return self._with_role("parameter")

    @property
    def values(self) -> Mapping[str, float]:
        """The nominal inputs and disturbances, and the parameters, by name."""
        return MappingProxyType(self._values)

    def with_values(self, values: Mapping[str, float] | None = None, /, **more: float) -> Self:
        """Makes a copy with other inputs, disturbances or parameters. It shares all that is compiled.

        A model that depends on time has the value `time` too, at which its steady state is taken and its runs start.

        Args:
            values: By name, for names that are no Python identifiers.
            **more: By name.

        Returns:
            The copy.

        Raises:
            InputError: A name is unknown, or a value lies outside its range.
        """
        changed = copy.copy(self)
        changed._values = dict(self._values)
        for name, value in {**(values or {}), **more}.items():
            self.known_index(name := self.equations.full_name(name))
            changed._values[name] = self.checked(name, value)
        if self.equations.time is not None:
            changed.time_origin = changed._values[TIME]
        return changed

    def known_index(self, name: str) -> int:
        """Finds an input, a disturbance or a parameter.

        Args:
            name: A name of the model.

        Returns:
            Its position among `values`.
        """
        if (name := self.equations.full_name(name)) not in self._values:
            if name in self.equations.quantities and self.equations.reads_time(self.equations.quantities[name].slots):
                raise InputError(
                    f"The block gives {name} as a function of time. To set it, list it under disturbances."
                )
            if isinstance(component := getattr(self.block, str(name), None), Param) and not component.mutable:
                raise InputError(f"{name} is a constant of the block. Declare it with mutable=True to change it.")
            raise unknown_name("input, disturbance or parameter", name, self._values)
        return list(self._values).index(name)

    def unit(self, name: str) -> str:
        """Looks up a unit.

        Args:
            name: A name of the model, an initial value such as "A(0)", or an addition such as "A(+)".

        Returns:
            The unit as text, which is empty if none was declared.
        """
        own = self.equations.quantity(quantity_of(name))
        for volume, concentrations in self.equations.volume.items():
            if name.endswith(ADDED) and own.name in concentrations:
                unit = self.unit(volume)
                is_per_volume = own.unit.endswith(f"/{unit}")
                return (
                    own.unit.removesuffix(f"/{unit}")
                    if is_per_volume
                    else unit and own.unit and f"({own.unit})*({unit})"
                )
        return own.unit

    def range(self, name: str) -> tuple[float, float]:
        """Looks up what is physically possible.

        Args:
            name: A name of the model.

        Returns:
            The lowest and the highest value, which may be infinite.
        """
        return self._ranges.get(name_of(self.equations.full_name(name)), (-math.inf, math.inf))

    def checked(self, name: str, value: Any, margin: float = 0.0) -> float:
        """Checks that a value is physically possible.

        Args:
            name: A name of the model.
            value: The number to check.
            margin: How far outside the range it may lie, as a noisy measurement does.

        Returns:
            The value, as a float.

        Raises:
            InputError: It is not finite, or lies outside the range.
        """
        lower, upper = self.range(name)
        if not lower - margin <= finite(name, value) <= upper + margin:
            unit = f" {self.unit(name)}".rstrip()
            allowed = f"from {lower:g} to {upper:g}"
            if math.isinf(lower) or math.isinf(upper):
                allowed = f"at least {lower:g}" if math.isinf(upper) else f"at most {upper:g}"
            raise InputError(f"{name} = {value:g}{unit} is not physical; it must be {allowed}{unit}.")
        if name in self.equations.in_bounds and value != self._values[name]:
            raise InputError(f"{self.equations.why_frozen(name)}. Build the model with that value.")
        return float(value)

    def known_vector(self) -> np.ndarray:
        """Returns `values` as an array."""
        return np.array(list(self._values.values()))

    def describe(self) -> pd.DataFrame:
        """Returns a table of every name, with its role, unit, description, and any given value and short name."""
        rows = [(name, q.role, q.unit, self._values.get(name), q.doc) for name, q in self.equations.quantities.items()]
        table = pd.DataFrame(rows, columns=["name", "role", "unit", "value", "description"]).set_index("name")
        return table.assign(short_name=table.index.map(self.equations.short_name)) if self.equations.aliases else table

    def _repr_html_(self) -> str:
        table = self.describe()
        return as_html(repr(self)[1:-1], [table[table.role != "expression"]])

    def __repr__(self) -> str:
        size = len(self.equations.states)
        return f"<{type(self).__name__}: {size} states, inputs {self.inputs}, outputs {self.outputs}>"


def require_model(name: str, value: Any) -> None:
    of_type(name, value, Model, "a Model, such as rk.Model(block, ...) or rk.models.TrickleBed()")


def on_twice_the_elements(model: Model) -> Model | None:
    """With the same values. None if the block cannot be discretised a second time."""
    finer = model.factory.finer if model.factory else None
    return finer and finer.with_values({name: value for name, value in model.values.items() if name in finer.values})


def with_time(model: Model, slots: Sequence[int]) -> Model:
    """The model itself, unless those formulas read the time and it does not."""
    if model.equations.time is not None or not model.equations.reads_time(slots):
        return model
    timed = copy.copy(model)
    timed.equations = model.equations.cached(Equations.with_time, model.time_origin, model.time_span, model.time_unit)
    timed._values = model._values | {TIME: model.time_origin}
    return timed


def noise_of(name: str, model: Model, given: Mapping[str, float | Noise]) -> Noise | None:
    """The given noise, or else the model's. A point of a profile has the profile's, unless it has its own."""
    found = (levels[key] for levels in (given, model.noise) for key in (name, name_of(name)) if key in levels)
    level = next(found, None)
    return None if level is None else as_noise(level)


def _time_set(block: Any, time: Any) -> Any:
    if not hasattr(block, "component_objects"):
        raise InputError(f"A Model needs a Pyomo ConcreteModel or a block of one, not {type(block).__name__}.")
    if not block.is_constructed():
        raise InputError("The block is abstract. Pass what its create_instance returns.")
    sets = {coordinate.name: coordinate for coordinate in block.component_objects(ContinuousSet)}
    if isinstance(time, str):
        if time not in sets:
            raise unknown_name("ContinuousSet", time, sets, "time")
        return sets[time]
    if time is not None:
        of_type("time", time, ContinuousSet, "a ContinuousSet, or its name")
        return time
    if not sets:  # a rate law or an isotherm: no equation refers to this set
        (timeless := ContinuousSet(bounds=(0, 1), name="t")).construct()
        return timeless
    candidates = [s for s in sets.values() if len(sets) == 1 or s.local_name in ("t", "time", "_time")]
    if len(candidates) != 1:
        raise InputError(
            f"Cannot tell which pyomo.dae.ContinuousSet is time. Give one of {listed(list(sets))} as time."
        )
    return candidates[0]


def _continuous_spaces(block: Any, time: Any, grid: Grid | None) -> list[Any]:
    coordinates = [coordinate for coordinate in block.component_objects(ContinuousSet) if coordinate is not time]
    continuous = [coordinate for coordinate in coordinates if "scheme" not in coordinate.get_discretization_info()]
    if grid and coordinates and not continuous:
        raise InputError(f"{coordinates[0].name} is already discretised, so grid= cannot apply. Build a new block.")
    return continuous
