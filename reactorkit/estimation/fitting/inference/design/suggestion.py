"""Chooses the next runs for a fit, and says what they would gain."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from reactorkit.controllers.specification import Limit, listed_limits, refuse_windows
from reactorkit.errors import InputError, SolveError, listed, unknown_name
from reactorkit.estimation.fitting.inference.design.exchange import Choice, Exchange
from reactorkit.estimation.fitting.inference.design.factors import Factors
from reactorkit.estimation.fitting.inference.design.information import CRITERIA, VAGUE, Criterion, Responder, separation
from reactorkit.estimation.fitting.inference.design.result import SAMPLE, Design
from reactorkit.estimation.fitting.inference.solved import SolvedFit
from reactorkit.utils.labels import INITIAL
from reactorkit.utils.validation import checked_seed, count, of_type

MAX_RUNS = 100
_DISTINCT = 10  # a rise in chi-square that would settle it


def suggest_runs(
    fit: SolvedFit,
    number: int,
    factors: Factors,
    criterion: str | None,
    limits: Sequence[Limit],
    rivals: Sequence[SolvedFit],
    seed: int,
) -> Design:
    count("The number of runs", number, MAX_RUNS)
    limits, rivals = listed_limits(limits), _checked_rivals(fit, factors, rivals)
    refuse_windows(limits, "A design")
    if any(limit.penalty is not None for limit in limits):
        raise InputError("A design keeps each limit, and has no cost to add a penalty to. Leave out penalty=.")
    if criterion is not None and rivals:
        raise InputError("A design is for the precision of one fit, or to tell rivals apart. Leave out criterion=.")
    if criterion not in (None, *CRITERIA):
        raise unknown_name("criterion", criterion, CRITERIA)
    own = Responder(fit, factors, limits)
    aim = Criterion(own, [Responder(rival, factors, limits) for rival in rivals], criterion or "D")
    random = np.random.default_rng(checked_seed(seed))
    chosen = sorted(Exchange(aim, factors).runs(number, random), key=lambda choice: choice.levels)
    if any(choice.merit[0] for choice in chosen):
        raise SolveError(
            f"No run was found that keeps the limits on {listed([k.name for k in limits])}. Widen the ranges."
        )

    precision, after = Criterion(own, [], "D"), own.before.copy()
    for choice in chosen:
        (rows,) = precision.at(choice.levels, choice.times if factors.samples else None).rows
        after += precision.reduced(0, np.einsum("tni,tnj->ij", rows, rows))
    notes = [_gain(fit, factors, own.before, after, limits)]
    for n in range(len(rivals)):
        rise = float(separation(aim.before[n] + sum(choice.information[n] for choice in chosen))) / own.scatter**2
        verdict = "which would settle it" if rise > _DISTINCT else "which is too little: add runs, or widen the ranges"
        notes.append(f"Against rival {n + 1}, the wrong model's chi-square should rise by {rise:.3g}, {verdict}.")
    if aim.failures:
        notes.append(f"The model had no solution at {aim.failures} of the conditions tried; they were left out.")
    runs = pd.DataFrame([factors.columns(c.levels) for c in chosen], pd.RangeIndex(1, number + 1, name="run"))
    if not factors.has_plan:
        return Design(runs, _errors(own, after), notes)
    units = ["", fit.model.time_unit, *map(fit.model.unit, factors.ranges), ""]
    return Design(runs, _errors(own, after), notes, _plan(fit, factors, chosen), factors.ramps, units)


def _checked_rivals(fit: SolvedFit, factors: Factors, rivals: Sequence[SolvedFit]) -> list[SolvedFit]:
    rivals = list(
        rivals.values() if hasattr(rivals, "values") else rivals if isinstance(rivals, Sequence) else [rivals]
    )
    for rival in rivals:
        of_type("Each of rivals", rival, SolvedFit, "a fit of another model to the same data")
        for name in factors.ranges:
            if name not in rival.model.values and name.removesuffix(INITIAL) not in rival.model.states:
                raise InputError(f"A rival has no {name}, so the run is not the same for it. Drop that range.")
        if rival.setup.weighted != fit.setup.weighted:
            raise InputError("The noise is known for only some of the rivals. Fit all with one noise=.")
    others = [rival for rival in rivals if rival is not fit]
    if rivals and not others:
        raise InputError("rivals has only this fit. Give the fit of another model.")
    return others


def _errors(own: Responder, after: np.ndarray) -> pd.DataFrame:
    fit, coordinates, scales = own.fit, own.near.shared, own.near.scales
    point = coordinates.point(fit.estimates.shared)
    jacobian = np.array([coordinates.gradient(name, point, transformed=False) for name in coordinates.symbols]) * scales
    expected = np.sqrt(np.diag(jacobian @ np.linalg.solve(after, jacobian.T))) * fit.error_factor
    is_seen = expected < 0.1 / VAGUE * np.linalg.norm(jacobian, axis=1) / math.sqrt(len(scales))
    return fit.parameters[["value", "unit", "std_error"]].assign(expected_std_error=np.where(is_seen, expected, np.nan))


def _gain(fit: SolvedFit, factors: Factors, before: np.ndarray, after: np.ndarray, limits: Sequence[Limit]) -> str:
    shrink = math.exp((np.linalg.slogdet(after)[1] - np.linalg.slogdet(before)[1]) / (2 * len(before)))
    kind = "each held until it is steady"
    if factors.ends is not None:
        kind = f"sampled at {factors.samples or len(factors.times)} times up to t = {factors.ends:g}"
        is_step_test = factors.experiment(fit, (0,) * len(factors), []).start == "steady"
        kind += ", after a step from the nominal steady state" * is_step_test
    heeds = "keeps the limits for those values only, so leave a margin" if limits else "heeds no limit but the ranges"
    return (
        f"These runs, {kind}, would make the confidence region {shrink:.3g} times narrower, on average over its axes. "
        f"That takes the fitted values as true, and {heeds}."
    )


def _plan(fit: SolvedFit, factors: Factors, chosen: Sequence[Choice]) -> pd.DataFrame:
    rows = []
    for number, choice in enumerate(chosen, 1):
        experiment = factors.experiment(fit, choice.levels, [])
        schedules, knots = experiment.schedules(), {time for times in factors.knots.values() for time in times}
        if experiment.start == "steady":  # the conditions of that steady state
            rows.append({"run": number, "time": factors.begins, **experiment.conditions, SAMPLE: False})
        others = {factors.begins, factors.ends or factors.begins, *knots} - set(choice.times)
        for time, is_sample in sorted([*((t, True) for t in choice.times), *((t, False) for t in others)]):
            values = experiment.conditions | {name: schedule.at(time) for name, schedule in schedules.items()}
            rows.append({"run": number, "time": time, **values, SAMPLE: is_sample})
    return pd.DataFrame(rows)
