"""Whether the equations have values and derivatives, whether they can be solved, and how well they are scaled."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from reactorkit.core.analysis.bifurcation.curve import eigenvalues_at
from reactorkit.core.analysis.open_loop import simulate
from reactorkit.core.analysis.steady import find_steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.core.model.equations import Symbol
from reactorkit.core.results.state import State, declared_state
from reactorkit.core.simulation.dae import consistent
from reactorkit.diagnostics.findings import DiagnosisBuilder
from reactorkit.errors import InputError, SolveError, listed
from reactorkit.utils.labels import name_of

_SINGULAR, _ILL_CONDITIONED = 1e14, 1e10
_OFF_SCALE = 1e3  # with the integrator's tolerance of 1e-8, a value this far below its scale still has five digits
_MOST_TOLD = 5
_MOST_DENSE = 2000  # unknowns, above which the condition number is an estimate


def jacobian_at(state: State) -> tuple[np.ndarray, Any]:
    """The rates and residuals, and their Jacobian by the scaled states and algebraics."""
    equations = state.model.equations
    x, z, known = equations.symbols
    rows = equations.symbolic([row.slot for row in (*equations.rates, *equations.residuals)])
    function = casadi.Function("rows", [x, z, known], [rows, casadi.jacobian(rows, casadi.vertcat(x, z))])
    values, jacobian = function(state.x, state.z, state.known)
    scales = [symbol.scale for symbol in (*equations.states, *equations.algebraics)]
    return values.full().ravel(), sparse.csr_matrix(jacobian.sparse()) @ sparse.diags(np.array(scales, dtype=float))


def conditioning(matrix: Any) -> tuple[float, np.ndarray]:
    """The condition number once each row's largest entry is 1, and each column's share in the weakest direction."""
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    balanced = (sparse.diags(1 / np.where(sizes > 0, sizes, 1.0)) @ matrix).tocsc()
    shift = sparse.diags(
        np.random.default_rng(0).uniform(1, 2, len(sizes)) * 1e-15
    )  # so that a singular one factorises
    try:
        factors = splu((balanced + shift).tocsc())
    except RuntimeError:
        return np.inf, np.ones(len(sizes))
    size = max(abs(balanced).sum(axis=0).max(), 1.0)
    if len(sizes) <= _MOST_DENSE:
        columns = np.abs(factors.solve(np.eye(len(sizes))))
        weakest = columns[:, columns.sum(axis=0).argmax()]
        return float(weakest.sum() * size), weakest / weakest.max()
    inverse = LinearOperator(matrix.shape, factors.solve, rmatvec=lambda v: factors.solve(v, "T"), dtype=float)
    norm, weakest = onenormest(inverse, t=1, compute_w=True)
    return float(norm * size), np.abs(weakest) / np.abs(weakest).max()


def _weakest(symbols: Sequence[Symbol], shares: np.ndarray) -> str:
    return listed(list(dict.fromkeys(symbols[n].name for n in np.argsort(-shares) if shares[n] > 0.1)), 6)


def _is_defined(state: State, where: str, report: DiagnosisBuilder) -> bool:
    equations = state.model.equations
    rows, (values, jacobian) = [*equations.rates, *equations.residuals], jacobian_at(state)
    is_smooth = np.isfinite(abs(jacobian) @ np.ones(jacobian.shape[1]))
    broken = {name_of(rows[n].label): n for n in np.flatnonzero(~np.isfinite(values) | ~is_smooth)[::-1]}
    for n in sorted(broken.values())[:_MOST_TOLD]:
        why = state.why_undefined(rows[n].slot) or "has a function at the end of its domain"
        if np.isfinite(values[n]):
            remedy = "Solvers may fail there. Start away from it, or smooth it, as in sqrt(x + 1e-8)."
            report.add("warning", "values", f"{rows[n].label} has no finite slope {where}: it {why}. {remedy}")
        else:
            remedy = "Give those variables a physical initialize=, or guard the expression."
            report.add("error", "values", f"{rows[n].label} is not a number {where}: it {why}. {remedy}")
    return bool(np.isfinite(values).all())


def _has_index_one(state: State, report: DiagnosisBuilder) -> bool:
    equations, count = state.model.equations, len(state.x)
    jacobian = jacobian_at(state)[1][count:, count:]
    if not state.z.size or not np.isfinite(jacobian.data).all() or (found := conditioning(jacobian))[0] < _SINGULAR:
        return True
    report.add(
        "error",
        "index",
        f"The algebraic equations do not determine {_weakest(equations.algebraics, found[1])} at the start: their "
        "Jacobian is singular. If they repeat each other, or tie the states, the index is above 1: replace one. "
        "If a factor in them starts at zero, give it another initialize=.",
    )
    return False


def _check_bounds(start: State, report: DiagnosisBuilder) -> None:
    equations = start.model.equations
    symbols, values = [*equations.states, *equations.parameters], np.append(start.x, start.known)
    outside = {
        s.name: f"{s.label} = {v:g}" for s, v in zip(symbols, values, strict=True) if not s.lower <= v <= s.upper
    }
    if outside:
        message = f"Outside their bounds at the start: {listed(list(outside.values()))}. Mend the values or the bounds."
        report.add("warning", "values", message)


def _check_scales(model: Model, x: np.ndarray, z: np.ndarray, report: DiagnosisBuilder) -> str:
    """`x` and `z` have a row for each time point that was seen."""
    symbols, sizes = [*model.equations.states, *model.equations.algebraics], np.abs(np.hstack([x, z])).max(axis=0)
    seen: dict[str, float] = {}
    for symbol, size in zip(symbols, sizes.tolist(), strict=True):
        seen[symbol.name] = max(seen.get(symbol.name, 0.0), size)
    # What stays at zero, but for rounding, says nothing of its size.
    ratios = {s.name: seen[s.name] / s.scale for s in symbols if seen[s.name] > 1e-14 * s.scale}
    chosen = model.origin.scaled if model.origin else []  # perhaps for other conditions than the nominal ones
    if off := [n for n, ratio in ratios.items() if ratio > _OFF_SCALE or (ratio < 1 / _OFF_SCALE and n not in chosen)]:
        told = listed([f"{n} reaches {seen[n]:.3g} with a scale of {seen[n] / ratios[n]:.3g}" for n in off], 6, "; ")
        scales = ", ".join(f"{name!r}: {seen[name]:.1g}" for name in off[:6])
        report.add("warning", "scaling", f"{told}. To spare the jobs a rescaling, give scales={{{scales}}}.")
    low, high = min(ratios.values(), default=1.0), max(ratios.values(), default=1.0)
    return f"values reach {low:.2g} to {high:.2g} times their scales"


def _check_jacobian(steady: State, report: DiagnosisBuilder) -> str:
    equations, jacobian = steady.model.equations, jacobian_at(steady)[1]
    if not jacobian.shape[0] or not np.isfinite(jacobian.data).all():
        return "there is no Jacobian at the steady state"
    condition, shares = conditioning(jacobian)
    names = _weakest([*equations.states, *equations.algebraics], shares)
    if condition > _SINGULAR:
        meaning = "That is usual for a batch, or where something is conserved. Else look for a missing outflow."
        report.add("note", "scaling", f"The steady equations do not determine {names}. {meaning}")
        return "the steady Jacobian is singular"
    if condition > _ILL_CONDITIONED:
        report.add(
            "warning",
            "scaling",
            f"The scaled Jacobian has a condition number of {condition:.1g}, and determines {names} poorly. Check "
            "their scales=, or replace a very fast step by its equilibrium.",
        )
    return f"the scaled steady Jacobian has a condition number of {condition:.1g}"


def _check_stability(steady: State, report: DiagnosisBuilder) -> None:
    if not 0 < len(steady.x) <= _MOST_DENSE // 2 or steady.model.equations.start:
        return
    eigenvalues = eigenvalues_at(steady)
    if eigenvalues[0].real > 1e-9 * np.abs(eigenvalues).max():
        report.add(
            "note",
            "values",
            f"Simulations start from a steady state that is unstable: {repr(steady)[8:-1]}. If you mean another, give "
            "the states an initialize= near it; rk.continuation shows them all.",
        )


def _start(model: Model, report: DiagnosisBuilder) -> State | None:
    """The declared state with its algebraic equations solved, as far as that goes."""
    start = declared_state(model)
    if not _is_defined(start, "at the initial values", report):
        return None
    _check_bounds(start, report)
    try:
        start = consistent(start) if start.x.size else start
    except SolveError as error:
        if not _has_index_one(start, report):
            return None
        report.add("error" if model.equations.start else "warning", "values", str(error))
        return start
    return start if _has_index_one(start, report) else None


def check_numerics(model: Model, report: DiagnosisBuilder, solver: str) -> None:
    if (start := _start(model, report)) is None:
        report.checks["values"] = "the model cannot be evaluated at its start, so it was not solved"
        return
    seen: list[tuple[np.ndarray, np.ndarray]] = []
    done, measured = [], []
    if start.x.size:
        try:
            seen.append(simulate(model, duration=model.time_span, points=20).arrays[:2])
            done.append(f"simulated for {model.time_span:g} {model.time_unit}".strip())
        except (SolveError, InputError) as error:
            report.add("error", "values", f"A simulation at the model's own values failed. {error}")
    if model.equations.jump is None:
        try:
            steady = find_steady_state(model, solver=solver)
            seen += [(steady.x[None], steady.z[None])] * (not seen)
            done.append("has a steady state")
            measured.append(_check_jacobian(steady, report))
            _check_stability(steady, report)
        except SolveError as error:
            if model.equations.start or not start.x.size:  # or the simulation has said so
                severity: Any = "note" if start.x.size else "error"
                report.add(severity, "values", f"{error}{' A batch need not have one.' * bool(start.x.size)}")
    report.checks["values"] = ", and ".join(done) or "neither simulated nor steady"
    if seen:
        report.checks["scaling"] = "; ".join([_check_scales(model, *seen[0], report), *measured])
