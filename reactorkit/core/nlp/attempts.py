"""The attempts at a user's own NLP, which nobody has scaled, until one satisfies its constraints."""

from dataclasses import replace
from typing import Any

import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.embedded import EmbeddedIpopt
from reactorkit.core.nlp.external import ExternalIpopt, at_point
from reactorkit.core.nlp.profiles import Profile
from reactorkit.core.nlp.scaled import WITHIN_BOUNDS
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.nlp.verification import breaches
from reactorkit.errors import listed

# MUMPS's own scaling can find a finely collocated model singular, where the executable's MA27 does not.
_NO_STEP = "Restoration_Failed", "Error_In_Step_Computation"


def backend_with(nlp: CompiledNLP, profile: Profile, passed_on: dict[str, Any]) -> EmbeddedIpopt | ExternalIpopt:
    return ExternalIpopt(nlp, profile, passed_on) if profile.executable else EmbeddedIpopt(nlp, profile)


def evaluate_only(nlp: CompiledNLP) -> Solution:
    """With every variable fixed there is nothing to solve, but the constraints may still be violated."""
    cost, rows = (value.full().ravel() for value in nlp.values([], nlp.read_data()))
    lower, upper = nlp.row_bounds.current() * nlp.row_scales
    feasible = np.all((rows >= lower - 1e-8) & (rows <= upper + 1e-8))
    status = "Solve_Succeeded" if feasible else "Infeasible_Problem_Detected"
    return Solution(Point(np.zeros(0), np.zeros(0), np.zeros(rows.size)), cost[0] / nlp.cost_scale, status, 0, 0)


def retried(nlp: CompiledNLP, start: Point, solution: Solution, profile: Profile) -> tuple[Solution, Profile]:
    """The better of the solution and one without the scaling of MUMPS, with its profile."""
    if solution.status in _NO_STEP and not profile.executable and "mumps_scaling" not in profile.options:
        unscaled = replace(profile, options=profile.options | {"mumps_scaling": 0})
        if (again := EmbeddedIpopt(nlp, unscaled).solve(start)).solved:
            return again.after(solution), unscaled
    return solution, profile


def verified(
    nlp: CompiledNLP, solution: Solution, profile: Profile, passed_on: dict[str, Any]
) -> tuple[CompiledNLP, Solution, str]:
    """The answer, and why it is none. One that misses a constraint is refined, with the rows scaled where it is."""
    if not solution.solved:
        return nlp, solution, explain_failure(nlp, solution)
    if not (found := breaches(nlp, solution.point.x, profile.options, nlp.row_scales)):
        return nlp, solution, ""
    if nlp.variables:
        with at_point(nlp, solution.point.x):
            fresh = CompiledNLP(nlp.block, balance=True, pick_branches=True)
            start = Point(fresh.read_variables())
        strict = replace(profile, options=profile.options | WITHIN_BOUNDS)
        again = backend_with(fresh, strict, passed_on).solve(start)
        scales = nlp.row_scales if len(nlp.constraints) == len(fresh.constraints) else fresh.row_scales
        if again.solved and not any(b.is_certain for b in breaches(fresh, again.point.x, profile.options, scales)):
            return fresh, again.after(solution), ""
    if not found[0].is_certain:
        return nlp, solution, ""
    names = listed([str(breach) for breach in found], 3, "; ")
    remedy = "Check that they can be met, and give the variables better guesses or a scaling_factor."
    return nlp, solution, f"IPOPT stopped with {solution.status}, but its point breaks: {names}. {remedy}"
