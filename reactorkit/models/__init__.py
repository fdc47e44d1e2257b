"""The built-in models, one file for each system."""

from reactorkit.models.adiabatic_recycle import AdiabaticRecycle
from reactorkit.models.batch_reactor import BatchCalorimeter, BatchReactor
from reactorkit.models.delayed_recycle import DelayedRecycle
from reactorkit.models.exchanger_network import ExchangerNetwork, Stream
from reactorkit.models.exothermic_cstr import ExothermicCSTR
from reactorkit.models.fuel_cell import FuelCells
from reactorkit.models.heat_exchanger import HeatExchanger
from reactorkit.models.jacketed_cstr import JacketedCSTR
from reactorkit.models.reverse_flow import ReverseFlowReactor
from reactorkit.models.t_cells import TCells
from reactorkit.models.trickle_bed import TrickleBed
from reactorkit.models.van_de_vusse import VanDeVusse

__all__ = [
    "AdiabaticRecycle",
    "BatchCalorimeter",
    "BatchReactor",
    "DelayedRecycle",
    "ExchangerNetwork",
    "ExothermicCSTR",
    "FuelCells",
    "HeatExchanger",
    "JacketedCSTR",
    "ReverseFlowReactor",
    "Stream",
    "TCells",
    "TrickleBed",
    "VanDeVusse",
]
