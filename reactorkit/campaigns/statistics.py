"""Means with 95% intervals, paired differences, and what they say in words."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

_COLUMNS = ["mean", "ci95_lower", "ci95_upper", "runs"]
_NEGLIGIBLE = 0.001  # of the cost; a smaller difference is no gain, however certain


def _estimate(values: pd.Series, lowest: float = -np.inf) -> tuple[float, float, float, int]:
    """By Student's t. One run gives no interval."""
    values = values.dropna()
    mean, runs = values.mean(), len(values)
    reach = stats.t.ppf(0.975, runs - 1) * values.sem() if runs > 1 else np.nan
    return mean, float(np.maximum(mean - reach, lowest)), mean + reach, runs


def means(metrics: pd.DataFrame, controllers: Sequence[str]) -> pd.DataFrame:
    """`metrics` has a row for each (controller, run). All but the cost are at least zero."""
    index = pd.MultiIndex.from_product([controllers, metrics.columns], names=["controller", "metric"])
    rows = [_estimate(metrics[metric][name], -np.inf if metric == "cost" else 0.0) for name, metric in index]
    return pd.DataFrame(rows, index, _COLUMNS)


def paired_differences(metrics: pd.DataFrame, controllers: Sequence[str]) -> pd.DataFrame:
    """Each controller less each earlier one, over the runs that both finished."""
    keys = [(n, k, m) for n in range(len(controllers)) for k in range(n) for m in range(metrics.shape[1])]
    # With the levels in this order, pandas finds the index sorted.
    levels, codes = [controllers, controllers, metrics.columns], np.reshape(keys, (-1, 3)).T
    index = pd.MultiIndex(levels, codes, names=["controller", "against", "metric"])
    rows = [_estimate(metrics[metric][later] - metrics[metric][earlier]) for later, earlier, metric in index]
    return pd.DataFrame(rows, index, _COLUMNS)


def _figures(estimate: pd.Series, sign: str = "") -> list[str]:
    """The mean and the ends of its interval, to two digits of the interval's reach and at most six of the mean."""
    values = estimate[["mean", "ci95_lower", "ci95_upper"]].astype(float)
    size, reach = values.abs().max(), estimate.ci95_upper - estimate["mean"]
    if not 1e-4 <= size < 1e7:
        return [f"{value + 0.0:{sign}.3g}" for value in values]
    decimals = max(0, 1 - math.floor(math.log10(max(reach, size / 1e4) if reach > 0 else size / 10)))
    return [f"{round(value, decimals) + 0.0:{sign}.{decimals}f}" for value in values]


def interval_text(estimate: pd.Series) -> str:
    mean, lower, upper = _figures(estimate)
    return "" if not estimate.runs else mean if lower == upper else f"{mean} ({lower} to {upper})"


def _signed(difference: pd.Series) -> str:
    return "{}, from {} to {}".format(*_figures(difference, "+"))


def verdicts(summary: pd.DataFrame, differences: pd.DataFrame, failed: Mapping[str, set[int]]) -> list[str]:
    """A sentence for each pair, on violations and cost. `failed` has the runs that each did not finish."""
    by_key, sentences = dict(differences.iterrows()), []
    for name, other, _ in (key for key in by_key if key[2] == "cost"):
        only = [(a, len(failed[a] - failed[b]), b) for a, b in ((name, other), (other, name))]
        if lost := [f"{a} failed in {runs} of the runs that {b} finished" for a, runs, b in only if runs]:
            sentences.append(f"{' and '.join(lost)}, which outweighs their differences in violations and cost.")
            continue
        violations, cost, error = (by_key.get((name, other, metric)) for metric in ("violations", "cost", "rms_error"))
        sentences.append(_verdict(name, other, violations, cost, summary["mean"][other, "cost"]))
        if error is not None and _direction(cost) >= 0 and _direction(violations) >= 0:
            is_lower = _direction(error, 0.01 * summary["mean"][other, "rms_error"]) < 0
            sentences[-1] += f" Its rms error alone is lower ({_signed(error)})." if is_lower else ""
    return sentences


def _direction(difference: pd.Series, negligible: float = 0.0) -> int:
    if abs(difference["mean"]) <= negligible:
        return 0
    return int(difference.ci95_lower > 0) - int(difference.ci95_upper < 0)


def _verdict(name: str, other: str, violations: pd.Series, cost: pd.Series, other_cost: float) -> str:
    if cost.runs < 2:
        return f"{name} and {other} have fewer than two runs in common, so they cannot be told apart."
    negligible = _NEGLIGIBLE * abs(other_cost)
    directions = _direction(violations), _direction(cost, negligible)

    on_violations = f"{('no clear difference in', 'more', 'fewer')[directions[0]]} violations ({_signed(violations)})"
    on_cost = f"{('no clear difference in', 'a higher', 'a lower')[directions[1]]} cost ({_signed(cost)})"
    if violations.ci95_lower == violations.ci95_upper == 0:
        on_violations = "as many violations"
    if max(abs(cost.ci95_lower), abs(cost.ci95_upper)) <= negligible:
        on_cost = f"the same cost to within {_NEGLIGIBLE:.1%}"
    if -1 not in directions:
        worse = ", and does worse" if 1 in directions else ""
        return f"{name} gains nothing over {other} in these runs{worse}: it has {on_violations} and {on_cost}."
    if 1 in directions:
        return f"{name} makes a trade against {other}: it has {on_violations}, but {on_cost}."
    return f"{name} does better than {other}: it has {on_violations} and {on_cost}."


def caveats(summary: pd.DataFrame, failed: Mapping[str, set[int]]) -> list[str]:
    """An interval of zero width would claim too much for what never happened."""
    counts = summary.xs("violations", level="metric")
    spotless = counts[(counts["mean"] == 0) & np.array([not failed[name] for name in counts.index])]
    return [
        f"No violation in {runs} runs of {', '.join(group.index)} is no guarantee: at 95% confidence, up to "
        f"{1 - 0.05 ** (1 / runs):.0%} of runs may have one."
        for runs, group in spotless.groupby("runs")
    ]
