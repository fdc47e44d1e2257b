"""`reactorkit reproduce jacketed-cstr`, against do-mpc 5.1 on the same problem.

"Published" values are do-mpc's with its default settings. Those of Q have not converged, so the references for Q
are do-mpc's with `ipopt.tol = 1e-12`.
"""

from reactorkit.cases.checks import Check, within
from reactorkit.cases.jacketed_cstr.study import INPUTS_BEFORE, SCENARIOS, JacketedSettings, mpc
from reactorkit.controllers.mpc.robust import ScenarioTree
from reactorkit.loops.driver import closed_loop
from reactorkit.models.jacketed_cstr import JacketedCSTR
from reactorkit.reports.terminal import Reporter

_FINAL_STATES = {"deterministic": (0.70489, 0.60000, 139.987, 138.878), "tree": (0.70981, 0.60314, 134.477, 131.437)}
_FIRST_F = 10.2078, 9.2354, 8.0316, 8.1533, 8.7588
_FIRST_Q = -108.914, -219.388, -334.013, -456.667, -575.442
_CONVERGED_Q = -85.024, -188.385, -297.750, -406.903, -514.227


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    model, runs, checks = JacketedCSTR(), {}, []
    for n, (name, robust) in enumerate({"deterministic": None, "tree": ScenarioTree(SCENARIOS)}.items()):
        progress(f"Jacketed CSTR: {name}", n / 2)
        controller = mpc(model, JacketedSettings(), solver, robust)
        runs[name] = closed_loop(plant=model, controller=controller, duration=0.25, initial=INPUTS_BEFORE)
        for state, stored in zip(("Ca", "Cb", "TR", "TK"), _FINAL_STATES[name], strict=True):
            value = runs[name].final[state]
            checks.append(within(0.005, f"Final {state}, {name}", model.unit(state), value, stored, stored))
    moves = runs["tree"].at_samples.to_frame(["F", "Q"])
    for k, (stored_f, stored_q, converged_q) in enumerate(zip(_FIRST_F, _FIRST_Q, _CONVERGED_Q, strict=True)):
        checks.append(within(0.01, f"F of move {k + 1}, tree", "1/h", moves.F.iloc[k], stored_f, stored_f))
        quantity = f"Q of move {k + 1}, tree, against converged do-mpc (the published value is missed)"
        checks.append(within(0.01, quantity, "kJ/h", moves.Q.iloc[k], converged_q, stored_q))
    return checks
