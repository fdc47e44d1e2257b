"""Advances a model over a stretch of constant inputs, with CVODES or, for a DAE, IDAS. Only `Stepper` calls it."""

import contextlib
import io
import re

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import ANY_PIVOT, QUIET, ScaledDAE, consistent, failure_at
from reactorkit.core.symbolic.numeric import BufferedCall
from reactorkit.errors import SolveError
from reactorkit.utils.interrupts import interruptible

_FILLED = 20  # entries in a row of the Jacobian, above which an LU is several times as quick as the default QR


class Integrator:
    """Works in scaled variables and scaled time, so that one compiled function serves any length."""

    def __init__(self, equations: Equations, points: int, tolerance: float) -> None:
        dae = equations.cached(ScaledDAE)
        self._x_scales, self._z_scales = dae.x_scales, dae.z_scales
        (x, z, known), length = equations.symbols, casadi.SX.sym("length")
        problem = {"x": x, "p": casadi.vertcat(length, known), "ode": length * dae.rates / casadi.DM(dae.x_scales)}
        options = QUIET | {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 100_000}
        options["disable_internal_warnings"] = True
        if equations.algebraics:
            problem |= {"z": z, "alg": dae.residuals}
            options |= ANY_PIVOT
        elif casadi.jacobian_sparsity(dae.rates, x).nnz() > _FILLED * x.numel():
            options["linear_solver"] = "csparse"
        self.fractions = np.linspace(0, 1, points + 1)
        method = "idas" if equations.algebraics else "cvodes"
        integrator = casadi.integrator("plant", method, problem, 0.0, self.fractions[1:], options)
        self._integrate = BufferedCall(integrator, ["x0", "z0", "p"], ["xf", "zf"])

    def advance(self, state: State, time: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        """States and algebraics at the start and at each of the evenly spaced points, one row each."""
        state = consistent(state, time)
        try:
            x, z = self._rows(state, length)
        except RuntimeError as error:
            status = re.search(r"\b(CV|IDA)_[A-Z_]+", str(error))
            place = failure_at(
                *self._last_good(state, time, length), status[0] if status else "no status", algebraic=False
            )
            raise SolveError(f"The integration failed {place}") from None
        return np.vstack([state.x, x]), np.vstack([state.z, z])

    def _rows(self, state: State, length: float) -> tuple[np.ndarray, np.ndarray]:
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
                x, z = self._rows(state, length)
                state, time = State(state.model, x[-1], z[-1], state.known), time + length
        return state, time
