"""What a compiled copy of a user's model depends on, besides its numbers: its structure and its scaling factors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.symbolic.tape import is_given
from reactorkit.errors import InputError


def structure_of(model: Any) -> list[Any]:
    """Objects that all stay the same, by identity, for as long as a compiled copy of the model is valid."""
    whole = model.model() or model
    parts = [model, *model.component_objects(active=True)]
    parts += [item.expr for item in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)]
    parts += [objective.sense for objective in model.component_data_objects(pyo.Objective, active=True)]
    parts += [expression.expr for expression in whole.component_data_objects(pyo.Expression)]
    parts += [variable.fixed for variable in whole.component_data_objects(pyo.Var)]
    return parts + [part for suffix in _scaling_suffixes(model) for item in suffix.items() for part in item]


def is_current(nlp: CompiledNLP) -> bool:
    """A switch may have turned, and a block of references may use variables that its own model does not list."""
    return (
        not any(variable.fixed for variable in nlp.variables)
        and all(is_given(source) for source in nlp.sources if source.is_potentially_variable())
        and all(is_given(condition) and bool(pyo.value(condition)) == held for condition, held in nlp.branches)
    )


def _scaling_suffixes(model: Any) -> list[Any]:
    return [suffix for suffix in model.component_objects(pyo.Suffix, True) if suffix.local_name == "scaling_factor"]


def check_scaling(model: Any) -> None:
    """A negative factor would turn a minimum into a maximum, and 0 would drop a constraint."""
    for suffix in _scaling_suffixes(model):
        for member, factor in suffix.items():
            is_used = getattr(member, "ctype", None) is not pyo.Expression and not getattr(member, "fixed", False)
            if is_used and not 0 < factor < np.inf:
                raise InputError(f"The scaling_factor of {member} is {factor}. Give a positive number.")


@contextmanager
def without_scaling(model: Any) -> Iterator[None]:
    suffixes = _scaling_suffixes(model)
    try:
        for suffix in suffixes:
            suffix.deactivate()
        yield
    finally:
        for suffix in suffixes:
            suffix.activate()
