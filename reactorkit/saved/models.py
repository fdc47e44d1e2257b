"""A model's equations as data, so that a result opens without the code that built its model."""

import math
from dataclasses import asdict, replace
from typing import Any

from reactorkit.core.model.declaration import Arrhenius, Model, Noise
from reactorkit.core.model.equations import DeclaredLimit, Equations, JumpRule, Quantity, Symbol
from reactorkit.core.model.slicing import Row
from reactorkit.core.model.space import Space
from reactorkit.core.symbolic.operations import SWITCHES, WITH_CASADI
from reactorkit.core.symbolic.tape import LEAF, NUMBER, Tape
from reactorkit.saved.values import LATER, since_version_1


def from_model(model: Model) -> dict[str, Any]:
    equations = model.equations
    spaces = list(dict.fromkeys(quantity.space for quantity in equations.quantities.values() if quantity.space))
    return {
        "name": type(model).__name__,
        "values": dict(model.values),
        "time_unit": model.time_unit,
        "time_span": model.time_span,
        "time_origin": model.time_origin,
        "outputs": model.outputs,
        "estimate": model.estimate,
        "noise": {name: asdict(level) for name, level in model.noise.items()},
        "arrhenius": {name: asdict(pair) for name, pair in model.arrhenius.items()},
        "ranges": model._ranges,
        **{
            key: list(map(asdict, symbols))
            for key, symbols in zip(("states", "algebraics", "knowns"), equations.symbol_groups, strict=True)
        },
        **{part: [asdict(row) for row in getattr(equations, part)] for part in ("rates", "residuals")},
        "start": equations.start,
        "spaces": [asdict(space) for space in spaces],
        "quantities": {
            name: {
                "role": q.role,
                "unit": q.unit,
                "doc": q.doc,
                "slots": q.slots,
                "space": q.space and spaces.index(q.space),
            }
            for name, q in equations.quantities.items()
        },
        "in_bounds": equations.in_bounds,
        "jump": equations.jump and {"period": equations.jump.period, "slots": equations.jump.slots},
        **since_version_1(
            jumps=[asdict(rule) for rule in equations.jumps if not rule.period],
            timed=equations.time is not None,
            until=math.isfinite(equations.until) and [equations.until],
            volume=equations.volume,
            constant=equations.constant,
            tied=equations.tied,
            aliases=equations.aliases,
            switches=any(len(step) == 5 and step[0] in SWITCHES for step in equations.tape.steps),
        ),
        "limits": [asdict(limit) for limit in equations.limits],
        "steps": list(equations.tape.steps),
    }


def _tape(steps: list[list[Any]]) -> Tape:
    checked: list[tuple] = []
    for slot, (operation, *operands) in enumerate(steps):
        if operation == LEAF:
            checked.append((LEAF, str(operands[0])))
        elif operation == NUMBER:
            checked.append((NUMBER, math.nan if operands[0] is None else float(operands[0])))
        elif operation in WITH_CASADI and operands and all(type(n) is int and 0 <= n < slot for n in operands):
            checked.append((operation, *operands))
        else:
            raise ValueError(f"step {slot} of the equations is no known operation on earlier steps")
    return Tape(checked)


def _ends(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _symbol(saved: dict[str, Any]) -> Symbol:
    lower, upper = _ends(saved["lower"], saved["upper"])
    return replace(Symbol(**saved), lower=lower, upper=upper)


def to_model(saved: dict[str, Any]) -> Model:
    """It has no Pyomo block, and so cannot be checked or put on another grid."""
    spaces = [Space(s["name"], s["unit"], tuple(s["positions"]), tuple(s["points"])) for s in saved["spaces"]]
    later = saved.get(LATER, {})
    equations = Equations(
        tape=_tape(saved["steps"]),
        states=list(map(_symbol, saved["states"])),
        algebraics=list(map(_symbol, saved["algebraics"])),
        parameters=list(map(_symbol, saved["knowns"])),
        rates=[Row(**row) for row in saved["rates"]],
        residuals=[Row(**row) for row in saved["residuals"]],
        start=saved["start"],
        quantities={
            name: Quantity(
                name,
                q["role"],
                q["unit"],
                q["doc"],
                tuple(q["slots"]),
                None if q["space"] is None else spaces[q["space"]],
            )
            for name, q in saved["quantities"].items()
        },
        in_bounds=saved["in_bounds"],
        jumps=[JumpRule(**rule) for rule in (saved["jump"], *later.get("jumps", ())) if rule],
        until=later.get("until", [math.inf])[0],
        **{key: later[key] for key in ("volume", "constant", "tied", "aliases") if key in later},
        limits=[DeclaredLimit(**limit) for limit in saved["limits"]],
    )
    named = [slot for quantity in equations.quantities.values() for slot in quantity.slots]
    equations.symbolic([*named, *(row.slot for row in (*equations.rates, *equations.residuals))])  # shows damage now
    model = object.__new__(Model)
    vars(model).update(
        dict.fromkeys(["block", "factory", "origin"]),
        **{key: saved[key] for key in ("time_unit", "time_span", "outputs", "estimate")},
        time_origin=float(saved.get("time_origin", 0.0)),
        equations=equations,
        noise={name: Noise(**level) for name, level in saved["noise"].items()},
        arrhenius={name: Arrhenius(**pair) for name, pair in saved["arrhenius"].items()},
        _ranges={name: _ends(*ends) for name, ends in saved["ranges"].items()},
        _values={symbol.label: float(saved["values"][symbol.label]) for symbol in equations.parameters},
    )
    return model
