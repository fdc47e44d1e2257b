"""`Jacobian`: that of a fit's errors. Each row depends on the shared unknowns, and on those of one run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

BLIND = 1e-10  # a singular value, over the largest


class Eliminated(NamedTuple):
    """The unknowns of each run, as functions of the errors and of the shared ones. Blind directions have no basis."""

    shared: np.ndarray  # the part of those columns that no run's own unknowns can absorb
    basis: np.ndarray  # orthonormal for each run, and laid out like `own`
    roots: np.ndarray  # by run, of the covariance at given shared unknowns
    blind: np.ndarray  # by run, directions as columns
    following: np.ndarray  # by run, how its unknowns fall as the shared ones rise
    rank: int
    floor: float  # of the singular values


@dataclass(frozen=True)
class Jacobian:
    shared: np.ndarray
    own: np.ndarray  # by the first, the second and so on of the row's run
    runs: np.ndarray  # of each row; any for a row that depends on none
    firsts: np.ndarray  # the columns at which each run's unknowns begin, and the number of all

    @classmethod
    def of(cls, dense: np.ndarray, runs: np.ndarray, firsts: np.ndarray) -> Self:
        own = np.take_along_axis(np.pad(dense, ((0, 0), (0, 1))), _places(firsts)[runs], axis=1)
        return cls(dense[:, : firsts[0]], own, runs, firsts)

    @cached_property
    def places(self) -> np.ndarray:
        """By run, the columns of its unknowns; -1 where it has fewer."""
        return _places(self.firsts)

    def by_run(self, vector: np.ndarray, filling: float = 0.0) -> np.ndarray:
        """The entries of a vector over all unknowns, laid out like `places`."""
        return np.append(vector, filling)[self.places]

    def joined(self, shared: np.ndarray, by_run: np.ndarray) -> np.ndarray:
        return np.append(shared, by_run[self.places >= 0])

    def rows(self, chosen: np.ndarray) -> Self:
        return replace(self, shared=self.shared[chosen], own=self.own[chosen], runs=self.runs[chosen])

    def scaled(self, *, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Self:
        shared, own = self.shared, self.own
        if columns is not None:
            shared, own = shared * columns[: self.firsts[0]], own * self.by_run(columns)[self.runs]
        if rows is not None:
            shared, own = shared * rows[:, None], own * rows[:, None]
        return replace(self, shared=shared, own=own)

    def all_shared(self) -> Self:
        """The same, as if no run had unknowns of its own."""
        dense = np.pad(self.shared, ((0, 0), (0, self.firsts[-1] - self.firsts[0] + 1)))
        np.put_along_axis(dense, self.places[self.runs], self.own, axis=1)
        return self.of(dense[:, :-1], self.runs, np.full(len(self.firsts), self.firsts[-1]))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`left.T @ right` over the rows of each run."""
        count = len(self.runs)
        found = np.zeros((len(self.places), left.shape[1], right.shape[1]))
        for n, column in enumerate(left.T):
            found[:, n] = sparse.csr_matrix((column, (self.runs, np.arange(count))), (len(found), count)) @ right
        return found

    def column_norms(self) -> np.ndarray:
        of_own = self.products(self.own**2, np.ones((len(self.runs), 1)))[..., 0]
        return np.sqrt(self.joined(np.sum(self.shared**2, axis=0), of_own))

    def eliminated(self) -> Eliminated:
        """The columns must be scaled alike."""
        counts, (runs, most) = np.diff(self.firsts), self.places.shape
        floor = BLIND * self.column_norms().max(initial=BLIND)
        basis, (roots, blind), rank = np.zeros(self.own.shape), np.zeros((2, runs, most, most)), 0
        order, lengths = np.argsort(self.runs, kind="stable"), np.bincount(self.runs, minlength=runs)
        starts = np.cumsum(lengths) - lengths
        for length, count in np.unique(np.column_stack([lengths, counts])[counts > 0], axis=0).tolist():
            alike = np.flatnonzero((lengths == length) & (counts == count))
            rows = order[starts[alike, None] + np.arange(length)]
            padded = np.pad(self.own[rows, :count], ((0, 0), (0, max(count - length, 0)), (0, 0)))
            left, singular, right = np.linalg.svd(padded, full_matrices=False)
            is_seen, directions = singular[:, None] > floor, right.swapaxes(1, 2)
            basis[rows, :count], rank = left[:, :length] * is_seen, rank + int(is_seen.sum())
            roots[alike, :count, :count] = directions / np.maximum(singular, floor)[:, None]
            blind[alike, :count, :count] = directions * ~is_seen
        absorbed = self.products(basis, self.shared)
        left_over = self.shared.copy()
        for n in range(most):
            left_over -= basis[:, n, None] * absorbed[self.runs, n]
        return Eliminated(left_over, basis, roots, blind, roots @ absorbed, rank, floor)

    def unabsorbed(self, basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """What is left of errors once each run's own unknowns are fitted to them."""
        return vector - np.sum(basis * self.products(basis, vector[:, None])[self.runs, :, 0], axis=1)


def _places(firsts: np.ndarray) -> np.ndarray:
    places = firsts[:-1, None] + np.arange(np.diff(firsts).max(initial=0))
    return np.where(places < firsts[1:, None], places, -1)
