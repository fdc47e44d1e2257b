"""The grid of a spatial coordinate: where its points are, and how to interpolate and differentiate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.radau import Radau, radau

Weights = dict[int, float]  # position in the grid -> weight


def discretise(block: Any, coordinate: Any, elements: int, points: int) -> None:
    transformation = pyo.TransformationFactory("dae.collocation")
    transformation.apply_to(block, wrt=coordinate, nfe=elements, ncp=points, scheme="LAGRANGE-RADAU")


@dataclass(frozen=True)
class Space:
    """`points` counts the Radau points of an element. It is None where the user chose another scheme."""

    name: str
    unit: str
    positions: Sequence[float]
    points: int | None

    @classmethod
    def of(cls, coordinate: Any, unit: str) -> "Space":
        info = coordinate.get_discretization_info()
        points = info["ncp"] if info["scheme"] == "LAGRANGE-RADAU" else None
        return cls(coordinate.name, unit, tuple(float(position) for position in coordinate), points)

    def _element(self, first: int) -> tuple[Radau, range, float]:
        scheme = radau(self.points or 1)
        nodes = range(first, first + len(scheme.nodes))
        return scheme, nodes, self.positions[nodes[-1]] - self.positions[first]

    def _first_node(self, node: int) -> int:
        """A node between two elements belongs to the one before it."""
        points = self.points or 1
        return max(node - 1, 0) // points * points

    def interpolation(self, position: float) -> Weights:
        """By the element's polynomial, or linearly on a grid that is not Radau's."""
        node = int(np.searchsorted(self.positions, position))
        if self.positions[node] == position:
            return {node: 1.0}
        scheme, nodes, length = self._element(self._first_node(node))
        return dict(zip(nodes, scheme.basis((position - self.positions[nodes[0]]) / length), strict=True))

    def _derivative(self, first: int, node: int, order: int) -> Weights:
        scheme, nodes, length = self._element(first)
        row = np.linalg.matrix_power(scheme.differentiation, order)[node - first] / length**order
        return dict(zip(nodes, row, strict=True))

    def derivative(self, node: int, order: int) -> Weights:
        """The first or second derivative at a node.

        Collocation alone would let no diffusive flux pass from an element to the one before it. Where two
        meet, the second derivative therefore gains the jump in slope, as in the Galerkin method.
        """
        first = self._first_node(node)
        weights = self._derivative(first, node, order)
        scheme, nodes, length = self._element(first)
        if order == 2 and node == nodes[-1] < len(self.positions) - 1:
            for sign, element in ((1, node), (-1, first)):
                for neighbour, slope in self._derivative(element, node, 1).items():
                    weights[neighbour] = weights.get(neighbour, 0.0) + sign * slope / (scheme.weights[-1] * length)
        return weights
