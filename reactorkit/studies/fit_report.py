"""Presents a fit; the job of `reactorkit fit`."""

from functools import partial
from typing import Any

import pandas as pd

from reactorkit.estimation.result import Fit
from reactorkit.io.fit_plots import draw_parity, draw_profiles, measured_profiles
from reactorkit.io.results import Item, Listing, Picture, Results


def _estimates(table: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    return {
        name: {
            "value": row.value,
            "std_error": row.std_error,
            "ci95": [row.ci95_lower, row.ci95_upper] if row.identifiable else None,
            "identifiable": row.identifiable,
            "unit": row.unit,
            "remark": row.remark,
        }
        for name, row in table.iterrows()
    }


def fit_summary(fit: Fit) -> dict[str, Any]:
    conditions: dict[str, dict[str, Any]] = {}
    for (run, name), estimate in _estimates(fit.conditions).items():
        conditions.setdefault(run, {})[name] = estimate
    return {
        "parameters": _estimates(fit.parameters),
        "rate_constants": _estimates(fit.rate_constants),
        "conditions": conditions,
        "runs": len(fit.states),
        "measurements": len(fit.residuals),
        "sum_of_squares": fit.sum_of_squares,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "p_value": fit.p_value,
        "error_factor": fit.error_factor,
        "notes": fit.notes,
    }


def parameter_listing(fit: Fit, prefix: str, caption: str) -> Listing:
    table = pd.concat([fit.parameters, fit.rate_constants] if len(fit.rate_constants) else [fit.parameters])
    return Listing(
        f"{prefix}parameters",
        caption,
        table.drop(columns="identifiable").rename_axis("parameter").reset_index(),
    )


def fit_details(fit: Fit, prefix: str) -> list[Item]:
    """`prefix` starts the names of the CSV files."""
    items: list[Item] = []
    if len(fit.conditions):
        table = fit.conditions.drop(columns="identifiable").reset_index()
        items.append(Listing(f"{prefix}conditions", "Blank conditions, as estimated", table, len(table) <= 50))
    if measured_profiles(fit):
        caption = "Fitted profiles of up to six runs, and their measurements. A triangle is a detection limit."
        items.append(Picture(caption, partial(draw_profiles, fit=fit)))
    band = " The grey band should hold 95% of them." if fit.p_value is not None else ""
    return [
        *items,
        Picture(
            f"Predicted against measured, and the residuals by name and by run.{band}",
            partial(draw_parity, fit=fit),
        ),
        Listing(f"{prefix}residuals", "Every measurement with its prediction:", fit.residuals, shown=False),
    ]


def fit_results(fit: Fit, model: str, data: str) -> Results:
    caption = f"Fitted to {len(fit.residuals)} measurements from {len(fit.states)} runs"
    return Results(
        f"Fit of {model} to {data}",
        {"model": model, "data": data} | fit_summary(fit),
        [parameter_listing(fit, "", caption), *fit.notes],
        {"Model against data": fit_details(fit, "")},
    )
