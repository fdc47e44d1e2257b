"""Fits a model's parameters to steady runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate

from reactorkit.core.model.declaration import Model, Noise, require_model
from reactorkit.core.tape import walking_expressions
from reactorkit.errors import InputError, unknown_name
from reactorkit.estimation.coordinates import Coordinates
from reactorkit.estimation.experiments import Campaign, read_campaign
from reactorkit.estimation.least_squares import LeastSquares
from reactorkit.estimation.result import Fit
from reactorkit.estimation.uncertainty import WIDEST_FACTOR, Uncertainty, is_on_bound
from reactorkit.io.table import Source

_COLUMNS = ["value", "std_error", "ci95_lower", "ci95_upper", "unit", "identifiable", "remark"]
MAX_UNKNOWNS = 2000  # parameters and blank conditions; their covariance is dense


def fit(
    model: Model,
    data: Source,
    *,
    estimate: Sequence[str] | None = None,
    noise: Mapping[str, float | Noise] | None = None,
    solver: str = "default",
) -> Fit:
    """Minimises the squared residuals, each divided by its noise, over all runs at once. See docs/fitting.md.

    Args:
        model: Its values are the starting point, and the conditions for which the table has no column.
        data: A CSV file or a DataFrame, with a row for each steady run.
        estimate: The parameters; by default those that the model names.
        noise: Standard deviations by name, in place of the model's. If there are none at all, the
            residuals are not weighted and give the scatter themselves.
    """
    require_model("model", model)
    names = estimated_names(model, estimate)
    campaign = read_campaign(model, data, noise or {})
    experiments = campaign.experiments
    for name in names:
        if name in experiments[0].conditions or name in experiments[0].unknown:
            raise InputError(f"{name} has a column in the table, so it cannot be estimated too. Remove one.")
    if (unknowns := len(names) + sum(len(experiment.unknown) for experiment in experiments)) > MAX_UNKNOWNS:
        raise InputError(f"The fit has {unknowns} unknowns, and the limit is {MAX_UNKNOWNS}. Fill in conditions.")
    coordinates = Coordinates(model, names)
    with walking_expressions():
        problem = LeastSquares(model, campaign, coordinates, solver)
    problem.solve()
    return _results(problem, coordinates, campaign)


def estimated_names(model: Model, estimate: Sequence[str] | None) -> list[str]:
    listed = model.estimate if estimate is None else [estimate] if isinstance(estimate, str) else estimate
    choices = [*model.parameters, *model.disturbances]
    if not len(listed):
        raise InputError(f"Name the parameters to estimate. Choose from: {', '.join(choices[:25])}.")
    for name in listed:
        if name not in choices or name not in model.values:
            raise unknown_name("parameter", name, [choice for choice in choices if choice in model.values])
    return list(dict.fromkeys(listed))


def _results(problem: LeastSquares, coordinates: Coordinates, campaign: Campaign) -> Fit:
    model, experiments = problem.fitted_model(), campaign.experiments
    residuals = _residual_table(problem, campaign, model)
    # A prediction that lies below its detection limit says nothing about the parameters nearby.
    informative = (~residuals.below_limit | (residuals.residual < 0)).to_numpy()
    uncertainty = Uncertainty(
        residuals.residual.to_numpy()[informative],
        problem.sensitivities()[informative],
        np.array([symbol.scale for symbol, _ in problem.unknowns]),
        weighted=campaign.weighted,
    )
    variables = [variable for _, variable in problem.unknowns]
    at_bounds = np.array([is_on_bound(symbol, variable.value) for symbol, variable in problem.unknowns])

    def row(unknown: int, expression: Any, logarithmic: bool) -> dict[str, Any]:
        symbol = problem.unknowns[unknown][0]
        gradient = np.array(differentiate(expression, wrt_list=variables, mode="reverse_numeric"), dtype=float)
        on_bound = bool(np.any(gradient[at_bounds]))
        estimate = uncertainty.estimate(
            pyo.value(expression), gradient, logarithmic=logarithmic, scale=symbol.scale, on_bound=on_bound
        )
        return estimate | {"unit": model.unit(symbol.name)}

    parameters, rate_constants = {}, {}
    for n, name in enumerate(coordinates.symbols):
        parameters[name] = row(n, coordinates.transformed(name, problem.shared), name in coordinates.logarithmic)
        if name in coordinates.centred:
            rate_constants[coordinates.rate_constants[name]] = row(n, variables[n], True)
    blanks = [(experiment.label, name) for experiment in experiments for name in experiment.unknown]
    conditions = [row(n, variables[n], False) for n in range(len(parameters), len(variables))]
    labels = list(problem.shared)
    table = pd.DataFrame(list(parameters.values()), pd.Index(parameters, name="parameter"), _COLUMNS)
    return Fit(
        model=model,
        parameters=table,
        rate_constants=pd.DataFrame(list(rate_constants.values()), pd.Index(rate_constants, name="constant"), _COLUMNS),
        conditions=pd.DataFrame(conditions, pd.MultiIndex.from_tuples(blanks, names=["run", "name"]), _COLUMNS),
        residuals=residuals,
        states=dict(zip((experiment.label for experiment in experiments), problem.states(), strict=True)),
        covariance=pd.DataFrame(uncertainty.covariance[: len(labels), : len(labels)], labels, labels),
        sum_of_squares=uncertainty.sum_of_squares,
        degrees_of_freedom=uncertainty.degrees_of_freedom,
        p_value=uncertainty.p_value,
        error_factor=uncertainty.error_factor,
        notes=[*_verdicts(uncertainty, table, residuals, campaign), *campaign.notes],
    )


def _residual_table(problem: LeastSquares, campaign: Campaign, model: Model) -> pd.DataFrame:
    measured = [(e.label, measurement) for e in campaign.experiments for measurement in e.measurements]
    rows = []
    for (run, m), variable in zip(measured, problem.residuals, strict=True):
        residual = min(-variable.value, 0.0) if m.below else -variable.value
        predicted = m.value + m.noise * variable.value
        rows.append((run, m.name, model.unit(m.name), m.value, m.below, predicted, m.noise, residual))
    columns = ["run", "name", "unit", "measured", "below_limit", "predicted", "noise", "residual"]
    return pd.DataFrame(rows, columns=columns)


def _verdicts(
    uncertainty: Uncertainty, parameters: pd.DataFrame, residuals: pd.DataFrame, campaign: Campaign
) -> list[str]:
    score = f"{uncertainty.sum_of_squares:.4g} on {uncertainty.degrees_of_freedom} degrees of freedom"
    if not uncertainty.degrees_of_freedom:
        verdicts = ["There are no more measurements than unknowns, so the fit cannot be tested."]
    elif not campaign.weighted:
        verdicts = [f"No noise was given, so the errors come from the residuals: sum of squares {score}."]
    elif uncertainty.rejected:
        worst = residuals.loc[residuals.residual.abs().idxmax()]
        share = worst.residual**2 / uncertainty.sum_of_squares
        verdicts = [
            f"The model does not explain the data within their noise: chi-square is {score}. The standard "
            f"errors are widened {uncertainty.error_factor:.2g} times, which cannot make up for a wrong model. "
            f"The largest residual, {worst['name']} in run {worst.run!r}, is {abs(worst.residual):.1f} times its "
            f"noise and {share:.0%} of the chi-square{'; check that reading' if share > 0.5 else ''}."
        ]
    else:
        verdicts = [f"The residuals agree with the noise: chi-square is {score} (p = {uncertainty.p_value:.2g})."]
    explanations = {
        "not determined": f"Not determined by these data (a 95% interval would span more than a factor of "
        f"{WIDEST_FACTOR}, or the value's own size): {{}}. Do not rely on the values; fix some, or add runs.",
        "on a bound": "On a bound or tied to one, and so without an interval: {}. Do not rely on the values.",
    }
    for remark, text in explanations.items():
        if names := list(parameters.index[parameters.remark == remark]):
            verdicts.append(text.format(", ".join(names)))
    return verdicts
