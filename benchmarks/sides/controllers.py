"""One control problem in reactorkit and in do-mpc, behind the same few methods."""

import os
import warnings
from typing import Any
from unittest import mock

import casadi
import numpy as np

import reactorkit as rk
from sides.problems import POINTS, ControlProblem

GIVE_UP = 30.0  # seconds for one step
_QUIET = {"print_level": 0, "sb": "yes", "max_wall_time": GIVE_UP}
# The best that a search over warm starts, IPOPT's scaling, and MUMPS's scaling, pivoting and ordering has found.
_TUNED = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    **{f"warm_start_{kind}bound_{how}": 1e-9 for kind in ("", "slack_") for how in ("push", "frac")},
    "warm_start_mult_bound_push": 1e-9,
    "nlp_scaling_method": "none",
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
}


class Reactorkit:
    """Without `fast`, it is built as if that extra were not installed."""

    def __init__(self, problem: ControlProblem, *, fast: bool = True, **options: Any) -> None:
        with mock.patch.dict(os.environ, {} if fast else {"REACTORKIT_FAST": "0"}):
            self.mpc = self._built(problem, options)
        self.step = self.mpc.step

    def _built(self, problem: ControlProblem, options: dict[str, Any]) -> rk.MPC:
        p, limits = problem, []
        if p.soft_limit:
            name, upper, penalty = p.soft_limit
            limits = [rk.Limit(name, upper=upper, penalty=penalty, at="starts")]
        weights = {p.tracked: p.weight} | dict.fromkeys(p.idle, 0.0)
        return rk.MPC(
            p.model,
            sample_time=p.sample_time,
            horizon=p.horizon,
            points=POINTS,
            track={p.tracked: p.set_point} | dict.fromkeys(p.idle, 0.0),
            weights=weights,
            terminal_weights=weights,
            cost=p.cost,
            terminal_cost=p.terminal_cost,
            cost_at="samples",
            move_penalty=p.move_penalty,
            limits=limits,
            robust=rk.ScenarioTree(rk.Scenarios.product(p.uncertain), robust_horizon=p.forks) if p.uncertain else None,
            **options,
        )

    def measurement(self, states: dict[str, Any], inputs: dict[str, float]) -> dict[str, Any]:
        return states | inputs

    def outcome(self, move: rk.Move) -> tuple[dict[str, float], bool, int | None]:
        return dict(move), move.outcome == "ok", move.iterations

    def prepare(self) -> None:
        self.mpc.prepare()


class DoMpc:
    """Gets the very expressions that reactorkit has recorded of the Pyomo block. `tuned` also scales."""

    def __init__(self, problem: ControlProblem, *, tuned: bool = False) -> None:
        with warnings.catch_warnings(action="ignore"):  # about its optional features
            import do_mpc

        self._problem = p = problem
        equations = p.model.equations
        self._states = [s for name in p.states for s in equations.states if s.name == name]
        self._inputs = [s for name in p.inputs_before for s in equations.parameters if s.label == name]
        model = do_mpc.model.Model("continuous")
        symbols = {s.label: model.set_variable("_x", f"x{n}") for n, s in enumerate(self._states)}
        symbols |= {s.label: model.set_variable("_u", s.label) for s in self._inputs}
        symbols |= {name: model.set_variable("_p", name) for name in p.uncertain}
        algebraics = [model.set_variable("_z", f"z{n}") for n in range(len(equations.algebraics))]
        rate_slots = {s.label: row.slot for s, row in zip(equations.states, equations.rates, strict=True)}
        slots = [equations.scalar(p.tracked), *(rate_slots[s.label] for s in self._states)]
        slots += [row.slot for row in equations.residuals]
        tracked, *rows = casadi.vertsplit(
            casadi.Function("model", [*equations.symbols], [equations.symbolic(slots)])(
                casadi.vertcat(*[symbols.get(s.label, 0.0) for s in equations.states]),
                casadi.vertcat(*algebraics),
                casadi.vertcat(*[symbols.get(name, value) for name, value in p.model.values.items()]),
            )
        )
        for n in range(len(self._states)):
            model.set_rhs(f"x{n}", rows[n])
        for n, residual in enumerate(rows[len(self._states) :]):
            model.set_alg(f"z{n}", residual)
        for name, formula in (("running", p.cost), ("terminal", p.terminal_cost)):
            economic = formula(p.model.values | symbols) if formula else 0
            model.set_expression(name, p.weight * (tracked - p.set_point) ** 2 + economic)
        model.setup()

        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=p.horizon, t_step=p.sample_time, n_robust=p.forks if p.uncertain else 0)
        mpc.set_param(collocation_type="radau", collocation_deg=POINTS, collocation_ni=1)
        options = _QUIET | _TUNED if tuned else _QUIET
        mpc.set_param(nlpsol_opts={f"ipopt.{key}": value for key, value in options.items()} | {"print_time": False})
        mpc.set_objective(lterm=model.aux["running"], mterm=model.aux["terminal"])
        keys = {s.label: ("_x", f"x{n}") for n, s in enumerate(self._states)}
        keys |= {s.label: ("_u", s.label) for s in self._inputs}
        keys |= {s.label: ("_z", f"z{n}") for n, s in enumerate(equations.algebraics)}
        scales = {}
        for s in (*self._states, *self._inputs, *equations.algebraics):
            mpc.bounds["lower", *keys[s.label]], mpc.bounds["upper", *keys[s.label]] = s.lower, s.upper
            mpc.scaling[keys[s.label]] = scales[s.label] = p.usual_scales.get(s.name, s.scale if tuned else 1.0)
        mpc.set_rterm(**{name: penalty * scales[name] ** 2 for name, penalty in p.move_penalty.items()})
        if p.soft_limit:
            name, upper, penalty = p.soft_limit
            mpc.set_nl_cons(name, model.x[keys[name][1]], ub=upper, soft_constraint=True, penalty_term_cons=penalty)
        if p.uncertain:
            mpc.set_uncertainty_values(**{name: np.array(values) for name, values in p.uncertain.items()})
        mpc.setup()
        for s in self._states if p.bounds_at_end else ():
            place = "_x", p.horizon, slice(None), slice(None), keys[s.label][1]
            mpc.lb_opt_x[place], mpc.ub_opt_x[place] = s.lower, s.upper
        mpc.z0 = p.start.z
        mpc.x0 = self.measurement({name: p.start[name] for name in p.states}, {})
        mpc.u0 = np.array(list(p.inputs_before.values()))
        mpc.set_initial_guess()
        self.step = mpc.make_step

    def measurement(self, states: dict[str, Any], inputs: dict[str, float]) -> np.ndarray:
        return np.array([np.ravel(states[s.name])[s.node or 0] for s in self._states])

    def outcome(self, move: np.ndarray) -> tuple[dict[str, float], bool, int]:
        pairs = zip(self._inputs, move.ravel().tolist(), strict=True)
        statistics = self.mpc.solver_stats
        return (
            {s.label: min(max(u, s.lower), s.upper) for s, u in pairs},
            statistics["success"],
            statistics["iter_count"],
        )

    def prepare(self) -> None:
        """do-mpc has nothing to do between samples."""
