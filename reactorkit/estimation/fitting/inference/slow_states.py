"""The history of what changes slowly, with its intervals."""

import numpy as np
import pandas as pd

from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.reduced.ageing import FAST
from reactorkit.estimation.fitting.solvers.reduced.solver import ReducedSolver
from reactorkit.estimation.uncertainty import Uncertainty


def slow_history(problem: FitSolver, uncertainty: Uncertainty) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A row for each slow name and run; notes; and warnings."""
    calendar, model = problem.setup.calendar, problem.setup.model
    if not isinstance(problem, ReducedSolver) or calendar is None or (aged := problem.aged) is None:
        return pd.DataFrame(), [], []
    names, coordinates = [*calendar.rates(model), *calendar.pieces], problem.shared.coordinates
    gradients = aged.jacobian[:-1] @ coordinates.jacobian(problem.shared.point(problem.vector()))
    errors = np.array([[uncertainty.seen_deviation(gradient) for gradient in run] for run in gradients]).T.ravel()
    values, reach = aged.values[:-1].T.ravel(), uncertainty.quantile * errors
    columns = {"date": np.tile(calendar.dates, len(names)), "on_stream": np.tile(calendar.ages, len(names))}
    columns |= {"value": values, "std_error": errors, "ci95_lower": values - reach, "ci95_upper": values + reach}
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([names, calendar.labels], names=["name", "run"]))
    unit, last = model.time_unit, ", ".join(f"{n} {v:.3g}" for n, v in zip(names[:6], aged.values[-1], strict=False))
    note = f"At the end of the record, after {calendar.edges[-1]:.5g} {unit} on stream: {last}.".replace("  ", " ")
    warning = f"A slow state changes by {aged.fastest:.0%} within a 150th of the record, so its law is followed poorly."
    return table, [note], [f"{warning} Guess a slower rate, or fit a shorter record."] * (aged.fastest > FAST)
