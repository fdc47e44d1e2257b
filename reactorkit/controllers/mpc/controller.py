"""Nonlinear model predictive control."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from reactorkit.controllers.base import SampledController
from reactorkit.controllers.interface import Move, Outcome
from reactorkit.controllers.measurements import AppliedInputs, Screen, reading, unusable
from reactorkit.controllers.mpc.horizon import Horizon
from reactorkit.controllers.mpc.plan_table import plan_table
from reactorkit.controllers.mpc.planner import Planner
from reactorkit.controllers.mpc.robust import BackOff, ScenarioTree
from reactorkit.controllers.mpc.set_points import SetPoints
from reactorkit.controllers.mpc.timetable import parts_of_a_sample
from reactorkit.controllers.mpc.windows import Windows
from reactorkit.controllers.specification import (
    Limit,
    Numbers,
    Specification,
    by_input,
    by_name,
    elements_by_sample,
    measured_names,
    move_blocks,
    with_declared,
    with_formulas,
)
from reactorkit.core.model.collocation import MAX_POINTS
from reactorkit.core.model.declaration import Model, require_model
from reactorkit.core.model.equations import Formula
from reactorkit.core.nlp.problem import MAX_VARIABLES
from reactorkit.core.nlp.profiles import load_profile
from reactorkit.core.results.state import declared_state
from reactorkit.core.simulation.jumps import refuse_conditions, require_one_period
from reactorkit.core.simulation.schedule import Steps
from reactorkit.core.symbolic.moments import TIME
from reactorkit.core.symbolic.tape import walking_expressions
from reactorkit.core.transcription.extension import Extension, checked_extension, for_export
from reactorkit.errors import AccuracyWarning, InputError, unknown_name
from reactorkit.utils.validation import count, of_type, positive


class MPC(SampledController):
    """Nonlinear model predictive control: minimises a cost over a horizon in each sample, within the model's bounds.

    The cost is the integral of `weight * (value + bias - set point)^2` and of `cost`, plus the terminal terms,
    `move_penalty * move^2` for each move, and the penalties of soft limits.

    `step` needs the states and the names in `measured`, and any that has a limit with a window. With `bias` it needs
    the tracked names too. If a solve fails, it tries again from a cold start, then follows the last plan, and at last
    holds the inputs.

    Args:
        model: What the controller predicts with.
        sample_time: The time between two moves, in the model's unit.
        horizon: Its length, in samples.
        track: For each name a set point, `{time: set point}` or a `Ramp`.
        weights: Of the tracked names; 1 by default.
        terminal_weights: On the squared errors at the end of the horizon.
        cost: An economic cost: the name of a quantity, or a formula such as `lambda q: -q["F"] * q["Cb"]`. That may
            read `q["time"]`.
        terminal_cost: The same, for the end of the horizon.
        cost_at: "samples" sums the cost at the start of each sample, and does not integrate it.
        limits: Path and terminal constraints.
        robust: A `ScenarioTree`, an `AffinePolicy` or a `BackOff`.
        max_move: The largest change of an input from one sample to the next.
        move_penalty: The weight on the square of each change of an input.
        moves: The control horizon, or the number of samples for which each move is held.
        measured: The disturbances or parameters to read from the measurements; others stay nominal.
        bias: Adds to each tracked quantity its measurement less its prediction from one sample before.
        preview: Lets the controller see coming set-point changes.
        elements: Collocation elements in each sample. In a list, the last entry holds for the later samples.
        points: Radau points in each element.
        solver: The name of a solver profile, from solvers.yaml or from the file in `REACTORKIT_SOLVERS`.
        time_limit: Seconds for one attempt at a solve.
        real_time: Solves between samples, in `prepare`, and answers a measurement with one quadratic program.
        extend: A function that adds constraints or cost terms to the Pyomo model.

    Raises:
        InputError: An argument is not valid, or the problem is too large.

    Examples:
        >>> import reactorkit as rk
        >>> tank = rk.models.VanDeVusse()
        >>> mpc = rk.MPC(tank, sample_time=0.01, horizon=10, track={"CA": 3}, max_move=5)
        >>> move = mpc.step({"CA": 1.5, "CB": 1.0, "u": 20})  # far below its set point
        >>> round(move["u"], 3), move.outcome
        (25.0, 'ok')
    """

    _compiled = "_horizon", "_planner", "_set_points", "_stored"

    def __init__(
        self,
        model: Model,
        *,
        sample_time: float,
        horizon: int,
        track: Mapping[str, Steps] | None = None,
        weights: Numbers = None,
        terminal_weights: Numbers = None,
        cost: str | Formula | None = None,
        terminal_cost: str | Formula | None = None,
        cost_at: Literal["points", "samples"] = "points",
        limits: Sequence[Limit] = (),
        robust: ScenarioTree | BackOff | None = None,
        max_move: Numbers = None,
        move_penalty: Numbers = None,
        moves: int | Sequence[int] | None = None,
        measured: Sequence[str] = (),
        bias: bool = False,
        preview: bool = False,
        elements: int | Sequence[int] = 1,
        points: int = 3,
        solver: str = "default",
        time_limit: float | None = None,
        real_time: bool = False,
        extend: Extension = None,
    ) -> None:
        require_model("model", model)
        of_type("track", track or {}, Mapping, "{name: set point}")
        listed = with_declared(model, limits)
        refuse_conditions(model, "MPC")
        model = with_formulas(model, {"cost": cost, "terminal_cost": terminal_cost}, listed)
        self.model, self.track = model, dict(track or {})
        self.sample_time = positive("sample_time", sample_time)
        require_one_period(model, self.sample_time)
        if not self.track and cost is None and terminal_cost is None:
            raise InputError("An MPC needs something to minimise. Give track=, cost= or terminal_cost=.")
        if cost_at not in ("points", "samples"):
            raise unknown_name("value of cost_at", cost_at, ("points", "samples"))
        measured = measured_names(model, measured)
        of_type("robust", robust, ScenarioTree | BackOff | None, "a ScenarioTree, an AffinePolicy or a BackOff")
        self._tree = robust if isinstance(robust, ScenarioTree) else ScenarioTree([{}])
        self.specification = Specification(
            sample_time=self.sample_time,
            blocks=move_blocks(moves, count("horizon", horizon, MAX_VARIABLES)),
            elements=elements_by_sample(elements, horizon),
            points=count("points", points, MAX_POINTS),
            weights=dict.fromkeys(self.track, 1.0) | by_name("weights", weights, self.track, "tracked name"),
            terminal_weights=by_name("terminal_weights", terminal_weights, self.track, "tracked name"),
            cost=cost,
            terminal_cost=terminal_cost,
            cost_at=cost_at,
            limits=robust.tightened(listed) if isinstance(robust, BackOff) else listed,
            max_move=by_input("max_move", max_move, model),
            move_penalty=by_input("move_penalty", move_penalty, model),
            extend=checked_extension(extend),
            parts=parts_of_a_sample(model, self.sample_time, model.time_origin),
        )
        if self._tree.robust_horizon > horizon:
            raise InputError(
                f"robust_horizon is {self._tree.robust_horizon}. Set it to at most the horizon, {horizon}."
            )
        self._tree.branches(model, measured)
        self.limits = listed  # without any back-off, since runs are judged by them
        self.measured = list(measured)
        of_type("real_time", real_time, bool, "True or False")
        self._uses_bias, self._preview, self._real_time = bias, preview, real_time
        self._measured = [symbol for symbol in model.equations.parameters if symbol.name in measured]
        self._windows = Windows(model, listed, self.sample_time, horizon)
        self._profile = load_profile(solver)
        self._time_limit = None if time_limit is None else positive("time_limit", time_limit)
        self._compile()

    def _compile(self) -> None:
        self._build()
        self.reset()

    def _build(self) -> None:
        self._set_points = SetPoints(self.model, self.specification, self._preview)
        self._stored = self._set_points.at(self.track, 0.0)
        with walking_expressions():
            self._horizon = Horizon.of(self.specification, self._tree, declared_state(self.model))
            self._horizon.block.set_point.store_values(self._stored)
            self._planner = Planner(self._horizon, self.model, self._profile, self._time_limit)
        self._screen = Screen(self.model, [*self._horizon.equations.states, *self._measured])

    def reset(self) -> None:
        super().reset()
        self._planner.reset()
        self._windows.reset()
        self._applied = AppliedInputs(self.model, self._horizon.input_symbols)
        self._last = np.array([self.model.values[symbol.label] for symbol in self._horizon.input_symbols])
        self._predicted: dict[str, list[float]] = {}
        self._planned_at: float | None = None
        self._set_biases([0.0] * len(self._biases))

    @property
    def _biases(self) -> list[Any]:
        return [*self._horizon.bias.values(), *self._horizon.limit_bias.values()]

    def _set_biases(self, values: Sequence[float]) -> None:
        for bias, value in zip(self._biases, values, strict=True):
            bias.set_value(value)

    def _decide(self, measurements: Mapping[str, Any], time: float) -> Move:
        while (timetable := self._horizon.timetable) and not timetable.has_room(self._horizon.edges(time)):
            parts = parts_of_a_sample(self.model, self.sample_time, time)  # for samples that have left their grid
            self.specification = replace(self.specification, parts=max(parts, self.specification.parts + 1))
            self._build()
        biases = [bias.value for bias in self._biases] if self._uses_bias else []
        faulty = self._take(measurements, time)
        self._predicted = {}
        planner, fallback_reason = self._planner, ""
        planner.pass_sample()
        if faulty:
            return self._move(None, "held", unusable(faulty[0]))
        if self._real_time and planner.has_solved and not (fallback_reason := planner.update()):
            return self._move(self._answer(time), "ok", "", 1)
        solution, failures = planner.solve()
        if not solution.solved:
            if biases:  # a reading that no plan can start from must not correct the next one
                self._set_biases(biases)
            planned = planner.planned_inputs()
            return self._move(planned, "last plan" if planned else "held", failures[-1], solution.iterations)
        outcome: Outcome = "cold retry" if failures else "full solve" if fallback_reason else "ok"
        if finding := planner.coarse_collocation():
            warnings.warn(f"MPC at t = {time:.6g}: {finding}", AccuracyWarning, stacklevel=3)
        message = " ".join(filter(None, [fallback_reason, *failures]))
        return self._move(self._answer(time), outcome, message, solution.iterations)

    def _answer(self, time: float) -> Mapping[str, float] | None:
        self._planned_at = time
        self._predicted = self._planner.predictions() if self._uses_bias else {}
        return self._planner.planned_inputs()

    def prepare(self) -> None:
        """With `real_time`, solves the coming sample from the predicted state. Call it once the move is applied.

        If that fails, the next step says so.
        """
        timetable = self._horizon.timetable
        has_room = not timetable or timetable.has_room(self._horizon.edges(self._next_time))
        if self._real_time and self._planner.can_prepare and has_room:
            self._set_references(self._set_points.at(self.track, self._next_time), self._next_time)
            if self._windows.names:
                self._planner.write_answer()
                self._set_past({name: self._horizon.expected(name) for name in self._windows.names})
            self._planner.prepare()

    def plan(self, names: Sequence[str] = ()) -> pd.DataFrame:
        """Tabulates the last good plan, without bias.

        Args:
            names: Quantities to show besides the tracked ones.

        Returns:
            Each sample's inputs, and the quantities at its end. With several scenarios, the index is (scenario, time),
            and there are columns for their values and `probability`.

        Raises:
            InputError: There has been no step yet.
        """
        if self._planned_at is None:
            raise InputError("There is no plan yet. Call step first.")
        self._planner.write_answer()
        return plan_table(self._horizon, self.model, [*self.track, *names], self._planned_at)

    def to_pyomo(self) -> Any:
        """Returns a copy of the Pyomo model, with the last measurements and the last good plan."""
        self._planner.write_answer()
        with walking_expressions():
            copy = Horizon.of(self.specification, self._tree, declared_state(self.model))
            return for_export(copy.block, self._horizon.block)

    def _take(self, measurements: Mapping[str, Any], time: float) -> list[str]:
        """Puts the measurements into the problem's Params, unless it returns the names of unusable ones."""
        horizon, labels = self._horizon, (symbol.label for symbol in self._screen.symbols)
        values = dict(zip(labels, self._screen.numbers(measurements), strict=True))
        outputs = {}
        for name in self.track if self._uses_bias else ():
            if name not in measurements:
                raise InputError(f"There is no value for {name}, which bias=True needs. Add it to the measurements.")
            outputs[name] = reading(measurements, name)
        set_points, unread = self._set_points.at(self.track, time), self._windows.take(measurements, time)
        self._last = self._applied.read(measurements, self._last)
        if faulty := [name for name, value in (*values.items(), *outputs.items()) if math.isnan(value)] + unread:
            return faulty

        for key, value in values.items():
            (horizon.start if key in horizon.start else horizon.given)[key].set_value(value)
        self._set_references(set_points, time)
        self._set_past()
        for name in outputs.keys() & self._predicted.keys():
            errors = outputs[name] - np.array(self._predicted[name])
            horizon.bias[name].set_value(float(errors @ self._tree.scenarios.probabilities))
            # An error within the spread of the scenarios is allowed for already, and must not loosen a limit.
            horizon.limit_bias[name].set_value(float(np.clip(0.0, errors.min(), errors.max())))
        return []

    def _set_references(self, set_points: dict[tuple[str, int], float], time: float) -> None:
        """Puts the set points, the time, and the inputs last applied into the Params."""
        if timetable := self._horizon.timetable:
            timetable.set(self._horizon.edges(time))
            self._horizon.given[TIME].set_value(time)
        for previous, value in zip(self._horizon.previous.values(), self._last.tolist(), strict=True):
            previous.set_value(value)
        if set_points is not self._stored:
            self._horizon.block.set_point.store_values(set_points, check=False)
            self._stored = set_points

    def _set_past(self, coming: Mapping[str, float] | None = None) -> None:
        for number, shares in self._windows.past(coming).items():
            self._horizon.block.past.store_values({(number, k): share for k, share in enumerate(shares.tolist())})

    def _move(
        self, planned: Mapping[str, float] | None, outcome: Outcome, message: str, iterations: int | None = None
    ) -> Move:
        inputs = {}
        for symbol, last in zip(self._horizon.input_symbols, self._last.tolist(), strict=True):
            reach = self.specification.max_move.get(symbol.name, np.inf)
            value = min(max(planned[symbol.label], last - reach), last + reach) if planned else last
            inputs[symbol.label] = min(max(value, symbol.lower), symbol.upper)
        self._last = np.array(list(inputs.values()))
        return Move(inputs, outcome, message, iterations)
