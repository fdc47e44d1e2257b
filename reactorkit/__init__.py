"""Model, fit and control chemical reactors with Pyomo and an embedded IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reactorkit._registration import register_solver
from reactorkit.errors import InputError, Interrupted, SolveError, SolveWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from reactorkit import models, recycle
    from reactorkit.campaigns.campaign import compare
    from reactorkit.campaigns.comparison import Comparison
    from reactorkit.controllers.adaptive.controller import AdaptiveControl
    from reactorkit.controllers.cascade import Cascade
    from reactorkit.controllers.dissipative import DissipativePI
    from reactorkit.controllers.driver import closed_loop
    from reactorkit.controllers.dual_mode import DualMode
    from reactorkit.controllers.gmc import GMC
    from reactorkit.controllers.interface import Controller, Move
    from reactorkit.controllers.linearized.controller import LinearizedMPC
    from reactorkit.controllers.lqr import LQR
    from reactorkit.controllers.mpc import MPC
    from reactorkit.controllers.pid import PID
    from reactorkit.controllers.robust import AffinePolicy, BackOff, ScenarioTree
    from reactorkit.controllers.run import Run
    from reactorkit.controllers.scenarios import Scenarios
    from reactorkit.controllers.specification import Limit
    from reactorkit.core.continuation.branches import Branches
    from reactorkit.core.continuation.search import continuation
    from reactorkit.core.cyclic.cycle import Cycle, cyclic_steady_state
    from reactorkit.core.linearization import Linearization, linearize
    from reactorkit.core.model.declaration import Arrhenius, Model, Noise
    from reactorkit.core.model.delay import add_delay
    from reactorkit.core.model.jump import Jump
    from reactorkit.core.model.space import integral
    from reactorkit.core.model.zones import Zones
    from reactorkit.core.readings import Reading, Sampling
    from reactorkit.core.simulation import simulate
    from reactorkit.core.state import State
    from reactorkit.core.steady import steady_state
    from reactorkit.core.trajectory import Trajectory
    from reactorkit.diagnostics.checking import check
    from reactorkit.diagnostics.findings import Diagnosis
    from reactorkit.estimation.design import Design
    from reactorkit.estimation.filters.ekf import EKF
    from reactorkit.estimation.filters.estimates import Replay, StateEstimate
    from reactorkit.estimation.filters.mhe import MHE
    from reactorkit.estimation.fitting import fit
    from reactorkit.estimation.intervals import Intervals
    from reactorkit.estimation.result import Fit
    from reactorkit.estimation.unknowns import Unknown
    from reactorkit.estimation.validation import Validation
    from reactorkit.io.tables.reader import read_table
    from reactorkit.io.tables.table import PlantTable
    from reactorkit.optimization.offline import optimize
    from reactorkit.optimization.optimum import Optimum
    from reactorkit.optimization.reoptimizer import Reoptimizer
    from reactorkit.saved.storage import load

__all__ = [
    "EKF",
    "GMC",
    "LQR",
    "MHE",
    "MPC",
    "PID",
    "AdaptiveControl",
    "AffinePolicy",
    "Arrhenius",
    "BackOff",
    "Branches",
    "Cascade",
    "Comparison",
    "Controller",
    "Cycle",
    "Design",
    "Diagnosis",
    "DissipativePI",
    "DualMode",
    "Fit",
    "InputError",
    "Interrupted",
    "Intervals",
    "Jump",
    "Limit",
    "Linearization",
    "LinearizedMPC",
    "Model",
    "Move",
    "Noise",
    "Optimum",
    "PlantTable",
    "Reading",
    "Reoptimizer",
    "Replay",
    "Run",
    "Sampling",
    "ScenarioTree",
    "Scenarios",
    "SolveError",
    "SolveWarning",
    "State",
    "StateEstimate",
    "Trajectory",
    "Unknown",
    "Validation",
    "Zones",
    "add_delay",
    "check",
    "closed_loop",
    "compare",
    "continuation",
    "cyclic_steady_state",
    "fit",
    "integral",
    "linearize",
    "load",
    "models",
    "optimize",
    "read_table",
    "recycle",
    "simulate",
    "steady_state",
]

# Each loads on first use, since Pyomo, CasADi and pandas take over a second to import.
_MODULES = {
    "campaigns.campaign": ["compare"],
    "campaigns.comparison": ["Comparison"],
    "controllers.driver": ["closed_loop"],
    "controllers.interface": ["Controller", "Move"],
    "controllers.mpc": ["MPC"],
    "controllers.pid": ["PID"],
    "controllers.robust": ["AffinePolicy", "BackOff", "ScenarioTree"],
    "controllers.run": ["Run"],
    "controllers.scenarios": ["Scenarios"],
    "controllers.specification": ["Limit"],
    "core.linearization": ["Linearization", "linearize"],
    "core.model.declaration": ["Arrhenius", "Model", "Noise"],
    "core.simulation": ["simulate"],
    "core.state": ["State"],
    "core.steady": ["steady_state"],
    "core.trajectory": ["Trajectory"],
    "estimation.fitting": ["fit"],
    "estimation.result": ["Fit"],
    "estimation.unknowns": ["Unknown"],
    "estimation.intervals": ["Intervals"],
    "estimation.validation": ["Validation"],
    "estimation.design": ["Design"],
    "io.tables.reader": ["read_table"],
    "io.tables.table": ["PlantTable"],
    "estimation.filters.ekf": ["EKF"],
    "estimation.filters.mhe": ["MHE"],
    "estimation.filters.estimates": ["Replay", "StateEstimate"],
    "core.readings": ["Reading", "Sampling"],
    "controllers.adaptive.controller": ["AdaptiveControl"],
    "controllers.cascade": ["Cascade"],
    "controllers.dual_mode": ["DualMode"],
    "controllers.gmc": ["GMC"],
    "controllers.lqr": ["LQR"],
    "core.continuation.search": ["continuation"],
    "core.continuation.branches": ["Branches"],
    "optimization.offline": ["optimize"],
    "optimization.optimum": ["Optimum"],
    "optimization.reoptimizer": ["Reoptimizer"],
    "controllers.dissipative": ["DissipativePI"],
    "controllers.linearized.controller": ["LinearizedMPC"],
    "core.cyclic.cycle": ["Cycle", "cyclic_steady_state"],
    "core.model.delay": ["add_delay"],
    "core.model.jump": ["Jump"],
    "core.model.space": ["integral"],
    "core.model.zones": ["Zones"],
    "diagnostics.checking": ["check"],
    "diagnostics.findings": ["Diagnosis"],
    "saved.storage": ["load"],
}


def __getattr__(name: str) -> Any:
    if name in ("models", "recycle"):
        return import_module(f"reactorkit.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"reactorkit.{module}"), name)
    raise AttributeError(f"module 'reactorkit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register_solver()
