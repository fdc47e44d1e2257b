"""Writes an affine policy, and the robust counterpart of its input and move limits, into a Pyomo problem."""

import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import pyomo.environ as pyo

from reactorkit.controllers.mpc.polytope import Polytope
from reactorkit.controllers.mpc.tree import Node
from reactorkit.core.model.equations import Symbol
from reactorkit.core.nlp.diagnosis import describe_with

Affine = tuple[Any, list[list[Any]]]  # a constant, and for each earlier fork a slope along each coordinate


class PolicyRows:
    def __init__(
        self, block: Any, polytope: Polytope, branches: Sequence[Mapping[str, float]], max_move: Mapping[str, float]
    ) -> None:
        block.policy = pyo.Block(pyo.Any)
        self._block, self._polytope, self._max_move = block, polytope, max_move
        self._points = [polytope.coordinates(branch) for branch in branches]
        self._laws: dict[tuple[int, str], Affine] = {}
        self._latest: dict[str, Affine] = {}

    def tie(self, node: Node, symbols: Sequence[Symbol]) -> None:
        """Makes the new inputs of `node`, which has a parent, follow the policy of its sample."""
        assert node.parent
        seen = [self._points[branch] for branch in node.parent.path]
        node.block.follows = pyo.Constraint(list(node.inputs))
        describe_with(node.block.follows, lambda name: f"the policy for {name} in sample {node.sample}")
        for symbol in symbols:
            if (node.sample, symbol.label) not in self._laws:
                self._add_law(node.sample, symbol, len(seen), node.parent.inputs[symbol.label])
            constant, slopes = self._laws[node.sample, symbol.label]
            pairs = (pair for slope, point in zip(slopes, seen, strict=True) for pair in zip(slope, point, strict=True))
            node.block.follows[symbol.label] = node.inputs[symbol.label] == constant + sum(a * b for a, b in pairs)

    def _add_law(self, sample: int, symbol: Symbol, forks: int, input_before: Any) -> None:
        part, axes = self._block.policy[sample, symbol.label], range(len(self._polytope.ranges))
        part.constant = pyo.Var(initialize=input_before.value)
        part.slope = pyo.Var(range(forks), axes, initialize=0.0)
        slopes = [[part.slope[fork, axis] for axis in axes] for fork in range(forks)]
        # The first move is the same in all scenarios, so it has no law of its own.
        constant_before, slopes_before = self._latest.get(symbol.label, (input_before, []))
        self._laws[sample, symbol.label] = self._latest[symbol.label] = part.constant, slopes
        changes = [
            [now - before for now, before in zip(*pair, strict=True)]
            for pair in zip_longest(slopes, slopes_before, fillvalue=[0.0] * len(axes))
        ]
        reach = self._max_move.get(symbol.name, math.inf)
        limits = {
            "upper bound": (1, part.constant, slopes, symbol.upper),
            "lower bound": (-1, part.constant, slopes, symbol.lower),
            "upward move limit": (1, part.constant - constant_before, changes, reach),
            "downward move limit": (-1, part.constant - constant_before, changes, -reach),
        }
        finite = [name for name, limit in limits.items() if math.isfinite(limit[-1])]
        part.support, part.holds = pyo.Block(finite), pyo.Constraint(finite)
        describe_with(part.holds, lambda name: f"the {name} of the policy for {symbol.label} in sample {sample}")
        for name in finite:
            sign, constant, gains, bound = limits[name]
            worst = self._polytope.add_support(part.support[name], [[sign * gain for gain in row] for row in gains])
            part.holds[name] = sign * constant + worst <= sign * bound
        for variable in part.component_data_objects(pyo.Var):
            self._block.scaling_factor[variable] = 1 / symbol.scale
