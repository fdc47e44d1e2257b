"""Chooses how to solve the Newton systems of a problem, from its structure alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.interior.condensed_system import CondensedSystem
from reactorkit.core.nlp.interior.functions import Functions
from reactorkit.core.nlp.interior.sparse_system import SparseSystem, pattern_of, product_count
from reactorkit.core.nlp.interior.systems import System
from reactorkit.core.nlp.interior.triangular import block_triangular

_FEWEST_STATES = 1000  # below which condensing has more overhead than gain
_STATES_PER_ACTING = 20
_MOST_TRIED, _UPDATES = 6000, 60  # a factorisation with fewer for each entry of the basis is quicker than condensing
_MOST_FREE, _MOST_IN_BASIS, _MOST_PRODUCTS = 2000, 20_000_000, 20_000_000  # each bounds the memory


def mark_determined(component: Any) -> None:
    """For a model's own equations, and for the variables that they determine once the others are given."""
    component._is_determined = True


def _marked(members: Sequence[Any]) -> np.ndarray:
    return np.flatnonzero([hasattr(member.parent_component(), "_is_determined") for member in members])


def system_for(nlp: CompiledNLP, is_native: bool) -> System | None:
    """None where neither way would fit in memory."""
    if not (size := len(nlp.variables)):
        return None
    functions, equations, states = Functions(nlp, is_native), _marked(nlp.constraints), _marked(nlp.variables)
    jacobian = functions.jacobian_pattern
    fits = product_count(jacobian) <= _MOST_PRODUCTS
    pattern = pattern_of(functions) if fits and size <= _MOST_TRIED else None
    acting = int(np.count_nonzero(jacobian[equations].getnnz(axis=0))) - len(states)
    if (
        not (pattern and pattern.updates <= _UPDATES * size * acting)
        and len(equations) == len(states) >= max(_FEWEST_STATES, _STATES_PER_ACTING * acting)
        and size - len(states) <= _MOST_FREE
        and 0 < size * acting <= _MOST_IN_BASIS
        and (order := block_triangular(jacobian[equations][:, states]))
    ):
        return CondensedSystem(functions, equations, states, order)
    return SparseSystem(functions, pattern or pattern_of(functions)) if fits else None
