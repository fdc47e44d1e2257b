"""Advances a model over a stretch of constant inputs, with CVODES or, for a DAE, IDAS."""

import contextlib
import io
import re
from typing import Any

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.core.symbolic.numeric import BufferedCall
from reactorkit.errors import SolveError
from reactorkit.utils.interrupts import interruptible

_QUIET: dict[str, Any] = {"show_eval_warnings": False}
# CasADi calls a pivot below 1e-12 singular, but an equation in small units, such as an ion product, has one.
_ANY_PIVOT = {"linear_solver_options": {"eps": 1e-300}}
_FILLED = 20  # entries in a row of the Jacobian, above which an LU is several times as quick as the default QR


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
            options |= _ANY_PIVOT
            algebraic = {"x": z, "p": casadi.vertcat(x, known), "g": residuals}
            settings = _QUIET | _ANY_PIVOT | {"error_on_fail": False, "max_iter": 200, "abstolStep": 1e-11}
            settings["abstol"] = 1e-300  # the size of a residual means nothing, so the step decides
            self._newton = casadi.rootfinder("algebraic", "newton", algebraic, settings)
        elif casadi.jacobian_sparsity(rates, x).nnz() > _FILLED * x.numel():
            options["linear_solver"] = "csparse"
        self.fractions = np.linspace(0, 1, points + 1)
        method = "idas" if equations.algebraics else "cvodes"
        integrator = casadi.integrator("plant", method, problem, 0.0, self.fractions[1:], options)
        self._integrate = BufferedCall(integrator, ["x0", "z0", "p"], ["xf", "zf"])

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
        lower, upper = np.array([(symbol.lower, symbol.upper) for symbol in self._equations.algebraics]).T
        inset = np.minimum(self._z_scales, (upper - lower) / 2)
        # A root within the bounds goes first. One outside them serves if it is the only one found.
        roots = []
        for guess in (state.z, state.z.clip(lower + inset, upper - inset)):
            if (z := self._root(state, guess)) is not None:
                roots.append(z)
                if np.all((z > lower - 1e-6 * inset) & (z < upper + 1e-6 * inset)):
                    return State(state.model, state.x, z, state.known)
        if not roots:
            raise SolveError(f"Solving the algebraic equations failed {self._place(state, time, 'no root', True)}")
        return State(state.model, state.x, roots[0], state.known)

    def _root(self, state: State, guess: np.ndarray) -> np.ndarray | None:
        with interruptible(), contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            found = self._newton(guess / self._z_scales, np.concatenate([state.x / self._x_scales, state.known]))
            z = found.full().ravel() * self._z_scales
            if self._newton.stats()["success"] and np.isfinite(z).all():
                return z
        return None

    def advance(self, state: State, time: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        """States and algebraics at the start and at each of the evenly spaced points, one row each."""
        state = self.consistent(state, time)
        try:
            x, z = self._course(state, length)
        except RuntimeError as error:
            status = re.search(r"\b(CV|IDA)_[A-Z_]+", str(error))
            place = self._place(*self._last_good(state, time, length), status[0] if status else "no status", False)
            raise SolveError(f"The integration failed {place}") from None
        return np.vstack([state.x, x]), np.vstack([state.z, z])

    def _course(self, state: State, length: float) -> tuple[np.ndarray, np.ndarray]:
        start = state.x / self._x_scales, state.z / self._z_scales
        try:
            with interruptible(), contextlib.redirect_stderr(io.StringIO()):
                x, z = self._integrate(*start, np.concatenate([[length], state.known]))
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # from a signal handler of the user's own
                raise KeyboardInterrupt from None
            raise
        points = len(self.fractions) - 1
        return x.reshape(points, len(state.x)) * self._x_scales, z.reshape(points, len(state.z)) * self._z_scales

    def _last_good(self, state: State, time: float, length: float) -> tuple[State, float]:
        """Closes in on a failure by halving, since CasADi does not say how far it got."""
        for _ in range(10):
            length /= 2
            with contextlib.suppress(RuntimeError):
                x, z = self._course(state, length)
                state, time = State(state.model, x[-1], z[-1], state.known), time + length
        return state, time

    def _place(self, state: State, time: float, reason: str, algebraic: bool) -> str:
        equations = self._equations
        rows = equations.residuals if algebraic else equations.rates
        sizes = np.abs(equations.evaluate([row.slot for row in rows], state.x, state.z, state.known))
        worst = int(np.argmax(np.nan_to_num(sizes if algebraic else sizes / self._x_scales, nan=np.inf)))
        what = "is furthest off" if algebraic else "changes fastest"
        if not np.isfinite(sizes[worst]):
            what = f"is not a number: it {state.why_undefined(rows[worst].slot) or 'has an undefined variable'}"
        when = f"{time:.4g} {state.model.time_unit}".strip()
        return f"({reason}) at t = {when}, where {rows[worst].label} {what}. Check the inputs and the start."
