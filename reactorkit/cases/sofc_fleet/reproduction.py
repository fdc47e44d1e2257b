"""The published sizes and means of the two fleets, and the checks of the linear program."""

from reactorkit.cases.checks import Check, holds
from reactorkit.cases.sofc_fleet.ageing import Curve
from reactorkit.cases.sofc_fleet.fleet import Fleet, FleetSettings
from reactorkit.models import FuelCells
from reactorkit.reports.terminal import Reporter

# By life: the published area, stacks, stacks of a module and mean output; and the mean in the continuous limit.
_EXPECTED = {1: (184_555, 17_212, 236, 537.9, 537.4), 10: (267_690, 24_965, 34, 424.3, 426.5)}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    checks = []
    for n, (life, (area, stacks, per_module, mean, continuous)) in enumerate(_EXPECTED.items()):
        progress(f"The {life}-year fleet", n / len(_EXPECTED))
        found, name = Fleet.of(Curve.of(FuelCells(life=life)), FleetSettings()).figures, f"{life}-year life"
        output = found["staggered_mean_output [MW]"]
        # A module starts half a period before its share of the continuous limit does.
        early = 550 * 2.5 / (20 * 365)
        checks += [
            Check(f"{name}: active area", "m2", found["area [m2]"], None, 1, area),
            Check(f"{name}: stacks", "", found["stacks"], None, 0, stacks),
            Check(f"{name}: stacks per module", "", found["stacks_per_module"], None, 0, per_module),
            Check(f"{name}: mean output over 20 years", "MW", output, None, 0.01 * mean, mean),
            Check(f"{name}: the same in the continuous limit", "MW", output - early, continuous, 0.05),
            holds(f"{name}: the optimal schedule meets the demand", found["optimal_lowest_output [MW]"] > 550 - 1e-3),
            holds(
                f"{name}: it needs no more area than topping up",
                found["optimal_bought [m2]"] <= (1 + 1e-6) * found["topped_up_bought [m2]"],
            ),
        ]
    return checks
