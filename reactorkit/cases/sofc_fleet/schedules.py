"""Schedules, as the area to install at the start of each period. A module retires after its last whole one."""

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression

from reactorkit.errors import InputError, SolveError

MAX_PERIODS, MAX_TERMS = 20_000, 3_000_000


def output(areas: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """In each period, from the density in each period of a life."""
    return np.convolve(areas, densities)[: len(areas)]


def staggered(means: np.ndarray, periods: int, demand: float) -> np.ndarray:
    """Equal modules, sized so that a full fleet meets the demand."""
    return np.full(periods, demand / means.sum())


def topped_up(lowest: np.ndarray, periods: int, demand: float) -> np.ndarray:
    """In each period, just what is missing."""
    areas, supply = np.zeros(periods), np.zeros(periods + len(lowest))
    for k in range(periods):
        areas[k] = max(demand - supply[k], 0.0) / lowest[0]
        supply[k : k + len(lowest)] += areas[k] * lowest
    return areas


def check_size(periods: int, life: int) -> None:
    """`life` is in periods."""
    if life < 1:
        raise InputError("A module's life is shorter than one period. Lower interval, or check the unit of age.")
    if periods > MAX_PERIODS or periods * min(life, periods) > MAX_TERMS:
        raise InputError(
            f"{periods:,} periods with a life of {life:,} are too many: the limits are {MAX_PERIODS:,} periods, and "
            f"{MAX_TERMS:,} for their product. Raise interval, or lower years."
        )


def cheapest(lowest: np.ndarray, prices: np.ndarray, demand: float) -> np.ndarray:
    """The linear program: the least cost with the demand met throughout every period."""
    unit = demand / lowest.max()  # the area that would meet it alone, which keeps all coefficients near 1
    shares = (lowest / lowest.max()).tolist()
    m = pyo.ConcreteModel("full output from the first day")
    m.period = pyo.RangeSet(0, len(prices) - 1)
    m.area = pyo.Var(m.period, within=pyo.NonNegativeReals)
    areas = list(m.area.values())

    def meets_demand(m: pyo.Block, k: int) -> object:
        alive = areas[k::-1][: len(shares)]  # the youngest first
        return LinearExpression(linear_coefs=shares[: len(alive)], linear_vars=alive) >= 1

    m.demand = pyo.Constraint(m.period, rule=meets_demand)
    m.cost = pyo.Objective(expr=sum(price * area for price, area in zip(prices.tolist(), areas, strict=True)))
    solver = pyo.SolverFactory("highs")
    # Presolving these dense rows finds nothing, and takes ten times as long as the solve.
    results = solver.solve(m, load_solutions=False, options={"presolve": "off"})
    if not pyo.check_optimal_termination(results):
        raise SolveError(f"HiGHS found no schedule ({results.solver.termination_condition}). Check the ageing curve.")
    m.solutions.load_from(results)
    return unit * np.array([area.value for area in areas]).clip(min=0)
