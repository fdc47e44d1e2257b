"""Checks a fit's grids at its optimum: that in time against the integrator, and that in space against a finer one."""

from dataclasses import replace

import numpy as np

from reactorkit.core.nlp.problem import MAX_VARIABLES
from reactorkit.core.results.state import State
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.prediction import predict, start_of, stepper_for
from reactorkit.estimation.fitting.solvers.run_block import RunBlock
from reactorkit.estimation.fitting.solvers.simultaneous import LeastSquares, split, variable_count
from reactorkit.estimation.uncertainty import Uncertainty

# In standard deviations of the noise. The norm over all measurements bounds the shift of any estimate.
_WANTED, _WANTED_NORM, _TOLERATED = 0.01, 0.1, 0.3
_MOST_ROUNDS = 6
_COSTLY = 10_000  # variables, above which a problem is refined only as far as it must be


def _scatter(problem: LeastSquares) -> float:
    """The size of a residual, as `errors` gives them, that means as much as one standard deviation."""
    if problem.setup.weighted:
        return 1.0
    return max(float(np.sqrt(problem.squares() / problem.weights.sum())), 0.1 * problem.setup.size)


def _differences(run: RunBlock, start: State) -> np.ndarray:
    """The predictions from `start` less those of the NLP, over the noise."""
    values, noises = np.array([(m.value, m.noise) for m in run.experiment.measurements]).T
    return (predict(start, run.experiment) - values) / noises - [v.value for v in run.block.residual.values()]


def _finer_mesh(run: RunBlock, start: State, excess: float) -> list[float]:
    """Splits the elements whose own errors are the largest."""
    ends, stepper = np.array(run.element_ends()), stepper_for(start.model, run.experiment)
    scales = np.array([symbol.scale for symbol in start.model.equations.states])[run.kept]
    sizes = np.abs(ends).max(axis=(0, 1)) + 1e-6 * scales
    errors, x, z = np.zeros(len(ends)), start.x.copy(), start.z
    for k, (first, last) in enumerate(ends):
        x[run.kept] = first
        end = stepper.advance(State(start.model, x, z, start.known), run.mesh[k], run.mesh[k + 1])
        x, z = end.x, end.z
        errors[k] = np.abs((x[run.kept] - last) / sizes).max(initial=0.0)
    needed = errors / (errors.max() or 1.0) * 4 * excess
    return split(run.mesh, np.ceil(needed ** (1 / 4)).clip(1, 4))


def _wanted(errors: np.ndarray, variables: int) -> float:
    if variables > _COSTLY:
        return _TOLERATED
    return _WANTED if np.linalg.norm(errors) <= _WANTED_NORM else min(_WANTED, _WANTED_NORM / len(errors) ** 0.5)


def refine_in_time(problem: LeastSquares) -> tuple[LeastSquares, list[str], list[str]]:
    """The solved problem on meshes that are fine enough, with notes and warnings."""
    if not any(run.experiment.start for run in problem.runs):
        return problem, [], []
    obstacle = f"{_MOST_ROUNDS} rounds of refining did not mend that"
    for round_ in range(_MOST_ROUNDS + 1):
        found, scatter = problem.estimates(), _scatter(problem)
        courses = {run.experiment.label: run for run in problem.runs if run.experiment.start}
        try:
            errors = {label: _differences(run, found.states[label]) / scatter for label, run in courses.items()}
            every = np.concatenate(list(errors.values()))
            worst = float(np.abs(every).max())
            wanted = _wanted(every, variable_count(problem.setup, found.meshes))
            if worst <= wanted or round_ == _MOST_ROUNDS:
                break
            excesses = {label: float(np.abs(error).max()) / wanted for label, error in errors.items()}
            finer = {
                k: _finer_mesh(courses[k], found.states[k], excess) for k, excess in excesses.items() if excess > 1
            }
        except SolveError as error:
            return problem, [], [f"The fit's steps in time could not be checked, so do not rely on it. {error}"]
        if variable_count(problem.setup, found.meshes | finer) > MAX_VARIABLES:
            obstacle = f"finer steps would pass the limit of {MAX_VARIABLES:,} variables"
            break
        refined = problem.remeshed(replace(found, meshes=found.meshes | finer))
        try:
            refined.solve()
        except SolveError:
            obstacle = "the fit failed on finer steps"
            break
        problem = refined
    elements = sum(len(run.mesh) - 1 for run in problem.runs)
    finding = f"On {elements} elements in time, the fit differs from an integrator by up to {worst:.2g} of the noise"
    if worst > _TOLERATED:
        remedy = "Do not rely on the intervals. Fit shorter runs, or check that the model is stable."
        return problem, [], [f"{finding}, and {obstacle}. {remedy}"]
    return problem, [f"{finding}."], []


def check_space(problem: LeastSquares, uncertainty: Uncertainty) -> tuple[list[str], list[str]]:
    """Notes and warnings, from the same runs on twice the elements."""
    setup, found = problem.setup, problem.estimates()
    model = setup.model
    if not any(quantity.space for quantity in model.equations.quantities.values()):
        return [], []
    unchecked = "The grid in space is not checked, since {}. Fit again on a finer one, and compare."
    if (finer := model.factory.finer if model.factory else None) is None:
        return [unchecked.format("the block could not be discretised a second time")], []
    finer = finer.with_values({name: value for name, value in model.values.items() if name in finer.values})
    try:
        differences = np.concatenate(
            [
                _differences(run, start_of(finer, e, found.of(e), found.states[e.label], setup.solver))
                for run, e in zip(problem.runs, setup.experiments, strict=True)
            ]
        )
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
