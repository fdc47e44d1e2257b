"""Carries an estimate through time: its mean by the integrator, and its covariance by the linearised model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from reactorkit.core.model.equations import JumpRule
from reactorkit.core.model.jump import addition
from reactorkit.core.results.state import State
from reactorkit.core.simulation.jumps import jump_jacobian, jumped
from reactorkit.core.simulation.schedule import Schedule
from reactorkit.core.simulation.stepper import Segment, Stepper
from reactorkit.errors import SolveError
from reactorkit.estimation.filters.extended import ExtendedState, GaussianEstimate
from reactorkit.estimation.filters.history import FilterStep
from reactorkit.utils.ramp import Ramp

_PIECES = 4  # of an interval, each with the Jacobian at its middle
_SMALL = 40  # states, up to which NumPy's calls cost more than its sums, so that the pieces are taken together
_TOLERANCE = 1e-9
_TERMS, _SHORT = 9, 0.1  # of the series over a step of that many fastest time constants; exact to rounding
_NEGLIGIBLE = 1e-100  # what is smaller would turn subnormal, and slow every product


def transition(rates: np.ndarray, intensity: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """`exp(rates * length)`, and the covariance that white noise of that intensity leaves after `length`.

    `rates` is a stack of matrices. A short step is doubled again and again, since Van Loan's block exponential
    would overflow for a stiff model.
    """
    doublings = max(0, math.ceil(math.log2(max(np.abs(rates).sum(axis=1).max() * length / _SHORT, 1))))
    step = rates * (length / 2**doublings)
    flow = power = np.eye(len(intensity))
    spread = term = intensity * (length / 2**doublings)
    for k in range(1, _TERMS):
        power, half = power @ step / k, step @ term / (k + 1)
        term = half + half.swapaxes(1, 2)
        flow, spread = flow + power, spread + term
    for _ in range(doublings):
        flow, spread = flow @ flow, flow @ spread @ flow.swapaxes(1, 2) + spread
        flow[np.abs(flow) < _NEGLIGIBLE] = spread[np.abs(spread) < _NEGLIGIBLE] = 0
    return flow, spread


def propagate(
    extended: ExtendedState,
    estimate: GaussianEstimate,
    intensity: np.ndarray,
    before: FilterStep,
    step: FilterStep,
) -> tuple[GaussianEstimate, np.ndarray]:
    """The estimate at `step`, and the part of its covariance that the interval added."""
    model, state = extended.model, extended.state(estimate.mean, estimate.z, step.held)
    covariance, added = estimate.covariance, np.zeros_like(intensity)
    if before.added:
        rule = addition(model.equations, before.added)
        flow, state = _jump_flow(extended, state, rule), jumped(state, rule)
        covariance = flow @ covariance @ flow.T
    ends = zip(model.values, step.held, step.held if step.reached is None else step.reached, strict=True)
    ramps = {name: Schedule(name, Ramp({before.time: a, step.time: b})) for name, a, b in ends if a != b}
    stepper = Stepper(model, _TOLERANCE, ramps, -model.time_origin, extended.scales[: len(state.x)])
    step.is_restart = bool(before.added)
    for segment in stepper.segments(state, before.time, step.time, 2 * _PIECES):
        step.is_restart |= segment.jump is not None or segment.ends < step.time
        with np.errstate(all="ignore"):
            for flow, spread in _transitions(extended, segment, intensity):
                covariance, added = flow @ covariance @ flow.T + spread, flow @ added @ flow.T + spread
        if not np.isfinite(covariance).all():
            when = f"t = {segment.begins:.6g}"
            raise SolveError(f"The covariance overflows after {when}, since the model is unstable there.")
        state, covariance = segment.end, (covariance + covariance.T) / 2
    return GaussianEstimate(extended.mean_of(state), covariance, state.z), added


def _transitions(extended: ExtendedState, segment: Segment, intensity: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """For each piece of a segment and for its jump, the transition matrix and the covariance of the added noise."""
    middles = [segment.state(row) for row in range(1, 2 * _PIECES, 2)]
    for states in [middles] if len(intensity) <= _SMALL else [[middle] for middle in middles]:
        rates = np.array([extended.dynamics(state) for state in states])
        if not np.isfinite(rates).all():
            raise SolveError(f"The model has no derivative at the estimate near t = {segment.begins:.6g}.")
        yield from zip(*transition(rates, intensity, (segment.ends - segment.begins) / _PIECES), strict=True)
    if segment.jump:
        yield _jump_flow(extended, segment.state(-1), segment.jump), 0.0


def _jump_flow(extended: ExtendedState, state: State, rule: JumpRule) -> np.ndarray:
    flow = np.eye(len(extended.scales))
    flow[: len(state.x)] = jump_jacobian(state, rule, extended.parameters)
    return flow * (extended.scales / extended.scales[:, None])
