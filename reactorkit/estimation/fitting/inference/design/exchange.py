"""Searches for the best runs by exchange: of whole runs, of one value at a time, and of the times of the samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from reactorkit.errors import SolveError
from reactorkit.estimation.fitting.inference.design.factors import LEVELS, Factors, Levels
from reactorkit.estimation.fitting.inference.design.information import Candidate, Criterion

_CANDIDATES, _STARTS, _MOST_PASSES, _MOST_HALVINGS, _FINER = 40, 2, 10, 16, 8


class Choice(NamedTuple):
    levels: Levels
    times: list[float]
    information: list[np.ndarray]
    merit: tuple[float, float]  # keeping the limits goes before the score


class Exchange:
    def __init__(self, criterion: Criterion, factors: Factors) -> None:
        self._criterion, self._factors = criterion, factors
        self._digits = 3 if factors.has_plan else 6  # of a score, so that a tie changes nothing

    def runs(self, number: int, random: np.random.Generator) -> list[Choice]:
        """A profile has many local optima, so its search starts several times."""
        searches = [self._search(number, random) for _ in range(_STARTS if self._factors.has_profile else 1)]
        chosen = max(searches, key=lambda runs: (sum(run.merit[0] for run in runs), runs[-1].merit[1]))
        self._digits = 6
        for step in 0.5 ** np.arange(1, _MOST_HALVINGS + 1):  # the last ones only for values near a range's low end
            if step > 0.1 or any(0 < level < 16 * step for choice in chosen for level in choice.levels):
                self._improve(chosen, [], (-float(step), float(step)), 1)
        for n in range(number) if self._factors.samples else ():
            chosen[n] = self._best(chosen[:n] + chosen[n + 1 :], [chosen[n].levels], finely=True)
        return chosen

    def _search(self, number: int, random: np.random.Generator) -> list[Choice]:
        """Adds the best of some candidates, one at a time; then improves each run, one value at a time."""
        size = len(self._factors)
        corners = random.integers(2, size=(_CANDIDATES // 2, size)) * LEVELS
        inner = random.integers(LEVELS + 1, size=(_CANDIDATES // 2, size))
        candidates: list[Levels] = [tuple(levels) for levels in np.vstack([corners, inner]).tolist()]
        chosen: list[Choice] = []
        for _ in range(number):
            chosen.append(self._best(chosen, candidates))
        self._improve(chosen, candidates, (-LEVELS, -4, -1, 1, 4, LEVELS), _MOST_PASSES)
        return chosen

    def _improve(self, chosen: list[Choice], candidates: list[Levels], steps: Sequence[float], passes: int) -> None:
        for _ in range(passes):
            earlier = [choice.levels for choice in chosen]
            for n in range(len(chosen)):
                others = chosen[:n] + chosen[n + 1 :]
                chosen[n] = self._best(others, [chosen[n].levels, *(other.levels for other in others), *candidates])
                for k in range(len(self._factors)):
                    here = chosen[n].levels
                    levels = sorted({min(max(here[k] + step, 0), LEVELS) for step in steps})
                    chosen[n] = self._best(others, [here, *((*here[:k], level, *here[k + 1 :]) for level in levels)])
                for k in self._factors.neighbours() if self._criterion.has_limits else ():
                    here = chosen[n].levels  # along a limit, one value can rise only as the next falls
                    room = -min(here[k], LEVELS - here[k + 1]), min(LEVELS - here[k], here[k + 1])
                    moves = sorted({min(max(step, room[0]), room[1]) for step in steps})
                    traded = [(*here[:k], here[k] + move, here[k + 1] - move, *here[k + 2 :]) for move in moves]
                    chosen[n] = self._best(others, [here, *traded])
            if [choice.levels for choice in chosen] == earlier:
                break

    def _best(self, others: Sequence[Choice], candidates: Sequence[Levels], *, finely: bool = False) -> Choice:
        criterion, choices = self._criterion, []
        base = [before + sum(other.information[n] for other in others) for n, before in enumerate(criterion.before)]
        for levels in dict.fromkeys(candidates):
            if (candidate := criterion.candidate(levels)) is None:
                continue
            candidate = _upsampled(candidate) if finely else candidate
            by_time = [np.einsum("tni,tnj->tij", rows, rows) for rows in candidate.rows]
            taken = self._samples(base, by_time) if self._factors.samples else list(range(len(candidate.times)))
            information = [criterion.reduced(n, each[taken].sum(axis=0)) for n, each in enumerate(by_time)]
            score = float(criterion.score([a + b for a, b in zip(base, information, strict=True)]))
            merit = -round(candidate.excess, 9), round(score, self._digits)
            choices.append(Choice(levels, sorted(candidate.times[taken].tolist()), information, merit))
        if not choices:
            raise SolveError("The model has no solution at any of the conditions tried. Narrow the ranges.")
        return max(choices, key=lambda choice: choice.merit)

    def _samples(self, base: Sequence[np.ndarray], by_time: Sequence[np.ndarray]) -> list[int]:
        """A time may be taken twice, which asks for a replicate."""
        criterion = self._criterion
        taken: list[int] = []

        def best(others: list[int]) -> int:
            sums = [criterion.reduced(n, each + each[others].sum(axis=0)) for n, each in enumerate(by_time)]
            return int(np.argmax(criterion.score([a + b for a, b in zip(base, sums, strict=True)])))

        for _ in range(self._factors.samples):
            taken.append(best(taken))
        for n in [*range(len(taken))] * 2 if taken[1:] else ():
            taken[n] = best(taken[:n] + taken[n + 1 :])
        return taken


def _upsampled(candidate: Candidate) -> Candidate:
    """Between the times of the grid, by splines."""
    count = len(candidate.times)
    places, grid = np.linspace(0, count - 1, _FINER * (count - 1) + 1), np.arange(count)
    rows = [make_interp_spline(grid, each, k=min(3, count - 1))(places) for each in candidate.rows]
    return Candidate(np.interp(places, grid, candidate.times), rows, candidate.excess)
