"""A catalytic reverse-flow reactor that burns a trace of solvent in air, after Dufour and Touré (2004).

The position follows the present flow, so a reversal mirrors the temperatures.
"""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from reactorkit.core.model.declaration import Model
from reactorkit.core.model.jump import Jump
from reactorkit.core.model.zones import Zones
from reactorkit.errors import InputError, unknown_name
from reactorkit.models.tables import add_parameters, units_of
from reactorkit.utils.validation import count, positive

MAX_CELLS = 240
_INERT, _CATALYST = 0.30, 0.15  # m on each side; the sum is [published], the split [assumed]
_CATALYTIC = "upstream catalyst", "downstream catalyst"
_GAS_CONSTANT = 8.314
_FLAMMABLE = 0.4  # mol/m3 [assumed: 1% of the air, about where xylene is no trace any more, and can explode]
_PARAMETERS = {
    "flow": (100 / 3600, "m3/s", "Feed, at 20 degC [published]"),
    "section": (0.03, "m2", "Cross-section [assumed: a pilot honeycomb]"),
    "porosity": (0.70, "", "Open share of the cross-section [assumed]"),
    "surface": (1400, "m2/m3", "Wall area for each volume [assumed: 2 mm square channels]"),
    "heat_transfer": (42, "W/m2/K", "Between gas and wall [calibrated on the published alpha]"),
    "mass_transfer": (0.024, "m/s", "Between gas and wall [assumed: laminar]"),
    "density_inert": (1700, "kg/m3", "Of the inert solid [assumed: cordierite]"),
    "density_catalyst": (1900, "kg/m3", "Of the catalytic solid [assumed: with its washcoat]"),
    "cp_solid": (900, "J/kg/K", "Heat capacity of the solid [assumed]"),
    "conductivity": (1.5, "W/m/K", "Of the solid [assumed]"),
    "density_gas": (1.204, "kg/m3", "Of air at 20 degC [assumed]"),
    "cp_gas": (1007, "J/kg/K", "Heat capacity of air [assumed]"),
    "heat_of_reaction": (4.37e6, "J/mol", "Released [assumed: xylene]"),
    "k_inf": (5.0e5, "m/s", "Factor of the surface reaction [calibrated on the published power]"),
    "Ea": (70000, "J/mol", "Its activation energy [calibrated on the published power]"),
}


def _larger(a: Any, b: Any) -> Any:
    return (a + b + abs(a - b)) / 2


def _largest(values: list[Any]) -> Any:
    half = len(values) // 2
    return _larger(_largest(values[:half]), _largest(values[half:])) if half else values[0]


# The share of the way to the wall's value that the gas goes in a cell of n transfer units.
SCHEMES: dict[str, Callable[[Any], Any]] = {
    "trapezoidal": lambda n: n / _larger(n, 1 + n / 2),
    "exponential": lambda n: 1 - pyo.exp(-n),
    "upwind": lambda n: n / (1 + n),
}


class ReverseFlowReactor(Model):
    """A catalytic bed that burns a trace of solvent, and traps its heat by reversing the flow.

    Time is in seconds. Simulations start from the ignited cyclic steady state.

    Args:
        cells: On each side of the centre; a multiple of 3.
        scheme: For the gas in a cell: "trapezoidal", "exponential" or "upwind".
        half_cycle: The time between reversals.
        clean_dilution: The gas that goes straight to the centre is clean air, not raw feed.
    """

    def __init__(
        self, *, cells: int = 60, scheme: str = "trapezoidal", half_cycle: float = 10.0, clean_dilution: bool = False
    ) -> None:
        if count("cells", cells, MAX_CELLS) % 3:
            raise InputError(f"A third of each side is catalyst, so cells must be a multiple of 3, not {cells}.")
        if scheme not in SCHEMES:
            raise unknown_name("scheme", scheme, SCHEMES)
        block = build_block(cells, SCHEMES[scheme], positive("half_cycle", half_cycle), clean_dilution)
        temperatures = ["Tin", "Ts", "Ts_mirrored", "Tg", "Thot", "Tout", "Tout_sum"]
        concentrations = ["Cin", "C", "Cout", "Cout_sum"]
        super().__init__(
            block,
            inputs=["P", "alpha"],
            outputs=["Cout", "Thot", "Tout", "Ts"],
            jump=Jump(
                every=half_cycle,
                to={"Ts": "Ts_mirrored", "Cout": "Cout_sum", "Tout": "Tout_sum", "Cout_sum": 0, "Tout_sum": 0},
            ),
            units=units_of(_PARAMETERS)
            | {"t": "s", "z": "m", "P": "W"}
            | dict.fromkeys(temperatures, "K")
            | dict.fromkeys(concentrations, "mol/m3"),
            scales={"Cout": 5e-4, "Cout_sum": 5e-4, "Tout_sum": 300},
            ranges=dict.fromkeys(_PARAMETERS, (1e-9, None))
            | {
                "porosity": (0.01, 0.99),
                "Cin": (0, _FLAMMABLE),
                "Tin": (100, None),
                "Ts": (100, None),
                "alpha": (0.01, 1),
            },
        )


def build_block(cells: int, share: Callable[[Any], Any], half_cycle: float, clean_dilution: bool) -> Any:
    m = pyo.ConcreteModel("reverse-flow reactor")
    m.t = ContinuousSet(bounds=(0, 600))
    inert, catalyst = (_INERT, 2 * cells // 3), (_CATALYST, cells // 3)
    layout = {"upstream inert": inert, "upstream catalyst": catalyst, "centre": None}
    zones = Zones(m, "z", layout | {"downstream catalyst": catalyst, "downstream inert": inert})
    m.P = pyo.Var(m.t, initialize=520, bounds=(0, 3000), doc="Power of the heater in the centre [published]")
    m.alpha = pyo.Var(m.t, initialize=0.95, bounds=(0.6, 1), doc="Share of the feed that enters the bed [corrected]")
    m.Cin = pyo.Param(m.t, default=2e-3, mutable=True, doc="Solvent in the feed [published]")
    m.Tin = pyo.Param(m.t, default=293.15, mutable=True, doc="Temperature of the feed [published]")
    add_parameters(m, _PARAMETERS)

    def hot_bed(m: Any, t: float, z: float) -> float:
        return 300 + 250 * min(1, min(z, zones.mirror(z)) / _INERT)

    m.Ts = pyo.Var(m.t, m.z, initialize=hot_bed, doc="Temperature of the solid")
    m.dTs = DerivativeVar(m.Ts, wrt=m.t)
    m.Tg = pyo.Var(m.t, m.z, initialize=hot_bed, doc="Temperature of the gas that leaves each cell")
    m.C = pyo.Var(m.t, m.z, initialize=1e-3, doc="Solvent in the gas that leaves each cell")
    m.Ts_mirrored = pyo.Expression(m.t, m.z, rule=lambda m, t, z: m.Ts[t, zones.mirror(z)], doc="Ts after a reversal")
    m.Thot = pyo.Expression(
        m.t, rule=lambda m, t: _largest([m.Ts[t, z] for z in zones.cells(*_CATALYTIC)]), doc="Hottest catalyst"
    )
    _add_balances(m, zones, share, clean_dilution)
    _add_mean(m, "Cout", lambda t: m.C[t, m.z.last()], half_cycle, 0.0, "Solvent at the outlet")
    _add_mean(m, "Tout", lambda t: m.Tg[t, m.z.last()], half_cycle, 293.15, "Temperature at the outlet")
    return m


def _add_balances(m: Any, zones: Zones, share: Callable[[Any], Any], clean_dilution: bool) -> None:
    """The gas is quasi-steady, and marches from cell to cell."""
    after_centre, heat_flow = zones.cells("downstream catalyst")[0], m.flow * m.density_gas * m.cp_gas

    def passing(t: float, z: float) -> Any:
        return m.alpha[t] if z < after_centre else 1.0

    def entering(t: float, z: float) -> tuple[Any, Any]:
        if (last := zones.before(z)) is None:
            return m.Tin[t], m.Cin[t]
        if z != after_centre:
            return m.Tg[t, last], m.C[t, last]
        alpha, added = m.alpha[t], 0.0 if clean_dilution else m.Cin[t]
        mixed = alpha * m.Tg[t, last] + (1 - alpha) * m.Tin[t]
        return mixed + m.P[t] / heat_flow, alpha * m.C[t, last] + (1 - alpha) * added

    def wall(z: float) -> Any:
        return m.surface * m.section * zones.width(z)

    @m.Constraint(m.t, m.z)
    def gas_heat(m: Any, t: float, z: float) -> Any:
        taken = share(m.heat_transfer * wall(z) / (passing(t, z) * heat_flow))
        return m.Tg[t, z] == (1 - taken) * entering(t, z)[0] + taken * m.Ts[t, z]

    @m.Constraint(m.t, m.z)
    def gas_solvent(m: Any, t: float, z: float) -> Any:
        if zones.zone(z) not in _CATALYTIC:
            return m.C[t, z] == entering(t, z)[1]
        resistance = pyo.exp(m.Ea / _GAS_CONSTANT / m.Ts[t, z]) / m.k_inf + 1 / m.mass_transfer
        return m.C[t, z] == (1 - share(wall(z) / (passing(t, z) * m.flow) / resistance)) * entering(t, z)[1]

    @m.Constraint(m.t, m.z)
    def solid_heat(m: Any, t: float, z: float) -> Any:
        is_catalytic, (Tg, C) = zones.zone(z) in _CATALYTIC, entering(t, z)
        released = m.heat_of_reaction * m.flow * (C - m.C[t, z]) if is_catalytic else 0.0
        gained = passing(t, z) * (heat_flow * (Tg - m.Tg[t, z]) + released)
        conducted = zones.diffusion(lambda cell: m.Ts[t, cell], z, m.conductivity)
        solid = (1 - m.porosity) * m.section * zones.width(z)
        density = m.density_catalyst if is_catalytic else m.density_inert
        return density * m.cp_solid * m.dTs[t, z] == gained / solid + conducted


def _add_mean(m: Any, name: str, value: Callable[[float], Any], half_cycle: float, start: float, doc: str) -> None:
    """`NAME_sum` gathers the mean of this half-cycle, and a reversal hands it to `NAME`."""
    for part, first, rate, text in (
        (name, start, lambda t: 0.0, f"{doc}: the mean of the last half-cycle"),
        (f"{name}_sum", 0.0, lambda t: value(t) / half_cycle, f"{doc}: the mean of this half-cycle, as far as it is"),
    ):
        m.add_component(part, variable := pyo.Var(m.t, initialize=first, doc=text))
        m.add_component(f"d{part}", slope := DerivativeVar(variable))
        m.add_component(f"{part}_rate", pyo.Constraint(m.t, rule=_equal(slope, rate)))


def _equal(slope: Any, rate: Callable[[float], Any]) -> Any:
    return lambda _, t: slope[t] == rate(t)
