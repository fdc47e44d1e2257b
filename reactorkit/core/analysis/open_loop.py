"""`simulate`: the response of a model without a controller."""

from collections.abc import Mapping

from reactorkit.core.analysis.initial import Initial, started_plant
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.trajectory import Trajectory
from reactorkit.core.simulation.plant import check_length
from reactorkit.core.simulation.schedule import Steps
from reactorkit.utils.interrupts import interruptible
from reactorkit.utils.validation import count, positive


def simulate(
    model: Model,
    *,
    duration: float,
    inputs: Mapping[str, Steps] | None = None,
    initial: Initial = None,
    points: int = 200,
    tolerance: float = 1e-8,
) -> Trajectory:
    """Integrates the model from time 0.

    Args:
        inputs: For any input, disturbance or parameter, a number or `{time: the value from then on}`;
            or a DataFrame indexed by time.
        initial: "steady" (at the model's own values), "declared" (the block's initial conditions and values),
            or states by name. The default is "declared" if the block has initial conditions, else "steady".
            Inputs among the names go on as they are, unless `inputs` or `with_values` gives them.
        points: The least number of time points to keep.
    """
    duration = positive("duration", duration)
    check_length(model, count("points", points), "Ask for fewer points.")
    with interruptible():
        plant = started_plant(model, initial, inputs, tolerance)
        plant.advance(duration, {}, points)
    settings = {"duration": duration, "inputs": inputs, "initial": initial, "points": points, "tolerance": tolerance}
    return Trajectory(*plant.recorded()).made_with(**settings)
