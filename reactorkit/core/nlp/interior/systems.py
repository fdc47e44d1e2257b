"""What the two ways of solving a Newton system have in common.

With H the Hessian, and C the Jacobian above an identity for the bounds, the system is

    (H + damping) step + C' change = -gradient
    change = weights * moved + push,  where moved = C step

An inequality's weight is its multiplier over its slack. An equation has a very large one, which lets equations depend
on each other, and whose error vanishes as the steps converge. Eliminating `change` leaves a symmetric matrix that needs
no pivoting, and whose pivots are all positive only if the step leads to a minimum.
"""

from abc import ABC, abstractmethod

import numpy as np

from reactorkit.core.nlp.interior.functions import Functions


class System(ABC):
    """The terms of the system are arrays that stay in place."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.damping = functions, np.zeros(())
        self.gradient, self.step = (np.zeros(len(functions.x)) for _ in range(2))
        self.weights, self.push, self.moved, self.change = (np.zeros(len(functions.values)) for _ in range(4))

    def linearise(self, is_equation: np.ndarray) -> bool:
        """Takes up new derivatives. False if the system cannot be solved with them."""
        return True

    @abstractmethod
    def factorise(self) -> bool:
        """False unless the matrix is positive definite."""

    @abstractmethod
    def solve(self) -> None:
        """Fills `step`, `moved` and `change`."""
