"""The published values of the van de Vusse reactor, and those of an independent implementation."""

from scipy.optimize import minimize_scalar

from reactorkit.cases.checks import Check, against_published, holds, within
from reactorkit.cases.van_de_vusse.loops import VanDeVusseSettings, run_cases, shared_model
from reactorkit.core.analysis.steady import steady_state
from reactorkit.models.van_de_vusse import VanDeVusse
from reactorkit.reports.terminal import Reporter

# Hours until the states settle, and until the estimates do.
_SETTLING = {
    "A": {"k3": (0.07, 4.0), "k3-fast": (0.07, 0.5), "k1-k2": (0.07, 4.2), "k1-k2-fast": (0.07, 0.9)},
    "B": {"k3": (1.9, 4.0), "k3-fast": (0.7, 1.0), "k1-k2": (3.3, 4.2), "k1-k2-fast": (1.3, 1.1)},
}
# The dilution rate, the name, the reference, the published value, and the tolerance of that.
_STEADY = [
    (10, "CA", 0.9161, 0.92, 0.005),
    (10, "CB", 0.7313, 0.73, 0.005),
    (20, "CA", 1.4781, 1.49, 0.015),
    (20, "CB", 0.9818, 0.98, 0.015),
]


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    checks = steady_checks(solver)
    for (law, case), record in run_cases(VanDeVusseSettings(), {}, solver, progress).by_key.items():
        figures, where, (states, estimates) = record.figures, f"Law {law}, {case}", _SETTLING[law][case]
        checks += [
            within(0.3, f"{where}: the states settle", "h", figures["state_settles"], states),
            within(0.3, f"{where}: the estimates settle", "h", figures["estimate_settles"], estimates),
            Check(f"{where}: error of the states at 10 h", "mol/L", figures["final_error"], 0.0, 1e-3),
            Check(f"{where}: error of the estimates at 10 h", "share", figures["final_estimate_error"], 0.0, 1e-3),
            Check(f"{where}: u at 10 h", "1/h", figures["final_u"], 20.0, 0.01),
            holds(f"{where}: u stays within 10 and 23", 10 <= figures["lowest_u"] <= figures["highest_u"] <= 23),
        ]
    return checks


def steady_checks(solver: str) -> list[Check]:
    model, heated, checks = shared_model(), VanDeVusse(temperature=403.15), []
    for name, reference, published in ("k1", 39.575, 39.57), ("k2", 39.575, 39.57), ("k3", 5.433, 5.47):
        check = Check(f"{name} by Arrhenius", model.unit(name), heated.values[name], reference, 0.01, published)
        checks += [check, against_published(check, 0.01 * published)]
    for flow, name, reference, published, tolerance in _STEADY:
        value = steady_state(model.with_values(u=flow), solver=solver)[name]
        check = Check(f"Steady {name} at u = {flow}", "mol/L", value, reference, 1e-3, published)
        checks += [check, against_published(check, tolerance)]
    best = minimize_scalar(
        lambda flow: -steady_state(model.with_values(u=flow), solver=solver)["CB"],
        bounds=(1, 100),
        options={"xatol": 1e-4},
    )
    return [
        *checks,
        Check("Largest steady CB", "mol/L", -best.fun, 1.087, 1e-3),
        Check("Its dilution rate", "1/h", best.x, 39.57, 1e-3),
    ]
