"""The built-in models, one file for each system."""

from reactorkit.models.exchanger_network import ExchangerNetwork, Stream
from reactorkit.models.heat_exchanger import HeatExchanger
from reactorkit.models.jacketed_cstr import JacketedCSTR
from reactorkit.models.trickle_bed import TrickleBed

__all__ = ["ExchangerNetwork", "HeatExchanger", "JacketedCSTR", "Stream", "TrickleBed"]
