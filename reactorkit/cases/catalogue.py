"""The built-in systems. Imports nothing heavy until a system is used."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from reactorkit.errors import InputError, unknown_name


@dataclass(frozen=True)
class System:
    model_class: str | None  # in reactorkit.models; None for a study of data alone
    package: str  # in reactorkit.studies, with the modules `study` and `reproduction`
    model_description: str
    study_description: str
    has_trial: bool = False  # its `study` has `trial` in place of `run`, which serves `run` and `compare`
    extra: tuple[str, str] | None = None  # the optional package that it needs, and the extra that has it

    def module(self, name: str) -> Any:
        return import_module(f"reactorkit.cases.{self.package}.{name}")


SYSTEMS = {
    "trickle-bed": System(
        "TrickleBed",
        "trickle_bed",
        "Hydrogenation of pyrolysis gasoline in two trickle beds with a quench",
        "Fits the kinetics to plant data, then compares NMPC with PID in four cases",
    ),
    "heat-exchanger": System(
        "HeatExchanger",
        "heat_exchanger",
        "A counter-current shell-and-tube exchanger with a bypass",
        "Deterministic, back-off, scenario-tree and affine MPC under a random hot inlet",
        has_trial=True,
    ),
    "exchanger-network": System(
        "ExchangerNetwork",
        "exchanger_network",
        "Three such exchangers between four streams",
        "Deterministic and robust MPC of one outlet with three bypasses",
        has_trial=True,
    ),
    "jacketed-cstr": System(
        "JacketedCSTR",
        "jacketed_cstr",
        "The van de Vusse reactions in a stirred tank with a cooling jacket",
        "Deterministic and robust MPC under uncertain kinetics, with a temperature limit",
        has_trial=True,
    ),
    "batch": System(
        "BatchReactor",
        "batch",
        "A jacketed batch reactor with a wanted reaction and a side reaction",
        "The most product and the least time: off-line and on-line optimisation over GMC, against NMPC",
    ),
    "cstr": System(
        "ExothermicCSTR",
        "cstr",
        "An exothermic stirred tank with three steady states",
        "Its steady states, and dual-mode control against plain NMPC with a wrong model",
    ),
    "van-de-vusse": System(
        "VanDeVusse",
        "van_de_vusse",
        "The van de Vusse reactions in an isothermal stirred tank",
        "Two adaptive laws that learn the rate constants while they control",
    ),
    "reverse-flow": System(
        "ReverseFlowReactor",
        "reverse_flow",
        "A catalytic bed that burns a trace of solvent, and traps its heat by reversing the flow",
        "Cyclic steady states, and MPC of heater and dilution under an unmeasured feed",
    ),
    "delayed-recycle": System(
        "DelayedRecycle",
        "delayed_recycle",
        "An unstable axial dispersion reactor with a delayed recycle",
        "Its exact modes, and modal LQ, an outlet observer and MPC against early lumping",
    ),
    "adiabatic-recycle": System(
        "AdiabaticRecycle",
        "adiabatic_recycle",
        "An adiabatic plug-flow reactor with a recycle, and its entropy",
        "A dissipative PI law against NMPC in four scenarios",
    ),
    "sofc-fleet": System(
        "FuelCells",
        "sofc_fleet",
        "Solid oxide fuel cells whose power falls with age",
        "Staggered fleets, and full output from the first day as a linear programme",
    ),
    "lime-kiln": System(
        None, "lime_kiln", "", "Finds rings in a rotary kiln from its shell temperatures", extra=("statsmodels", "kiln")
    ),
    "t-cell": System(
        "TCells",
        "t_cell",
        "The mean numbers of T cells in the spleen after a vaccination",
        "The mean field against single cells for two strains, and a fit of the J division time",
    ),
}
MODELS = {name: entry for name, entry in SYSTEMS.items() if entry.model_class}

# Further studies of the trickle bed: the module in its package, and the description.
FURTHER_STUDIES = {
    "trickle-bed-robust": ("robust", "Turns the uncertainty of a fit into a scenario tree that keeps a limit"),
    "trickle-bed-feedback": ("feedback", "NMPC from the thermocouples alone, through an unmeasured change of the feed"),
}
WITH_DATA = "trickle-bed", "trickle-bed-robust", "sofc-fleet", "lime-kiln", "t-cell"  # `run` takes a table first


def is_study_file(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def is_users_own(name: str) -> bool:
    """A model file, a saved result or a study file."""
    return ".py:" in name or name.lower().endswith((".py", ".json")) or is_study_file(name)


def system(name: str, kind: str) -> System:
    if is_users_own(name):
        raise InputError(
            f"{name} is your own, and so has no published values. To test it, run: reactorkit check {name}"
        )
    if kind == "model" and name in SYSTEMS and name not in MODELS:
        raise InputError(f"{name} is a study of data, and has no model. Use: reactorkit run {name} --data CSV")
    if name not in SYSTEMS:
        raise unknown_name(
            kind, name, [*(MODELS if kind == "model" else SYSTEMS), *(FURTHER_STUDIES if kind == "study" else ())]
        )
    return SYSTEMS[name]
