"""The response of T cells to a vaccine, in the spleen.

Naive cells bind sites on antigen-presenting cells (APC), mature, and are released as generation B. They divide through
C to I into J, which holds all later generations. Each wait is a chain of stages, which narrows its spread.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.models.tables import add_parameters, units_of
from reactorkit.utils.validation import count

GENERATIONS, LEAVING = "BCDEFGHIJ", "EFGH"
STRAINS = {"wild-type": {"J_division": 8.0}, "knockout": {"J_division": 10.0}}  # without the IL-27 receptor [published]
MAX_STAGES = 50
_EDGE = 0.1  # h, within which the APC stop arriving
_PARAMETERS = {
    "naive_cells": (50.0, "", "At the start [published]"),
    "apc": (10_000.0, "", "That arrive in all, each with one site [published; the one site is assumed]"),
    "arrival": (10.0, "h", "During which they arrive [published]"),
    "division": (5.3, "h", "Of generations B to I [published]"),
    "J_division": (8.0, "h", "In which J doubles; 10 without the IL-27 receptor [published]"),
    "leaving": (0.001, "", "Chance in a step that a mature bound cell, or one of E to H, leaves [published]"),
    "step": (1 / 60, "h", "The length of that step [assumed]"),
    "binding": (1e-4, "1/h", "For one naive cell and one free site [assumed]"),
    "maturation": (12.0, "h", "Of a bound cell [assumed]"),
    "release": (2.0, "h", "Mean time for which a mature cell stays bound [assumed]"),
}


def mean_J_cycle(doubling: Any, stages: int) -> Any:
    """A little longer than the doubling time, since the cells that divide early have more offspring."""
    return doubling * stages * (2 ** (1 / stages) - 1) / math.log(2)


class TCells(Model):
    """The mean numbers of T cells in the spleen after a vaccination. Time is in hours.

    Args:
        stages: In each wait. Ten spread a wait by 32% of its mean (assumed).
    """

    def __init__(self, *, stages: int = 10) -> None:
        self.stages = count("stages", stages, MAX_STAGES)
        super().__init__(
            _block(stages),
            outputs=["naive", "bound", *GENERATIONS],
            units=units_of(_PARAMETERS) | {"t": "h", "clock": "h"},
            scales={"clock": 100, "sites": 1e4, "naive": 50, "maturing": 5, "mature": 5}
            | {
                f"cells[{g},{n}]": 1e5 if g == "J" else 2.0**k for k, g in enumerate(GENERATIONS) for n in range(stages)
            },
            ranges={name: (0 if name == "leaving" else 1e-9, None) for name in _PARAMETERS} | {"leaving": (0, 0.5)},
            estimate=["J_division"],
        )


def _block(stages: int) -> Any:
    m = pyo.ConcreteModel("T cells")
    m.t, m.stage = ContinuousSet(bounds=(0, 192)), pyo.RangeSet(0, stages - 1)
    m.generation, last = pyo.Set(initialize=list(GENERATIONS)), stages - 1
    add_parameters(m, _PARAMETERS)
    m.clock, m.sites = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, doc="That have arrived")
    m.naive, m.mature = pyo.Var(m.t, initialize=50), pyo.Var(m.t, initialize=0, doc="And still bound")
    m.maturing, m.cells = pyo.Var(m.t, m.stage, initialize=0), pyo.Var(m.t, m.generation, m.stage, initialize=0)
    for name in "clock", "sites", "naive", "mature", "maturing", "cells":
        m.add_component(f"d_{name}", DerivativeVar(m.component(name), wrt=m.t))
    m.start = pyo.Constraint(expr=m.naive[0] == m.naive_cells)
    for empty in m.clock[0], m.sites[0], m.mature[0], m.maturing[0, :], m.cells[0, :, :]:
        empty.fix(0)

    m.bound = pyo.Expression(m.t, rule=lambda m, t: sum(m.maturing[t, n] for n in m.stage) + m.mature[t])
    m.binds = pyo.Expression(m.t, rule=lambda m, t: m.binding * m.naive[t] * (m.sites[t] - m.bound[t]))
    m.leaves = pyo.Expression(expr=-pyo.log(1 - m.leaving) / m.step, doc="The chance of leaving, as a rate")
    for g in GENERATIONS:
        m.add_component(g, pyo.Expression(m.t, rule=lambda m, t, *, g=g: sum(m.cells[t, g, n] for n in m.stage)))

    def arriving(t: float) -> Any:
        return m.apc / m.arrival * (1 - pyo.tanh((m.clock[t] - m.arrival) / _EDGE)) / 2

    def maturing(t: float, n: int) -> Any:
        return m.binds[t] if n < 0 else stages / m.maturation * m.maturing[t, n]

    def advancing(t: float, g: str, n: int) -> Any:
        return stages / (mean_J_cycle(m.J_division, stages) if g == "J" else m.division) * m.cells[t, g, n]

    def born(t: float, g: str) -> Any:
        if g == "B":
            return m.mature[t] / m.release
        mothers = GENERATIONS[GENERATIONS.index(g) - 1] + "J" * (g == "J")
        return 2 * sum(advancing(t, mother, last) for mother in mothers)

    m.time_passes = pyo.Constraint(m.t, rule=lambda m, t: m.d_clock[t] == 1)
    m.site_balance = pyo.Constraint(m.t, rule=lambda m, t: m.d_sites[t] == arriving(t))
    m.naive_balance = pyo.Constraint(m.t, rule=lambda m, t: m.d_naive[t] == -m.binds[t])
    m.maturing_balance = pyo.Constraint(
        m.t, m.stage, rule=lambda m, t, n: m.d_maturing[t, n] == maturing(t, n - 1) - maturing(t, n)
    )
    m.mature_balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.d_mature[t] == maturing(t, last) - born(t, "B") - m.leaves * m.mature[t]
    )

    @m.Constraint(m.t, m.generation, m.stage)
    def cell_balance(m: Any, t: float, g: str, n: int) -> Any:
        entering = advancing(t, g, n - 1) if n else born(t, g)
        return m.d_cells[t, g, n] == entering - advancing(t, g, n) - int(g in LEAVING) * m.leaves * m.cells[t, g, n]

    return m
