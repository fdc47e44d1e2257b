"""What a block holds that its model does not use, and the traps of `pyomo.dae` that do not stop it."""

import pyomo.environ as pyo
from pyomo.dae import Integral

from reactorkit.core.model.declaration import Model
from reactorkit.diagnostics.findings import DiagnosisBuilder
from reactorkit.errors import listed
from reactorkit.utils.labels import is_point, label, name_of

_CHECK = "block"


def check_block(model: Model, report: DiagnosisBuilder) -> None:
    assert model.origin is not None
    block, equations = model.block, model.equations
    if model.origin.left_out:
        report.add("warning", _CHECK, model.origin.left_out_note())
    for note in model.origin.notes:
        report.add("note", _CHECK, note)
    integrals = {name for name in equations.unreadable if isinstance(block.find_component(name), Integral)}
    for name in sorted(integrals):
        report.add(
            "note",
            _CHECK,
            f"{name} is an Integral, which Pyomo takes by the trapezoid rule, and is not used. Give its integrand as "
            "the cost= of a controller, which has the collocation's weights.",
        )
    lost = [reason for name, reason in equations.unreadable.items() if name not in integrals]
    for reason in lost[:8]:
        report.add("warning", _CHECK, reason)
    if lost[8:]:
        report.add("warning", _CHECK, f"{len(lost) - 8} more names of the block have no value.")
    if objectives := [objective.name for objective in block.component_objects(pyo.Objective, active=True)]:
        report.add("note", _CHECK, f"The objective {listed(objectives)} is ignored. Give a controller its cost=.")
    if limits := [limit.name for limit in equations.limits]:
        report.add("note", _CHECK, f"MPC and optimize keep {listed(limits)} as hard limits. A simulation does not.")
    if "scheme" in model.origin.time.get_discretization_info():
        aside = "with any reduce_collocation_points. Each input is constant within a sample"
        report.add("note", _CHECK, f"The block's own discretisation in time is set aside, {aside}.")
    _check_sums(model, report)
    _check_inputs(model, report)
    roles = {"states": model.states, "inputs": model.inputs, "disturbances": model.disturbances}
    report.checks[_CHECK] = "; ".join(f"{role} {listed(names, 6) or 'none'}" for role, names in roles.items())


def _check_sums(model: Model, report: DiagnosisBuilder) -> None:
    """A sum without an index in time has no rule that runs again, so only its shape gives it away."""
    assert model.origin is not None
    incidence = model.origin.incidence
    timeless = {
        component.name
        for component in model.block.component_objects(pyo.Constraint, active=True)
        if not component.is_indexed()
    }
    for row in (row for row in incidence.rows if row.label in timeless):
        leaves = set(incidence.tape.leaves([row.slot]))
        for name in {name_of(key) for key in leaves if is_point(key)} & model.equations.quantities.keys():
            space = model.equations.quantities[name].space
            ends = {label(name, space.positions[n]) for n in (0, -1)} if space else set()
            if {key for key in leaves if key.startswith(f"{name}@")} == ends:
                report.add(
                    "warning",
                    _CHECK,
                    f"{row.label} has only the two ends of {name}. If it is a sum or an integral, it was built before "
                    "its coordinate was discretised: do that first, and use rk.integral.",
                )


def _check_inputs(model: Model, report: DiagnosisBuilder) -> None:
    equations = model.equations
    rows = [row.slot for row in (*equations.rates, *equations.residuals)]
    shown = [slot for name, q in equations.quantities.items() if q.role != "input" for slot in q.slots]
    acting = {name_of(key) for key in equations.tape.leaves([*rows, *shown])}
    if idle := [name for name in model.inputs if name not in acting]:
        report.add("warning", _CHECK, f"The input {listed(idle)} is in no equation. Check the balances, or drop it.")
    if not model.inputs:
        report.add("note", _CHECK, "There is no input. To control the model, list what may be moved as its inputs.")
    if not equations.states:
        report.add("note", _CHECK, "No equation has a time derivative, so the model has steady states only.")
