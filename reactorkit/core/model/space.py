"""The grid of a spatial coordinate: where its points are, and how to interpolate and differentiate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae.misc import generate_finite_elements

from reactorkit.core.model.collocation import MAX_POINTS, Scheme, radau_points, scheme_on
from reactorkit.errors import InputError
from reactorkit.utils.validation import count

MAX_ELEMENTS = 1000
_SHORTEST_ELEMENT, _SHORT_ELEMENT = 1e-4, 5e-3
Grid = tuple[int, int | Sequence[float]]  # elements, and the number of Radau points or the points themselves
Weights = dict[int, float]  # position in the grid -> weight


def discretise(block: Any, coordinate: Any, grid: Grid) -> None:
    if not isinstance(grid, Sequence) or len(grid) != 2:
        raise InputError(f"grid must be (elements, points in each), such as (10, 3), not {grid!r}.")
    elements, points = count("The number of elements", grid[0], MAX_ELEMENTS), grid[1]
    if coordinate.last() - coordinate.first() < _SHORTEST_ELEMENT * elements:
        raise InputError(
            f"The elements of {coordinate.name} would be shorter than {_SHORTEST_ELEMENT:g}, and Pyomo rounds "
            "positions to six decimals. Use a smaller unit of length, or a coordinate from 0 to 1."
        )
    if not isinstance(points, Sequence):
        points = count("The number of points in an element", points, MAX_POINTS)
        transformation = pyo.TransformationFactory("dae.collocation")
        transformation.apply_to(block, wrt=coordinate, nfe=elements, ncp=points, scheme="LAGRANGE-RADAU")
        return
    if not 1 <= len(points) <= MAX_POINTS or points[-1] != 1 or min(np.diff([0, *points])) <= 0:
        raise InputError(f"An element takes 1 to {MAX_POINTS} points that rise from above 0 to 1, not {points}.")
    # Pyomo knows no such scheme. Its finite differences extend the block, and `Space` replaces their equations.
    generate_finite_elements(coordinate, elements)
    for start, end in pairwise(list(coordinate)):
        coordinate.update(round(start + point * (end - start), 6) for point in points[:-1])
    coordinate.set_changed(True)
    pyo.TransformationFactory("dae.finite_difference").apply_to(block, wrt=coordinate, nfe=len(coordinate) - 1)
    coordinate.get_discretization_info()["own_points"] = tuple(points)


def integral(coordinate: Any, integrand: Callable[[float], Any]) -> Any:
    """Integrates over a spatial coordinate, within the equations of a block.

    With `Zones` or Radau collocation it has that scheme's weights, so that what the balances conserve is conserved.
    Otherwise it is the trapezoid rule.

    Args:
        coordinate: A ContinuousSet that is discretised already.
        integrand: A function from a position to a Pyomo expression.

    Returns:
        A Pyomo expression.

    Raises:
        InputError: The coordinate is not yet discretised.
    """
    if "scheme" not in (info := coordinate.get_discretization_info()):
        raise InputError(f"{coordinate.name} has only its ends so far. Discretise it before declaring an integral.")
    weights = info.get("widths") or Space.of(coordinate, "").quadrature().tolist()
    return sum(weight * integrand(position) for weight, position in zip(weights, coordinate, strict=True) if weight)


@dataclass(frozen=True)
class Space:
    """`points` are the collocation points of an element. There are none where the user chose another scheme."""

    name: str
    unit: str
    positions: Sequence[float]
    points: tuple[float, ...] = ()

    @classmethod
    def of(cls, coordinate: Any, unit: str) -> "Space":
        info = coordinate.get_discretization_info()
        points = radau_points(info["ncp"]) if info["scheme"] == "LAGRANGE-RADAU" else info.get("own_points", ())
        return cls(coordinate.name, unit, tuple(float(position) for position in coordinate), points)

    def _element(self, first: int, exact: bool = False) -> tuple[Scheme, range, float]:
        """Pyomo rounds positions to six decimals. With `exact`, or in a short element, the scheme is on those."""
        points = self.points or (1.0,)
        nodes = range(first, first + len(points) + 1)
        length = self.positions[nodes[-1]] - self.positions[first]
        if exact or length < _SHORT_ELEMENT:
            points = tuple(round((self.positions[n] - self.positions[first]) / length, 12) for n in nodes[1:])
        return scheme_on(points), nodes, length

    def last_weight(self, node: int) -> float:
        """Of a node in the quadrature of the element that it ends."""
        scheme, _, length = self._element(self._first_node(node), exact=True)
        return float(scheme.weights[-1] * length)

    def _first_node(self, node: int) -> int:
        """A node between two elements belongs to the one before it."""
        points = len(self.points) or 1
        return max(node - 1, 0) // points * points

    def interpolation(self, position: float) -> Weights:
        """By the element's polynomial, or linearly where there is none."""
        node = int(np.searchsorted(self.positions, position))
        if self.positions[node] == position:
            return {node: 1.0}
        scheme, nodes, length = self._element(self._first_node(node))
        return dict(zip(nodes, scheme.basis((position - self.positions[nodes[0]]) / length), strict=True))

    def quadrature(self) -> np.ndarray:
        """The weight of each position in an integral: by collocation, or else by the trapezoid rule."""
        weights = np.zeros(len(self.positions))
        for first in range(0, len(self.positions) - 1, len(self.points) or 1):
            scheme, nodes, length = self._element(first)
            weights[nodes] += length * (np.append(0.0, scheme.weights) if self.points else 0.5)
        return weights

    def _derivative(self, first: int, node: int, order: int, exact: bool) -> Weights:
        scheme, nodes, length = self._element(first, exact)
        row = np.linalg.matrix_power(scheme.differentiation, order)[node - first] / length**order
        return dict(zip(nodes, row, strict=True))

    def derivative(self, node: int, order: int, *, exact: bool) -> Weights:
        """The first or second derivative at a node.

        Collocation alone would let no diffusive flux pass from an element to the one before it. Where two
        meet, the second derivative therefore gains the jump in slope, as in the Galerkin method.
        """
        if order == 2 and self.points != radau_points(len(self.points)):
            raise InputError(f"A second derivative along {self.name} needs Radau points. Give their number in grid=.")
        first = self._first_node(node)
        weights = self._derivative(first, node, order, exact)
        if order == 2 and node == first + len(self.points) < len(self.positions) - 1:
            for sign, element in ((1, node), (-1, first)):
                for neighbour, slope in self._derivative(element, node, 1, exact).items():
                    weights[neighbour] = weights.get(neighbour, 0.0) + sign * slope / self.last_weight(node)
        return weights
