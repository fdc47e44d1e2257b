"""Chooses how to solve the Newton systems of a problem, from its structure alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.sqp.condensed_system import CondensedSystem
from reactorkit.core.nlp.sqp.sparse_system import SparseSystem, product_count
from reactorkit.core.nlp.sqp.systems import System, pattern
from reactorkit.core.nlp.sqp.triangular import block_triangular

_FEWEST_STATES = 1000  # below which condensing has more overhead than gain
_STATES_PER_ACTING = 20
_MOST_FREE, _MOST_IN_BASIS, _MOST_PRODUCTS = 2000, 20_000_000, 20_000_000  # each bounds the memory


def mark_determined(component: Any) -> None:
    """For a model's own equations, and for the variables that they determine once the others are given."""
    component._is_determined = True


def _marked(members: Sequence[Any]) -> np.ndarray:
    return np.flatnonzero([hasattr(member.parent_component(), "_is_determined") for member in members])


def system_for(nlp: CompiledNLP) -> System | None:
    """None where neither way would fit in memory."""
    hessian, jacobian = pattern(nlp.hessian.sparsity_out(0)), pattern(nlp.jacobian.sparsity_out(1))
    equations, states, size = _marked(nlp.constraints), _marked(nlp.variables), len(nlp.variables)
    acting = int(np.count_nonzero(jacobian[equations].getnnz(axis=0))) - len(states)
    if (
        len(equations) == len(states) >= max(_FEWEST_STATES, _STATES_PER_ACTING * acting)
        and size - len(states) <= _MOST_FREE
        and 0 < size * acting <= _MOST_IN_BASIS
        and (order := block_triangular(jacobian[equations][:, states]))
    ):
        return CondensedSystem(hessian, jacobian, equations, states, order)
    return SparseSystem(hessian, jacobian) if size and product_count(jacobian) <= _MOST_PRODUCTS else None
