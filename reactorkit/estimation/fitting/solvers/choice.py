"""Chooses the method that solves a fit."""

from reactorkit.core.model.domain import domain_of
from reactorkit.core.nlp.problem import MAX_VARIABLES
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.errors import InputError
from reactorkit.estimation.fitting.problem.meshes import first_mesh, variables_on
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.reduced.solver import ReducedSolver
from reactorkit.estimation.fitting.solvers.simultaneous import MAX_UNKNOWNS, SimultaneousSolver

SMALL = 2000  # variables, up to which the whole NLP is quick. It copes best with poor guesses


def _variables(setup: Setup) -> int:
    return variables_on(
        setup.model, setup.experiments, {e.label: first_mesh(setup.model, e) for e in setup.experiments}
    )


def _lacks_the_nlp(setup: Setup) -> str:
    """What only the reduced-space method takes."""
    has_schedules = any(experiment.later_values() for experiment in setup.experiments)
    return "slow=" if setup.calendar else "noise on a condition that changes within a run" * has_schedules


def suits_the_nlp(setup: Setup, most: int = MAX_VARIABLES) -> bool:
    return not _lacks_the_nlp(setup) and setup.count <= MAX_UNKNOWNS and _variables(setup) <= most


def solver_for(setup: Setup, start: Estimates, *, centre: bool = True, held: bool = False) -> FitSolver:
    """A rule needs the whole NLP, and so does the refusal of a switch. A solver profile acts only on that."""
    if setup.extend and (option := _lacks_the_nlp(setup)):
        raise InputError(f"extend= cannot be combined with {option}. Use bounds and priors in its place.")
    has_profile = setup.solver != "default" or load_profile(setup.solver).executable
    is_whole = bool(setup.is_simultaneous or setup.extend or domain_of(setup.model.equations).switches)
    is_whole = is_whole or suits_the_nlp(setup, MAX_VARIABLES if has_profile else SMALL)
    return (SimultaneousSolver if is_whole else ReducedSolver)(setup, start, centre=centre, held=held)
