"""Carries an estimate through time: its mean by the integrator, and its covariance by the linearised model."""

import math

import numpy as np

from reactorkit.core.results.state import State
from reactorkit.core.simulation.integrator import Integrator
from reactorkit.core.simulation.jumps import jump_jacobian, jump_times, jumped
from reactorkit.errors import SolveError
from reactorkit.estimation.filters.extended import ExtendedState, GaussianEstimate

_PIECES = 4  # of an interval, each with the Jacobian at its middle
_SMALL = 40  # states, up to which NumPy's calls cost more than its sums, so that the pieces are taken together
_TOLERANCE = 1e-9
_TERMS, _SHORT = 9, 0.1  # of the series over a step of that many fastest time constants; exact to rounding
_NEGLIGIBLE = 1e-100  # what is smaller would turn subnormal, and slow every product


def integrator_of(extended: ExtendedState) -> Integrator:
    return Integrator.of(extended.model.equations, 2 * _PIECES, _TOLERANCE)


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
    belief: GaussianEstimate,
    intensity: np.ndarray,
    known: np.ndarray,
    time: float,
    length: float,
) -> tuple[GaussianEstimate, np.ndarray]:
    """The belief after `length` under constant `known`, and the part of its covariance that the interval added."""
    until, added = time + length, np.zeros_like(intensity)
    for jump in jump_times(extended.model, time, until):
        belief, added = _drift(extended, belief, added, intensity, known, time, jump - time)
        before, flow = extended.state(belief.mean, belief.z, known), np.eye(len(intensity))
        flow[: len(before.x)] = jump_jacobian(before, extended.parameters)
        flow *= extended.scales / extended.scales[:, None]
        belief = GaussianEstimate(extended.mean_of(jumped(before)), flow @ belief.covariance @ flow.T, belief.z)
        added, time, length = flow @ added @ flow.T, jump, until - jump
    return _drift(extended, belief, added, intensity, known, time, length) if length else (belief, added)


def _drift(
    extended: ExtendedState,
    belief: GaussianEstimate,
    added: np.ndarray,
    intensity: np.ndarray,
    known: np.ndarray,
    time: float,
    length: float,
) -> tuple[GaussianEstimate, np.ndarray]:
    start = extended.state(belief.mean, belief.z, known)
    x, z = integrator_of(extended).advance(start, time, length)
    covariance = belief.covariance
    with np.errstate(all="ignore"):
        middles = [State(start.model, x[n], z[n], start.known) for n in range(1, 2 * _PIECES, 2)]
        for states in [middles] if len(intensity) <= _SMALL else [[middle] for middle in middles]:
            rates = np.array([extended.dynamics(state) for state in states])
            if not np.isfinite(rates).all():
                raise SolveError(f"The model has no derivative at the estimate near t = {time:.6g}.")
            for flow, spread in zip(*transition(rates, intensity, length / _PIECES), strict=True):
                covariance, added = flow @ covariance @ flow.T + spread, flow @ added @ flow.T + spread
    if not np.isfinite(covariance).all():
        raise SolveError(f"The covariance overflows after t = {time:.6g}, since the model is unstable there.")
    end = State(start.model, x[-1], z[-1], start.known)
    return GaussianEstimate(extended.mean_of(end), (covariance + covariance.T) / 2, end.z), added
