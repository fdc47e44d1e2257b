"""`Branches`: the result of a continuation."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.analysis.bifurcation.curve import Curve, Point, eigenvalues_at
from reactorkit.core.analysis.bifurcation.tracing import crossing, is_same
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.errors import InputError, listed
from reactorkit.utils.validation import finite


class SteadyState(State):
    """A `State` with the `eigenvalues` of its Jacobian, the largest real part first, and whether it is `stable`."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.eigenvalues = eigenvalues_at(self)
        self.stable = bool(self.eigenvalues[0].real < 0)

    def __repr__(self) -> str:
        return super().__repr__().replace("State", "Stable state" if self.stable else "Unstable state", 1)


class Branches(Result):
    """Curves of steady states, as `continuation` returns them.

    Attributes:
        name: The value that varies.
        notes: Where a curve broke off, or left a physical range.
    """

    def __init__(self, curve: Curve, curves: list[list[Point]], notes: list[str]) -> None:
        self.model, self.name, self._curve = curve.model, curve.name, curve
        groups = (groupby(points, lambda point: point.is_in_range and point.is_physical) for points in curves)
        self._branches = [list(points) for group in groups for is_shown, points in group if is_shown]
        beyond = [curve.outside(point.place) for points in curves for point in points if point.is_in_range]
        names = list(dict.fromkeys(curve.symbols[n].name for n in np.flatnonzero(np.any(beyond, axis=0))))
        self.notes = [*notes, *[f"States beyond the model's range of {listed(names)} are left out."] * bool(names)]

    def shown_names(self) -> list[str]:
        """Returns the default names: the scalar outputs, or else the last point of each state."""
        quantities = {name: self.model.equations.quantity(name) for name in (*self.model.outputs, *self.model.states)}
        scalars = [name for name in self.model.outputs if quantities[name].space is None]
        return scalars or [f"{name}@{q.space.positions[-1]:g}" if q.space else name for name, q in quantities.items()]

    def at(self, value: float) -> list[SteadyState]:
        """Finds every steady state at one value.

        Args:
            value: Within the range of the continuation.

        Returns:
            The states, in rising order of the first shown name. Each also has `eigenvalues` and `stable`.
        """
        curve, share = self._curve, self._curve.share(finite(self.name, value))
        if not 0 <= share <= 1:
            raise InputError(f"The branches cover {self.name} from {curve.first:g} to {curve.last:g}, not {value:g}.")
        places: list[np.ndarray] = []
        for points in self._branches:
            found = [crossing(before, after, share) for before, after in pairwise(points)]
            for point in (*found, *(end for end in (points[0], points[-1]) if abs(end.place[-1] - share) < 1e-12)):
                if point is not None and not any(is_same(point.place, place) for place in places):
                    places.append(point.place)
        model, order = self.model.with_values({self.name: value}), self.shown_names()[0]
        states = (SteadyState(model, state.x, state.z, model.known_vector()) for state in map(curve.state, places))
        return sorted(states, key=lambda state: state[order])

    def to_frame(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulates the points, in order along each `branch`.

        Args:
            names: By default the shown names.

        Returns:
            A row for each point. `growth` is the largest real part of an eigenvalue, and `kind` is "fold", "Hopf",
            "branch point" or empty.
        """
        names = self.shown_names() if names is None else [names] if isinstance(names, str) else names
        slots = {name: self.model.equations.scalar(name) for name in (self.name, *names)}
        points = [(number, point) for number, branch in enumerate(self._branches, 1) for point in branch]
        states = [self._curve.state(point.place) for _, point in points]
        x, z, known = (np.array([getattr(state, part) for state in states]) for part in ("x", "z", "known"))
        values = pd.DataFrame(self.model.equations.evaluate(list(slots.values()), x, z, known), columns=list(slots))
        rows = [(n, not p.kind and p.eigenvalues[0].real < 0, p.eigenvalues[0].real, p.kind) for n, p in points]
        return pd.concat([values, pd.DataFrame(rows, columns=["branch", "stable", "growth", "kind"])], axis=1)

    def special_points(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulates the folds, Hopf points and branch points.

        Args:
            names: By default the shown names.

        Returns:
            A row for each, in rising order of the value that varies.
        """
        frame = self.to_frame(names)
        is_new: list[bool] = []
        seen: list[np.ndarray] = []
        for point in (point for branch in self._branches for point in branch):
            # Each of two curves that cross has the branch point.
            is_new.append(bool(point.kind) and not any(np.allclose(point.place, p, 1e-4, 1e-4) for p in seen))
            seen += [point.place] * (point.kind == "branch point")
        special = frame[is_new]
        columns = [special.iloc[:, -1], special.iloc[:, :-4]]
        return pd.concat(columns, axis=1).iloc[special.iloc[:, 0].argsort()].reset_index(drop=True)

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """Draws stable branches as solid lines, and unstable ones as dashed lines.

        Args:
            names: By default the shown names.

        Returns:
            A Matplotlib figure.
        """
        return delegate("plot", self, names)

    def _shown(self) -> Shown:
        return f"Steady states over {self.name}", [
            f"Branches: {len(self._branches)}.",
            self.special_points(),
            *self.notes,
        ]

    def __repr__(self) -> str:
        special = self.special_points([])
        points = [f"{kind} at {value:.6g}" for kind, value in special.itertuples(index=False)]
        count = f"{len(self._branches)} branch{'es' * (len(self._branches) != 1)}"
        return "\n".join([f"<Branches over {self.name}: {listed([count, *points], separator='; ')}>", *self.notes])
