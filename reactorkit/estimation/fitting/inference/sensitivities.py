"""How far a fit leaves its unknowns open, and how anything that is computed from them moves with them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.unknowns import Unknown

_STEP = 1e-4  # of a difference quotient, in the scale of a coordinate
_BLIND, _UNMOVED = 1e4, 1e-4  # a standard error, in scales; and a share of a gradient
Values = dict[str, float]


class Neighbourhood:
    """Of the shared estimates and of a run's `own` unknowns, in the coordinates of the fit over their scales."""

    def __init__(self, fit: SolvedFit, own: Sequence[Unknown] = (), values: Mapping[str, float] | None = None) -> None:
        """Without `values`, each of `own` has its mean in the runs that were fitted."""
        setup, self._fit = fit.setup, fit
        self.shared, self.own = Coordinates(setup.model, setup.shared), Coordinates(setup.model, own)
        if values is None:
            earlier = pd.DataFrame([fit.estimates.of(experiment) for experiment in setup.experiments]).mean()
            values = {unknown.name: float(earlier.get(unknown.name, unknown.guess)) for unknown in own}
        self.values: Values = fit.estimates.shared | dict(values)
        self.scales = np.array([symbol.scale for symbol in self.shared.symbols.values()])

    def moved(self) -> list[tuple[Values, Values, float]]:
        """For each coordinate, the parameters a step below and above, and the scaled distance between them."""
        pairs = []
        for coordinates in self.shared, self.own:
            point = coordinates.point(self.values)
            for symbol in coordinates.symbols.values():
                ends = point[symbol.label] + symbol.scale * np.array([-_STEP, _STEP])
                ends = ends.clip(symbol.lower, symbol.upper)
                low, high = (self.values | coordinates.values(point | {symbol.label: end}) for end in ends.tolist())
                pairs.append((low, high, float(np.ptp(ends)) / symbol.scale))
        return pairs

    def jacobian(self, function: Callable[[Values], np.ndarray], centre: np.ndarray | None = None) -> np.ndarray:
        """Its last axis is that of the coordinates. With the value at the `centre`, the differences are one-sided."""
        columns = []
        for low, high, span in self.moved():
            if centre is not None and span > 1.999 * _STEP:
                columns.append((function(high) - centre) / _STEP)
            else:
                columns.append((function(high) - function(low)) / span)
        return np.stack(columns, axis=-1)

    def information(self) -> np.ndarray:
        """On the shared coordinates, for an error factor of 1."""
        root = self._fit.information * self.scales
        return root.T @ root

    def own_information(self) -> np.ndarray:
        """What the priors say of a run's own coordinates."""
        sizes = [self.values[u.name] if u.log else self.own.symbols[u.name].scale for u in self.own.unknowns.values()]
        pairs = zip(sizes, self.own.unknowns.values(), strict=True)
        return np.diag([(size / unknown.prior[1]) ** 2 if unknown.prior else 0.0 for size, unknown in pairs])

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the shared coordinates, as columns: one standard error along each; and those that no data see."""
        fit = self._fit
        if fit.setup.extend is not None:  # a constraint may bind
            variances, axes = np.linalg.eigh(fit.covariance.to_numpy() / np.outer(self.scales, self.scales))
            errors = np.sqrt(variances.clip(min=0))
        else:
            _, singular, rows = np.linalg.svd(fit.information * self.scales)
            errors, axes = fit.error_factor / singular.clip(min=1e-300), rows.T
        is_seen = errors < _BLIND
        return (axes * errors)[:, is_seen], axes[:, ~is_seen]

    def errors(self, jacobian: np.ndarray) -> np.ndarray:
        """The standard errors that go with a Jacobian by the shared coordinates; NaN where the data set none."""
        (seen, blind), size = self.axes(), np.linalg.norm(jacobian, axis=-1)
        is_open = np.linalg.norm(jacobian @ blind, axis=-1) > _UNMOVED * size + 1e-5 * np.nanmax(size, initial=0.0)
        return np.where(is_open, np.nan, np.linalg.norm(jacobian @ seen, axis=-1))

    def at(self, shift: np.ndarray) -> Values:
        """The parameters after a shift of the shared coordinates, within their bounds."""
        point = self.shared.point(self.values)
        symbols = zip(self.shared.symbols.values(), shift.tolist(), strict=True)
        moved = {s.label: min(max(point[s.label] + s.scale * step, s.lower), s.upper) for s, step in symbols}
        return self.values | self.shared.values(moved)
