"""Solves the window of a large model in the space of its draws, without the NLP.

It is the same problem as `Window` has, while no bound is active. Each pass collocates the intervals in turn, and
adjoints give the gradient and Gauss and Newton's curvature.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from reactorkit.core.analysis.batches.elements import Elements, Stretch
from reactorkit.core.model.equations import Equations
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import consistent
from reactorkit.errors import SolveError
from reactorkit.estimation.filters.extended import ExtendedState
from reactorkit.estimation.filters.history import FilterStep, Shot

_MOST_PASSES = 12
_CONVERGED = 0.02  # a step, in standard deviations
_FORGOTTEN = 1e-4  # of the largest effect of the states on a reading; a smaller one is left out of the curvature


class _Node(NamedTuple):
    mean: np.ndarray
    z: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray  # of those, by the extended state
    pull_back: Callable[[np.ndarray], np.ndarray] | None  # gradients by the prediction, to those by the node before


def _unbounded(equations: Equations) -> Equations:
    return replace(equations.without_limits(in_time=True), compiled={})


class Shooting:
    def __init__(self, extended: ExtendedState, names: Sequence[str], grid: tuple[int, int]) -> None:
        model, self._extended, self._names, self._count = extended.model, extended, list(names), grid[0]
        columns = tuple(map(model.known_index, extended.parameters))
        self._elements = model.equations.cached(_unbounded).cached(Elements, (), columns, grid[1])
        self._slots = [model.equations.scalar(name) for name in names]

    def _predicted(self, node: _Node, before: FilterStep, step: FilterStep) -> tuple[np.ndarray, np.ndarray, Callable]:
        """The extended state and the algebraics at the end of an interval, and its `pull_back`."""
        extended, count, equations = self._extended, self._count, self._extended.model.equations
        start = extended.state(node.mean, node.z, equations.at_time(step.held, before.time))
        reached = equations.at_time(step.held if step.reached is None else step.reached, step.time)
        shares = (np.arange(count)[:, None] + self._elements.nodes) / count
        known = start.known + shares[..., None] * (extended.state(node.mean, node.z, reached).known - start.known)
        states, free = len(start.x), len(extended.parameters)
        stretch = Stretch(
            np.full(count, (step.time - before.time) / count), known, np.tile(np.eye(free), (*shares.shape, 1, 1))
        )
        values = np.append(start.x, start.z)
        guesses = (
            np.tile(values, (*shares.shape, 1)) if step.shot is None or step.shot.points is None else step.shot.points
        )
        found = self._elements.solve(stretch, start.x, np.zeros((states, free)), guesses, np.abs(values), damped=False)
        if found is None:
            raise SolveError
        step.shot = replace(step.shot or Shot(), points=found.values)
        scales, end = extended.scales, found.values[-1, -1]

        def pull_back(gradients: np.ndarray) -> np.ndarray:
            by_end, by_start = gradients[:, :states] / scales[:states], np.zeros((len(gradients), states))
            sizes = np.abs(gradients[:, :states]).max(axis=1)
            acts = sizes > _FORGOTTEN * sizes.max(initial=0.0)
            by_start[acts] = found.pull_back(by_end[acts]) * scales[:states]
            return np.hstack(
                [by_start, gradients[:, states:] + by_end @ found.changes[-1, -1, :states] * scales[states:]]
            )

        return np.append(end[:states] / scales[:states], node.mean[states:]), end[states:], pull_back

    def _node(self, mean: np.ndarray, z: np.ndarray, step: FilterStep, pull_back: Callable | None) -> _Node:
        state = consistent(self._extended.state(mean, z, step.known), step.time)
        rows, noises = [self._names.index(name) for name, _ in step.readings], np.array(step.noises)
        predicted = state.model.equations.evaluate(self._slots, state.x, state.z, state.known)[rows]
        jacobian = self._extended.jacobian(state, self._names)[rows] / noises[:, None]
        return _Node(mean, state.z, (predicted - [value for _, value in step.readings]) / noises, jacobian, pull_back)

    def _pass(self, steps: Sequence[FilterStep], roots: Sequence[np.ndarray], draws: np.ndarray) -> list[_Node]:
        assert steps[0].prior and steps[0].posterior
        nodes = [self._node(steps[0].prior.mean + roots[0] @ draws[0], steps[0].posterior.z, steps[0], None)]
        for before, step, root, draw in zip(steps, steps[1:], roots[1:], draws[1:], strict=False):
            mean, z, pull_back = self._predicted(nodes[-1], before, step)
            nodes.append(self._node(mean + root @ draw, z, step, pull_back))
        return nodes

    def solve(self, steps: Sequence[FilterStep]) -> tuple[np.ndarray, np.ndarray] | None:
        """As for `Window`. None if a bound is passed, or if the steps do not converge."""
        with contextlib.suppress(SolveError, np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            return self._solved(steps)
        return None

    def _solved(self, steps: Sequence[FilterStep]) -> tuple[np.ndarray, np.ndarray] | None:
        extended, first = self._extended, steps[0]
        roots = [step.roots[k > 0] for k, step in enumerate(steps) if step.roots]
        draws = np.array(
            [np.zeros(roots[0].shape[1]) if s.shot is None or s.shot.draw is None else s.shot.draw for s in steps]
        )
        assert first.prior is not None
        if first.shot and first.shot.mean is not None:  # its root is now that of the arrival cost
            draws[0] = np.linalg.lstsq(roots[0], first.shot.mean - first.prior.mean, rcond=1e-5)[0]
        curvature, last, lowest, moves = None, np.inf, np.inf, np.zeros(draws.shape)
        for _ in range(_MOST_PASSES):
            nodes = self._pass(steps, roots, draws)
            if not (cost := np.sum(draws**2) + sum(node.residuals @ node.residuals for node in nodes)) < lowest:
                draws, moves = draws - moves / 2, moves / 2
                continue
            lowest, gradients = cost, draws + _by_draws(nodes, roots, is_summed=True).reshape(draws.shape)
            # The curvature serves as long as the steps shrink quickly.
            if curvature is None or gradients.ravel() @ cho_solve(curvature, gradients.ravel()) > (0.2 * last) ** 2:
                jacobian = _by_draws(nodes, roots, is_summed=False)
                curvature = cho_factor(np.eye(draws.size) + jacobian.T @ jacobian)
            moves = -cho_solve(curvature, gradients.ravel()).reshape(draws.shape)
            if (last := float(np.sqrt(-np.sum(gradients * moves)))) <= _CONVERGED:
                break
            draws = draws + moves
        else:
            return None
        if any(np.any((node.mean < extended.lower) | (node.mean > extended.upper)) for node in nodes):
            return None
        for k, (step, node) in enumerate(zip(steps, nodes, strict=True)):
            step.shot = replace(step.shot or Shot(), mean=node.mean, draw=draws[k] if k else None)
        self._before_last = nodes[-2:][0]._replace(pull_back=None)
        return nodes[-1].mean, nodes[-1].z

    def last_interval(self, before: FilterStep, step: FilterStep) -> tuple[State, np.ndarray]:
        """As for `Window`."""
        assert step.shot is not None and step.shot.points is not None
        known = self._extended.model.equations.at_time(step.held, before.time)
        start = self._extended.state(self._before_last.mean, self._before_last.z, known)
        return start, step.shot.points[-1, -1, : len(start.x)]


def _by_draws(nodes: Sequence[_Node], roots: Sequence[np.ndarray], *, is_summed: bool) -> np.ndarray:
    """The Jacobian of the residuals; or that summed with the residuals as weights, which is a gradient."""
    rows, blocks = np.zeros((int(is_summed), len(roots[0]))), []
    for node, root in zip(nodes[::-1], roots[::-1], strict=True):
        rows = rows + node.residuals @ node.jacobian if is_summed else np.vstack([rows, node.jacobian])
        blocks.append(rows @ root)
        rows = node.pull_back(rows) if node.pull_back else rows
    return np.hstack([np.pad(block, ((0, len(rows) - len(block)), (0, 0))) for block in blocks[::-1]])
