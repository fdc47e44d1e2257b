"""Finds the state to which one period returns, by Newton's method on the map of that period."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.scaling import rescaled
from reactorkit.core.results.state import State, changed_state, declared_state
from reactorkit.core.simulation.sample_map import SampleMap, Transition
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import SolveError

# All in scaled variables. The integrator must be far finer than the answer: a slow mode amplifies its error.
_INTEGRATION, _RESIDUAL, _LAST_STEP = 1e-12, 1e-9, 1e-6
_JACOBIAN, _MOST_PIECES = 1e-5, 256
_NEWTON_STEPS, _SETTLING_STEPS, _SHORTEST_STRIDE = 15, 150, 1 / 256
_SETTLING_CHANGE = 0.05  # the most by which one stride towards rest may change a state


_RESCALINGS, _FAR = 3, 1e4
_NEUTRAL = 1e-9  # a multiplier this near to 1 belongs to something that is conserved


def periodic_state(
    model: Model, targets: Mapping[str, float], free: Sequence[str], guess: Mapping[str, Any] | None
) -> tuple[State, np.ndarray]:
    """The state just after a jump, and the Floquet multipliers with the largest first."""
    scaled = _after_some_periods(model, guess)
    for _ in range(_RESCALINGS):  # the tolerances refer to the scales
        state, multipliers = _at_these_scales(scaled, targets, free, guess)
        guess = guess and state
        if (better := rescaled(scaled, np.append(state.x, state.z), _FAR)) is scaled:
            break
        scaled = better
    return State(model.with_values({name: state[name] for name in free}), state.x, state.z, state.known), multipliers


def _after_some_periods(model: Model, guess: Mapping[str, Any] | None) -> Model:
    """With the scales of the state that it has by then."""
    assert model.equations.jump is not None
    with contextlib.suppress(SolveError):
        start = changed_state(declared_state(model), guess or {})
        state = Stepper(model, 1e-6).settle(start, 3 * model.equations.jump.period)
        return rescaled(model, np.append(state.x, state.z), _FAR)
    return model


def _at_these_scales(
    model: Model, targets: Mapping[str, float], free: Sequence[str], guess: Mapping[str, Any] | None
) -> tuple[State, np.ndarray]:
    start, shooting = changed_state(declared_state(model), guess or {}), Shooting(model, [], [])
    # A guess is taken at its word, since it may be meant for an unstable cycle.
    methods: Any = [shooting.newton, shooting.settle] if guess else [shooting.settle, shooting.newton]
    if (state := methods[0](start) or methods[1](start)) is None:
        raise SolveError(
            "No cyclic steady state was found. Give a guess, such as the end of a simulation, "
            "and check that no state keeps growing or is conserved from period to period."
        )
    if targets:
        state = _within_bounds(Shooting(model, list(targets), free).meet(state, targets), free)
    multipliers = np.linalg.eigvals(shooting.transition(state, exact=True).jacobian)
    if np.abs(multipliers - 1).min() < _NEUTRAL:
        raise SolveError("The model has a whole family of cyclic steady states, since something in it is conserved.")
    return state, multipliers[np.argsort(-np.abs(multipliers))]


def _within_bounds(state: State, free: Sequence[str]) -> State:
    model, values = state.model, {name: state[name] for name in free}
    for name, value in values.items():
        symbol, physical = model.equations.parameters[model.known_index(name)], model.range(name)
        lower, upper = max(symbol.lower, physical[0]), min(symbol.upper, physical[1])
        if not lower <= value <= upper:
            raise SolveError(f"The targets need {name} = {value:.6g}, which is outside {lower:g} to {upper:g}.")
    return State(model.with_values(values), state.x, state.z, state.known)


class Shooting:
    """The unknowns are the states at the start of a period, and the `free` values that meet the `targets`."""

    def __init__(self, model: Model, targets: Sequence[str], free: Sequence[str]) -> None:
        equations = model.equations
        assert equations.jump is not None
        slots = [equations.scalar(name) for name in targets]
        self._map = SampleMap(model, equations.jump.period, slots, free, _INTEGRATION)
        self._targets, self._count, self._pieces = list(targets), len(equations.states), 2
        self._scales = self._map.scales
        self._row_scales = self._scales.copy()

    def transition(self, state: State, *, exact: bool = False) -> Transition:
        """With `exact`, the pieces are doubled until the derivatives settle; later calls keep that many."""
        transition = self._map.transition(state, self._pieces)
        while exact and self._pieces < _MOST_PIECES:
            coarse, transition = transition, self._map.transition(state, 2 * self._pieces)
            change = (
                (transition.jacobian - coarse.jacobian)[: self._count]
                * self._scales
                / self._scales[: self._count, None]
            )
            if np.abs(change).max() < _JACOBIAN:
                break
            self._pieces *= 2
        return transition

    def _residual(self, state: State, end: State, wanted: Any = ()) -> np.ndarray:
        return np.append(end.x - state.x, self._map.outputs_at(end) - wanted) / self._row_scales

    def _matrix(self, transition: Transition) -> np.ndarray:
        matrix = transition.jacobian * self._scales / self._row_scales[:, None]
        matrix[: self._count, : self._count] -= np.eye(self._count)
        return matrix

    def _moved(self, state: State, step: np.ndarray) -> State:
        change, known = step * self._scales, state.known.copy()
        known[self._map.columns] += change[self._count :]
        return State(state.model, state.x + change[: self._count], state.z, known)

    def newton(self, state: State, wanted: Any = ()) -> State | None:
        """A step is halved until the next one would be shorter."""
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            for iteration in range(_NEWTON_STEPS):
                transition = self.transition(state, exact=iteration in (1, 6))
                residual, inverse = (
                    self._residual(state, transition.end, wanted),
                    np.linalg.inv(self._matrix(transition)),
                )
                step = -inverse @ residual
                if np.abs(residual).max() < _RESIDUAL and np.abs(step).max() < _LAST_STEP:
                    return self._map.end(self._moved(state, step))
                for share in 1, 0.5, 0.25, 0.125:
                    trial = self._moved(state, share * step)
                    with contextlib.suppress(SolveError):
                        next_step = inverse @ self._residual(trial, self._map.end(trial), wanted)
                        if np.linalg.norm(next_step) < (1 - share / 4) * np.linalg.norm(step):
                            break
                else:
                    return None
                state = trial
        return None

    def settle(self, state: State) -> State | None:
        """Follows the model towards rest in implicit strides of ever more periods, and ends with Newton's method."""
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):  # such as a model that grows without end
            return self._settle(state)
        return None

    def _settle(self, state: State) -> State | None:
        periods = 1.0
        for _ in range(_SETTLING_STEPS):
            transition = self.transition(state)
            residual, matrix = self._residual(state, transition.end), self._matrix(transition)
            growth = np.linalg.eigvals(matrix).real.max()
            periods = min(4 * periods, 0.5 / growth if growth > 0 else np.inf)
            sizes = np.maximum(1, np.abs(state.x) / self._scales)
            while periods > 1:
                step = np.linalg.solve(np.eye(self._count) / periods - matrix, residual)
                if np.abs(step / sizes).max() <= _SETTLING_CHANGE:
                    break
                periods /= 2
            if periods <= 1:
                state, periods = transition.end, 1.0
                continue
            state = self._map.end(self._moved(state, step))
            if np.abs(step / sizes).max() < 1e-3 and (found := self.newton(state)):
                return found
        return None

    def meet(self, state: State, targets: Mapping[str, float]) -> State:
        """Moves the targets from their values at `state`, in strides that Newton's method can take."""
        transition = self.transition(state)
        sizes = np.abs(transition.jacobian[self._count :] * self._scales).max(axis=1)
        self._row_scales[self._count :] = np.where(sizes > 0, sizes, 1.0)
        first, last = transition.outputs, np.array([targets[name] for name in self._targets])
        done, stride = 0.0, 1.0
        while done < 1:
            stride = min(stride, 1 - done)
            if found := self.newton(state, _between(first, last, done + stride)):
                state, done, stride = found, done + stride, 2 * stride
            elif (stride := stride / 2) < _SHORTEST_STRIDE:
                reached = ", ".join(f"{name} = {state[name]:.6g}" for name in (*self._targets, *self._map.parameters))
                raise SolveError(f"No cyclic steady state meets the targets. The nearest found has {reached}.")
        return state


def _between(first: np.ndarray, last: np.ndarray, share: float) -> np.ndarray:
    """By equal factors where the signs allow it, since a target such as an emission may be decades away."""
    with np.errstate(all="ignore"):
        return np.where(first * last > 0, first * (last / first) ** share, first + share * (last - first))
