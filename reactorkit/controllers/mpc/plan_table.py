"""The plan in a horizon's variables, as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from reactorkit.controllers.mpc.horizon import Horizon
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError


def plan_table(horizon: Horizon, model: Model, names: Sequence[str], begins: float) -> pd.DataFrame:
    leaves, spec = horizon.stages[-1], horizon.specification
    uncertain = horizon.branches[0] if len(leaves) > 1 else ()
    slots = {name: model.equations.scalar(name) for name in (*names, *horizon.previous, *uncertain)}
    try:
        ends = [node.end for leaf in leaves for node in leaf.lineage()]
        rows = [{name: pyo.value(end.value(slot)) for name, slot in slots.items()} for end in ends]
    except KeyError as error:
        raise InputError(f"{error.args[0]} affects neither the cost nor a limit, so it is not planned.") from None
    times = begins + spec.sample_time * np.arange(1, spec.horizon + 1)
    if len(leaves) == 1:
        return pd.DataFrame(rows, pd.Index(times, name="time"))
    index = pd.MultiIndex.from_product([range(len(leaves)), times], names=["scenario", "time"])
    return pd.DataFrame(rows, index).assign(probability=np.repeat([n.probability for n in leaves], len(times)))
