"""The figure that most studies draw: several trajectories, with a panel for each name."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from reactorkit.core.model.declaration import Model
from reactorkit.reports.figures.trajectories import draw_frames


def draw_panels(
    figure: Any, size: tuple[float, float], frames: Mapping[str, pd.DataFrame], model: Model, names: Sequence[str]
) -> Any:
    """Returns the panels, from the top down."""
    figure.set_size_inches(*size)
    panels = figure.subplots(len(names), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        draw_frames(axes, frames, model, name)
    panels[-1].set_xlabel(f"time [{model.time_unit}]" if model.time_unit else "time")
    return panels
