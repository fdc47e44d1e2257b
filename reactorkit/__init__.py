"""Model, fit and control chemical reactors with Pyomo and an embedded IPOPT."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reactorkit.core.nlp.registration import register_solver
from reactorkit.errors import InputError, Interrupted, SolveError, SolveWarning

__version__ = "0.1.0"

if TYPE_CHECKING:
    from reactorkit import models, recycle
    from reactorkit.campaigns.campaign import compare
    from reactorkit.campaigns.comparison import Comparison
    from reactorkit.controllers.interface import Controller, Move
    from reactorkit.controllers.laws.adaptive.controller import AdaptiveControl
    from reactorkit.controllers.laws.cascade import Cascade
    from reactorkit.controllers.laws.dissipative import DissipativePI
    from reactorkit.controllers.laws.dual_mode import DualMode
    from reactorkit.controllers.laws.gmc import GMC
    from reactorkit.controllers.laws.lqr import LQR
    from reactorkit.controllers.laws.pid import PID
    from reactorkit.controllers.mpc.controller import MPC
    from reactorkit.controllers.mpc.linearized.controller import LinearizedMPC
    from reactorkit.controllers.mpc.robust import AffinePolicy, BackOff, ScenarioTree
    from reactorkit.controllers.mpc.scenarios import Scenarios
    from reactorkit.controllers.specification import Limit
    from reactorkit.core.analysis.bifurcation.branches import Branches
    from reactorkit.core.analysis.bifurcation.search import continuation
    from reactorkit.core.analysis.cyclic.cycle import Cycle, cyclic_steady_state
    from reactorkit.core.analysis.linearization import Linearization, linearize
    from reactorkit.core.analysis.steady import steady_state
    from reactorkit.core.model.declaration import Arrhenius, Model, Noise
    from reactorkit.core.model.delay import add_delay
    from reactorkit.core.model.jump import Jump
    from reactorkit.core.model.space import integral
    from reactorkit.core.model.zones import Zones
    from reactorkit.core.results.state import State
    from reactorkit.core.results.trajectory import Trajectory
    from reactorkit.core.simulation.plant import simulate
    from reactorkit.core.simulation.readings import Reading, Sampling
    from reactorkit.diagnostics.checking import check
    from reactorkit.diagnostics.findings import Diagnosis
    from reactorkit.estimation.filters.ekf import EKF
    from reactorkit.estimation.filters.estimates import Replay, StateEstimate
    from reactorkit.estimation.filters.mhe import MHE
    from reactorkit.estimation.fitting.fitter import fit
    from reactorkit.estimation.fitting.inference.design import Design
    from reactorkit.estimation.fitting.inference.intervals import Intervals
    from reactorkit.estimation.fitting.inference.validation import Validation
    from reactorkit.estimation.fitting.result import Fit
    from reactorkit.estimation.unknowns import Unknown
    from reactorkit.loops.driver import closed_loop
    from reactorkit.loops.run import Run
    from reactorkit.optimization.offline import optimize
    from reactorkit.optimization.optimum import Optimum
    from reactorkit.optimization.reoptimizer import Reoptimizer
    from reactorkit.saved.storage import load
    from reactorkit.tables.reader import read_table
    from reactorkit.tables.table import PlantTable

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
    "loops.driver": ["closed_loop"],
    "controllers.interface": ["Controller", "Move"],
    "controllers.mpc.controller": ["MPC"],
    "controllers.laws.pid": ["PID"],
    "controllers.mpc.robust": ["AffinePolicy", "BackOff", "ScenarioTree"],
    "loops.run": ["Run"],
    "controllers.mpc.scenarios": ["Scenarios"],
    "controllers.specification": ["Limit"],
    "core.analysis.linearization": ["Linearization", "linearize"],
    "core.model.declaration": ["Arrhenius", "Model", "Noise"],
    "core.simulation.plant": ["simulate"],
    "core.results.state": ["State"],
    "core.analysis.steady": ["steady_state"],
    "core.results.trajectory": ["Trajectory"],
    "estimation.fitting.fitter": ["fit"],
    "estimation.fitting.result": ["Fit"],
    "estimation.unknowns": ["Unknown"],
    "estimation.fitting.inference.intervals": ["Intervals"],
    "estimation.fitting.inference.validation": ["Validation"],
    "estimation.fitting.inference.design": ["Design"],
    "tables.reader": ["read_table"],
    "tables.table": ["PlantTable"],
    "estimation.filters.ekf": ["EKF"],
    "estimation.filters.mhe": ["MHE"],
    "estimation.filters.estimates": ["Replay", "StateEstimate"],
    "core.simulation.readings": ["Reading", "Sampling"],
    "controllers.laws.adaptive.controller": ["AdaptiveControl"],
    "controllers.laws.cascade": ["Cascade"],
    "controllers.laws.dual_mode": ["DualMode"],
    "controllers.laws.gmc": ["GMC"],
    "controllers.laws.lqr": ["LQR"],
    "core.analysis.bifurcation.search": ["continuation"],
    "core.analysis.bifurcation.branches": ["Branches"],
    "optimization.offline": ["optimize"],
    "optimization.optimum": ["Optimum"],
    "optimization.reoptimizer": ["Reoptimizer"],
    "controllers.laws.dissipative": ["DissipativePI"],
    "controllers.mpc.linearized.controller": ["LinearizedMPC"],
    "core.analysis.cyclic.cycle": ["Cycle", "cyclic_steady_state"],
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
