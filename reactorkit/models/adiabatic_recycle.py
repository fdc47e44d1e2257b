"""E1 <=> 2 E2 in an adiabatic plug-flow reactor with a recycle, after Zárate-Navarro, García-Sandoval and Dubljevic.

The states are conserved densities, from which the temperature and the entropy follow.
"""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.space import Grid, discretise, integral
from reactorkit.models.tables import add_parameters, units_of

_GAS_CONSTANT = 8.314  # [published]
_REFERENCE = 298.15  # K [assumed: the standard state]
_LENGTH = 2.5  # m [assumed]
_STATES, _STOICHIOMETRY = ("C1", "C2", "U"), (-1, 2, 0)
_FEED = {
    "C1_feed": (1500, "mol/m3", "E1 in the feed [assumed: diluted, for a single steady state]"),
    "C2_feed": (9000, "mol/m3", "E2 in the feed [assumed]"),
    "T_feed": (570, "K", "Temperature of the feed [assumed]"),
}
_PARAMETERS = {
    "s_ref1": (30.06 * _GAS_CONSTANT, "J/mol/K", "Entropy of E1 at 298.15 K [published]"),
    "s_ref2": (10.82 * _GAS_CONSTANT, "J/mol/K", "Entropy of E2 at 298.15 K [published]"),
    "u_ref1": (16230 * _GAS_CONSTANT, "J/mol", "Energy of E1 at 298.15 K [published]"),
    "u_ref2": (4810 * _GAS_CONSTANT, "J/mol", "Energy of E2 at 298.15 K [published]"),
    "cv1": (21.65 * _GAS_CONSTANT, "J/mol/K", "Heat capacity of E1 [published as cp; assumed equal]"),
    "cv2": (10.22 * _GAS_CONSTANT, "J/mol/K", "Heat capacity of E2 [published as cp; assumed equal]"),
    "eps0": (0.5, "", "Share of the free energy of reaction in the barrier [published]"),
    "Ea0": (2.2e5, "J/mol", "Activation energy [published]"),
    "DR": (1e20, "1/h", "Factor of the rate constant [published]"),
    "area": (0.01, "m2", "Cross-section [assumed]"),
    "v": (100, "m/h", "Velocity in the tube [assumed: its residence time suits the published gains]"),
}
_PROFILES: dict[str, tuple[Callable[[Any], Any], str, str]] = {
    "T": (lambda x: x.T, "K", "Temperature"),
    "s": (lambda x: x.entropy, "J/K/m3", "Entropy"),
    "k": (lambda x: x.k, "1/h", "Rate constant"),
    "Keq": (lambda x: x.Keq, "", "Reciprocal of the usual equilibrium constant"),
    "rate": (lambda x: x.rate, "mol/m3/h", "Rate of reaction [corrected: with the total concentration]"),
    "sigma": (lambda x: x.production, "J/K/m3/h", "Entropy production"),
    "zeta1": (lambda x: x.costates[0], "J/K/mol", "Co-state of C1"),
    "zeta2": (lambda x: x.costates[1], "J/K/mol", "Co-state of C2"),
    "zeta3": (lambda x: x.costates[2], "1/K", "Co-state of U"),
}
_UNITS = {"t": "h", "z": "m", "C1": "mol/m3", "C2": "mol/m3", "U": "J/m3", "y": "kmol/m3", "T_out": "K", "S": "J/K"}
_UNITS |= dict.fromkeys(["Sigma", "supply_rate", "mixer_production"], "J/K/h") | {"G": "J/K/m3"}


class _Mixture:
    """The thermodynamics of an ideal liquid with these concentrations and this energy, as Pyomo expressions."""

    def __init__(self, m: Any, C1: Any, C2: Any, U: Any) -> None:
        self.T = T = _REFERENCE + (U - C1 * m.u_ref1 - C2 * m.u_ref2) / (C1 * m.cv1 + C2 * m.cv2)
        X1, X2 = C1 / (C1 + C2), C2 / (C1 + C2)
        u1, u2 = _energies(m, T)
        s1, s2 = m.s_ref1 + m.cv1 * pyo.log(T / _REFERENCE), m.s_ref2 + m.cv2 * pyo.log(T / _REFERENCE)
        mixed1, mixed2 = s1 - _GAS_CONSTANT * pyo.log(X1), s2 - _GAS_CONSTANT * pyo.log(X2)
        self.entropy = C1 * mixed1 + C2 * mixed2
        self.costates = mixed1 - u1 / T, mixed2 - u2 / T, 1 / T
        free_energy = 2 * (u2 - T * s2) - (u1 - T * s1)
        self.Keq = pyo.exp(free_energy / (_GAS_CONSTANT * T))
        self.k = m.DR * pyo.exp(-(m.eps0 * free_energy + m.Ea0) / (_GAS_CONSTANT * T))
        self.rate = (C1 + C2) * self.k * (X1 - self.Keq * X2**2)
        self.production = self.rate * sum(n * zeta for n, zeta in zip(_STOICHIOMETRY, self.costates, strict=True))


def _energies(m: Any, T: Any) -> tuple[Any, Any]:
    return m.u_ref1 + m.cv1 * (T - _REFERENCE), m.u_ref2 + m.cv2 * (T - _REFERENCE)


class AdiabaticRecycle(Model):
    """An adiabatic plug-flow reactor with a recycle, and its entropy.

    Time is in hours. The input `u` is the recycled share, and `y` the product E2 at the outlet.

    Args:
        grid: The number of elements, and of Radau points in each.
    """

    def __init__(self, *, grid: Grid = (10, 3)) -> None:
        super().__init__(
            build_block(grid),
            inputs=["u"],
            outputs=["y", "T_out", "Sigma", "G"],
            units=units_of(_FEED, _PARAMETERS, _PROFILES) | _UNITS,
            ranges=dict.fromkeys([*_FEED, *_PARAMETERS, "C1", "C2"], (1e-9, None))
            | {"T_feed": (200, 1000), "eps0": (0, 1), "u": (0, 1)}
            | dict.fromkeys(["s_ref1", "s_ref2", "u_ref1", "u_ref2"], (None, None)),
        )
        self.factory.grid = grid


def build_block(grid: Grid) -> Any:
    m = pyo.ConcreteModel("adiabatic plug-flow reactor with recycle")
    m.t, m.z = ContinuousSet(bounds=(0, 0.25)), ContinuousSet(bounds=(0, _LENGTH))
    m.u = pyo.Var(m.t, initialize=0.5, bounds=(0.05, 0.9), doc="Recycled share of the flow [assumed range]")
    add_parameters(m, _FEED, m.t)
    add_parameters(m, _PARAMETERS)

    def feed(t: float) -> tuple[Any, Any, Any]:
        u1, u2 = _energies(m, m.T_feed[t])
        return m.C1_feed[t], m.C2_feed[t], m.C1_feed[t] * u1 + m.C2_feed[t] * u2

    docs = "Concentration of E1", "Concentration of the product E2", "Internal energy"
    for name, fed, doc in zip(_STATES, feed(0), docs, strict=True):
        m.add_component(name, state := pyo.Var(m.t, m.z, initialize=pyo.value(fed), doc=doc))
        m.add_component(f"{name}_rate", DerivativeVar(state, wrt=m.t))
        m.add_component(f"{name}_slope", DerivativeVar(state, wrt=m.z))
    discretise(m, m.z, grid)  # before the integrals over it are declared

    def states(t: float, z: float) -> list[Any]:
        return [m.component(name)[t, z] for name in _STATES]

    def add_profile(name: str, pick: Callable[[_Mixture], Any], doc: str) -> None:
        m.add_component(name, pyo.Expression(m.t, m.z, rule=lambda m, t, z: pick(_Mixture(m, *states(t, z))), doc=doc))

    for name, (pick, _, doc) in _PROFILES.items():
        add_profile(name, pick, doc)

    @m.Constraint(_STATES, m.t, m.z)
    def balance(m: Any, name: str, t: float, z: float) -> Any:
        made = _STOICHIOMETRY[_STATES.index(name)] * m.rate[t, z]
        return m.component(f"{name}_rate")[t, z] == made - m.v * m.component(f"{name}_slope")[t, z]

    @m.Constraint(_STATES, m.t)
    def mixer(m: Any, name: str, t: float) -> Any:
        state = m.component(name)
        return state[t, 0] == (1 - m.u[t]) * feed(t)[_STATES.index(name)] + m.u[t] * state[t, _LENGTH]

    def force(m: Any, t: float) -> Any:
        costates = m.zeta1[t, 0], m.zeta2[t, 0], m.zeta3[t, 0]
        return sum(zeta * (out - fed) for zeta, out, fed in zip(costates, states(t, _LENGTH), feed(t), strict=True))

    def mixing(m: Any, t: float) -> Any:
        return m.area * m.v * (m.s[t, 0] - (1 - m.u[t]) * _Mixture(m, *feed(t)).entropy - m.u[t] * m.s[t, _LENGTH])

    outputs: dict[str, tuple[Callable[[Any, float], Any], str]] = {
        "y": (lambda m, t: m.C2[t, _LENGTH] / 1000, "Product at the outlet"),
        "T_out": (lambda m, t: m.T[t, _LENGTH], "Temperature at the outlet"),
        "S": (lambda m, t: m.area * integral(m.z, lambda z: m.s[t, z]), "Entropy in the tube"),
        "Sigma": (lambda m, t: m.area * integral(m.z, lambda z: m.sigma[t, z]), "Entropy production in the tube"),
        "supply_rate": (lambda m, t: m.area * m.v * (m.s[t, _LENGTH] - m.s[t, 0]), "Net outflow of entropy"),
        "mixer_production": (mixing, "Entropy production in the mixer at the inlet"),
        "G": (force, "Rise of the entropy at the inlet with the recycled share"),
    }
    for name, (rule, doc) in outputs.items():
        m.add_component(name, pyo.Expression(m.t, rule=rule, doc=doc))
    return m
