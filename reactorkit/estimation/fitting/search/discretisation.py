"""Checks a fit's grids at its optimum: that in time against the integrator, and that in space against a finer one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reactorkit.core.model.declaration import on_twice_the_elements
from reactorkit.core.nlp.problem import MAX_VARIABLES
from reactorkit.core.results.state import State
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.meshes import split
from reactorkit.estimation.fitting.problem.prediction import predict, start_of, stepper_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.uncertainty import Uncertainty

# In standard deviations of the noise. The norm over all measurements bounds the shift of any estimate.
_WANTED, _WANTED_NORM, _TOLERATED = 0.01, 0.1, 0.3
_MOST_ROUNDS = 6
_COSTLY = 10_000  # variables, above which a problem is refined only as far as it must be


def _scatter(problem: FitSolver) -> float:
    """The size of a residual, as `errors` gives them, that means as much as one standard deviation."""
    if problem.setup.weighted:
        return 1.0
    return max(float(np.sqrt(problem.squares() / problem.weights.sum())), 0.1 * problem.setup.size)


def _differences(problem: FitSolver, starts: Mapping[int, State]) -> dict[int, np.ndarray]:
    """By run, the predictions from its start less those of the solver, over the noise."""
    experiments, differences = problem.setup.experiments, {}
    residuals = np.split(problem.residuals(), np.cumsum([len(e.measurements) for e in experiments]))
    for run, start in starts.items():
        values, noises = np.array([(m.value, m.noise) for m in experiments[run].measurements]).T
        differences[run] = (predict(start, experiments[run]) - values) / noises - residuals[run]
    return differences


def _finer_mesh(problem: FitSolver, run: int, start: State, excess: float) -> list[float]:
    """Splits the elements whose own errors are the largest."""
    experiment, (kept, ends) = problem.setup.experiments[run], problem.element_ends(run)
    mesh, stepper = np.array(problem.meshes[experiment.label]), stepper_for(start.model, experiment)
    sizes = np.abs(ends).max(axis=(0, 1))
    scales = np.array([symbol.scale for symbol in start.model.equations.states])[kept]
    sizes = np.where(sizes > 1e-13 * scales, sizes, scales)
    errors, x, z = np.zeros(len(ends)), start.x.copy(), start.z
    for k, (first, last) in enumerate(ends):
        x[kept] = first
        end = stepper.advance(State(start.model, x, z, start.known), mesh[k], mesh[k + 1])
        x, z = end.x, end.z
        errors[k] = np.abs((x[kept] - last) / sizes).max(initial=0.0)
    needed = errors / (errors.max() or 1.0) * 4 * excess
    return split(mesh, np.ceil(needed ** (1 / 4)).clip(1, 4))


def _wanted(errors: np.ndarray, variables: int) -> float:
    if variables > _COSTLY:
        return _TOLERATED
    return _WANTED if np.linalg.norm(errors) <= _WANTED_NORM else min(_WANTED, _WANTED_NORM / len(errors) ** 0.5)


def refine_in_time(problem: FitSolver) -> tuple[FitSolver, list[str], list[str]]:
    """The solved problem on meshes that are fine enough, with notes and warnings."""
    labels = {run: e.label for run, e in enumerate(problem.setup.experiments) if e.start}
    if not labels:
        return problem, [], []
    obstacle = f"{_MOST_ROUNDS} rounds of refining did not mend that"
    for round_ in range(_MOST_ROUNDS + 1):
        found, scatter = problem.estimates(), _scatter(problem)
        starts = {run: found.states[label] for run, label in labels.items()}
        try:
            errors = {run: difference / scatter for run, difference in _differences(problem, starts).items()}
            every = np.concatenate(list(errors.values()))
            worst = float(np.abs(every).max())
            wanted = _wanted(every, problem.size(found.meshes))
            if worst <= wanted or round_ == _MOST_ROUNDS:
                break
            excesses = {run: float(np.abs(error).max()) / wanted for run, error in errors.items()}
            finer = {
                labels[run]: _finer_mesh(problem, run, starts[run], excess)
                for run, excess in excesses.items()
                if excess > 1
            }
        except SolveError as error:
            return problem, [], [f"The fit's steps in time could not be checked, so do not rely on it. {error}"]
        if problem.size(found.meshes | finer) > MAX_VARIABLES:
            obstacle = f"finer steps would pass the limit of {MAX_VARIABLES:,} variables"
            break
        refined = problem.remeshed(replace(found, meshes=found.meshes | finer))
        try:
            refined.solve()
        except SolveError:
            obstacle = "the fit failed on finer steps"
            break
        problem = refined
    elements = sum(len(mesh) - 1 for mesh in problem.meshes.values())
    finding = f"On {elements} elements in time, the fit differs from an integrator by up to {worst:.2g} of the noise"
    if worst > _TOLERATED:
        remedy = "Do not rely on the intervals. Fit shorter runs, or check that the model is stable."
        return problem, [], [f"{finding}, and {obstacle}. {remedy}"]
    return problem, [f"{finding}."], []


def check_space(problem: FitSolver, uncertainty: Uncertainty) -> tuple[list[str], list[str]]:
    """Notes and warnings, from the same runs on twice the elements."""
    setup, found = problem.setup, problem.estimates()
    model = setup.model
    if not any(quantity.space for quantity in model.equations.quantities.values()):
        return [], []
    unchecked = "The grid in space is not checked, since {}. Fit again on a finer one, and compare."
    if (finer := on_twice_the_elements(model)) is None:
        return [unchecked.format("the block could not be discretised a second time")], []
    try:
        starts = [start_of(finer, e, found.of(e), found.states[e.label], setup.solver) for e in setup.experiments]
        differences = np.concatenate(list(_differences(problem, dict(enumerate(starts))).values()))
    except SolveError:
        return [], [unchecked.format("the model could not be solved on twice the elements")]
    scatter = max(_scatter(problem), np.nan_to_num(uncertainty.error_factor))
    changes = np.append(differences, np.zeros(len(problem.priors)))[problem.informative()] / scatter
    shift = uncertainty.largest_shift(changes)
    finding = (
        f"Twice the elements in space would move a prediction by up to {np.abs(changes).max(initial=0):.2g} of the "
        f"noise, and an estimate by up to {shift:.2g} standard errors."
    )
    if shift > _TOLERATED:
        return [], [f"The grid is too coarse for these data. {finding} Build the model with a finer grid=."]
    return [finding], []
