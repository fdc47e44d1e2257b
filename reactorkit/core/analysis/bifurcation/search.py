"""`continuation`: finds steady states to start from, and traces each curve that is new."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from reactorkit.core.analysis.bifurcation.branches import Branches
from reactorkit.core.analysis.bifurcation.curve import Curve, Point
from reactorkit.core.analysis.bifurcation.tracing import lies_on, traced
from reactorkit.core.analysis.steady import find_steady_state
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.results.state import changed_state, declared_state
from reactorkit.core.simulation.jumps import refuse_jump
from reactorkit.errors import InputError, SolveError, SolveWarning
from reactorkit.utils.validation import checked_seed, count

MAX_UNKNOWNS, MAX_STARTS, MAX_CURVES = 500, 10_000, 30  # the matrices are dense
_NEWTON_STEPS, _ASIDE, _UPRIGHT = 30, 2e-3, 1e-12
_SOLVED_AT = 0.013, 0.511, 0.991  # shares of the range; uneven, since special points favour round numbers
_NOT_ISOLATED = (
    "The steady states are not isolated: something is conserved, as in a closed vessel, or integrates. "
    "Replace one balance by the sum that is conserved."
)


def continuation(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    guess: Mapping[str, Any] | None = None,
    starts: int = 100,
    seed: int = 0,
) -> Branches:
    """Traces the steady states and their stability, as one value goes through a range.

    It follows every curve round its folds and into the curves that cross it. A curve that touches no other is found
    only if one of the starts leads to it.

    Args:
        model: The model.
        name: An input, a disturbance or a parameter.
        span: Its lowest and highest value.
        guess: States near a steady state, at the model's own value of `name`.
        starts: The number of random points from which to look for steady states.
        seed: For those points.

    Returns:
        The curves, with their folds, Hopf points and branch points.

    Raises:
        InputError: The model has a jump, too many unknowns, or steady states that are not isolated.
        SolveError: No steady state was found.

    Examples:
        >>> import reactorkit as rk
        >>> branches = rk.continuation(rk.models.ExothermicCSTR(), "u", (0, 1))
        >>> [state.stable for state in branches.at(0)]
        [True, False, True]
    """
    require_model("model", model)
    refuse_jump(model, "continuation")
    model.known_index(name)
    if not isinstance(span, list | tuple) or len(span) != 2:
        raise InputError(f"Give the range of {name} as (lowest, highest), not {span!r}.")
    first, last = (model.checked(name, end) for end in span)
    if first >= last:
        raise InputError(f"Give the range of {name} as (lowest, highest), not {span!r}.")
    if not model.states:
        raise InputError("The model has no states, and so no stability. Call steady_state for each value.")
    if (unknowns := len(model.equations.states) + len(model.equations.algebraics)) > MAX_UNKNOWNS:
        raise InputError(f"Continuation is limited to {MAX_UNKNOWNS} unknowns, not {unknowns}. Coarsen the grid.")
    curve, generator = Curve(model, name, first, last), np.random.default_rng(checked_seed(seed))
    notes: list[str] = []
    remarks: list[str] = []
    with np.errstate(all="ignore"):
        branches = _all_branches(
            curve, _starts(curve, guess, count("starts", starts, MAX_STARTS), generator), notes, remarks
        )
    for note in notes:
        warnings.warn(note, SolveWarning, stacklevel=2)
    return Branches(curve, branches, notes + remarks).made_with(
        name=name, span=span, guess=guess, starts=starts, seed=seed
    )


def _starts(
    curve: Curve, guess: Mapping[str, Any] | None, number: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Steady states: first those that IPOPT finds, and then those that Newton's method finds from random places."""
    model = curve.model
    centres = [curve.place(changed_state(declared_state(model), guess or {}))]
    anywhere = centres[0] + generator.uniform(0.01, 0.1, len(centres[0]))
    jacobian = curve.linearised(anywhere)[1][:, :-1]
    jacobian /= np.abs(jacobian).max(axis=0).clip(min=1e-300)
    if np.isfinite(jacobian).all() and np.linalg.matrix_rank(jacobian, tol=1e-15) < len(jacobian):
        raise InputError(_NOT_ISOLATED)
    values = [curve.value(share * curve.across) for share in _SOLVED_AT]
    for value in [*([model.values[curve.name]] if guess else []), *values]:
        with contextlib.suppress(SolveError):
            centres.append(curve.place(find_steady_state(model.with_values({curve.name: value}), guess=guess)))
            yield centres[-1]
    for n in range(number):
        centre = centres[n % len(centres)][:-1]
        reach = np.maximum(np.abs(centre), 1.0) * 10 ** generator.uniform(-1, 0.5)
        unknowns = generator.uniform(*np.clip([centre - reach, centre + reach], curve.lower, curve.upper))
        place = curve.corrected(np.append(unknowns, generator.random()), curve.across, _NEWTON_STEPS)
        if place is not None and not curve.outside(place).any():
            yield place


def _all_branches(
    curve: Curve, starts: Iterator[np.ndarray], notes: list[str], remarks: list[str]
) -> list[list[Point]]:
    """`notes` are worth a warning, and `remarks` are not."""
    branches: list[list[Point]] = []
    is_family = False
    for start in starts:
        pending = [start]
        while pending:
            place = pending.pop()
            directions, is_regular = curve.free_directions(place)
            is_family |= not is_regular
            if not is_regular or (on_curve := curve.corrected(place, directions[1])) is None:
                continue
            if abs(directions[1][-1]) < _UPRIGHT:  # as a chemostat without flow is at rest with any biomass
                value = round(curve.value(on_curve), 12) + 0.0  # which turns -0 into 0
                family = f"At {curve.name} = {value:.6g} a whole family of steady states is left out."
                remarks += [family] * (family not in remarks)
                continue
            if any(lies_on(branch, on_curve) for branch in branches):
                continue
            if len(branches) == MAX_CURVES:
                notes.append(f"The search stopped at {MAX_CURVES} curves. Narrow the range, or the model's ranges.")
                return branches
            if branch := traced(curve, on_curve, np.copysign(1, directions[1][-1]) * directions[1], notes):
                branches.append(branch)
                pending += [side for point in branch if point.kind == "branch point" for side in _beside(point)]
    if is_family and not branches:
        raise InputError(_NOT_ISOLATED)
    if not any(point.is_in_range and point.is_physical for branch in branches for point in branch):
        raise SolveError(f"No steady state was found over this range of {curve.name}. Check it, or give guess=.")
    return branches


def _beside(point: Point) -> Iterator[np.ndarray]:
    """Places on the other curve through a branch point."""
    directions, _ = point.curve.free_directions(point.place)
    along = directions @ point.tangent
    aside = np.array([-along[1], along[0]]) @ directions
    for sign in 1, -1:
        if (place := point.curve.corrected(point.place + sign * _ASIDE * aside, aside, _NEWTON_STEPS)) is not None:
            yield place
