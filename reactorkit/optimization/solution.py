"""Inputs and states over a number of intervals: a guess for a solve, or its result."""

from dataclasses import dataclass

import numpy as np

from reactorkit.core.model.scaling import FAR, Unknowns, suited
from reactorkit.core.results.state import State
from reactorkit.core.simulation.stepper import Stepper
from reactorkit.errors import SolveError

_POINTS, _TOLERANCE = 16, 1e-10


@dataclass(frozen=True)
class DiscreteTrajectory:
    lengths: np.ndarray  # of the intervals
    inputs: np.ndarray  # a row for each interval
    places: np.ndarray  # where `x` and `z` have a row; 2.5 is the middle of the third interval
    x: np.ndarray
    z: np.ndarray

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        position = np.interp(places, self.places, np.arange(len(self.places)))
        before = position.astype(int).clip(max=len(self.places) - 2)
        share = (position - before)[:, None]
        x, z = ((1 - share) * rows[before] + share * rows[before + 1] for rows in (self.x, self.z))
        return x, z

    def scales(self, start: State) -> np.ndarray:
        """Of the states. What rounding in its own balance could explain is no size."""
        unknowns, n = start.model.equations.cached(Unknowns), len(start.x)
        rows = np.hstack([self.x, self.z])
        sizes = unknowns.of(rows)
        if np.any(sizes * FAR < unknowns.declared):
            sizes = np.maximum(sizes, 1e10 * unknowns.rounding(rows[-1], start.known, self.lengths.sum()))
        return np.maximum(suited(unknowns.declared, sizes), sizes)[:n]

    def errors(self, start: State) -> np.ndarray:
        """For each interval, how far its end is from where the integrator gets from its start, in scaled states.

        One run through all intervals would not do, since an unstable model magnifies any error.
        """
        x, z = self.at(np.arange(len(self.lengths) + 1))
        scales = self.scales(start)
        errors = np.full(len(self.lengths), np.inf)
        for k, (length, inputs) in enumerate(zip(self.lengths, self.inputs, strict=True)):
            if (ahead := _advanced(start, x[k], z[k], inputs, length, scales)) is not None:
                errors[k] = np.abs((ahead[0][-1] - x[k + 1]) / scales).max()
        return errors


def simulated_guess(start: State, lengths: np.ndarray, inputs: np.ndarray) -> DiscreteTrajectory:
    """Where the integration fails, the state is held."""
    x, z = [start.x[None]], [start.z[None]]
    for length, held in zip(lengths, inputs, strict=True):
        ahead = _advanced(start, x[-1][-1], z[-1][-1], held, length, np.abs(np.vstack(x)).max(axis=0))
        for rows, more in zip((x, z), ahead or (None, None), strict=True):
            rows.append(np.tile(rows[-1][-1], (_POINTS, 1)) if more is None else more[1:])
    return DiscreteTrajectory(
        lengths, inputs, np.arange(len(lengths) * _POINTS + 1) / _POINTS, np.vstack(x), np.vstack(z)
    )


def _advanced(
    start: State, x: np.ndarray, z: np.ndarray, inputs: np.ndarray, length: float, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    model, known = start.model, start.known.copy()
    known[[symbol.name in model.inputs for symbol in model.equations.parameters]] = inputs
    if length <= 0:
        return np.tile(x, (_POINTS + 1, 1)), np.tile(z, (_POINTS + 1, 1))
    try:
        (segment,) = Stepper(model, _TOLERANCE, sizes=sizes).segments(State(model, x, z, known), 0.0, length, _POINTS)
    except SolveError:
        return None
    return segment.x, segment.z
