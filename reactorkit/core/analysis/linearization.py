"""Exact Jacobians of a model at a state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.model.recording import rate_of
from reactorkit.core.results.hook import delegate
from reactorkit.core.results.result import Result, Shown
from reactorkit.core.results.state import State
from reactorkit.core.simulation.dae import consistent
from reactorkit.core.simulation.jacobians import reduced_jacobian
from reactorkit.core.simulation.jumps import refuse_jump
from reactorkit.errors import InputError, SolveError
from reactorkit.utils.validation import of_type

MAX_UNKNOWNS = 5000  # the matrices are dense


@dataclass(frozen=True, eq=False)
class Linearization(Result):
    """`dx/dt = A x + B u` and `y = C x + D u`, in deviations from a state, as `linearize` returns it.

    Attributes:
        A: Rates by states.
        B: Rates by inputs.
        C: Outputs by states.
        D: Outputs by inputs.
    """

    A: pd.DataFrame
    B: pd.DataFrame
    C: pd.DataFrame
    D: pd.DataFrame

    def steady_gain(self) -> pd.DataFrame:
        """Computes `D - C A^-1 B`.

        Returns:
            A table of outputs by inputs.

        Raises:
            SolveError: `A` is singular.
        """
        try:
            return self.D - self.C.to_numpy() @ np.linalg.solve(self.A, self.B)
        except np.linalg.LinAlgError:
            raise SolveError("There is no steady gain: A is singular, so the model integrates.") from None

    def to_frame(self) -> pd.DataFrame:
        """Returns the four matrices as one: the rates and the outputs, by the states and the inputs."""
        rates = pd.concat([self.A, self.B], axis=1).rename(index=rate_of)
        return pd.concat([rates, pd.concat([self.C, self.D], axis=1)])

    def plot(self) -> Any:
        """Returns a Matplotlib figure of the eigenvalues of `A`."""
        return delegate("plot", self)

    def _shown(self) -> Shown:
        return "Linearisation: A and B above, C and D below", [self.to_frame()]


def linearize(
    state: State, *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> Linearization:
    """Computes the exact state-space matrices at a state. Algebraic variables are eliminated.

    Args:
        state: Such as a steady state.
        inputs: By default the model's. They may include disturbances and parameters.
        outputs: By default the model's.

    Returns:
        The matrices, as tables with names.

    Raises:
        InputError: A name is unknown, or the model has a jump or too many unknowns.

    Examples:
        >>> import reactorkit as rk
        >>> linear = rk.linearize(rk.steady_state(rk.models.VanDeVusse()))
        >>> print(f"{linear.A.loc['CB', 'CB']:.2f}")  # -(k2 + u)
        -59.57
    """
    of_type("state", state, State, "a State, such as steady_state(model)")
    model, equations = state.model, state.model.equations
    refuse_jump(model, "linearize")
    inputs, outputs = list(inputs or model.inputs), list(outputs or model.outputs)
    n_x, n_z = len(equations.states), len(equations.algebraics)
    if n_x + n_z > MAX_UNKNOWNS:
        raise InputError(f"Linearising is limited to {MAX_UNKNOWNS} unknowns, not {n_x + n_z}. Coarsen the grid.")
    if n_z and n_x:
        state = consistent(state)

    matrix = reduced_jacobian(state, [equations.scalar(name) for name in outputs], inputs)
    states = [symbol.label for symbol in equations.states]
    table = pd.DataFrame(matrix, states + outputs, states + inputs)
    parts = table.iloc[:n_x, :n_x], table.iloc[:n_x, n_x:], table.iloc[n_x:, :n_x], table.iloc[n_x:, n_x:]
    at = dict(zip([*states, *model.values], [*state.x, *state.known], strict=True))
    return Linearization(*parts).made_with(inputs=inputs, outputs=outputs, at=at)
