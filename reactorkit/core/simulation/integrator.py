"""Advances a model over a stretch of constant inputs, with CVODES or, for a DAE, IDAS. Only `Stepper` calls it."""

import contextlib
import re
from functools import partial

import casadi
import numpy as np

from reactorkit.core.model.equations import Equations
from reactorkit.core.model.scaling import FAR, suited
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import ANY_PIVOT, QUIET, ScaledDAE, failure_at
from reactorkit.core.symbolic.numeric import BufferedCall
from reactorkit.errors import SolveError
from reactorkit.utils.interrupts import interruptible
from reactorkit.utils.streams import silenced

_FILLED = 20  # entries in a row of the Jacobian, above which an LU is several times as quick as the default QR
_RESCALINGS = 4
_WIDTH = 30  # tolerances, within which a root is smoothed; CVODES chatters across a width that it does not resolve
_SEED = 1e-4  # of its largest value, down to which a state that starts from zero is resolved; it may be a seed


class Integrator:
    """Works in scaled variables and scaled time, so that one compiled function serves any length and any units.

    Each row of values holds the states and then the algebraic variables.
    """

    def __init__(self, equations: Equations, points: int, tolerance: float) -> None:
        self._dae = dae = equations.cached(ScaledDAE)
        self._tolerance, self._count, length = tolerance, len(equations.states), casadi.SX.sym("length")
        problem = {"x": dae.x, "p": casadi.vertcat(length, dae.parameters)}
        problem["ode"] = length * dae.rates / dae.scales[: self._count]
        options = QUIET | {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 100_000}
        options["disable_internal_warnings"] = True
        if equations.algebraics:
            problem |= {"z": dae.z, "alg": dae.residuals}
            options |= ANY_PIVOT
        elif casadi.jacobian_sparsity(dae.rates, dae.x).nnz() > _FILLED * self._count:
            options["linear_solver"] = "csparse"
        self._points, method = points, "idas" if equations.algebraics else "cvodes"
        integrator = casadi.integrator("plant", method, problem, 0.0, np.linspace(0, 1, points + 1)[1:], options)
        self._integrate = BufferedCall(integrator, ["x0", "z0", "p"], ["xf", "zf"])

    def advance(self, state: State, time: float, length: float, seen: np.ndarray) -> np.ndarray:
        """A row for the consistent start and for each of the evenly spaced points.

        The absolute tolerance follows the sizes that have been `seen` so far. For what has only been zero, it follows
        the outcome, and the stretch is integrated again if that is far from the declared scale.
        """
        start, known, sizes = np.append(state.x, state.z), state.known, self._dae.sizes
        scales = self._resolvable(suited(sizes.declared, seen), start, known, length)
        try:
            rows = self._rows(start, known, scales, length)
        except RuntimeError as error:
            rows, scales = self._coarser(start, known, scales, length) or self._fail(state, time, length, scales, error)
        for _ in range(0 if seen.all() else _RESCALINGS):
            largest = sizes.of(rows)
            early = np.clip(FAR * sizes.of(rows[1]), _SEED * largest, largest)
            finer = self._resolvable(np.where(seen > 0, scales, suited(scales, early)), rows[-1], known, length)
            if np.all(finer * FAR >= scales):
                break
            try:
                rows, scales = self._rows(start, known, finer, length), finer
            except RuntimeError:  # they were no more than rounding
                break
        rows[1:] = self._dae.domain.inside(rows[1:], known, scales)
        return rows

    def _least_scales(self, values: np.ndarray, known: np.ndarray, length: float) -> np.ndarray:
        return FAR * self._dae.sizes.rounding(values, known, length) / self._tolerance

    def _resolvable(self, scales: np.ndarray, values: np.ndarray, known: np.ndarray, length: float) -> np.ndarray:
        """A difference of large terms cannot be followed to a share of its own size."""
        declared = self._dae.sizes.declared
        if np.all(scales >= declared):
            return scales
        return np.maximum(scales, np.minimum(declared, self._least_scales(values, known, length)))

    def _coarser(
        self, start: np.ndarray, known: np.ndarray, scales: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """After a failure, which may come from scales that are too fine."""
        coarser = np.maximum.reduce([scales, self._dae.sizes.declared, self._least_scales(start, known, length)])
        if np.any(coarser > FAR * scales):
            with contextlib.suppress(RuntimeError):
                rows = self._rows(start, known, coarser, length)
                largest = self._dae.sizes.of(rows)
                if np.all((largest * FAR > coarser) | (largest <= FAR * self._least_scales(rows[-1], known, length))):
                    return rows, coarser
        return None

    def _rows(self, start: np.ndarray, known: np.ndarray, scales: np.ndarray, length: float) -> np.ndarray:
        scaled, n = start / scales, self._count
        parameters = np.append(length, self._dae.values(known, scales, _WIDTH * self._tolerance))
        try:
            with interruptible(), silenced():
                x, z = self._integrate(scaled[:n], scaled[n:], parameters)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # from a signal handler of the user's own
                raise KeyboardInterrupt from None
            raise
        rows = np.empty((self._points + 1, len(start)))
        rows[1:, :n], rows[1:, n:] = x.reshape(self._points, n), z.reshape(self._points, len(start) - n)
        rows[1:] *= scales
        rows[0] = start
        return rows

    def _fail(
        self, state: State, time: float, length: float, scales: np.ndarray, error: RuntimeError
    ) -> tuple[np.ndarray, np.ndarray]:
        """Closes in on the failure by halving, since CasADi does not say how far it got."""
        values = np.append(state.x, state.z)
        for _ in range(10):
            length /= 2
            with contextlib.suppress(RuntimeError):
                values, time = self._rows(values, state.known, scales, length)[-1], time + length
        last = State(state.model, values[: self._count], values[self._count :], state.known)
        equations = state.model.equations
        rates = partial(equations.evaluate, [row.slot for row in equations.rates], z=last.z, known=last.known)
        if np.isfinite(slope := rates(last.x)).all() and np.isnan(rates(ahead := last.x + 2 * length * slope)).any():
            last = State(last.model, ahead, last.z, last.known)  # it is about to leave where the model is defined
        status = re.search(r"\b(CV|IDA)_[A-Z_]+", str(error))
        place = failure_at(last, time, status[0] if status else "no status", algebraic=False)
        raise SolveError(f"The integration failed {place}") from None
