"""Has a block's rules write their equations at two more times, to show whether those change."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from pyomo.dae.misc import expand_components
from pyomo.version import version_info

from reactorkit.core.model.naming import set_of_each_index, with_time
from reactorkit.errors import BlockError
from reactorkit.utils.muting import without_pyomo_log


@contextmanager
def probed(block: Any, time: Any) -> Iterator[tuple[float, ...]]:
    """Gives the two times. They are taken out again, so that the user can still discretise and solve the block."""
    first, second, was_changed = time.first(), time.at(2), time.get_changed()
    probes = tuple(float(first + fraction * (second - first)) for fraction in (1e-6, 0.43))
    time.update(probes)
    time.set_changed(True)
    try:
        try:
            with without_pyomo_log():
                _initialize_params(block.model(), time)
                _hold_tables(block.model(), time, probes)
                expand_components(block)
        except (KeyError, ValueError) as error:
            raise BlockError(
                f"A rule of the block fails between its points in time ({error}). Give a Param over time "
                "mutable=True and one default=, and pass its schedule when you simulate."
            ) from error
        yield probes
    finally:
        _remove(block.model(), time, probes)
        time.set_changed(was_changed)


def _initialize_params(model: Any, time: Any) -> None:
    """Before 6.11, Pyomo does not apply a Param's `initialize=` to the points that are added to a set later."""
    for param in model.component_objects(pyo.Param) if version_info < (6, 11) else ():
        rule = param._rule
        if rule is None or rule.contains_indices() or not any(part is time for part in set_of_each_index(param)):
            continue
        for index in param.index_set():
            if index not in param._data or (param.mutable and param[index](exception=False) is None):
                with suppress(LookupError):  # a table of the block's own times
                    value = rule(param.parent_block(), index)
                    if param.mutable:
                        param[index] = value
                    else:
                        param._data[index] = value


def _hold_tables(model: Any, time: Any, probes: tuple[float, ...]) -> None:
    """A Param that has values only at the block's own times keeps its first one at the probes."""
    for param in model.component_objects(pyo.Param):
        position = next((n for n, part in enumerate(set_of_each_index(param)) if part is time), None)
        if position is None or param.is_reference() or param.default() is not pyo.Param.NoValue:
            continue
        for index in [i for i in param.sparse_keys() if (i[position] if isinstance(i, tuple) else i) == time.first()]:
            for key in (with_time(index, position, probe) for probe in probes):
                with suppress(LookupError, ValueError):
                    if pyo.value(param[key], exception=False) is not None:
                        continue
                if param.mutable:
                    param[key] = param[index](exception=False)
                else:
                    param._data[key] = param[index]


def _remove(block: Any, time: Any, probes: tuple[float, ...]) -> None:
    """From the whole model, since a rule also makes members outside the block that it is in."""
    kinds = pyo.Var, DerivativeVar, pyo.Param, pyo.Constraint, pyo.Expression, pyo.Block
    for component in list(block.component_objects(kinds)):
        if component.is_indexed() and not component.is_reference():
            _remove_from(component, time, probes)
    for probe in probes:
        time.remove(probe)


def _remove_from(component: Any, time: Any, probes: tuple[float, ...]) -> None:
    for position in (n for n, subset in enumerate(set_of_each_index(component)) if subset is time):
        for index in list(component.sparse_keys() if component.ctype is pyo.Param else component):
            if (index[position] if isinstance(index, tuple) else index) in probes:
                if getattr(component, "mutable", True):
                    del component[index]
                else:
                    del component._data[index]
