"""Follows one curve of steady states by pseudo-arclength continuation, and marks its special points."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from reactorkit.core.analysis.bifurcation.curve import Curve, Point, relative_size

# Steps are shares of the range, or of an unknown's size.
_STEP, _STEP_OUTSIDE, _SHORTEST, _LOCATED, _SAME = 0.02, 0.2, 1e-8, 1e-8, 1e-6
_STRAIGHT = np.cos(0.15)  # between the tangents at the two ends of a step
_FAR_OUTSIDE, _UNBOUNDED, _MOST_POINTS = 100, 1e8, 3000  # a curve may come back from far outside the range


def traced(curve: Curve, place: np.ndarray, heading: np.ndarray, notes: list[str]) -> list[Point]:
    """The whole curve through `place`. If it breaks off within the range, that is added to `notes`."""
    halves: list[list[Point]] = []
    for direction in heading, -heading:
        start = Point.near(curve, place, direction, direction)
        if start is None:
            return []
        points, trouble = _followed(start)
        if trouble and points[-1].is_in_range and points[-1].is_physical:
            notes.append(f"A branch ends at {curve.name} = {curve.value(points[-1].place):.6g}, {trouble}.")
        halves.append(_marked(points))
        if len(points) > 1 and points[-1] is start:
            return halves[0]
    return [*halves[1][:0:-1], *halves[0]]


def _followed(start: Point) -> tuple[list[Point], str]:
    curve, points, step = start.curve, [start], _STEP / 4
    while len(points) < _MOST_POINTS:
        last = points[-1]
        if abs(last.place[-1]) > _FAR_OUTSIDE or np.abs(last.place).max() > _UNBOUNDED:
            return points, "where it grows without bound"
        guess = last.place + step * last.tangent / relative_size(last.tangent, last.place)
        point = Point.near(curve, guess, last.tangent, last.tangent)
        is_near = point is not None and relative_size(point.place - guess, guess) < step / 4
        if point is None or not is_near or point.tangent @ last.tangent < _STRAIGHT:
            if (step := step / 2) < _SHORTEST:
                return points, "where it has a corner, or the equations have no value"
            continue
        if len(points) > 2 and lies_on([last, point], start.place):
            return [*points, start], ""
        points.append(point)
        distance = max(-point.place[-1], point.place[-1] - 1, 0.0) if point.is_physical else np.inf
        step = min(step * 1.5, np.clip(distance / 2, _STEP, _STEP_OUTSIDE))
    return points, f"after {_MOST_POINTS} steps"


def lies_on(branch: list[Point], place: np.ndarray) -> bool:
    places = np.array([point.place for point in branch])
    chords = np.diff(places, axis=0)
    squares = (chords**2).sum(axis=1).clip(min=1e-300)
    shares = ((place - places[:-1]) * chords).sum(axis=1) / squares
    feet = places[:-1] + shares[:, None] * chords
    # The planes of two chords leave a wedge between them on the outer side of a bend.
    for n in np.flatnonzero((np.abs(shares - 0.5) < 0.6) & (((feet - place) ** 2).sum(axis=1) < squares)):
        found = branch[0].curve.corrected(feet[n], chords[n] / np.sqrt(squares[n]))
        if found is not None and is_same(found, place):
            return True
    return False


def is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return relative_size(one - other, one) < _SAME


def crossing(before: Point, after: Point, share: float) -> Point | None:
    """Where the curve has this share of the range, if it does so between two neighbours."""
    if (before.place[-1] - share) * (after.place[-1] - share) > 0:
        return None
    # Near a fold, Newton's method needs a closer guess than the chord gives.
    while relative_size(after.place - before.place, before.place) > _SAME and (middle := _middle(before, after)):
        is_in_first = (before.place[-1] - share) * (middle.place[-1] - share) <= 0
        before, after = (before, middle) if is_in_first else (middle, after)
    guess = np.append(before.place[:-1], share)
    found = Point.near(before.curve, guess, before.tangent, before.curve.across)
    return found or Point(before.curve, guess, before.tangent, before.orientation)


def _middle(before: Point, after: Point) -> Point | None:
    chord = after.place - before.place
    chord /= np.linalg.norm(chord)
    return Point.near(before.curve, (before.place + after.place) / 2, chord, chord)


def _marked(points: list[Point]) -> list[Point]:
    """Adds the special points, and those at which the curve enters or leaves the ranges."""
    marked = points[:1]
    for before, after in pairwise(points):
        is_relevant = max(before.place[-1], after.place[-1]) >= 0 and min(before.place[-1], after.place[-1]) <= 1
        may_turn_inside = (before.tangent[-1] > 0) != (after.tangent[-1] > 0)
        for point in (*(_changes(before, after) if is_relevant or may_turn_inside else ()), after):
            ends = [end for share in (0.0, 1.0) if (end := crossing(marked[-1], point, share))]
            marked += [*sorted(ends, key=lambda end: abs(end.place[-1] - marked[-1].place[-1])), point]
    return marked


def _nature(point: Point) -> tuple[bool, float, bool, int]:
    return point.is_physical, point.orientation, point.tangent[-1] > 0, point.growing_modes


def _changes(before: Point, after: Point) -> Iterator[Point]:
    """Bisects until each change of nature is located."""
    if _nature(before) == _nature(after) or not (before.is_physical or after.is_physical):
        return
    # Where two curves cross, the middle soon belongs to either.
    finest = _SAME * 10 if before.orientation != after.orientation else _LOCATED
    if relative_size(after.place - before.place, before.place) > finest and (middle := _middle(before, after)):
        yield from _changes(before, middle)
        yield from _changes(middle, after)
        return
    nearest = before if before.is_physical else after
    point = Point(before.curve, nearest.place, before.tangent, before.orientation)
    modes = abs(before.growing_modes - after.growing_modes)
    if before.orientation != after.orientation:
        point.kind = "branch point"
        point.place = _meeting(before, after)
    elif (before.tangent[-1] > 0) != (after.tangent[-1] > 0):
        point.kind = "fold"
    elif modes and modes % 2 == 0:
        point.kind = "Hopf"
    yield point


def _meeting(before: Point, after: Point) -> np.ndarray:
    """Where the eigenvalue nearest to zero passes it, or else the middle."""
    first, second = (point.eigenvalues[np.abs(point.eigenvalues).argmin()].real for point in (before, after))
    share = first / (first - second) if first * second < 0 else 0.5
    return before.place + share * (after.place - before.place)
