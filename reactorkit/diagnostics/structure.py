"""Degrees of freedom and structural singularity, by IDAES.

It gets one time point of the model, with the states and the inputs given. On a discretised block it would count the
inputs, and the derivatives at the ends of each coordinate, as degrees of freedom.
"""

from typing import Any

import pyomo.environ as pyo

from reactorkit.core.model.structure import Incidence
from reactorkit.core.symbolic.tape import walking_expressions
from reactorkit.diagnostics.findings import DiagnosisBuilder
from reactorkit.diagnostics.toolbox import idaes_tools
from reactorkit.errors import listed


def _instant(incidence: Incidence) -> Any:
    """Each row is a plain sum, so that no present value can hide an unknown."""
    m = pyo.ConcreteModel("one time point")
    m.unknown, m.given = pyo.Var(range(len(incidence.unknowns))), pyo.Var(initialize=1.0)
    m.given.fix()
    terms: list[list[Any]] = [[] for _ in incidence.rows]
    for row, column in incidence.entries():
        terms[row].append(m.unknown[column])
    m.row = pyo.Constraint(range(len(terms)), rule=lambda m, n: sum(terms[n], m.given) == 0)
    return m


def check_structure(incidence: Incidence, report: DiagnosisBuilder) -> None:
    toolbox, degrees_of_freedom = idaes_tools()
    m = _instant(incidence)
    report.degrees_of_freedom = freedom = degrees_of_freedom(m)
    report.checks["degrees of freedom"] = (
        f"{freedom}: {len(incidence.unknowns):,} rates and algebraic variables in {len(incidence.rows):,} equations"
    )
    with walking_expressions():  # the matching recurses along a chain
        partition = toolbox(m).get_dulmage_mendelsohn_partition()
    report.checks["structure"] = (
        "singular" if any(partition) else "each unknown has an equation, so the index is 0 or 1"
    )

    def unknowns(variables: list[Any]) -> str:
        return listed([incidence.unknowns[n] for n in sorted(variable.index() for variable in variables)], 8)

    def equations(constraints: list[Any]) -> str:
        return listed([incidence.rows[n].label for n in sorted(row.index() for row in constraints)], 8)

    loose_variables, loose_rows, tight_variables, tight_rows = (
        [x for part in parts for x in part] for parts in partition
    )
    sets = []
    if short := len(loose_variables) - len(loose_rows):
        remedy = f"Fix {short} of these variables, or name it as an input, or add as many equations."
        sets.append(
            (f"Under-determined by {short}: {unknowns(loose_variables)} have only {equations(loose_rows)}.", remedy)
        )
    if excess := len(tight_rows) - len(tight_variables):
        among = f"have only {unknowns(tight_variables)} to determine" if tight_variables else "has no unknown"
        remedy = f"Remove {excess} of these equations, or free as many variables in them."
        sets.append((f"Over-determined by {excess}: {equations(tight_rows)} {among}.", remedy))
    for text, remedy in sets:
        if incidence.has_high_index():  # which has another remedy
            report.add("note", "structure", text)
        else:
            report.add("error", "structure", f"{text} {remedy}")
