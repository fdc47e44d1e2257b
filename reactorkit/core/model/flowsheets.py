"""What a flowsheet of units with ports needs: its arcs as equations, and short names."""

import re
from collections.abc import Collection
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc, Port

from reactorkit.errors import InputError


def expand_arcs(block: Any) -> None:
    if any(arc.expanded_block is None for arc in block.component_data_objects(Arc, active=True)):
        pyo.TransformationFactory("network.expand_arcs").apply_to(block)


def short_names(block: Any, namer: Any, known: Collection[str]) -> dict[str, str]:
    """The full name for each short one. That by a port or a Reference comes first, as `cstr.outlet.temperature`."""
    if not (ports := list(block.component_data_objects(Port))):
        return {}
    named = [(f"{_name(namer, port)}.{key}", part) for port in ports for key, part in port.vars.items()]
    references = [c for c in block.component_objects((pyo.Var, pyo.Expression)) if c.is_reference()]
    named += [(c.getname(True, relative_to=block), c) for c in references if not c.local_name.startswith("_")]
    found: dict[str, str] = {}
    for name, component in named:
        for index, member in component.items() if getattr(component, "is_indexed", bool)() else [(None, component)]:
            if hasattr(member, "parent_component") and (full := _name(namer, member)) in known:
                own = namer.place_at(component, index).name if index is not None else ""
                found.setdefault(name + "".join(re.findall(r"\[[^]]*\]$", own)), full)
    found |= {short: full for full in known if (short := full.replace(".control_volume.", ".")) not in found}
    tops = {name.partition(".")[0] for name in known}
    if len(tops) == 1:  # the flowsheet itself
        found = {name.partition(".")[2]: full for name, full in found.items()} | found
    return {short: full for short, full in found.items() if short and short not in known}


def _name(namer: Any, member: Any) -> str:
    try:
        return namer.place(member).name
    except InputError:  # it lies outside the block
        return ""
