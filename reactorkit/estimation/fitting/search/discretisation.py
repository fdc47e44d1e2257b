"""Checks a fit's grids at its optimum: that in time against the integrator, and that in space against a finer one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reactorkit.core.analysis.slow import frozen
from reactorkit.core.model.declaration import on_twice_the_elements
from reactorkit.core.results.state import State
from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.problem.experiments import Experiment
from reactorkit.estimation.fitting.problem.meshes import split, variables_on
from reactorkit.estimation.fitting.problem.prediction import predict, start_of, stepper_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.fitting.solvers.reduced.solver import ReducedSolver
from reactorkit.estimation.uncertainty import Uncertainty
from reactorkit.utils.labels import BIAS

# In standard deviations of the noise. The norm over all measurements bounds the shift of any estimate.
_WANTED, _WANTED_NORM, _TOLERATED = 0.01, 0.1, 0.3
_MOST_ROUNDS = 6
_COSTLY = 10_000  # variables, above which a problem is refined only as far as it must be
_LONG = 50_000  # variables of dynamic runs, above which an integrator would take longer than the fit
_ROUGH, _MOST_SPLITS = 0.03, 5  # the first of the roughest element
_MOST_STEADY_RUNS, _MOST_DYNAMIC_RUNS, _MOST_VARIABLES = 40, 8, 30_000  # on a finer grid in space; the last of a run


def _scatter(problem: FitSolver) -> float:
    """The size of a residual, as `errors` gives them, that means as much as one standard deviation."""
    if problem.setup.weighted:
        return 1.0
    return max(float(np.sqrt(problem.squares() / problem.weights.sum())), 0.1 * problem.setup.size)


def _difference(problem: FitSolver, run: int, start: State, part: Experiment | None = None) -> np.ndarray:
    """The predictions from a run's start less those of the solver, over the noise; for its first `part`, or for all."""
    experiment, shared = part or problem.setup.experiments[run], problem.values(problem.shared)
    values, noises = np.array([(m.value - shared.get(m.name + BIAS, 0.0), m.noise) for m in experiment.measurements]).T
    return (predict(start, experiment) - values) / noises - problem.residuals()[problem.runs == run][: len(values)]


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
    dynamic = [problem.setup.experiments[run] for run in labels]
    if isinstance(problem, ReducedSolver) and variables_on(problem.setup.model, dynamic, problem.meshes) > _LONG:
        return _refined_by_splitting(problem, labels)
    obstacle = f"{_MOST_ROUNDS} rounds of refining did not mend that"
    for round_ in range(_MOST_ROUNDS + 1):
        found, scatter = problem.estimates(), _scatter(problem)
        starts = {run: found.states[label] for run, label in labels.items()}
        try:
            errors = {run: _difference(problem, run, start) / scatter for run, start in starts.items()}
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
        if problem.size(found.meshes | finer) > problem.most_variables:
            obstacle = f"finer steps would pass the limit of {problem.most_variables:,} variables"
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


def _refined_by_splitting(problem: ReducedSolver, labels: Mapping[int, str]) -> tuple[FitSolver, list[str], list[str]]:
    """Splits the elements that are far from straight, until that moves neither an estimate nor the sum of squares."""
    remedy = "Do not rely on the intervals. Fit shorter runs, or check that the model is stable."
    found, scatter, uncertainty, coarse = problem.estimates(), _scatter(problem), problem.uncertainty(), problem
    used, finding = problem.informative(), ""
    try:
        for round_ in range(_MOST_SPLITS):
            rough = {label: coarse.roughness(run) for run, label in labels.items()}
            least = _ROUGH * max(each.max() for each in rough.values()) or 1.0
            pieces = {
                k: np.where(v > least, 2 if round_ else 2 * np.ceil((v / least) ** 0.3), 1) for k, v in rough.items()
            }
            meshes = {label: split(np.array(coarse.meshes[label]), each) for label, each in pieces.items()}
            if problem.size(found.meshes | meshes) > problem.most_variables:
                raise SolveError(f"Finer steps would pass the limit of {problem.most_variables:,} variables.")
            finer = coarse.remeshed(replace(found, meshes=found.meshes | meshes))
            changes = np.append(finer.residuals() - coarse.residuals(), np.zeros(len(problem.priors)))[used] / scatter
            shift, rise = uncertainty.largest_shift(changes), changes @ changes / np.sqrt(2 * len(changes))
            finding = (
                f"Splitting the roughest of {sum(map(len, rough.values())):,} elements in time moves a prediction by "
                f"up to {np.abs(changes).max():.2g} of the noise, and an estimate by up to {shift:.2g} standard errors."
            )
            if is_fine := max(shift, rise) <= _TOLERATED:  # the second in standard deviations of chi-square
                break
            coarse = finer
        if coarse is not problem:
            finer.solve()
    except SolveError as error:
        return problem, [], [f"The fit's steps in time could not be checked or refined. {error} {remedy}"]
    return problem if coarse is problem else finer, [finding] * bool(is_fine), [f"{finding} {remedy}"] * (not is_fine)


def _sample(problem: FitSolver) -> dict[int, tuple[Experiment, float]]:
    """Some runs, or their first parts, each with the number of measurements that one of its own stands for."""
    experiments, chosen = problem.setup.experiments, {}
    for is_dynamic, most in (False, _MOST_STEADY_RUNS), (True, _MOST_DYNAMIC_RUNS):
        alike = [run for run, experiment in enumerate(experiments) if bool(experiment.start) == is_dynamic]
        some = np.random.default_rng(0).permutation(alike)[:most].tolist()
        for run in some:
            size = variables_on(problem.setup.model, [whole := experiments[run]], problem.meshes)
            part = whole.first_part(min(_MOST_VARIABLES / size, 1.0))
            chosen[run] = part, len(alike) / len(some) * len(whole.measurements) / len(part.measurements)
    return chosen


def check_space(problem: FitSolver, uncertainty: Uncertainty) -> tuple[list[str], list[str]]:
    """Notes and warnings, from the same runs on twice the elements."""
    setup, found = problem.setup, problem.estimates()
    model = setup.model
    if not any(quantity.space for quantity in model.equations.quantities.values()):
        return [], []
    unchecked = "The grid in space is not checked, since {}. Fit again on a finer one, and compare."
    if (finer := on_twice_the_elements(model)) is None:
        return [unchecked.format("the block could not be discretised a second time")], []
    if (
        not found.slow.get(setup.experiments[0].label, {}).keys()
        <= (finer := frozen(finer, model.parameters)).values.keys()
    ):
        return [unchecked.format("a slow state is a profile")], []
    differences, weights = np.zeros((2, len(problem.weights)))
    try:
        for run, (part, weight) in _sample(problem).items():
            start = start_of(finer, part, found.of(part), found.states[part.label], setup.solver)
            rows = np.flatnonzero(problem.runs == run)[: len(part.measurements)]
            differences[rows], weights[rows] = _difference(problem, run, start, part), weight
    except SolveError:
        return [], [unchecked.format("the model could not be solved on twice the elements")]
    scatter = max(_scatter(problem), np.nan_to_num(uncertainty.error_factor))
    changes, weights = (part[problem.informative()] for part in (differences / scatter, weights))
    is_part = bool(weights.max(initial=0.0) > 1)
    shift = uncertainty.largest_shift(changes * weights, only_shared=is_part)
    finding = (
        f"Twice the elements in space would move a prediction by up to {np.abs(changes).max(initial=0):.2g} of the "
        f"noise, and an estimate by up to {shift:.2g} standard errors{', to judge by a part of the data' * is_part}."
    )
    if shift > _TOLERATED:
        return [], [f"The grid is too coarse for these data. {finding} Build the model with a finer grid=."]
    return [finding], []
