"""Turns the uncertainty of a fit into scenarios for robust MPC."""

from collections.abc import Sequence

from reactorkit.controllers.mpc.scenarios import Scenarios
from reactorkit.errors import InputError
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.estimation.fitting.problem.coordinates import Coordinates
from reactorkit.estimation.uncertainty import NOT_DETERMINED


def sigma_scenarios(fit: SolvedFit, names: Sequence[str]) -> Scenarios:
    """Sigma points of the search coordinates, so that a rate stays positive and a factor moves with its energy."""
    coordinates = Coordinates(fit.model, fit.setup.shared)
    varied = [name for name in names if name in fit.model.values]  # an initial state is none of the MPC's concern
    if not varied:
        raise InputError("Only initial states are among these. A scenario tree needs a parameter.")

    def has_interval(name: str) -> bool:
        is_centred = name in coordinates.centred
        row = fit.rate_constants.loc[coordinates.rate_constants[name]] if is_centred else fit.parameters.loc[name]
        # An offset near zero is not determined to a share of itself, and yet has a usable spread.
        is_small = (
            name not in coordinates.logarithmic and row.std_error * fit.quantile < coordinates.symbols[name].scale
        )
        return row.std_error > 0 and (is_small or row.remark != NOT_DETERMINED)

    if open_ := [name for name in varied if not has_interval(name)]:
        others = [name for name in varied if name not in open_]
        raise InputError(
            f"The fit gives no interval for {', '.join(open_)}, so a tree would understate or invent the uncertainty. "
            "Fit again with a prior" + (f", or leave it out: scenario_tree({others})." if others else ".")
        )
    point = coordinates.point(fit.estimates.shared)
    mean = {label: point[label] for label in (coordinates.symbols[name].label for name in varied)}
    points = Scenarios.sigma_points(mean, covariance=fit.covariance)
    moved = [*varied, *(factor for factor, pair in coordinates.centred.items() if pair.energy in varied)]
    values = [coordinates.values(point | scenario) for scenario in points.values]
    return Scenarios([{name: scenario[name] for name in moved} for scenario in values], points.probabilities)
