"""The characteristic equation of the reactor with delayed recycle, and its roots."""

import math
from typing import Any

import numpy as np

from reactorkit.cases.delayed_recycle.modal.roots import Box, ZeroOnContour, Zeros
from reactorkit.errors import InputError
from reactorkit.models.delayed_recycle import DelayedRecycle
from reactorkit.utils.validation import count as checked_count
from reactorkit.utils.validation import finite, of_type

MAX_PECLET, MAX_ROOTS, MAX_MODES = 200, 2000, 101
_REAL = 1e-8  # an imaginary part this small is rounding


class Spectrum:
    """The eigenvalues of a `DelayedRecycle`, from its characteristic equation and so free of any grid.

    Args:
        model: Its values set the equation.

    Raises:
        InputError: The Péclet number is too large.
    """

    def __init__(self, model: DelayedRecycle) -> None:
        of_type("model", model, DelayedRecycle, "an rk.models.DelayedRecycle")
        self.k, self.D, self.v, self.tau, self.R = (model.values[name] for name in ("k", "D", "v", "tau", "R"))
        self.a = self.v / (2 * self.D)
        if 2 * self.a > MAX_PECLET:
            raise InputError(f"The Péclet number v/D is {2 * self.a:g}, and the limit is {MAX_PECLET}. Raise D.")
        self._zeros = Zeros(lambda points: self._scaled(points)[0], self._pace)

    def wave_number(self, eigenvalue: Any) -> Any:
        """Computes `q = sqrt(a² + (eigenvalue - k) / D)`, where `a = v / (2 D)`.

        Args:
            eigenvalue: One or many.

        Returns:
            `q`, with a real part of at least zero.
        """
        return np.sqrt(self.a**2 + (eigenvalue - self.k) / self.D + 0j)

    def characteristic(self, point: Any) -> Any:
        """Evaluates the characteristic function, which is zero at an eigenvalue.

        Args:
            point: One or many, in the complex plane.

        Returns:
            `cosh q + (a² + q²) sinh q / (2 a q) - R exp(a - point tau)`.
        """
        values, exponent = self._scaled(np.asarray(point)[..., None])
        return (values * np.exp(exponent))[..., 0]

    def _scaled(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The characteristic function over `exp(exponent)`, which keeps it from overflowing."""
        q, a = self.wave_number(points), self.a
        recycled = a - points * self.tau + (math.log(self.R) if self.R else -np.inf)
        exponent = np.maximum(q.real, recycled.real).max(axis=-1, keepdims=True)
        bracket = (1 + np.exp(-2 * q)) / 2 + (a**2 + q**2) / (2 * a) * damped_sinh_over(q, 1.0)
        return np.exp(q - exponent) * bracket - np.exp(recycled - exponent), exponent

    def _pace(self, points: np.ndarray) -> np.ndarray:
        return self.tau * (self.R > 0) + 1 / (2 * self.D * np.maximum(1, np.abs(self.wave_number(points))))

    def _box(self, bound: float) -> Box:
        """Holds every eigenvalue to the right of `bound`, since there sinh(Re q) <= R exp(a - bound tau)."""
        exponent = self.a - bound * self.tau + math.log(self.R) if self.R else -math.inf
        most = math.asinh(math.exp(exponent)) if exponent < 30 else exponent + math.log(2)
        height = 2 * self.D * most * math.sqrt(max(most**2 - self.a**2 - (bound - self.k) / self.D, 0.0))
        height, right = 1.1 * height + self.D, max(bound, self.k + self.D * (most**2 - self.a**2)) + self.D
        if height * self.tau * (self.R > 0) / math.pi + math.sqrt(abs(bound - self.k) / self.D) / math.pi > MAX_ROOTS:
            raise InputError(f"Over {MAX_ROOTS} eigenvalues may lie to the right of {bound:g}. Ask for fewer.")
        return Box(complex(bound, -height), complex(right, height))

    def count_right_of(self, bound: float) -> int:
        """Counts eigenvalues by the argument principle, without looking for them.

        Args:
            bound: On the real part.

        Returns:
            How many have a larger one.
        """
        return self._zeros.count(self._box(finite("bound", bound)))

    def right_of(self, bound: float) -> np.ndarray:
        """Finds all eigenvalues to the right of a line.

        Args:
            bound: On the real part.

        Returns:
            The eigenvalues, by falling real part. Of a pair, the one with positive imaginary part is first.
        """
        roots = self._zeros.within(self._box(bound), self.count_right_of(bound))
        listed: list[complex] = []
        for root in sorted(roots, key=lambda root: -root.real):
            if abs(root.imag) <= _REAL * max(1, abs(root)):
                listed.append(root.real)
            elif root.imag > 0:
                listed += [root, root.conjugate()]
        return np.array(listed, dtype=complex)

    def dominant(self, count: int) -> np.ndarray:
        """Finds the eigenvalues with the largest real parts.

        Args:
            count: How many.

        Returns:
            The eigenvalues, by falling real part.
        """
        checked_count("count", count, MAX_MODES)
        # With R < 1, none lies to the right of both k and 0. The bound moves left until it has passed enough of them.
        bound, stride = max(self.k, 0.0), 0.25 * min(1 / self.tau if self.R else math.inf, self.D + self.v)
        while True:
            try:
                found = self.count_right_of(bound - stride)
            except ZeroOnContour:
                stride *= 1.01
                continue
            except InputError:
                if (stride := stride / 2) < 1e-6 / self.tau:
                    raise
                continue
            if found >= count:
                return self.right_of(bound - stride)[:count]
            bound, stride = bound - stride, 1.3 * stride


def damped_sinh_over(q: Any, z: Any) -> Any:
    """`exp(-q z) sinh(q z) / q`, which is `z` at q = 0."""
    q = np.where(q == 0, 1e-100, q)
    return -np.expm1(-2 * q * z) / (2 * q)
