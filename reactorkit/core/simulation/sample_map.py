"""A model over one sample of constant inputs, with its derivatives. The sample ends with the model's jump, if any."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from reactorkit.core.model.declaration import Model
from reactorkit.core.results.state import State
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.jumps import jump_jacobian, jumped
from reactorkit.errors import InputError, SolveError

MAX_STATES = 500  # the derivatives are dense


@dataclass(frozen=True)
class Transition:
    """`slopes` has rows for the states and then the outputs at the end; columns for the states and then the knowns."""

    end: State
    outputs: np.ndarray
    slopes: np.ndarray


class SampleMap:
    def __init__(
        self, model: Model, length: float, outputs: Sequence[int], parameters: Sequence[str], tolerance: float
    ) -> None:
        self._equations = equations = model.equations
        if len(equations.states) > MAX_STATES:
            raise InputError(f"The limit here is {MAX_STATES} states, not {len(equations.states)}. Coarsen the grid.")
        self.length, self.outputs, self.parameters, self._tolerance = length, list(outputs), list(parameters), tolerance
        self.columns = [model.known_index(name) for name in parameters]
        self.scales = np.array([s.scale for s in (*equations.states, *(equations.parameters[n] for n in self.columns))])

    def _course(self, state: State, points: int) -> tuple[list[State], State]:
        """The states at even steps up to the jump, and the one after it."""
        integrator = Integrator.of(self._equations, points, self._tolerance)
        x, z = integrator.advance(state, 0.0, self.length)
        course = [State(state.model, *row, state.known) for row in zip(x, z, strict=True)]
        return course, integrator.consistent(jumped(course[-1]), self.length) if self._equations.jump else course[-1]

    def end(self, state: State) -> State:
        return self._course(state, 1)[1]

    def outputs_at(self, state: State) -> np.ndarray:
        return self._equations.evaluate(self.outputs, state.x, state.z, state.known) if self.outputs else np.zeros(0)

    def transition(self, state: State, pieces: int) -> Transition:
        """The derivatives take the Jacobian as constant in each piece, so their error falls as `pieces` squared."""
        course, end = self._course(state, 2 * pieces)
        count, ratios = len(state.x), self.scales / self.scales[:, None]
        flow, rates = np.eye(len(self.scales)), np.zeros((len(self.scales),) * 2)
        with np.errstate(all="ignore"):
            for middle in course[1::2]:
                rates[:count] = reduced_jacobian(middle, [], self.parameters)
                flow = expm(rates * ratios * (self.length / pieces)) @ flow
            flow /= ratios
            if self._equations.jump:
                flow[:count] = jump_jacobian(course[-1], self.parameters) @ flow
            slopes = flow[:count]
            if self.outputs:
                slopes = np.vstack([slopes, reduced_jacobian(end, self.outputs, self.parameters)[count:] @ flow])
        if not np.isfinite(slopes).all():
            raise SolveError("The model has no finite derivative along its course. Check the inputs and the state.")
        return Transition(end, self.outputs_at(end), slopes)
