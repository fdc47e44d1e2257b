"""Five reactors as a user would write them: in SI units, without scales. All their values are assumed."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import reactorkit as rk

Variables = dict[str, tuple[float, float | None, float | None]]  # the start or guess, and the bounds


def reactor(
    rows: Callable[[dict[str, Any]], dict[str, Any]],
    states: Variables,
    inputs: Variables,
    parameters: dict[str, float],
    algebraics: Variables | None = None,
) -> rk.Model:
    """`rows` gives the rate of each state, and a residual for each algebraic variable."""
    m, variables = pyo.ConcreteModel(), states | inputs | (algebraics or {})
    m.t = dae.ContinuousSet(bounds=(0, 3600))
    for name, (value, *bounds) in variables.items():
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=tuple(bounds)))
    for name in states:
        m.add_component(f"d_{name}", dae.DerivativeVar(m.component(name)))
        m.component(name)[0].fix()
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))

    def row(m: Any, name: str, t: float) -> Any:
        now = {n: m.component(n)[t] for n in variables} | {n: m.component(n) for n in parameters}
        return (m.component(f"d_{name}")[t] if name in states else 0) == rows(now)[name]

    m.rows = pyo.Constraint([*states, *(algebraics or {})], m.t, rule=row)
    return rk.Model(m, inputs=list(inputs))


def fermenter() -> rk.Model:
    """Fed-batch growth that its substrate inhibits, in a vessel that fills up and can run short of oxygen."""

    def rows(q: dict[str, Any]) -> dict[str, Any]:
        growth = q["mu"] * q["S"] / (0.5 + q["S"] + q["S"] ** 2 / 20) * q["X"]
        dilution = q["feed"] / q["V"]
        return {
            "X": growth - dilution * q["X"],
            "S": dilution * (200 - q["S"]) - growth / 0.45,
            "P": 0.2 * growth + 2e-6 * q["X"] - dilution * q["P"],
            "O2": q["kLa"] * (0.008 - q["O2"]) - 0.6 * growth,
            "V": q["feed"],
        }

    states = {"X": (2, 0, None), "S": (1, 0, 4), "P": (0, None, None), "O2": (0.006, 0.002, None), "V": (5, 0, 6.5)}
    return reactor(rows, states, {"feed": (1e-5, 0, 2e-4), "kLa": (0.05, 0.02, 0.1)}, {"mu": 1e-4})


def gas_reactor() -> rk.Model:
    """A -> 2 B in a cooled vessel with an outlet valve. The pressure, the outflow and the coverage are algebraic."""

    def rows(q: dict[str, Any]) -> dict[str, Any]:
        moles = q["nA"] + q["nB"]
        rate = q["k"] * pyo.exp(-9000 * (1 / q["T"] - 1 / 550)) * q["coverage"]
        return {
            "nA": q["feed"] - rate - q["outflow"] * q["nA"] / moles,
            "nB": 2 * rate - q["outflow"] * q["nB"] / moles,
            "T": (60 * q["feed"] * (500 - q["T"]) + 4e4 * rate - 900 * (q["T"] - q["T_wall"])) / 1.5e5,
            "p": q["p"] * 2.0 - moles * 8.314 * q["T"],
            "outflow": q["outflow"] ** 2 - q["valve"] ** 2 * 4e-5 * (q["p"] - 1e5),
            "coverage": 2e-5 * q["p"] * q["nA"] / moles * (1 - q["coverage"]) ** 2 - q["coverage"] ** 2,
        }

    states = {"nA": (100, 0, None), "nB": (60, 0, None), "T": (540, None, 560)}
    algebraics = {"p": (3e5, None, None), "outflow": (1, 0, None), "coverage": (0.5, 0, 1)}
    inputs = {"valve": (0.5, 0.2, 1), "T_wall": (530, 480, 560)}
    return reactor(rows, states, inputs, {"k": 0.8, "feed": 1.0}, algebraics)


def cascade(tanks: int = 12) -> rk.Model:
    """A -> B -> C in a row of tanks, with a jacket for each half, and a limit on each temperature."""

    def rows(q: dict[str, Any]) -> dict[str, Any]:
        rates, before = {}, (q["A_in"], 0, 320)
        for n in range(tanks):
            A, B, T = here = q[f"A{n}"], q[f"B{n}"], q[f"T{n}"]
            first = 4e-3 * pyo.exp(-6000 * (1 / T - 1 / 340)) * A
            second = 4e-4 * pyo.exp(-9000 * (1 / T - 1 / 340)) * B
            flows = [(upstream - own) / 50 for upstream, own in zip(before, here, strict=True)]
            cooling = 0.02 * (T - q["front" if n < tanks // 2 else "back"])
            rates |= {f"A{n}": flows[0] - first, f"B{n}": flows[1] + first - second}
            rates[f"T{n}"], before = flows[2] + 0.03 * first - cooling, here
        return rates

    states = {}
    for n in range(tanks):
        states |= {f"A{n}": (1500, 0, None), f"B{n}": (300, 0, None), f"T{n}": (325, None, 345)}
    return reactor(rows, states, dict.fromkeys(["front", "back"], (325, 300, 360)), {"A_in": 2000})


def semi_batch() -> rk.Model:
    """A + B -> C, with B dosed as fast as the cooling and a limit on its accumulation allow."""

    def rows(q: dict[str, Any]) -> dict[str, Any]:
        rate = q["k"] * pyo.exp(-5000 * (1 / q["T"] - 1 / 340)) * q["nA"] * q["nB"] / q["V"]
        heat = 9e4 * rate - 2500 * (q["T"] - q["T_jacket"]) + 4e6 * q["dosing"] * (300 - q["T"])
        return {
            "nA": -rate,
            "nB": 8000 * q["dosing"] - rate,
            "V": q["dosing"],
            "T": heat / (4e6 * q["V"]),
            "T_jacket": (q["coolant"] - q["T_jacket"]) / 120,
        }

    states = {"nA": (4000, 0, None), "nB": (0, 0, 300), "V": (1, 0, 1.5), "T": (338, 330, 345)}
    states["T_jacket"] = (335, None, None)
    return reactor(rows, states, {"dosing": (1e-4, 0, 4e-4), "coolant": (330, 300, 360)}, {"k": 1.2e-6})


def three_reactions() -> rk.Model:
    """A + B -> C, B + C -> P + E and C + P -> G in a stirred tank, in mass fractions. G is waste."""

    def rows(q: dict[str, Any]) -> dict[str, Any]:
        def constant(at_360: Any, activation: float) -> Any:
            return at_360 * pyo.exp(-activation * (1 / q["T"] - 1 / 360))

        first = constant(q["k1"], 6700) * q["A"] * q["B"]
        second = constant(q["k2"], 8300) * q["B"] * q["C"]
        third = constant(q["k3"], 11000) * q["C"] * q["P"]
        made = {"A": q["feed_A"] / 2100 - first, "B": q["feed_B"] / 2100 - first - second}
        made |= {"C": 2 * first - 2 * second - third, "P": second - third / 2, "E": 2 * second, "G": 1.5 * third}
        rates = {name: gain - (q["feed_A"] + q["feed_B"]) / 2100 * q[name] for name, gain in made.items()}
        return rates | {"T": (q["T_set"] - q["T"]) / 200}

    starts = {"A": 0.15, "B": 0.45, "C": 0.02, "P": 0.09, "E": 0.23, "G": 0.06}
    states = {name: (start, 0, 1) for name, start in starts.items()} | {"T": (350, None, None)}
    inputs = {"feed_B": (4, 2, 8), "T_set": (350, 330, 375)}
    return reactor(rows, states, inputs, {"k1": 0.015, "k2": 0.065, "k3": 0.1, "feed_A": 1.8})
