"""Collocation on the unit interval, for time and for space."""

from dataclasses import dataclass
from functools import cache

import casadi
import numpy as np
from numpy.polynomial import Polynomial

MAX_POINTS = 5


@dataclass(frozen=True)
class Scheme:
    nodes: np.ndarray  # 0, then the collocation points, of which the last is 1
    differentiation: np.ndarray  # times the values at the nodes, gives the derivatives there
    weights: np.ndarray  # of the quadrature over the collocation points

    def basis(self, position: float) -> list[float]:
        """The weights of the nodes in the polynomial's value at `position`."""
        return [float(polynomial(position)) for polynomial in _lagrange(self.nodes)]


def _lagrange(nodes: np.ndarray) -> list[Polynomial]:
    if len(nodes) == 1:
        return [Polynomial([1.0])]
    products = [Polynomial.fromroots(np.delete(nodes, n)) for n in range(len(nodes))]
    return [product / product(node) for product, node in zip(products, nodes, strict=True)]


def radau_points(count: int) -> tuple[float, ...]:
    return (*casadi.collocation_points(count, "radau")[:-1], 1.0)


@cache
def scheme_on(points: tuple[float, ...]) -> Scheme:
    nodes = np.array([0.0, *points])
    derivatives = np.array([polynomial.deriv()(nodes) for polynomial in _lagrange(nodes)]).T
    return Scheme(nodes, derivatives, np.array([polynomial.integ()(1.0) for polynomial in _lagrange(nodes[1:])]))
