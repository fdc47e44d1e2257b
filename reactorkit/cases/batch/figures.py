"""The figures of the batch study."""

from collections.abc import Mapping
from typing import Any

from reactorkit.cases.batch.problems import Setup
from reactorkit.cases.batch.schemes import Batch
from reactorkit.cases.panels import draw_panels
from reactorkit.cases.sweep import Record
from reactorkit.core.results.state import declared_state
from reactorkit.optimization.optimum import Optimum
from reactorkit.reports.figures.style import draw_limits, figure_legend
from reactorkit.reports.figures.trajectories import draw_frames


def draw_optima(optima: Mapping[str, Mapping[str, Optimum]], figure: Any) -> None:
    figure.set_size_inches(9, 5)
    panels = figure.subplots(2, len(optima), sharex="col", squeeze=False)
    for column, (problem, by_plant) in zip(panels.T, optima.items(), strict=True):
        trajectories = {f"plant {plant}": best.to_frame(["Tr", "MC"]) for plant, best in by_plant.items()}
        for axes, name in zip(column, ["Tr", "MC"], strict=True):
            draw_frames(axes, trajectories, by_plant["nominal"].model, name)
        column[0].set_title(problem)
        column[1].set_xlabel("time [min]")
    figure_legend(figure, panels)


def draw_loops(records: Mapping[Batch, Record], setup: Setup, figure: Any) -> None:
    trajectories = {case.scheme: record.trajectory for case, record in records.items()}
    panels = draw_panels(figure, (8, 6.5), trajectories, setup.full("nominal"), ["Tr", "Tjs", "MC"])
    temperature, _, product = panels
    for n, (scheme, trajectory) in enumerate(trajectories.items()):
        if "Tr_set_point" in trajectory:
            temperature.plot(trajectory.Tr_set_point, f"C{n}--", linewidth=0.8, label=f"{scheme} set point")
    last = list(records)[-1]
    draw_limits(temperature, [min(case.limit for case in records)], temperature.get_ylim())
    if last.problem == "P2":
        product.axhline(setup.settings.target, color="k", linestyle="--", linewidth=1, label="target")
    figure_legend(figure, panels, 4)


def draw_estimates(record: Record, setup: Setup, figure: Any) -> None:
    """Only the rate constant is recovered, and not its two parameters."""
    trajectory, model = record.trajectory, setup.kinetics("nominal")
    points = trajectory[["Tr", "a2_estimate", "b2_estimate"]].iloc[::5]
    rates = [_side_rate(model, *point) for point in points.itertuples(index=False)]
    estimates = trajectory.iloc[::5].assign(Qr=trajectory.Qr_estimate, k2=rates)
    frames = {"plant": trajectory, "estimate": estimates}
    figure_legend(figure, draw_panels(figure, (8, 4.5), frames, setup.full("nominal"), ["Qr", "k2"]))


def _side_rate(model: Any, temperature: float, a2: float, b2: float) -> float:
    state = declared_state(model.with_values(a2=a2, b2=b2))
    state.known[model.known_index("Tr")] = temperature
    return state["k2"]
