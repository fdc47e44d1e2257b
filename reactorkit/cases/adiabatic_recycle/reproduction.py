"""The values of an independent implementation of the adiabatic reactor with recycle. The source publishes none."""

from dataclasses import replace
from functools import partial

import numpy as np

from reactorkit.cases.adiabatic_recycle.loops import GAIN, SCENARIOS, Loop, shared_model
from reactorkit.cases.checks import Check, holds, within
from reactorkit.cases.sweep import sweep
from reactorkit.core.analysis.initial import initial_state
from reactorkit.core.analysis.steady import steady_state
from reactorkit.core.model.declaration import Model
from reactorkit.reports.terminal import Reporter

_FEED = {"U": 8.436057e8, "s": 1.890836e6, "k": 3.043274, "Keq": 0.0513316}
_FEED |= {"rate": 3359.815, "sigma": 37202.95, "zeta1": 60.16637, "zeta2": 35.61964}
# By recycled share: C2 and T at the outlet, Sigma, G and the mixer's production.
_STEADY = {
    0.2: (9249.238, 576.957, 966.68, 1322.9, 22.885),
    0.5: (9489.656, 583.683, 939.44, 2158.3, 139.06),
    0.8: (10036.431, 599.039, 233.26, 1695.8, 411.45),
}
# For each set point: which extreme, that of y and of u, the hours to settle, the IAE and the last y.
_STEPS = {"up": ("max", 9.9165, 0.740, 0.374, 0.0643, 9.8035), "down": ("min", 9.3812, 0.405, 0.189, 0.0508, 9.3972)}


def reproduce(solver: str, progress: Reporter) -> list[Check]:
    return steady_checks(solver) + _loop_checks(solver, progress)


def random_productions(model: Model, count: int, seed: int) -> np.ndarray:
    """Of mixtures from 1 to 10,000 mol/m3 of each component, and from 300 to 800 K."""
    generator, equations, start = np.random.default_rng(seed), model.equations, initial_state(model, "declared")
    known = np.tile(start.known, (count, 1))
    known[:, [model.known_index(name) for name in ("C1_feed", "C2_feed")]] = 10 ** generator.uniform(0, 4, (count, 2))
    known[:, model.known_index("T_feed")] = generator.uniform(300, 800, count)
    known[:, model.known_index("u")] = 0  # so that the inlet is the feed
    x, z = (np.tile(part, (count, 1)) for part in (start.x, start.z))
    return equations.evaluate([equations.scalar("sigma@0")], x, z, known)[:, 0]


def steady_checks(solver: str) -> list[Check]:
    model = shared_model()
    feed = initial_state(model.with_values(u=0), "declared")
    checks = [within(1e-5, f"Feed: {n}", model.unit(n), feed[f"{n}@0"], value) for n, value in _FEED.items()]
    settled = steady_state(model.with_values(v=2), solver=solver)
    checks += [
        Check("Adiabatic equilibrium: C2", "mol/m3", 1000 * settled["y"], 10156.28, 0.05),
        Check("Adiabatic equilibrium: T", "K", settled["T_out"], 602.416, 0.01),
    ]
    for share, (product, temperature, production, force, mixing) in _STEADY.items():
        s, where = steady_state(model.with_values(u=share), solver=solver), f"u = {share}"
        checks += [
            Check(f"{where}: C2 at the outlet", "mol/m3", 1000 * s["y"], product, 1),
            Check(f"{where}: T at the outlet", "K", s["T_out"], temperature, 0.05),
            within(0.005, f"{where}: Sigma", "J/K/h", s["Sigma"], production),
            within(0.005, f"{where}: G", "J/K/m3", s["G"], force),
            within(0.005, f"{where}: production in the mixer", "J/K/h", s["mixer_production"], mixing),
            Check(
                f"{where}: supply rate less Sigma", "share of Sigma", s["supply_rate"] / s["Sigma"] - 1, 0.0, 1e-4, 0
            ),
        ]
    for target, share in (9.4, 0.42867), (9.8, 0.65333):
        found = steady_state(model, targets={"y": target}, solver=solver)["u"]
        checks.append(Check(f"Steady u for y = {target}", "", found, share, 1e-3))
    lowest = random_productions(shared_model((1, 1)), 100_000, 0).min()
    return [*checks, holds("sigma is not negative in 100,000 random mixtures", lowest >= 0)]


def _loop_checks(solver: str, progress: Reporter) -> list[Check]:
    loop = partial(Loop, solver=solver)
    jobs = {name: loop("dissipative-pi", scenario) for name, scenario in SCENARIOS.items()}
    jobs["unguarded"] = loop("unguarded", SCENARIOS["disturbance"])
    jobs["printed sign"] = loop(
        "dissipative-pi", replace(SCENARIOS["set-point"], set_points={0: 9.8}, duration=1), gain=-GAIN
    )
    # Collocation rings ahead of the front that a step in the feed sends down the tube. Upwinding does not.
    jobs["upwind"] = loop("dissipative-pi", replace(SCENARIOS["disturbance"], duration=0.1), grid=(100, 1))
    found = {name: record.figures for name, record in sweep(jobs, progress, "Closed loops").items()}
    one, two, three, four = (found[name] for name in ("set-point", "disturbance", "start-up", "unreachable"))
    checks = []
    for (way, (side, y, u, settles, iae, last)), stage in zip(_STEPS.items(), one["stages"], strict=True):
        checks += [
            Check(f"Set point {way}: extreme y", "kmol/m3", stage[f"y_{side}"], y, 0.005),
            Check(f"Set point {way}: extreme u", "", stage[f"u_{side}"], u, 0.005),
            Check(f"Set point {way}: settles", "h", stage["settles"], settles, 0.03),
            within(0.03, f"Set point {way}: IAE", "kmol h/m3", stage["iae"], iae),
            Check(f"Set point {way}: y after 2 h", "kmol/m3", stage["final_y"], last, 0.001),
        ]
    unguarded, printed = found["unguarded"], found["printed sign"]
    return [
        *checks,
        within(0.005, "Set points: entropy produced", "J/K", one["entropy_produced"], 3262.7),
        Check("Set points: error of the entropy balance", "share of that", one["entropy_imbalance"], 0.0, 1e-4, 0),
        within(0.02, "Set points: lowest G", "J/K/m3", one["lowest_G"], 1835),
        within(0.02, "Set points: highest G", "J/K/m3", one["highest_G"], 2746),
        Check("With the printed sign: u sticks at", "", printed["final_u"], 0.05, 0.001),
        Check("With the printed sign: y", "kmol/m3", printed["stages"][0]["final_y"], 9.1997, 0.001),
        within(0.02, "Disturbance: lowest G, with 100 upwind cells", "J/K/m3", found["upwind"]["lowest_G"], -6455),
        Check("Disturbance: G is negative for", "h", two["hours_of_negative_G"], 0.100, 0.01),
        Check("Disturbance: u at 2 h", "", two["final_u"], 0.5817, 0.002),
        Check("Disturbance: peak y", "kmol/m3", two["peak_y"], 9.854, 0.005),
        Check("Disturbance: settles", "h", two["settles"], 0.204, 0.03),
        holds("Disturbance: without the guard, the peak is higher", unguarded["peak_y"] > two["peak_y"] + 0.03),
        holds("Disturbance: without the guard, y settles later", not unguarded["settles"] <= two["settles"] + 0.1),
        Check("Start-up: peak y", "kmol/m3", three["peak_y"], 10.000, 0.01),
        Check("Start-up: settles", "h", three["settles"], 0.83, 0.2),
        Check("Unreachable: y is held at", "kmol/m3", four["stages"][0]["final_y"], 10.1132, 0.001),
        Check("Unreachable: settles after its release", "h", four["settles"], 0.52, 0.2),
    ]
