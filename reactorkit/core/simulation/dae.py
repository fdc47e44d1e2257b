"""Consistent values of a model's algebraic variables, and the message of an integration that fails."""

import contextlib
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.domain import domain_of
from reactorkit.core.model.equations import Equations
from reactorkit.core.model.scaling import FAR, TINY, Unknowns
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.numeric import BufferedCall, NumericFunction
from reactorkit.errors import SolveError
from reactorkit.utils.interrupts import interruptible
from reactorkit.utils.streams import silenced

QUIET: dict[str, Any] = {"show_eval_warnings": False}
# CasADi calls a pivot below 1e-12 singular, but an equation in small units, such as an ion product, has one.
ANY_PIVOT = {"linear_solver_options": {"eps": 1e-300}}
_LAST_STEP, _RESCALINGS = 1e-11, 4


def scalars_of(equations: Equations) -> list[int]:
    """The slots of the expressions that are no profiles."""
    return [q.slots[0] for q in equations.quantities.values() if q.role == "expression" and q.space is None]


class ScaledDAE:
    """`rates` and `residuals` take the `unknowns` over their `scales`. Those are `parameters`, and so can change."""

    def __init__(self, equations: Equations) -> None:
        self.sizes, self.domain = equations.cached(Unknowns), domain_of(equations, scalars_of(equations))
        x, z, known = equations.symbols
        self.unknowns = casadi.SX.sym("scaled", x.numel() + z.numel())
        self.scales, bases = (
            casadi.SX.sym("scale", self.unknowns.numel()),
            casadi.SX.sym("base", len(self.domain.guards)),
        )
        width = casadi.SX.sym("width")
        self.parameters = casadi.vertcat(known, self.scales, bases, width)
        unscaled = casadi.Function(
            "model", [casadi.vertcat(x, z), known, bases, width], [self.domain.rows(bases, width)]
        )
        rows = unscaled(self.unknowns * self.scales, known, bases, width)
        self.rates, self.residuals = casadi.vertsplit(rows, [0, x.numel(), rows.numel()])
        if equations.algebraics:  # a QR factorisation loses a row that is small beside the others
            terms = casadi.sum2(casadi.fabs(casadi.jacobian(self.residuals, self.unknowns)))
            self._terms = NumericFunction([self.unknowns, self.parameters], terms)
            weights = casadi.SX.sym("weight", z.numel())
            self.residuals, self.parameters = self.residuals * weights, casadi.vertcat(self.parameters, weights)
        self.x, self.z = casadi.vertsplit(self.unknowns, [0, x.numel(), rows.numel()])
        if equations.algebraics:
            algebraic = {"x": self.z, "p": casadi.vertcat(self.x, self.parameters), "g": self.residuals}
            settings = QUIET | ANY_PIVOT | {"error_on_fail": False, "max_iter": 200, "abstolStep": _LAST_STEP}
            settings["abstol"] = 1e-300  # the size of a residual means nothing, so the step decides
            self._newton = BufferedCall(
                casadi.rootfinder("algebraic", "newton", algebraic, settings), ["x0", "p"], ["x"]
            )

    def values(self, start: np.ndarray, known: np.ndarray, scales: np.ndarray, width: float) -> np.ndarray:
        """Of the `parameters`. Roots and powers are smoothed within that share of the size of their bases."""
        values = np.concatenate([known, scales, self.domain.sizes(scales, known), [width]])
        if not self.z.numel():
            return values
        terms = self._terms(start / scales, values)[:, 0]
        return np.append(values, 1 / np.where((terms > 0) & (terms < np.inf), terms, 1.0))

    def root(self, state: State, guess: np.ndarray, x_scales: np.ndarray | None) -> np.ndarray | None:
        """Newton's method ends on a step that is small against the scales, so those must suit the root."""
        n, values, root = len(state.x), np.append(state.x, guess), None
        scales = np.maximum(self.sizes.declared, self.sizes.of(values))
        scales[:n] = self.sizes.scales(values)[:n] if x_scales is None else x_scales
        for _ in range(_RESCALINGS):
            found, has_converged = self._solve(values, state.known, scales)
            if not np.isfinite(found).all() or (root is not None and not has_converged):
                break
            is_tiny = np.append(np.zeros(n, dtype=bool), np.abs(found) < TINY * scales[n:])
            found[self.sizes.zeros(np.append(state.x, found), state.known, is_tiny)[n:]] = 0.0
            values, sizes = np.append(state.x, found), self.sizes.of(np.append(state.x, found))
            root, wanted = found if has_converged else None, np.maximum(scales, sizes)
            if has_converged and np.any((sizes[n:] > 0) & (sizes[n:] * FAR < scales[n:])):
                least = FAR * self.sizes.rounding(values, state.known, np.inf) / _LAST_STEP
                wanted = np.where(sizes > 0, np.minimum(scales, np.maximum(sizes, least)), scales)
            ratios = wanted[n:] / scales[n:]
            if ratios.min() > 1 / FAR and (has_converged or ratios.max() < FAR):
                break
            scales[n:] = wanted[n:]
        return root

    def _solve(self, values: np.ndarray, known: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, bool]:
        x, z = np.split(values / scales, [self.x.numel()])
        with interruptible(), contextlib.suppress(RuntimeError), silenced():
            (z,) = self._newton(z, np.append(x, self.values(values, known, scales, _LAST_STEP)))
            return z * scales[len(x) :], self._newton.statistics()["success"]
        return np.full(len(z), np.nan), False


def consistent(state: State, time: float = 0.0, x_scales: np.ndarray | None = None) -> State:
    """`state` with algebraic variables that satisfy their equations. `time` is for the message of a failure."""
    if not state.z.size:
        return state
    equations = state.model.equations
    dae = equations.cached(ScaledDAE)
    lower, upper, scales = np.array([(symbol.lower, symbol.upper, symbol.scale) for symbol in equations.algebraics]).T
    inset = np.minimum(scales, (upper - lower) / 2)
    # A root within the bounds goes first. One outside them serves if it is the only one found.
    roots = []
    for guess in (state.z, state.z.clip(lower + inset, upper - inset)):
        if (z := dae.root(state, guess, x_scales)) is not None:
            roots.append(z)
            slack = 1e-6 * np.minimum(inset, np.abs(z).max())
            if np.all((z >= lower - slack) & (z <= upper + slack)):
                return State(state.model, state.x, z, state.known)
    if not roots:
        raise SolveError(f"Solving the algebraic equations failed {failure_at(state, time, 'no root', algebraic=True)}")
    return State(state.model, state.x, roots[0], state.known)


def within_domain(state: State) -> State:
    """A solver's answer, with what has just run out put back at zero. Raises where the equations have no value."""
    equations, values = state.model.equations, np.append(state.x, state.z)
    if not (domain := domain_of(equations)).guards:
        return state
    unknowns = equations.cached(Unknowns)
    (values,) = domain.inside(values[None], state.known, np.maximum(unknowns.declared, unknowns.of(values)))
    state = State(state.model, values[: len(state.x)], values[len(state.x) :], state.known)
    rows = [*equations.rates, *equations.residuals]
    for n in np.flatnonzero(np.isnan(equations.evaluate([row.slot for row in rows], state.x, state.z, state.known))):
        raise SolveError(f"At the only root found, {rows[n].label} {state.why_undefined(rows[n].slot)}.")
    return state


def failure_at(state: State, time: float, reason: str, *, algebraic: bool) -> str:
    """The end of a message, which names the worst equation."""
    equations = state.model.equations
    rows = equations.residuals if algebraic else equations.rates
    sizes = np.abs(equations.evaluate([row.slot for row in rows], state.x, state.z, state.known))
    scaled = sizes if algebraic else sizes / [symbol.scale for symbol in equations.states]
    worst = int(np.argmax(np.nan_to_num(scaled, nan=np.inf)))
    what = "is furthest off" if algebraic else "changes fastest"
    if not np.isfinite(sizes[worst]):
        what = f"is not a number: it {state.why_undefined(rows[worst].slot) or 'has an undefined variable'}"
    when = f"{time:.4g} {state.model.time_unit}".strip()
    return f"({reason}) at t = {when}, where {rows[worst].label} {what}. Check the inputs and the start."
