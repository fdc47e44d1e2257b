"""The size of a staggered fleet, and its schedules."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.cases.sofc_fleet import schedules
from reactorkit.cases.sofc_fleet.ageing import DAYS, Curve
from reactorkit.errors import InputError
from reactorkit.models.fuel_cell import DEMAND, STACK_AREA


class FleetSettings(StudySettings):
    lives: Annotated[list[int], CommaSeparated] = [1, 10]
    demand: float = Field(default=DEMAND, gt=0)  # MW
    years: float = Field(default=20.0, gt=0)
    interval: float = Field(default=5.0, gt=0)  # days between modules
    discount: float = Field(default=0.0, gt=-0.5, lt=1)  # a year


@dataclass(frozen=True)
class Fleet:
    curve: Curve
    figures: dict[str, Any]
    plans: pd.DataFrame  # by the start of each period

    @classmethod
    def of(cls, curve: Curve, settings: FleetSettings) -> "Fleet":
        interval, demand = settings.interval, settings.demand
        periods = max(1, round(settings.years * DAYS / interval))
        schedules.check_size(periods, curve.whole_periods(interval))
        means, lowest = curve.by_period(interval)
        if not lowest[0] > 0:
            raise InputError(
                "The curve has no power in its first period, so nothing can run from the first day. Mend it."
            )
        years = np.arange(periods) * interval / DAYS
        prices = (1 + settings.discount) ** -years
        areas = {
            "staggered": schedules.staggered(means, periods, demand),
            "topped_up": schedules.topped_up(lowest, periods, demand),
            "optimal": schedules.cheapest(lowest, prices, demand),
        }
        plans = pd.DataFrame({"time [year]": years})
        for name, installed in areas.items():
            plans[f"{name}_installed [m2]"] = installed
            plans[f"{name}_output [MW]"] = schedules.output(installed, means)
        area = float(areas["staggered"][0] * len(means))
        figures = {
            "life [year]": len(means) * interval / DAYS,
            "area [m2]": area,
            "stacks": round(area / STACK_AREA),
            "modules": len(means),
            "stacks_per_module": round(area / STACK_AREA / len(means)),
            "power_when_new [MW]": area * float(curve.density[0]),
            "power_when_old [MW]": area * float(curve.at(np.minimum(len(means) * interval, curve.life))),
            "staggered_mean_output [MW]": float(plans["staggered_output [MW]"].mean()),
            **{f"{name}_bought [m2]": float(installed.sum()) for name, installed in areas.items()},
            **{f"{name}_discounted [m2]": float(prices @ areas[name]) for name in ("topped_up", "optimal")},
            "optimal_first_day [m2]": float(areas["optimal"][0]),
            "optimal_lowest_output [MW]": float(schedules.output(areas["optimal"], lowest).min()),
            "optimal_mean_output [MW]": float(plans["optimal_output [MW]"].mean()),
        }
        return cls(curve, figures, plans)
