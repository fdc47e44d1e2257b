"""Tables of the reactor with delayed recycle that need no closed loop."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from reactorkit.cases.delayed_recycle.loops import shared_model, start_of
from reactorkit.cases.delayed_recycle.modal.laws import ModalLQ
from reactorkit.cases.delayed_recycle.modal.lumped import LumpedPlant
from reactorkit.cases.delayed_recycle.modal.modes import Modes
from reactorkit.errors import InputError, SolveError

_GRIDS = (2, 3), (4, 3), (8, 3), (4, 5), (8, 5), (16, 5)
_MAP_POINTS = 24


def eigenvalue_errors(modes: Modes, plant: LumpedPlant) -> np.ndarray:
    """From each exact eigenvalue to the nearest one of the linearised block."""
    return np.abs(modes.eigenvalues[:, None] - plant.eigenvalues()).min(axis=1)


def grid_table(law: ModalLQ, start: str) -> pd.DataFrame:
    modes, rows = law.modes, []
    for grid in _GRIDS:
        on_grid = Modes(shared_model(grid).with_values(modes.model.values), len(modes.eigenvalues))
        plant = LumpedPlant(on_grid.model)
        errors, cost = eigenvalue_errors(modes, plant), plant.cost(plant.gain_of(law), start_of(on_grid, start).x)
        sizes = {"elements": grid[0], "points": grid[1], "states": len(plant.A)}
        rows.append(sizes | {"error_of_first": errors[0], "error_of_last": errors[-1], "cost": f"{cost:.7g}"})
    return pd.DataFrame(rows)


def design_table(modes: Modes, start: str) -> pd.DataFrame:
    """Each law in continuous time on the discretised plant. A number of modes that will not do is left out."""
    plant, state, rows = LumpedPlant(modes.model), start_of(modes, start), []
    designs: dict[str, tuple[np.ndarray, float | None]] = {}
    for count in sorted({3, 7, 15, len(modes.eigenvalues)}):
        try:
            law = ModalLQ(Modes(modes.model, count))
        except (InputError, SolveError):
            continue
        designs[f"{count} modes"] = plant.gain_of(law), law.predicted_cost(state)
    designs[f"early-lumped, {len(plant.A)} states"] = plant.best_gain(), None
    for name, (gain, predicted) in designs.items():
        slowest, cost = plant.eigenvalues(gain)[0], f"{plant.cost(gain, state.x):.7g}"
        rows.append({"design": name, "cost": cost, "predicted": predicted, "decay_rate": -slowest.real})
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class StabilityMap:
    """The largest real part of an eigenvalue, by delay and recycle ratio."""

    open_loop: pd.DataFrame
    closed_loop: pd.DataFrame  # under the gain profiles of one design

    @classmethod
    def of(cls, law: ModalLQ) -> "StabilityMap":
        model = law.modes.model
        ratios = pd.Index(np.linspace(0, 0.96, _MAP_POINTS + 1), name="R")
        delays = pd.Index(model.values["tau"] * np.geomspace(1 / 16, 8, _MAP_POINTS), name="tau")
        gain, rates = LumpedPlant(model).gain_of(law), []
        for delay in delays:
            plants = (LumpedPlant(model.with_values(R=ratio, tau=delay)) for ratio in ratios)
            rates.append([[plant.eigenvalues(g)[0].real for g in (None, gain)] for plant in plants])
        return cls(*(pd.DataFrame(part, delays, ratios) for part in np.moveaxis(np.array(rates), 2, 0)))

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: frame.stack() for name, frame in vars(self).items()}).reset_index()
