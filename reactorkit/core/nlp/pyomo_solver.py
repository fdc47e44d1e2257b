"""The solver that `pyomo.environ.SolverFactory("reactorkit")` returns."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver

from reactorkit._version import __version__
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.diagnosis import explain_failure
from reactorkit.core.nlp.embedded import EmbeddedIpopt, accepts, ipopt_version
from reactorkit.core.nlp.external import ExternalIpopt, at_point
from reactorkit.core.nlp.options import OPTION_FILE, for_embedded
from reactorkit.core.nlp.profiles import Options, Profile, ipopt_options, load_profile
from reactorkit.core.nlp.pyomo_results import SUFFIXES, attach, results_of, start_from_suffixes
from reactorkit.core.nlp.scaled import WITHIN_BOUNDS
from reactorkit.core.nlp.solution import Point, Solution
from reactorkit.core.nlp.verification import breaches
from reactorkit.core.symbolic.tape import is_given
from reactorkit.errors import InputError, SolveError, SolveWarning, listed, unknown_name
from reactorkit.utils.streams import silenced

# These shape the NL file, and not the problem. They go to an executable; the embedded IPOPT reads no file.
_OF_THE_FILE = (
    *("keepfiles", "symbolic_solver_labels", "file_determinism", "show_section_timing", "skip_trivial_constraints"),
    *("export_nonlinear_variables", "export_defined_variables", "row_order", "column_order"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds"),
)
# Nor does a presolve change the solution. It is never made, since it would lose the multipliers of some rows.
_KEYWORDS = *_OF_THE_FILE, "linear_presolve", "scale_model", "solver_io"
_NOT_SHIPPED = "ma27", "ma57", "ma77", "ma86", "ma97", "pardiso", "pardisomkl", "wsmp"


@dataclass(slots=True)
class _Config:
    """What IDAES sets on the solvers of Pyomo's newer interface."""

    writer_config: dict[str, Any] = field(default_factory=dict)


class EmbeddedSolver(OptSolver):
    """Solves continuous Pyomo NLPs, and compiles a model again only when its structure has changed."""

    def __init__(
        self,
        *,
        profile: str = "default",
        options: Mapping[str, Any] | None = None,
        solver_options: Mapping[str, Any] | None = None,
        executable: str | Path | None = None,
        validate: bool = True,  # an executable is looked for when it is needed
        writer_config: Mapping[str, Any] | None = None,
        name: str = "reactorkit",
        **keywords: Any,  # checked by `solve`, since Pyomo's factory would swallow an error here
    ) -> None:
        super().__init__(type=name, options={**(options or {}), **(solver_options or {})})
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        self.profile, self.config = profile, _Config({**(writer_config or {}), **keywords})
        self._executable = executable
        self.reset()

    def reset(self) -> None:
        self._nlp: CompiledNLP | None = None
        self._structure: list[Any] = []
        self._backend: Any = None
        self._backend_settings: Any = None
        self._last: Point | None = None

    def __exit__(self, *exception: object) -> None:
        self.reset()

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def executable(self) -> str | None:
        return str(self._executable) if self._executable else load_profile(self.profile).executable

    def set_executable(self, name: str | Path | None = None, validate: bool = True) -> None:
        self._executable = name

    def has_linear_solver(self, linear_solver: str) -> bool:
        if executable := self.executable():
            return ExternalIpopt.program(Profile(self.profile, executable=executable)).has_linear_solver(linear_solver)
        return accepts({"linear_solver": linear_solver})

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        solver_options: Mapping[str, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        warmstart: bool = False,
        load_solutions: bool = True,
        logfile: str | Path | None = None,
        suffixes: Iterable[str] | None = None,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        writer_config: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> Any:
        """Starts from the variables' values and, with `warmstart`, from the last solve's multipliers.

        A failed solve gives a `SolveWarning` and leaves the model's values as they were.
        """
        began, keywords = perf_counter(), {**self.config.writer_config, **(writer_config or {}), **keywords}
        _check_arguments(model, keywords, suffixes or ())
        given = {**self.options, **(options or {}), **(solver_options or {})}
        given |= self._options_string_to_dict(options_string)
        if tee:
            given.setdefault("print_level", 5)
        if logfile is not None:
            given |= {"output_file": logfile, "file_print_level": given.get("file_print_level", 5)}
        if timelimit is not None:
            given["max_wall_time"] = float(timelimit)
        profile = self._profile_with(given)
        passed_on = {"tee": tee} | {key: keywords[key] for key in _OF_THE_FILE if key in keywords}

        with nullcontext() if keywords.get("scale_model", True) else _without_scaling(model):
            nlp = self._compiled(model)
        compiled, x = perf_counter(), nlp.read_variables()
        start = Point(x)
        if warmstart and self._last:
            start = replace(self._last, x=x)
        elif profile.options.get("warm_start_init_point") == "yes":
            start, profile = start_from_suffixes(nlp, x), replace(profile, warm_options={})
        if self._backend is None or (profile, passed_on) != self._backend_settings:
            self._backend, self._backend_settings = _backend(nlp, profile, passed_on), (profile, passed_on)
        with self._printing(tee):
            solution = self._backend.solve(start) if nlp.variables else _evaluate_only(nlp)
            if "output_file" in profile.options:  # closes it
                self._backend = None
            nlp, solution, failure = _verified(nlp, solution, profile, passed_on)
        solved = perf_counter()

        results = results_of(nlp, solution, failure)
        if not failure:
            self._last = solution.point if nlp is self._nlp else None
            attach(results, nlp, solution, by_name=not load_solutions)
            if load_solutions:
                model.solutions.load_from(results)
                results.solution.clear()
        elif raise_exception_on_nonoptimal_result:
            raise SolveError(failure)
        else:
            warnings.warn(failure, SolveWarning, stacklevel=2)
        if report_timing:
            stages = {"presolve": compiled - began, "solver": solved - compiled, "postsolve": perf_counter() - solved}
            print(
                *(f"      {seconds:6.2f} seconds required for {stage}" for stage, seconds in stages.items()), sep="\n"
            )
        return results

    def _printing(self, tee: bool) -> Any:
        return nullcontext()

    def _profile_with(self, given: Mapping[str, Any]) -> Profile:
        """What the caller gives holds in a warm start too."""
        profile = load_profile(self.profile)
        executable = str(self._executable) if self._executable else profile.executable
        extra = {key: str(v) if isinstance(v, Path) else v for key, v in given.items() if v is not None}
        if OPTION_FILE not in extra | profile.options and Path("ipopt.opt").is_file():
            advice = f"To use it, pass options={{'{OPTION_FILE}': 'ipopt.opt'}}; to leave it out quietly, give ''."
            warnings.warn(f"The ipopt.opt in the working folder is not read. {advice}", stacklevel=3)
        extra = extra if executable else self._embedded_options(ipopt_options(extra))
        return replace(
            profile, options=profile.options | extra, warm_options=profile.warm_options | extra, executable=executable
        )

    def _embedded_options(self, options: Options) -> Options:
        return for_embedded(options)

    def _compiled(self, model: Any) -> CompiledNLP:
        structure, nlp = _structure(model), self._nlp
        same = len(structure) == len(self._structure) and all(
            now is before for now, before in zip(structure, self._structure, strict=True)
        )
        if nlp is not None and same and _is_current(nlp):
            nlp.read_variable_bounds()
            return nlp
        self.reset()
        _check_scaling(model)
        self._nlp, self._structure = CompiledNLP(model, pick_branches=True), structure
        return self._nlp


class AsIpopt(EmbeddedSolver):
    """Under IPOPT's own names, it also follows the habits of the executable."""

    def __init__(self, *, profile: str = "as-ipopt", name: str = "ipopt", **arguments: Any) -> None:
        super().__init__(profile=profile, name=name, **arguments)

    def version(self) -> tuple[int, ...]:
        if executable := self.executable():
            return ExternalIpopt.program(Profile(self.profile, executable=executable)).version()
        return ipopt_version()

    def _printing(self, tee: bool) -> Any:
        return nullcontext() if tee else silenced()

    def _embedded_options(self, options: Options) -> Options:
        options = for_embedded(options)
        if (wanted := options.get("linear_solver")) in _NOT_SHIPPED and not accepts({"linear_solver": wanted}):
            advice = "Set linear_solver to mumps, or give an executable= that has it."
            warnings.warn(f"The embedded IPOPT has no {wanted}, and uses MUMPS. {advice}", stacklevel=4)
            del options["linear_solver"]
        return options


def _verified(
    nlp: CompiledNLP, solution: Solution, profile: Profile, passed_on: dict[str, Any]
) -> tuple[CompiledNLP, Solution, str]:
    """The answer, and why it is none. One that misses a constraint is refined, with the rows scaled where it is."""
    if not solution.solved:
        return nlp, solution, explain_failure(nlp, solution)
    if not (found := breaches(nlp, solution.point.x, profile.options, nlp.row_scales)):
        return nlp, solution, ""
    if nlp.variables:
        with at_point(nlp, solution.point.x):
            fresh = CompiledNLP(nlp.block, balance=True, pick_branches=True)
            start = Point(fresh.read_variables())
        strict = replace(profile, options=profile.options | WITHIN_BOUNDS)
        again = _backend(fresh, strict, passed_on).solve(start)
        scales = nlp.row_scales if len(nlp.constraints) == len(fresh.constraints) else fresh.row_scales
        if again.solved and not any(b.is_certain for b in breaches(fresh, again.point.x, profile.options, scales)):
            return fresh, again.after(solution), ""
    if not found[0].is_certain:
        return nlp, solution, ""
    names = listed([str(breach) for breach in found], 3, "; ")
    remedy = "Check that they can be met, and give the variables better guesses or a scaling_factor."
    return nlp, solution, f"IPOPT stopped with {solution.status}, but its point breaks: {names}. {remedy}"


def _check_arguments(model: Any, keywords: Mapping[str, Any], suffixes: Iterable[str]) -> None:
    if not isinstance(model, BlockData):
        raise InputError(f"A {type(model).__name__} cannot be solved. Give a ConcreteModel, or one Block of it.")
    if not model.is_constructed():
        raise InputError("An AbstractModel cannot be solved. Call create_instance first.")
    for key in keywords:
        if key not in _KEYWORDS:
            raise unknown_name("keyword", key, _KEYWORDS, "The solver's own options, such as tol, go in options=")
    if keywords.get("solver_io") not in (None, "nl"):
        raise InputError(f"IPOPT has no interface solver_io={keywords['solver_io']!r}. Give 'nl', or leave it out.")
    if lacking := [name for name in suffixes if not any(re.fullmatch(name, known) for known in SUFFIXES)]:
        warnings.warn(f"IPOPT gives no suffix {listed(lacking)}. It has {listed(SUFFIXES)}.", stacklevel=3)


def _backend(nlp: CompiledNLP, profile: Profile, passed_on: dict[str, Any]) -> EmbeddedIpopt | ExternalIpopt:
    return ExternalIpopt(nlp, profile, passed_on) if profile.executable else EmbeddedIpopt(nlp, profile)


def _scaling_suffixes(model: Any) -> list[Any]:
    return [suffix for suffix in model.component_objects(pyo.Suffix, True) if suffix.local_name == "scaling_factor"]


def _check_scaling(model: Any) -> None:
    """A negative factor would turn a minimum into a maximum, and 0 would drop a constraint."""
    for suffix in _scaling_suffixes(model):
        for member, factor in suffix.items():
            is_used = getattr(member, "ctype", None) is not pyo.Expression and not getattr(member, "fixed", False)
            if is_used and not 0 < factor < np.inf:
                raise InputError(f"The scaling_factor of {member} is {factor}. Give a positive number.")


@contextmanager
def _without_scaling(model: Any) -> Iterator[None]:
    suffixes = _scaling_suffixes(model)
    try:
        for suffix in suffixes:
            suffix.deactivate()
        yield
    finally:
        for suffix in suffixes:
            suffix.activate()


def _structure(model: Any) -> list[Any]:
    """Objects that all stay the same, by identity, for as long as a compiled copy of the model is valid."""
    whole = model.model() or model
    parts = [model, *model.component_objects(active=True)]
    parts += [item.expr for item in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)]
    parts += [objective.sense for objective in model.component_data_objects(pyo.Objective, active=True)]
    parts += [expression.expr for expression in whole.component_data_objects(pyo.Expression)]
    parts += [variable.fixed for variable in whole.component_data_objects(pyo.Var)]
    return parts + [part for suffix in _scaling_suffixes(model) for item in suffix.items() for part in item]


def _is_current(nlp: CompiledNLP) -> bool:
    """A switch may have turned, and a block of references may use variables that its own model does not list."""
    return (
        not any(variable.fixed for variable in nlp.variables)
        and all(is_given(source) for source in nlp.sources if source.is_potentially_variable())
        and all(is_given(condition) and bool(pyo.value(condition)) == held for condition, held in nlp.branches)
    )


def _evaluate_only(nlp: CompiledNLP) -> Solution:
    """With every variable fixed there is nothing to solve, but the constraints may still be violated."""
    cost, rows = (value.full().ravel() for value in nlp.values([], nlp.read_data()))
    lower, upper = nlp.row_bounds.current() * nlp.row_scales
    feasible = np.all((rows >= lower - 1e-8) & (rows <= upper + 1e-8))
    status = "Solve_Succeeded" if feasible else "Infeasible_Problem_Detected"
    return Solution(Point(np.zeros(0), np.zeros(0), np.zeros(rows.size)), cost[0] / nlp.cost_scale, status, 0, 0)
