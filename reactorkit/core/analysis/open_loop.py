"""`simulate`: the response of a model without a controller."""

from collections.abc import Mapping

from reactorkit.core.analysis.grid import check_grid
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
    """Integrates the model from the first time of its block, without a controller.

    Args:
        model: The model.
        duration: In the model's unit of time.
        inputs: For any input, disturbance or parameter, a number, `{time: the value from then on}` or a `Ramp`; or
            a DataFrame indexed by time. Under a name such as "A(+)", `{time: the amount added to A}`.
        initial: "steady" (at the model's own values), "declared" (the block's initial conditions and values), or states
            by name. The default is "declared" if the block has initial conditions, else "steady". Inputs among the
            names go on as they are, unless `inputs` or `with_values` gives them. A model that depends on time goes on
            from the time of a `State`.
        points: The least number of time points to keep.
        tolerance: The integrator's relative tolerance.

    Returns:
        The trajectory, which gives any quantity by name.

    Raises:
        InputError: A name or a value is not valid, or the result would be too large.
        SolveError: The start cannot be found, or the integration fails. The message gives the time and the cause.

    Examples:
        >>> import reactorkit as rk
        >>> tank = rk.models.VanDeVusse().with_values(k3=0)
        >>> run = rk.simulate(tank, duration=0.02, inputs={"u": 0})  # a batch with a first-order reaction
        >>> round(run.final["CA"], 4)  # 2 exp(-39.57 t)
        0.9064
    """
    duration = positive("duration", duration)
    check_length(model, count("points", points), "Ask for fewer points.")

    def run(on: Model, start: Initial) -> Trajectory:
        with interruptible():
            plant = started_plant(on, start, inputs, tolerance)
            plant.advance(plant.time + duration, {}, points)
        return Trajectory(*plant.recorded())

    trajectory = run(model, initial)
    check_grid(trajectory, lambda finer: run(finer, trajectory.initial if isinstance(initial, Mapping) else initial))
    settings = {"duration": duration, "inputs": inputs, "initial": initial, "points": points, "tolerance": tolerance}
    return trajectory.made_with(**settings)
