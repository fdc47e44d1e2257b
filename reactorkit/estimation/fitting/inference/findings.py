"""The tables of a solved fit: estimates with their errors, correlations and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from reactorkit.errors import listed
from reactorkit.estimation.fitting.solvers.interface import FitSolver, Group
from reactorkit.estimation.uncertainty import FROM_PRIOR, Uncertainty
from reactorkit.utils.labels import BIAS

_COLUMNS = ["value", "std_error", "ci95_lower", "ci95_upper", "unit", "identifiable", "remark"]
_MOSTLY_PRIOR = 0.9  # the standard error over that of the prior


def extension_notes(problem: FitSolver) -> list[str]:
    notes = []
    if binding := problem.binding_names():
        notes.append(f"The added constraint {listed(binding)} binds. The intervals take it as an exact equation.")
    if problem.added_cost() is not None:
        notes.append(
            "The added cost moves the estimates, but the standard errors and the test come from the data alone. "
            "For what is known of a parameter, a prior counts in all three."
        )
    return notes


def with_standard_errors(problem: FitSolver, uncertainty: Uncertainty) -> pd.DataFrame:
    """The residuals, with the standard error of each prediction that has informed the fit."""
    table, errors = residual_table(problem), np.full(len(problem.weights), np.nan)
    errors[problem.informative()] = uncertainty.deviations()
    return table.assign(std_error=errors[: len(table)] * table.noise)


def residual_table(problem: FitSolver) -> pd.DataFrame:
    model, runs = problem.setup.model, [e.label for e in problem.setup.experiments for _ in e.measurements]
    units = {name: model.unit(name) for name in {m.name for m in problem.measurements}}
    rows = [
        (run, m.time, m.name, units[m.name], m.value, m.below, m.value + m.noise * residual, m.noise, -error, m.outlier)
        for run, m, residual, error in zip(
            runs, problem.measurements, problem.residuals(), problem.errors(), strict=False
        )
    ]
    columns = ["run", "time", "name", "unit", "measured", "below_limit", "predicted", "noise", "residual", "outlier"]
    return pd.DataFrame(rows, columns=columns).astype({"time": float})


class EstimateTables:
    def __init__(self, problem: FitSolver, uncertainty: Uncertainty) -> None:
        self._problem, self._uncertainty, self._vector = problem, uncertainty, problem.vector()
        # The solver stops just short of a bound; but a value far below its guess may be well clear of zero.
        lower, upper, scales = np.array([(s.lower, s.upper, s.scale) for s in problem.unknowns]).T
        near = np.clip(np.nan_to_num(0.01 * uncertainty.standard_errors() / scales, nan=1.0), 1e-7, 1e-3) * scales
        self._at_bounds = np.minimum(self._vector - lower, upper - self._vector) < near
        self._offsets = problem.setup.measured_conditions

    def _row(self, group: Group, name: str, *, as_rate_constant: bool = False) -> dict[str, Any]:
        coordinates, unknown = group.coordinates, group.coordinates.unknowns[name]
        symbol, point = coordinates.symbols[name], group.point(self._vector)
        gradient = coordinates.gradient(name, point)
        if as_rate_constant:
            gradient = np.array([float(other == name) for other in coordinates.symbols])
        row = self._uncertainty.estimate(
            point[symbol.label] if as_rate_constant else coordinates.transformed(name, point),
            gradient,
            group.columns.start,
            logarithmic=bool(unknown.log),
            on_bound=bool(gradient[self._at_bounds[group.columns]].any()),
            is_offset=name.endswith(BIAS) or unknown.quantity in self._offsets,
        )
        if row["identifiable"] and not as_rate_constant:
            ends = np.clip([row["ci95_lower"], row["ci95_upper"]], *unknown.bounds).tolist()
            if ends != [row["ci95_lower"], row["ci95_upper"]]:
                row |= {"ci95_lower": ends[0], "ci95_upper": ends[1], "remark": "interval ends at a bound"}
            if unknown.prior and row["std_error"] > _MOSTLY_PRIOR * unknown.prior[1] * self._uncertainty.error_factor:
                row |= {"identifiable": False, "remark": FROM_PRIOR}
        return row | {"unit": self._problem.setup.model.unit(unknown.quantity)}

    def parameters(self) -> pd.DataFrame:
        group = self._problem.shared
        return _table({name: self._row(group, name) for name in group.coordinates.symbols}, ["parameter"])

    def rate_constants(self) -> pd.DataFrame:
        group, coordinates = self._problem.shared, self._problem.shared.coordinates
        rows = {coordinates.rate_constants[n]: self._row(group, n, as_rate_constant=True) for n in coordinates.centred}
        return _table(rows, ["constant"])

    def conditions(self) -> pd.DataFrame:
        groups = self._problem.own
        rows = {
            (run, name): self._row(group, name) for run, group in groups.items() for name in group.coordinates.symbols
        }
        return _table(rows, ["run", "name"])

    def correlation(self) -> pd.DataFrame:
        names = list(self._problem.shared.coordinates.symbols)
        gradients = [self._problem.gradient(name) for name in names]
        matrix = self._uncertainty.correlation(np.reshape(gradients, (len(names), len(names))))
        return pd.DataFrame(matrix, names, names)


def _table(rows: dict[Any, dict[str, Any]], levels: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(rows, names=levels) if levels[1:] else pd.Index(rows, name=levels[0], dtype=str)
    return pd.DataFrame(list(rows.values()), index, _COLUMNS)
