"""The cyclic steady states of the reverse-flow reactor at its limits, and how they depend on the grid."""

from collections.abc import Mapping
from typing import Any

from reactorkit.cases.reverse_flow.loops import FEEDS, HOTTEST, MOST_SOLVENT, shared_model
from reactorkit.core.analysis.cycle import Cycle, cyclic_steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.models.reverse_flow import ReverseFlowReactor

GRIDS = 15, 30, 60, 120


def least_power(model: Model, feed: float) -> Cycle:
    """Undiluted, with the emission at its limit."""
    return cyclic_steady_state(model.with_values(P=520, alpha=1, Cin=feed), targets={"Cout": MOST_SOLVENT}, free=["P"])


def least_dilution(model: Model, feed: float) -> Cycle:
    """Unheated, with the catalyst at its limit; or undiluted, if it then stays below that."""
    undiluted = cyclic_steady_state(model.with_values(P=0, alpha=1, Cin=feed))
    if undiluted.state["Thot"] <= HOTTEST:
        return undiluted
    targets = {"Thot": HOTTEST}
    return cyclic_steady_state(undiluted.state.model, targets=targets, free=["alpha"], guess=undiluted.state)


def grid_row(scheme: str, cells: int, values: Mapping[str, float]) -> dict[str, Any]:
    model = ReverseFlowReactor(cells=cells, scheme=scheme).with_values(values)
    return {
        "scheme": scheme,
        "cells": cells,
        "low_feed_power": least_power(model, FEEDS["low"]).state["P"],
        "high_feed_alpha": least_dilution(model, FEEDS["high"]).state["alpha"],
    }


def best_cycle(feed: str, values: Mapping[str, float]) -> tuple[dict[str, Any], Any]:
    """The figures and the temperature profile of the cheapest cycle within the limits."""
    find = least_dilution if feed == "high" else least_power
    cycle = find(shared_model().with_values(values), FEEDS[feed])
    figures = {"feed": feed} | {name: cycle.state[name] for name in ("P", "alpha", "Cout", "Thot")}
    stability = {"multiplier": abs(cycle.multipliers[0]), "stable": cycle.stable, "time_constant": cycle.time_constant}
    return figures | stability, cycle.state["Ts"]
