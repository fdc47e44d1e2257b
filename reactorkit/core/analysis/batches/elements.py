"""`Elements`: Radau collocation in time, solved for several elements at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reactorkit.core.analysis.batches.points import Points
from reactorkit.core.analysis.batches.steady import CONVERGED
from reactorkit.core.analysis.batches.systems import Repeated
from reactorkit.core.model.collocation import radau_points, scheme_on
from reactorkit.core.model.equations import Equations

_MOST_STEPS, _MOST_DAMPED, _LEAST_SHARE = 10, 80, 1e-4
_NEAR = 1e-3  # a step after which the factors are kept. The sensitivities are then about that exact


class Stretch(NamedTuple):
    """Some elements in a row. The arrays are by element and then by Radau point."""

    lengths: np.ndarray
    known: np.ndarray
    of_known: np.ndarray  # the changes of the `columns`, for each direction on the last axis


class Collocation(NamedTuple):
    values: np.ndarray  # by element and Radau point
    changes: np.ndarray  # of those, for each direction on the last axis
    pull_back: Callable[[np.ndarray], np.ndarray]  # rows of gradients by the last states, to those by the first


class Elements:
    def __init__(self, equations: Equations, slots: tuple[int, ...], columns: tuple[int, ...], degree: int) -> None:
        self.points = points = equations.cached(Points, slots, columns)
        scheme, size, states = scheme_on(radau_points(degree)), points.size, np.arange(points.states)
        self.nodes, self._derivative = scheme.nodes[1:], scheme.differentiation[1:]
        self._is_rate, self._is_state = points.rows < points.states, np.arange(size) < points.states
        # The node before the first point is the last point of the element before.
        point, node, state = (
            part.ravel() for part in np.meshgrid(range(degree), range(-1, degree), states, indexing="ij")
        )
        self._constants, offsets = self._derivative[point, node + 1], size * np.arange(degree)[:, None]
        rows = np.append(offsets + points.rows, point * size + state)
        self._system = Repeated(degree * size, rows, np.append(offsets + points.columns, node * size + state))
        self.most = self._system.most_units

    def _residuals(
        self, values: np.ndarray, start: np.ndarray, lengths: np.ndarray, given: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """And the entries of their Jacobian."""
        count, states, steps = len(values), self.points.states, lengths[:, None, None]
        rows, jacobian = (
            part.reshape(count, len(self.nodes), -1)
            for part in self.points.linearised(values.reshape(len(given), -1), given)
        )
        firsts = np.vstack([start, values[:-1, -1, :states]])[:, None]
        rows[..., :states] = self._derivative[:, 1:] @ (values[..., :states] - firsts) - steps * rows[..., :states]
        entries = (jacobian * np.where(self._is_rate, -steps, 1.0)).reshape(count, -1)
        return rows.reshape(count, -1), np.hstack(
            [entries, np.broadcast_to(self._constants, (count, len(self._constants)))]
        )

    @np.errstate(all="ignore")
    def solve(
        self,
        stretch: Stretch,
        start: np.ndarray,
        of_start: np.ndarray,
        guesses: np.ndarray,
        seen: np.ndarray,
        *,
        damped: bool,
    ) -> Collocation | None:
        """From the states `start`; or None if Newton's method fails.

        `seen` are the largest values of the run, against which the steps are judged.
        """
        points, values, (count, degree, size) = self.points, guesses, guesses.shape
        given, last = points.given(stretch.known.reshape(count * degree, -1), seen), np.inf
        rows, entries = self._residuals(values, start, stretch.lengths, given)
        for number in range(_MOST_DAMPED if damped else _MOST_STEPS):
            (sizes,) = points.sizes(np.maximum(seen, np.abs(values).max(axis=(0, 1)))[None])
            if is_fresh := damped or last > _NEAR or number > 4:
                solve = self._system.factorised(entries, np.tile(sizes, (count, degree)))
            if solve is None or not np.isfinite(rows).all():
                return None
            step, share = solve(-rows).reshape(values.shape), 1.0
            if (length := np.abs(step / sizes).max()) <= (CONVERGED if is_fresh else CONVERGED / 100):
                break
            if not damped and not length < (last if number > 1 else np.inf):
                return None
            while True:
                rows, entries = self._residuals(values + share * step, start, stretch.lengths, given)
                if not damped or np.abs(solve(rows).reshape(values.shape) / sizes).max() < length:
                    break
                if (share := share / 2) < _LEAST_SHARE:
                    return None
            values, last = values + share * step, length
        else:
            return None
        values = values + step
        if np.any(np.maximum(points.lower - values, values - points.upper) > CONVERGED * sizes):
            return None  # another root of an algebraic equation
        directions = of_start.shape[1]
        of_known = stretch.of_known.reshape(count * degree, *stretch.of_known.shape[2:])
        right = points.changes(values.reshape(-1, size), given, of_known).reshape(*values.shape, directions)
        right = right * np.where(self._is_state, stretch.lengths[:, None, None], -1.0)[..., None]
        right[0, :, : points.states] -= self._derivative[:, :1, None] * of_start
        factors = solve

        def pull_back(gradients: np.ndarray) -> np.ndarray:
            seeds = np.zeros((*values.shape, len(gradients)))
            seeds[-1, -1, : points.states] = gradients.T
            adjoints = factors(seeds.reshape(count, degree * size, len(gradients)), transposed=True).reshape(
                seeds.shape
            )
            return -np.tensordot(self._derivative[:, 0], adjoints[0, :, : points.states], 1).T

        changes = solve(right.reshape(count, degree * size, directions)).reshape(right.shape)
        return Collocation(values, changes, pull_back)
