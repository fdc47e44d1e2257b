"""The built-in systems. Imports nothing heavy until a system is used."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from reactorkit.errors import InputError, unknown_name


@dataclass(frozen=True)
class System:
    model_class: str  # in reactorkit.models
    package: str  # in reactorkit.studies, with the modules `study` and `reproduction`
    model_description: str
    study_description: str
    has_trial: bool = False  # its `study` has `trial` in place of `run`, which serves `run` and `compare`

    def module(self, name: str) -> Any:
        return import_module(f"reactorkit.studies.{self.package}.{name}")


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
}


# Further studies of the trickle bed: the module in its package, and the description.
FURTHER_STUDIES = {
    "trickle-bed-robust": ("robust", "Turns the uncertainty of a fit into a scenario tree that keeps a limit"),
    "trickle-bed-feedback": ("feedback", "NMPC from the thermocouples alone, through an unmeasured change of the feed"),
}
FITTING_STUDIES = "trickle-bed", "trickle-bed-robust"  # their `run` takes a table first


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
    if name not in SYSTEMS:
        raise unknown_name(kind, name, [*SYSTEMS, *(FURTHER_STUDIES if kind == "study" else ())])
    return SYSTEMS[name]
