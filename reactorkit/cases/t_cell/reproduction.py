"""The checks of the T-cell model. The source's counts are unpublished, so these are its rules and closed forms."""

from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from reactorkit.cases.checks import Check, holds
from reactorkit.cases.t_cell.experiments import Response, TCellSettings, doubling_time, fit_division, synthetic_counts
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.models.t_cells import GENERATIONS, STRAINS, TCells
from reactorkit.reports.terminal import Reporter

_ERRORS = 4  # standard errors, within which 22 means all lie about 999 times in 1,000


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    nominal, settings = TCells(), TCellSettings(mice=400)
    checks = _pulses(nominal.with_values(leaving=0))
    for n, (strain, published) in enumerate({"wild-type": 8.0, "knockout": 10.0}.items()):
        progress(f"T cells: {strain}", n / 2)
        model = nominal.with_values(STRAINS[strain])
        response = Response.of(model, settings)
        for name, row in response.agreement().iterrows():
            quantity = f"{strain}: mean of {name} over single cells, at {row.hour:g} h"
            checks.append(Check(quantity, "cells", row.single_cells, row.mean_field, _ERRORS * row.std_error))
        doublings = {"mean field": response.mean_field.J, "single cells": response.mice.J.groupby("time").mean()}
        for kind, J in doublings.items():
            checks.append(
                Check(f"{strain}: J doubles, {kind}", "h", doubling_time(J), None, 0.01 * published, published)
            )
        found = fit_division(model, synthetic_counts(model, 0), settings, solver).parameters.iloc[0]
        checks.append(
            Check(f"{strain}: fitted J division time", "h", found.value, None, 3 * found.std_error, published)
        )
    return checks


def _pulses(model: TCells) -> list[Check]:
    """The cells that pass through a generation are its cell-hours over its mean stay."""
    trajectory, checks = simulate(model, duration=192, points=1920), []
    times, counts = trajectory.times, {name: trajectory[name].to_numpy() for name in GENERATIONS[:-1]}
    hours = {name: np.trapezoid(cells, times) for name, cells in counts.items()}
    centres = {name: np.trapezoid(times * cells, times) / hours[name] for name, cells in counts.items()}
    for earlier, later in pairwise(counts):
        checks += [
            Check(
                f"Without leaving: {later} follows {earlier} by",
                "h",
                centres[later] - centres[earlier],
                None,
                0.05,
                5.3,
            ),
            Check(
                f"Without leaving: cells through {later} over {earlier}", "", hours[later] / hours[earlier], 2, 0.002
            ),
        ]
    is_single = all(len(find_peaks(cells, prominence=1e-3)[0]) == 1 for cells in counts.values())
    return [*checks, holds("Each of B to I passes through one pulse", is_single)]
