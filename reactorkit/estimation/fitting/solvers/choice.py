"""Chooses the method that solves a fit."""

from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.simultaneous import SimultaneousSolver


def solver_for(setup: Setup, start: Estimates, *, centre: bool = True, held: bool = False) -> FitSolver:
    return SimultaneousSolver(setup, start, centre=centre, held=held)
