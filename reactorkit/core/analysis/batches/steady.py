"""`SteadyStates`: one for each of many sets of parameters, from nearby guesses."""

from typing import NamedTuple

import numpy as np

from reactorkit.core.analysis.batches.points import Points
from reactorkit.core.analysis.batches.systems import Factors, Repeated
from reactorkit.core.model.equations import Equations

CONVERGED = 1e-5  # a step, over the sizes. The error after it is about its square, and that of a sensitivity itself
_MOST_STEPS = 40
_SINGULAR = 1e11  # the largest solution for right-hand sides of the size of the terms


class Solved(NamedTuple):
    """Each has a row for each point, and its changes by the `columns` on a last axis."""

    values: np.ndarray
    converged: np.ndarray
    outputs: np.ndarray
    of_outputs: np.ndarray
    of_values: np.ndarray


class SteadyStates:
    """With `holds_states`, it finds only the algebraics that go with the states of the guesses."""

    def __init__(self, equations: Equations, slots: tuple[int, ...], columns: tuple[int, ...], holds_states: bool):
        self.points = points = equations.cached(Points, slots, columns)
        self._held, diagonal = points.states * holds_states, np.arange(points.size)
        self._identity = np.append(np.zeros(len(points.rows)), np.ones(points.size))
        self._is_equation, self._columns = points.rows >= self._held, len(columns)
        rows, every = np.append(points.rows, diagonal), np.append(points.columns, diagonal)
        self._system = Repeated(points.size, rows, every) if points.size else None
        self.most = self._system.most_units if self._system else 5000

    def _factorised(self, jacobian: np.ndarray, sizes: np.ndarray, failed: np.ndarray) -> Factors:
        """Adds the singular ones to the `failed`, which get the identity."""
        assert self._system is not None
        diagonal = np.broadcast_to(np.arange(self.points.size) < self._held, sizes.shape)
        entries = np.hstack([jacobian * self._is_equation, diagonal])
        failed |= ~np.isfinite(entries).all(axis=1)
        entries[failed] = self._identity
        if (solve := self._system.factorised(entries, sizes)) is None:
            failed |= [self._system.factorised(e[None], s[None]) is None for e, s in zip(entries, sizes, strict=True)]
            entries[failed] = self._identity
            solve = self._system.factorised(entries, sizes)
        assert solve is not None
        return solve

    @np.errstate(all="ignore")
    def solve(
        self,
        guesses: np.ndarray,
        known: np.ndarray,
        of_known: np.ndarray | None = None,
        of_states: np.ndarray | None = None,
    ) -> Solved:
        """For up to `most` points. A search that wanders may end on any branch, and so counts as failed.

        The changes are by the `columns`, or else in the directions `of_known` and, for held states, `of_states`.
        """
        points, values, count, held = self.points, guesses.copy(), len(guesses), self._held
        given, failed = points.given(known, guesses), ~np.isfinite(guesses).all(axis=1)
        if of_known is None:
            of_known = np.broadcast_to(np.eye(self._columns), (count, self._columns, self._columns))
        of_values = np.zeros((count, points.size, of_known.shape[2]))
        if of_states is not None:
            of_values[:, :held] = of_states
        if points.size > held:
            values[failed] = 0.0
            solve = self._newton(values, given, failed)
            changes = -points.changes(values, given, of_known)
            of_values[:, held:] = np.where(failed[:, None, None], 0.0, changes[:, held:])
            of_values = solve(of_values)
        outputs, of_outputs = points.quantities(values, given, of_values, of_known)
        failed |= ~(np.isfinite(outputs).all(axis=1) & np.isfinite(of_outputs).all(axis=(1, 2)))
        return Solved(values, ~failed, outputs, of_outputs, of_values)

    def _newton(self, values: np.ndarray, given: np.ndarray, failed: np.ndarray) -> Factors:
        points, held = self.points, self._held
        first, last = points.sizes(values), np.full(len(values), np.inf)
        sizes, lower, upper = first, points.lower.copy(), points.upper.copy()
        lower[:held], upper[:held] = -np.inf, np.inf
        for number in range(_MOST_STEPS):
            rows, jacobian = points.linearised(values, given)
            rows[:, :held] = 0.0
            failed |= ~np.isfinite(rows).all(axis=1)
            solve = self._factorised(jacobian, sizes, failed)
            step = solve(np.where(failed[:, None], 0.0, -rows))
            sizes = points.sizes(np.nan_to_num(values + step))
            is_open = ~(np.abs(step) <= CONVERGED * sizes).all(axis=1)
            length = np.abs(step / np.maximum(first, sizes)).max(axis=1)
            failed |= is_open & ~(length < (last if number > 1 else np.inf))
            values[~failed], last = (values + step).clip(lower, upper)[~failed], length
            if not (is_open & ~failed).any():
                break
        failed |= is_open
        terms = np.zeros(values.shape)
        np.add.at(terms.T, points.rows, np.abs(jacobian * sizes[:, points.columns]).T)
        terms[:, :held] = terms[failed] = 0.0
        failed |= ~(np.abs(solve(terms * np.cos(np.arange(points.size))) / sizes).max(axis=1) < _SINGULAR)
        return solve
