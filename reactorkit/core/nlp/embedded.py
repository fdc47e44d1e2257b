"""Runs the IPOPT of the CasADi wheel in this process."""

import contextlib
import io
import time
from functools import cache
from typing import Any

import casadi
import numpy as np

from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.profiles import Options, Profile
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.errors import InputError

_QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}


class EmbeddedIpopt:
    def __init__(self, nlp: CompiledNLP, profile: Profile) -> None:
        self._nlp = nlp
        self._options = {False: profile.options, True: profile.options | profile.warm_options}
        self._solvers: dict[bool, Any] = {}
        check_options(profile)

    def _solver(self, warm: bool) -> Any:
        if warm not in self._solvers:
            settings = _QUIET | {
                "grad_f": self._nlp.gradient,
                "jac_g": self._nlp.jacobian,
                "hess_lag": self._nlp.hessian,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "ipopt": {"sb": "yes"} | self._options[warm],
            }
            self._solvers[warm] = casadi.nlpsol("ipopt", "ipopt", self._nlp.values, settings)
        return self._solvers[warm]

    def solve(self, start: Point) -> Solution:
        began = time.perf_counter()
        nlp = self._nlp
        x_scales, row_scales = nlp.variable_scales, nlp.row_scales
        # From CasADi's scaled multipliers to the unscaled duals of `Point`.
        to_bound_duals, to_row_duals = -1 / (x_scales * nlp.cost_scale), -row_scales / nlp.cost_scale
        x_bounds = nlp.variable_bounds.current() / x_scales
        row_bounds = nlp.row_bounds.current() * row_scales
        if (x_bounds[0] > x_bounds[1]).any() or (row_bounds[0] > row_bounds[1]).any():
            return Solution(start, float("nan"), "Infeasible_Problem_Detected", 0, 0.0)
        arguments = {"x0": start.x / x_scales, "p": nlp.read_data()}
        if nlp.constant_rows.size:  # IPOPT would count one that holds against the degrees of freedom
            values = nlp.values(arguments["x0"], arguments["p"])[1].full().ravel()[nlp.constant_rows]
            lower, upper = row_bounds[:, nlp.constant_rows]
            if not np.all((lower - 1e-8 <= values) & (values <= upper + 1e-8)):
                return Solution(start, float("nan"), "Infeasible_Problem_Detected", 0, 0.0)
            row_bounds[:, nlp.constant_rows] = [[-np.inf], [np.inf]]
        arguments |= {"lbx": x_bounds[0], "ubx": x_bounds[1], "lbg": row_bounds[0], "ubg": row_bounds[1]}
        if start.bound_duals is not None and start.row_duals is not None:
            arguments |= {"lam_x0": start.bound_duals / to_bound_duals}
            arguments |= {"lam_g0": start.row_duals / to_row_duals}
        solver = self._solver(warm="lam_x0" in arguments)
        result = solver(**arguments)
        statistics = solver.stats()
        if statistics["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        x, lam_x, lam_g = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        # IPOPT relaxes bounds slightly; callers rely on an answer that lies within them.
        point = Point((x * x_scales).clip(*nlp.variable_bounds.current()), lam_x * to_bound_duals, lam_g * to_row_duals)
        objective = float(result["f"]) / nlp.cost_scale
        iterations = statistics.get("iter_count", 0)
        return Solution(point, objective, statistics["return_status"], iterations, time.perf_counter() - began)


def check_options(profile: Profile) -> None:
    """Refuses, by name, an option or a value that the embedded IPOPT does not take."""
    for given in (profile.options, profile.options | profile.warm_options):
        options = {key: value for key, value in given.items() if key != "output_file"}  # a trial would write it
        if not _accepts(tuple(options.items())):
            wrong: Options = {key: value for key, value in options.items() if not _accepts(((key, value),))}
            listed = ", ".join(f"{key}: {value}" for key, value in (wrong or options).items())
            raise InputError(
                f"The embedded IPOPT does not accept '{listed}' (with the profile {profile.name!r}). "
                "Check the spelling against IPOPT's list of options; HSL solvers need the external profile."
            )


@cache
def _accepts(options: tuple[tuple[str, Any], ...]) -> bool:
    x = casadi.SX.sym("x")
    settings = _QUIET | {"ipopt": {"sb": "yes"} | dict(options)}
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            solver = casadi.nlpsol("trial", "ipopt", {"x": x, "f": (x - 1) ** 2}, settings)
            solver()
        except RuntimeError:
            return False
    return solver.stats()["return_status"] != "Invalid_Option"
