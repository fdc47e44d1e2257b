"""Hydrogenation of pyrolysis gasoline in two adiabatic trickle beds, with a liquid quench between them.

Diolefins turn into olefins, and olefins into paraffins. After Arpornwichanop, Kittisupakorn and co-authors.
"""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units as u

from reactorkit.core.model.declaration import Arrhenius, Model, Noise
from reactorkit.core.model.space import Grid
from reactorkit.models.tables import add_parameters

BED_LENGTHS = {"top": 7.9, "bottom": 15.75}  # m [published]
PUBLISHED_GRID = 10, (0.2113, 0.7887, 1.0)
HYDROCARBONS = ("diolefins", "olefins", "paraffins")
GAS_CONSTANT = 8.314  # J/(mol K)

_MOLAR, _FLOW, _DENSITY = u.kmol / u.m**3, u.m**3 / u.h, u.kg / u.m**3
_RATE, _ENERGY, _HEAT_CAPACITY = u.m**3 / u.kmol / u.h, u.J / u.mol, u.kJ / u.kg / u.K
_UNIT_ASSUMED, _UNIT_CORRECTED = "[number published, unit assumed]", "[corrected: printed as kmol/hr]"

_CONDITIONS = {
    "feed_flow": (68.69, _FLOW, "Liquid feed [published]"),
    "gas_flow": (8350, u.kg / u.h, "Gas feed [published]"),
    "hydrogen_gas_in": (0.926, _MOLAR, f"Hydrogen in the gas feed {_UNIT_CORRECTED}"),
    "hydrogen_in": (0.25, _MOLAR, "Hydrogen in the liquid feed [assumed: as in the quench]"),
    "diolefins_in": (1.48, _MOLAR, f"Diolefins in the feed {_UNIT_CORRECTED}"),
    "olefins_in": (1.23, _MOLAR, f"Olefins in the feed {_UNIT_CORRECTED}"),
    "paraffins_in": (2.97, _MOLAR, f"Paraffins in the feed {_UNIT_CORRECTED}"),
    "quench_flow": (15.43, _FLOW, "Liquid quench [published]"),
    "T_quench": (309.67, u.K, "Temperature of the quench [published]"),
    "hydrogen_quench": (0.25, _MOLAR, f"Hydrogen in the quench {_UNIT_CORRECTED}"),
    "diolefins_quench": (0.0, _MOLAR, "Diolefins in the quench [assumed: not listed]"),
    "olefins_quench": (2.20, _MOLAR, f"Olefins in the quench {_UNIT_CORRECTED}"),
    "paraffins_quench": (3.11, _MOLAR, f"Paraffins in the quench {_UNIT_CORRECTED}"),
}
_PARAMETERS = {
    "k0_1": (7345, _RATE, f"Rate factor, diolefins to olefins {_UNIT_ASSUMED}"),
    "E_1": (22500, _ENERGY, f"Activation energy, diolefins to olefins {_UNIT_ASSUMED}"),
    "k0_2": (7839, _RATE, f"Rate factor, olefins to paraffins {_UNIT_ASSUMED}"),
    "E_2": (35370, _ENERGY, f"Activation energy, olefins to paraffins {_UNIT_ASSUMED}"),
    "k0_ad": (2.057, u.m**3 / u.kmol, f"Adsorption factor of diolefins {_UNIT_ASSUMED}"),
    "E_ad": (14907, _ENERGY, f"Adsorption energy of diolefins {_UNIT_ASSUMED}"),
    "dH": (-125520, u.kJ / u.kmol, "Enthalpy of either hydrogenation [published]"),
    "diameter": (1.8, u.m, "Diameter of the beds [published]"),
    "particle_size": (0.003, u.m, "Diameter of the catalyst particles [published]"),
    "voidage": (0.4, u.dimensionless, "Void fraction of the beds [published]"),
    "diffusivity": (1e-9, u.m**2 / u.s, "Diffusivity of hydrogen in the liquid [published]"),
    "viscosity": (2.5e-4, u.kg / u.m / u.s, "Viscosity of the liquid [assumed: hot gasoline]"),
    "rho_liquid": (820, _DENSITY, "Density of the liquid [published]"),
    "rho_gas": (2.78, _DENSITY, "Density of the gas [assumed: recycle gas of 3 kg/kmol]"),
    "cp_liquid": (1.901, _HEAT_CAPACITY, "Heat capacity of the liquid [calibrated to a top outlet of 449.6 K]"),
    "cp_gas": (10.0, _HEAT_CAPACITY, "Heat capacity of the gas [assumed: recycle gas]"),
}
# The source has no deactivation. The law is of first order, at the mean of a bed's inlet and outlet temperatures.
_CATALYST = {
    "activity_top": (1.0, u.dimensionless, "Activity of the catalyst, top bed [assumed: fresh]"),
    "activity_bottom": (1.0, u.dimensionless, "Activity of the catalyst, bottom bed [assumed: fresh]"),
    "k_decay": (1.2e-5, u.h**-1, "Rate constant of the loss of activity at 430 K [assumed]"),
    "E_decay": (30000, _ENERGY, "Activation energy of the loss of activity [assumed]"),
}
_DIVISORS = ("diameter", "particle_size", "diffusivity", "viscosity", "rho_liquid", "rho_gas", "cp_liquid")
# With their values at start-up [assumed]: both beds filled with unreacted feed.
_PROFILES = {
    "T": (391.63, u.K, "Temperature"),
    "hydrogen_gas": (0.926, _MOLAR, "Hydrogen in the gas"),
    "hydrogen": (0.25, _MOLAR, "Hydrogen in the liquid"),
    "diolefins": (1.48, _MOLAR, "Diolefins"),
    "olefins": (1.23, _MOLAR, "Olefins"),
    "paraffins": (2.97, _MOLAR, "Paraffins"),
}


class TrickleBed(Model):
    """Hydrogenation of pyrolysis gasoline in two trickle beds with a quench. Time is in hours.

    Args:
        grid: The number of elements in each bed, and of Radau points in each element.
    """

    def __init__(self, *, grid: Grid = (10, 3)) -> None:
        temperatures = ["T_top", "T_bottom", "T_top_out", "T_bottom_in", "T_bottom_out"]
        analyses = [f"{species}_out" for species in HYDROCARBONS]
        profiles = [f"{name}_{bed}" for bed in BED_LENGTHS for name in _PROFILES if name != "T"]
        along_beds = [f"{species}_{bed}" for bed in BED_LENGTHS for species in HYDROCARBONS]
        super().__init__(
            build_block(),
            inputs=["T_in"],
            outputs=["T_top_out", "T_bottom_out", *analyses],
            grid=grid,
            units={"t": "h", "z_top": "m", "z_bottom": "m"},
            scales=dict.fromkeys(profiles, 1.0) | dict.fromkeys(["T_in", "T_top", "T_bottom"], 100.0),
            ranges={
                **dict.fromkeys([*_CONDITIONS, *_PARAMETERS, *_CATALYST, *profiles, *analyses], (0, None)),
                **dict.fromkeys([*temperatures, "T_in", "T_quench"], (250, 900)),
                "feed_flow": (1, 150),  # near 174 m3/h the liquid would fill the voids
                "gas_flow": (1, None),
                "quench_flow": (0, 60),
                "voidage": (0.2, 0.9),
                "dH": (None, 0),
                **dict.fromkeys(["E_1", "E_2", "E_ad"], (0, 100_000)),  # [assumed: ample for a hydrogenation]
                **{name: (_PARAMETERS[name][0] / 100, None) for name in _DIVISORS},
            },
            noise=dict.fromkeys(temperatures, Noise(0.5))
            | dict.fromkeys([*analyses, *along_beds], Noise(0.001, relative=0.02, detection_limit=0.005)),
            arrhenius={f"k_{n}": Arrhenius(f"k0_{n}", f"E_{n}", 430.0, GAS_CONSTANT) for n in ("1", "2", "ad")},
            estimate=["k0_1", "E_1", "k0_2", "E_2"],
        )


def build_block() -> Any:
    m = pyo.ConcreteModel("trickle bed")
    m.t = ContinuousSet(bounds=(0, 1))
    m.T_in = pyo.Var(m.t, initialize=391.63, bounds=(343, 403), units=u.K, doc="Feed temperature [published]")
    add_parameters(m, _CONDITIONS, m.t)
    add_parameters(m, _PARAMETERS | _CATALYST)

    def feed(name: str, t: float) -> Any:
        return m.component(f"{name}_in")[t]

    def leaving(name: str, bed: str, t: float) -> Any:
        return m.component(f"{name}_{bed}")[t, BED_LENGTHS[bed]]

    def quenched(name: str, t: float) -> Any:
        """Liquids mix by volume, and the temperature by heat capacity."""
        if name == "hydrogen_gas":
            return leaving(name, "top", t)
        main, side = m.feed_flow[t], m.quench_flow[t]
        if name == "T":
            main = main + m.gas_flow[t] * m.cp_gas / (m.rho_liquid * m.cp_liquid)
        return (main * leaving(name, "top", t) + side * m.component(f"{name}_quench")[t]) / (main + side)

    _add_bed(m, "top", lambda t: m.feed_flow[t], feed)
    _add_bed(m, "bottom", lambda t: m.feed_flow[t] + m.quench_flow[t], quenched)

    def add_output(name: str, profile: str, bed: str, doc: str) -> None:
        m.add_component(name, pyo.Expression(m.t, rule=lambda m, t: leaving(profile, bed, t), doc=doc))

    add_output("T_top_out", "T", "top", "Temperature leaving the top bed")
    add_output("T_bottom_out", "T", "bottom", "Temperature leaving the bottom bed")
    for species in HYDROCARBONS:
        add_output(f"{species}_out", species, "bottom", f"{species.capitalize()} in the product")
    m.T_bottom_in = pyo.Expression(m.t, rule=lambda m, t: m.T_bottom[t, 0], doc="Temperature after the quench")
    return m


def _add_bed(m: Any, bed: str, liquid_flow: Any, inlet: Any) -> None:
    """Adds one bed. The names of its components end in `_top` or `_bottom`."""

    def add(name: str, component: Any) -> Any:
        m.add_component(f"{name}_{bed}", component)
        return component

    def over_time(name: str, doc: str, formula: Any) -> Any:
        return add(name, pyo.Expression(m.t, rule=lambda m, t: formula(t), doc=f"{doc}, {bed} bed"))

    def along_bed(name: str, doc: str, formula: Any) -> Any:
        return add(name, pyo.Expression(m.t, z, rule=lambda m, t, z: formula(t, z), doc=f"{doc}, {bed} bed"))

    z = add("z", ContinuousSet(bounds=(0, BED_LENGTHS[bed])))
    c = {
        name: add(name, pyo.Var(m.t, z, initialize=value, units=unit, doc=f"{doc}, {bed} bed"))
        for name, (value, unit, doc) in _PROFILES.items()
    }
    area = math.pi * m.diameter**2 / 4
    u_liquid = over_time("u_liquid", "Superficial velocity of the liquid", lambda t: liquid_flow(t) / area)
    u_gas = over_time("u_gas", "Superficial velocity of the gas", lambda t: m.gas_flow[t] / (m.rho_gas * area))

    def flux_over_viscosity(t: float) -> Any:
        return m.rho_liquid * u_liquid[t] * (u.h / (3600 * u.s)) / m.viscosity

    galileo = m.particle_size**3 * (9.81 * u.m / u.s**2) * m.rho_liquid**2 / m.viscosity**2
    schmidt = m.viscosity / (m.rho_liquid * m.diffusivity)
    holdup = over_time(
        "holdup", "Liquid holdup", lambda t: 9.9 * (flux_over_viscosity(t) * m.particle_size / galileo) ** (1 / 3)
    )
    # The correlation is in centimetres and seconds. [corrected: 7 and 0.4 are swapped in print]
    cm = 0.01 * u.m
    kLa = over_time(
        "kLa",
        "Gas-liquid transfer coefficient",
        lambda t: 7 * m.diffusivity / cm**2 * (flux_over_viscosity(t) * cm) ** 0.4 * schmidt**0.5 * 3600 * u.s / u.h,
    )

    def constant(n: str, t: float, z: float) -> Any:
        thermal_energy = GAS_CONSTANT * _ENERGY / u.K * c["T"][t, z]
        return m.component(f"k0_{n}") * pyo.exp(-m.component(f"E_{n}") / thermal_energy)

    activity = m.component(f"activity_{bed}")

    def decay(m: Any, t: float) -> Any:
        mean = (c["T"][t, 0] + c["T"][t, BED_LENGTHS[bed]]) / (2 * u.K)
        return -m.k_decay * pyo.exp(m.E_decay / (GAS_CONSTANT * _ENERGY) * (1 / 430 - 1 / mean)) * activity

    m.add_component(f"activity_{bed}_rate", pyo.Expression(m.t, rule=decay, doc=f"Change of the activity, {bed} bed"))

    def rate(n: str, reactant: str, t: float, z: float) -> Any:
        return (1 - m.voidage) * activity * constant(n, t, z) * c[reactant][t, z] * c["hydrogen"][t, z]

    r1 = along_bed("rate_1", "Diolefins hydrogenated per bed volume", lambda t, z: rate("1", "diolefins", t, z))
    r2 = along_bed(
        "rate_2",
        "Olefins hydrogenated per bed volume",
        lambda t, z: rate("2", "olefins", t, z) / (1 + constant("ad", t, z) * c["diolefins"][t, z]),
    )
    absorbed = along_bed(
        "absorption", "Hydrogen absorbed", lambda t, z: kLa[t] * (c["hydrogen_gas"][t, z] - c["hydrogen"][t, z])
    )

    def transport(name: str, t: float) -> tuple[Any, Any]:
        """The capacity and the carrier of `capacity * d/dt + carrier * d/dz = source`."""
        gas, liquid = (m.voidage - holdup[t], u_gas[t]), (holdup[t], u_liquid[t])
        if name == "T":
            gas_heat, liquid_heat = m.rho_gas * m.cp_gas, m.rho_liquid * m.cp_liquid
            return gas[0] * gas_heat + liquid[0] * liquid_heat, gas[1] * gas_heat + liquid[1] * liquid_heat
        return gas if name == "hydrogen_gas" else liquid

    def source(name: str, t: float, z: float) -> Any:
        return {
            "T": -m.dH * (r1[t, z] + r2[t, z]),
            "hydrogen_gas": -absorbed[t, z],
            "hydrogen": absorbed[t, z] - r1[t, z] - r2[t, z],
            "diolefins": -r1[t, z],
            "olefins": r1[t, z] - r2[t, z],
            "paraffins": r2[t, z],
        }[name]

    def add_transit_time(what: str, name: str) -> None:
        def formula(t: float) -> Any:
            capacity, carrier = transport(name, t)
            return BED_LENGTHS[bed] * u.m * capacity / carrier

        over_time(f"transit_{what}", f"Transit time of the {what}", formula)

    def add_balance(name: str, unit: Any) -> None:
        d_dt = add(f"d_dt_{name}", DerivativeVar(c[name], wrt=m.t, units=unit / u.h))
        d_dz = add(f"d_dz_{name}", DerivativeVar(c[name], wrt=z, units=unit / u.m))

        def balance(m: Any, t: float, z: float) -> Any:
            capacity, carrier = transport(name, t)
            return capacity * d_dt[t, z] + carrier * d_dz[t, z] == source(name, t, z)

        add(f"{name}_balance", pyo.Constraint(m.t, z, rule=balance))
        add(f"{name}_inlet", pyo.Constraint(m.t, rule=lambda m, t: c[name][t, 0] == inlet(name, t)))

    for name, (_, unit, _) in _PROFILES.items():
        add_balance(name, unit)
    for what, name in (("liquid", "hydrogen"), ("heat", "T"), ("gas", "hydrogen_gas")):
        add_transit_time(what, name)
