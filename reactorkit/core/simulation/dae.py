"""A model's equations in scaled variables, for the integrator; and consistent values of its algebraic variables."""

import contextlib
import io
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.errors import SolveError
from reactorkit.utils.interrupts import interruptible

QUIET: dict[str, Any] = {"show_eval_warnings": False}
# CasADi calls a pivot below 1e-12 singular, but an equation in small units, such as an ion product, has one.
ANY_PIVOT = {"linear_solver_options": {"eps": 1e-300}}


class ScaledDAE:
    """`rates` and `residuals` take `Equations.symbols` as the states and algebraics over their scales."""

    def __init__(self, equations: Equations) -> None:
        self.x_scales, self.z_scales = (
            np.array([symbol.scale for symbol in symbols]) for symbols in (equations.states, equations.algebraics)
        )
        rows = [equations.symbolic([row.slot for row in part]) for part in (equations.rates, equations.residuals)]
        unscaled = casadi.Function("model", list(equations.symbols), rows)
        x, z, known = equations.symbols
        self.rates, self.residuals = unscaled(x * casadi.DM(self.x_scales), z * casadi.DM(self.z_scales), known)
        if equations.algebraics:
            algebraic = {"x": z, "p": casadi.vertcat(x, known), "g": self.residuals}
            settings = QUIET | ANY_PIVOT | {"error_on_fail": False, "max_iter": 200, "abstolStep": 1e-11}
            settings["abstol"] = 1e-300  # the size of a residual means nothing, so the step decides
            self._newton = casadi.rootfinder("algebraic", "newton", algebraic, settings)

    def root(self, state: State, guess: np.ndarray) -> np.ndarray | None:
        with interruptible(), contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            found = self._newton(guess / self.z_scales, np.concatenate([state.x / self.x_scales, state.known]))
            z = found.full().ravel() * self.z_scales
            if self._newton.stats()["success"] and np.isfinite(z).all():
                return z
        return None


def consistent(state: State, time: float = 0.0) -> State:
    """`state` with algebraic variables that satisfy their equations. `time` is for the message of a failure."""
    if not state.z.size:
        return state
    equations = state.model.equations
    dae = equations.cached(ScaledDAE)
    lower, upper = np.array([(symbol.lower, symbol.upper) for symbol in equations.algebraics]).T
    inset = np.minimum(dae.z_scales, (upper - lower) / 2)
    # A root within the bounds goes first. One outside them serves if it is the only one found.
    roots = []
    for guess in (state.z, state.z.clip(lower + inset, upper - inset)):
        if (z := dae.root(state, guess)) is not None:
            roots.append(z)
            if np.all((z > lower - 1e-6 * inset) & (z < upper + 1e-6 * inset)):
                return State(state.model, state.x, z, state.known)
    if not roots:
        raise SolveError(f"Solving the algebraic equations failed {failure_at(state, time, 'no root', algebraic=True)}")
    return State(state.model, state.x, roots[0], state.known)


def failure_at(state: State, time: float, reason: str, *, algebraic: bool) -> str:
    """The end of a message, which names the worst equation."""
    equations = state.model.equations
    rows = equations.residuals if algebraic else equations.rates
    sizes = np.abs(equations.evaluate([row.slot for row in rows], state.x, state.z, state.known))
    scaled = sizes if algebraic else sizes / equations.cached(ScaledDAE).x_scales
    worst = int(np.argmax(np.nan_to_num(scaled, nan=np.inf)))
    what = "is furthest off" if algebraic else "changes fastest"
    if not np.isfinite(sizes[worst]):
        what = f"is not a number: it {state.why_undefined(rows[worst].slot) or 'has an undefined variable'}"
    when = f"{time:.4g} {state.model.time_unit}".strip()
    return f"({reason}) at t = {when}, where {rows[worst].label} {what}. Check the inputs and the start."
