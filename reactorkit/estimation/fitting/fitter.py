"""Fits a model's parameters to steady and dynamic runs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from reactorkit.core.model.declaration import Model, Noise, as_noise, require_model
from reactorkit.core.simulation.jumps import refuse_jump
from reactorkit.core.transcription.extension import Extension, checked_extension
from reactorkit.errors import SolveError, SolveWarning
from reactorkit.estimation.fitting.inference.findings import EstimateTables, extension_notes, with_standard_errors
from reactorkit.estimation.fitting.inference.ramps import sampled_ramps
from reactorkit.estimation.fitting.inference.validation import held_out, validate
from reactorkit.estimation.fitting.inference.verdicts import verdicts
from reactorkit.estimation.fitting.problem.arrhenius import check_pairs
from reactorkit.estimation.fitting.problem.experiments import Data, Experiment, Start, read_experiments
from reactorkit.estimation.fitting.problem.prediction import model_with
from reactorkit.estimation.fitting.problem.setup import Estimates, Setup, first_readings
from reactorkit.estimation.fitting.result import Fit
from reactorkit.estimation.fitting.search.discretisation import check_space, refine_in_time
from reactorkit.estimation.fitting.search.multistart import MAX_STARTS, search
from reactorkit.estimation.fitting.search.outliers import find_outliers, solve_robustly
from reactorkit.estimation.fitting.search.weights import settle_noise
from reactorkit.estimation.fitting.solvers.choice import solver_for
from reactorkit.estimation.fitting.solvers.interface import FitSolver
from reactorkit.estimation.unknowns import Estimated, completed, listed_unknowns
from reactorkit.utils.validation import checked_seed, count, of_type


def fit(
    model: Model,
    data: Data,
    *,
    estimate: Estimated = None,
    noise: Mapping[str, float | Noise] | None = None,
    initial: Start | None = None,
    robust: bool = False,
    starts: int = 1,
    hold_out: float | Sequence[str] | None = None,
    seed: int = 0,
    check_grid: bool = True,
    solver: str = "default",
    extend: Extension = None,
) -> Fit:
    """Estimates parameters from steady and dynamic runs, by weighted least squares over all runs at once.

    Args:
        model: Its values are the guesses, and the conditions for which a table has no column.
        data: A CSV or xlsx file, a DataFrame or what `read_table` returns; or a list or a dict of them.
        estimate: Names and `Unknown`s; by default those that the model names.
        noise: Standard deviations by name, in place of the model's. If there are none at all, the residuals are not
            weighted and give the scatter themselves.
        initial: Where each dynamic run starts: "steady" at its first conditions, or "declared". As in `simulate`, the
            default is "declared" if the block has initial conditions.
        robust: Finds outliers with the Cauchy loss, lists them and leaves them out.
        starts: The number of searches: one from the guesses, and the others from random points.
        hold_out: The labels of runs, or a random share of them, that only serve to validate the fit.
        seed: For the random starts and the random share.
        check_grid: Whether to solve the runs of a distributed model again on a finer grid in space.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.
        extend: A function that adds constraints or cost terms to the Pyomo model.

    Returns:
        The estimates with their standard errors and intervals, the fitted model, the residuals, and notes on what to
        distrust.

    Raises:
        InputError: The data cannot be used, or the problem is too large.
        SolveError: No optimum was found.

    Examples:
        Two steady runs, which are synthetic and have k2 = 30:

        >>> import pandas as pd
        >>> import reactorkit as rk
        >>> runs = pd.DataFrame({"u": [20, 40], "CB": [1.170, 1.235]})
        >>> fit = rk.fit(rk.models.VanDeVusse(), runs, estimate=["k2"], noise={"CB": 0.001})
        >>> round(fit.model.values["k2"], 1)
        30.0
    """
    require_model("model", model)
    refuse_jump(model, "fit")
    unknowns = listed_unknowns(model, estimate)
    count("starts", starts, MAX_STARTS)
    of_type("robust", robust, bool, "True or False")
    of_type("noise", noise, Mapping | None, "{name: standard deviation}")
    levels = {model.equations.full_name(name): as_noise(level) for name, level in (noise or {}).items()}
    experiments, weighted, reading_notes = read_experiments(model, data, levels, initial, [u.name for u in unknowns])
    unknowns = [completed(model, unknown, first_readings(unknown.name, experiments)) for unknown in unknowns]
    setup = Setup(model, unknowns, experiments, weighted, levels, initial, solver, checked_extension(extend))
    setup = setup.from_the_origin()
    fitted, unseen = held_out(setup.experiments, hold_out, checked_seed(seed))

    problem = solver_for(replace(setup, experiments=fitted).checked(), Estimates())
    check_pairs(problem.estimates().states[fitted[0].label], problem.shared.coordinates.symbols)
    try:
        problem, optima = search(problem, starts, seed, robust=robust)
    except SolveError as error:
        raise SolveError(" ".join([str(error), *_how_runs_are_taken(fitted), *reading_notes])) from None
    settle_noise(problem)
    if robust:
        _leave_out_outliers(problem)
    refined, grid_notes, cautions = refine_in_time(problem)
    if robust and refined is not problem:  # a coarse mesh may have made outliers of good measurements
        solve_robustly(refined)
        _leave_out_outliers(refined)
    problem = refined

    uncertainty = problem.uncertainty()
    space_notes, space_cautions = check_space(problem, uncertainty) if check_grid else ([], [])
    cautions += sampled_ramps(problem, uncertainty)
    tables, estimates, labels = (
        EstimateTables(problem, uncertainty),
        problem.estimates(),
        [symbol.label for symbol in problem.shared.coordinates.symbols.values()],
    )
    result = Fit(
        model=model_with(model, estimates.shared),
        parameters=tables.parameters(),
        rate_constants=tables.rate_constants(),
        conditions=tables.conditions(),
        residuals=with_standard_errors(problem, uncertainty),
        correlation=tables.correlation(),
        covariance=pd.DataFrame(uncertainty.covariance[: len(labels), : len(labels)], labels, labels),
        starts=optima,
        sum_of_squares=uncertainty.sum_of_squares,
        degrees_of_freedom=uncertainty.degrees_of_freedom,
        p_value=uncertainty.p_value,
        error_factor=uncertainty.error_factor,
        quantile=uncertainty.quantile,
        information=uncertainty.information(len(labels)),
        setup=problem.setup,
        estimates=estimates,
    )
    validation = validate(result, unseen) if unseen else None
    notes = [
        *verdicts(result),
        *extension_notes(problem),
        *cautions,
        *space_cautions,
        *(validation.notes if validation else ()),
    ]
    for caution in (*cautions, *space_cautions):
        warnings.warn(caution, SolveWarning, stacklevel=2)
    result = replace(result, validation=validation, notes=[*notes, *grid_notes, *space_notes, *reading_notes])
    method = {"robust": robust, "starts": starts, "hold_out": hold_out, "seed": seed, "check_grid": check_grid}
    return result.made_with(estimate=unknowns, noise=levels, initial=initial, **method, solver=solver, extend=extend)


def _leave_out_outliers(problem: FitSolver) -> None:
    problem.mark_outliers(find_outliers(problem))
    problem.solve()
    settle_noise(problem)


def _how_runs_are_taken(experiments: Sequence[Experiment]) -> list[str]:
    """A batch has no steady state, so a fit that looks for one fails far from the cause."""
    starts = {experiment.start for experiment in experiments}
    remedies = {
        None: "Rows without times are taken as steady runs; for a dynamic run, name a column 'time'.",
        "steady": "If the plant does not start at rest, give the block initial conditions, or initial='declared'.",
    }
    return [remedy for start, remedy in remedies.items() if start in starts]
