"""Advances a model over a stretch of constant inputs, with CVODES or, for a DAE, IDAS."""

import contextlib
import io
import re
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.state import State
from reactorkit.errors import SolveError

_QUIET = {"show_eval_warnings": False}


class Integrator:
    """Works in scaled variables and scaled time, so that one compiled function serves any length."""

    def __init__(self, equations: Equations, points: int, tolerance: float) -> None:
        self._equations = equations
        self._x_scales, self._z_scales = (
            np.array([symbol.scale for symbol in symbols]) for symbols in (equations.states, equations.algebraics)
        )
        rows = [equations.symbolic([row.slot for row in part]) for part in (equations.rates, equations.residuals)]
        unscaled = casadi.Function("model", list(equations.symbols), rows)
        x, z, known = equations.symbols
        rates, residuals = unscaled(x * casadi.DM(self._x_scales), z * casadi.DM(self._z_scales), known)
        length = casadi.SX.sym("length")
        problem = {
            "x": x,
            "p": casadi.vertcat(length, known),
            "ode": length * rates / casadi.DM(self._x_scales),
        }
        options = _QUIET | {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 100_000}
        options["disable_internal_warnings"] = True
        self._newton: Any = None
        if equations.algebraics:
            problem |= {"z": z, "alg": residuals}
            algebraic = {"x": z, "p": casadi.vertcat(x, known), "g": residuals}
            settings = _QUIET | {"error_on_fail": False, "max_iter": 200, "abstolStep": 1e-11}
            self._newton = casadi.rootfinder("algebraic", "newton", algebraic, settings)
        self.fractions = np.linspace(0, 1, points + 1)
        method = "idas" if equations.algebraics else "cvodes"
        self._integrate = casadi.integrator("plant", method, problem, 0.0, self.fractions[1:], options)

    @classmethod
    def of(cls, equations: Equations, points: int, tolerance: float) -> "Integrator":
        key = cls, points, tolerance
        if key not in equations.compiled:
            equations.compiled[key] = cls(equations, points, tolerance)
        return equations.compiled[key]

    def consistent(self, state: State, time: float) -> State:
        """`state` with algebraic variables that satisfy their equations."""
        if self._newton is None:
            return state
        reason = "no convergence"
        with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            found = self._newton(state.z / self._z_scales, np.concatenate([state.x / self._x_scales, state.known]))
            z = found.full().ravel() * self._z_scales
            if self._newton.stats()["success"] and np.isfinite(z).all():
                return State(state.model, state.x, z, state.known)
        raise SolveError(f"Solving the algebraic equations failed {self._place(state, time, reason, True)}")

    def advance(self, state: State, time: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        """States and algebraics at the start and at each of the evenly spaced points, one row each."""
        state = self.consistent(state, time)
        start = {"x0": state.x / self._x_scales, "z0": state.z / self._z_scales}
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                result = self._integrate(**start, p=np.concatenate([[length], state.known]))
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            status = re.search(r"\b(CV|IDA)_[A-Z_]+", str(error))
            reason = status[0] if status else "no status"
            raise SolveError(f"The integration failed {self._place(state, time, reason, False)}") from None
        x, z = result["xf"].full().T, result["zf"].full().T.reshape(len(self.fractions) - 1, len(state.z))
        return np.vstack([state.x, x * self._x_scales]), np.vstack([state.z, z * self._z_scales])

    def _place(self, state: State, time: float, reason: str, algebraic: bool) -> str:
        equations = self._equations
        rows = equations.residuals if algebraic else equations.rates
        sizes = np.abs(equations.evaluate([row.slot for row in rows], state.x, state.z, state.known))
        worst = int(np.argmax(np.nan_to_num(sizes if algebraic else sizes / self._x_scales, nan=np.inf)))
        what = "is furthest off" if algebraic else "changes fastest"
        what = what if np.isfinite(sizes[worst]) else "is not a number"
        when = f"{time:.6g} {state.model.time_unit}".strip()
        return f"({reason}) from t = {when}, where {rows[worst].label} {what}. Check the inputs and the start."
