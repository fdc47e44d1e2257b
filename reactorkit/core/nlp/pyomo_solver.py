"""The solver that `pyomo.environ.SolverFactory("reactorkit")` returns."""

import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.opt import OptSolver

from reactorkit._version import __version__
from reactorkit.core.nlp.attempts import backend_with, evaluate_only, retried, verified
from reactorkit.core.nlp.compiled import CompiledNLP
from reactorkit.core.nlp.embedded import accepts
from reactorkit.core.nlp.external import ExternalIpopt
from reactorkit.core.nlp.options import OPTION_FILE, for_embedded
from reactorkit.core.nlp.profiles import Options, Profile, ipopt_options, load_profile
from reactorkit.core.nlp.pyomo_results import SUFFIXES, attach, results_of, start_from_suffixes
from reactorkit.core.nlp.reuse import check_scaling, is_current, structure_of, without_scaling
from reactorkit.core.nlp.solution import Point
from reactorkit.core.nlp.verification import has_doubtful_rows
from reactorkit.errors import InputError, SolveError, SolveWarning, listed, unknown_name

# These shape the NL file, and not the problem. They go to an executable; the embedded IPOPT reads no file.
_OF_THE_FILE = (
    *("keepfiles", "symbolic_solver_labels", "file_determinism", "show_section_timing", "skip_trivial_constraints"),
    *("export_nonlinear_variables", "export_defined_variables", "row_order", "column_order"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds"),
)
# Nor does a presolve change the solution. It is never made, since it would lose the multipliers of some rows.
_KEYWORDS = *_OF_THE_FILE, "linear_presolve", "scale_model", "solver_io"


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

        with nullcontext() if keywords.get("scale_model", True) else without_scaling(model):
            nlp = self._compiled(model)
        compiled, x = perf_counter(), nlp.read_variables()
        start = Point(x)
        if warmstart and self._last:
            start = replace(self._last, x=x)
        elif profile.options.get("warm_start_init_point") == "yes":
            start, profile = start_from_suffixes(nlp, x), replace(profile, warm_options={})
        if self._backend is None or (profile, passed_on) != self._backend_settings:
            self._backend, self._backend_settings = backend_with(nlp, profile, passed_on), (profile, passed_on)
        with self._printing(tee):
            solution = self._backend.solve(start) if nlp.variables else evaluate_only(nlp)
            if "output_file" in profile.options:  # closes it
                self._backend = None
            solution, profile = retried(nlp, start, solution, profile)
            failure, is_known = "", self._last is not None and nlp.variables and solution.solved
            if not is_known or has_doubtful_rows(nlp, solution.point.x):
                nlp, solution, failure = verified(nlp, solution, profile, passed_on)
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
            for stage, seconds in stages.items():
                print(f"      {seconds:6.2f} seconds required for {stage}")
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
        structure, nlp = structure_of(model), self._nlp
        same = len(structure) == len(self._structure) and all(
            now is before for now, before in zip(structure, self._structure, strict=True)
        )
        if nlp is not None and same and is_current(nlp):
            nlp.read_variable_bounds()
            return nlp
        self.reset()
        check_scaling(model)
        self._nlp, self._structure = CompiledNLP(model, pick_branches=True), structure
        return self._nlp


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
