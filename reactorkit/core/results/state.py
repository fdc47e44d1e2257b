"""`State`: everything about a model at one time point."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Equations, Symbol
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.pieces import PIECE
from reactorkit.core.symbolic.undefined import first_undefined
from reactorkit.errors import InputError
from reactorkit.utils.labels import name_of


class State(Result, Mapping[str, Any]):
    """Everything about a model at one time point, as a mapping from names.

    `state["T"]` is a float or, for a profile, a Series over position. `state["T@0.5"]` is one point of a profile. A
    state can serve as `initial=`, as `guess=`, and as the measurements of a controller.

    Attributes:
        model: The model, with the values at which this state holds.
    """

    since_jump = 0.0  # at the end of a simulation, so that the next one goes on in step

    def __init__(self, model: Model, x: np.ndarray, z: np.ndarray, known: np.ndarray) -> None:
        self.model, self.x, self.z, self.known = model, x, z, known

    def __getitem__(self, name: str) -> Any:
        quantity = self.model.equations.quantity(name)
        values = self.model.equations.evaluate(quantity.slots, self.x, self.z, self.known)
        if quantity.space is None:
            return float(values[0])
        return pd.Series(values, index=pd.Index(quantity.space.positions, name=quantity.space.name), name=name)

    def __contains__(self, name: object) -> bool:
        return name_of(self.model.equations.full_name(str(name))) in self.model.equations.quantities

    def get(self, name: str, default: Any = None) -> Any:
        """Looks up a quantity that may be absent.

        Args:
            name: A name of the model.
            default: What an unknown name gives.

        Returns:
            Its value.
        """
        return self[name] if name in self else default  # noqa: SIM401 (an unknown name is no KeyError)

    def __iter__(self) -> Iterator[str]:
        return iter(self.model.equations.quantities)

    def __len__(self) -> int:
        return len(self.model.equations.quantities)

    def to_frame(self) -> pd.DataFrame:
        """Returns a table with the value, unit and role of every name but the profiles."""
        quantities = [quantity for quantity in self.model.equations.quantities.values() if quantity.space is None]
        values = self.model.equations.evaluate([q.slots[0] for q in quantities], self.x, self.z, self.known)
        columns = {"value": values, "unit": [q.unit for q in quantities], "role": [q.role for q in quantities]}
        return pd.DataFrame(columns, pd.Index([quantity.name for quantity in quantities], name="name"))

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """Draws profiles over position.

        Args:
            names: By default the profiles that are states or, without any, the scalar states.

        Returns:
            A Matplotlib figure.
        """
        return delegate("plot", self, names)

    def _shown(self) -> Shown:
        table, model = self.to_frame(), self.model
        shown = [name for name in dict.fromkeys([*model.inputs, *model.outputs, *model.states]) if name in table.index]
        return repr(self)[1:].partition(":")[0], [table.loc[shown]]

    def why_undefined(self, slot: int) -> str:
        """Finds the operation that keeps an expression from having a value or a derivative here.

        Args:
            slot: The expression's place on the model's tape.

        Returns:
            The reason, or an empty text.
        """
        equations = self.model.equations
        labels = [symbol.label for symbol in (*equations.states, *equations.algebraics, *equations.parameters)]
        values = dict(zip(labels, np.concatenate([self.x, self.z, self.known]).tolist(), strict=True))
        return first_undefined(equations.tape, slot, values | {PIECE: values.get(TIME, 0.0)})

    def __repr__(self) -> str:
        shown = [name for name in (*self.model.inputs, *self.model.outputs) if np.ndim(self[name]) == 0]
        return f"<State: {', '.join(f'{name} = {self[name]:.6g}' for name in shown)}>"


def vector_from(
    values: Mapping[str, Any], equations: Equations, symbols: Sequence[Symbol], default: np.ndarray | None = None
) -> np.ndarray:
    """Picks `symbols` out of values by name. Without a default, a missing name is an error."""
    return np.array(numbers_from(values, equations, symbols, None if default is None else default.tolist()))


def numbers_from(
    values: Mapping[str, Any], equations: Equations, symbols: Sequence[Symbol], default: list[float] | None
) -> list[float]:
    """The same as a list, which is quicker for a few numbers."""
    by_name: dict[str, list[float] | None] = {}
    numbers = [0.0] * len(symbols) if default is None else default.copy()
    for n, symbol in enumerate(symbols):
        if (name := symbol.name) not in by_name:
            by_name[name] = _on_grid(values[name], equations, name) if name in values else None
        if (points := by_name[name]) is not None:
            numbers[n] = points[symbol.node or 0]
        elif default is None:
            needed = ", ".join(dict.fromkeys(symbol.name for symbol in symbols))
            raise InputError(f"There is no value for {name}. Give all of: {needed}.")
    return numbers


def _on_grid(value: Any, equations: Equations, name: str) -> list[float]:
    """A profile may be one number, an array on the model's grid, or a Series over any positions."""
    space = equations.quantities[name].space
    try:
        points = np.asarray(np.nan if value is pd.NA else value, dtype=float)
        if not space:
            return [points.item()]
        positions = np.array(space.positions)
        if isinstance(value, pd.Series) and not np.array_equal(value.index, positions):
            value = value.sort_index()
            if not np.isfinite(points).all():
                return [np.nan] * len(positions)
            return PchipInterpolator(value.index, value)(positions.clip(value.index[0], value.index[-1])).tolist()
        return np.broadcast_to(points, positions.shape).tolist()
    except (TypeError, ValueError):
        forms = f", {len(space.positions)} numbers or a Series over position" if space else ""
        raise InputError(f"{name} must be a number{forms}.") from None


def declared_state(model: Model) -> State:
    """The block's initial conditions and, for states that have none, their initial values."""
    equations = model.equations
    x, z = (np.array([s.value for s in symbols]) for symbols in (equations.states, equations.algebraics))
    known = model.known_vector()
    started = [n for n, symbol in enumerate(equations.states) if symbol.label in equations.start]
    if started:
        x[started] = equations.evaluate([equations.start[equations.states[n].label] for n in started], x, z, known)
    return State(model, x, z, known)


def changed_state(state: State, values: Mapping[str, Any]) -> State:
    """`state` with the states that `values` names. Other names of the model are ignored."""
    model, equations = state.model, state.model.equations
    if isinstance(values, State) and values.model.equations is equations:
        return State(model, values.x.copy(), values.z.copy(), state.known)
    for name in values if not isinstance(values, State) else ():
        if name not in equations.quantities:
            equations.quantity(name)
            raise InputError(f"{name} is one point. Give the whole profile, as a number or a Series.")
        for value in np.ravel(values[name]).tolist():
            model.checked(name, value)
    x = vector_from(values, equations, equations.states, state.x)
    return State(model, x, vector_from(values, equations, equations.algebraics, state.z), state.known)
