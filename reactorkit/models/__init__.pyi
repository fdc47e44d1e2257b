# The public names. Each loads on first use, and the API reference lists them.
from .adiabatic_recycle import AdiabaticRecycle as AdiabaticRecycle
from .batch_reactor import BatchCalorimeter as BatchCalorimeter
from .batch_reactor import BatchReactor as BatchReactor
from .delayed_recycle import DelayedRecycle as DelayedRecycle
from .exchanger_network import ExchangerNetwork as ExchangerNetwork
from .exchanger_network import Stream as Stream
from .exothermic_cstr import ExothermicCSTR as ExothermicCSTR
from .fuel_cell import FuelCells as FuelCells
from .heat_exchanger import HeatExchanger as HeatExchanger
from .jacketed_cstr import JacketedCSTR as JacketedCSTR
from .polymerisation import Polymerisation as Polymerisation
from .reverse_flow import ReverseFlowReactor as ReverseFlowReactor
from .t_cells import TCells as TCells
from .trickle_bed import TrickleBed as TrickleBed
from .van_de_vusse import VanDeVusse as VanDeVusse
