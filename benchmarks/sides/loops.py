"""Runs several controllers in turn, sample by sample, each on its own copy of the plant."""

from collections import ChainMap
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

import reactorkit as rk
from sides.problems import ControlProblem


class Loop:
    """Only the controller's public calls are timed. The loop ends at the first step that fails."""

    def __init__(self, problem: ControlProblem, build: Callable[[ControlProblem], Any]) -> None:
        began = perf_counter()
        self.controller = build(problem)
        self.build_seconds = perf_counter() - began
        self._problem, self._state, self._inputs = problem, problem.start, problem.inputs_before
        self.seconds, self.preparing, self.iterations, self.tracked = [], [], [], []
        self.cost, self.converged = 0.0, True

    def advance(self) -> None:
        if not self.converged:
            return
        p, sample = self._problem, len(self.seconds)
        states = {name: np.array(self._state[name]) for name in p.states}
        states |= {name: states[name] + errors[sample] for name, errors in p.noise.items()}
        measurement = self.controller.measurement(states, self._inputs)
        began = perf_counter()
        move = self.controller.step(measurement)
        stepped = perf_counter()
        self.controller.prepare()
        self.seconds.append(stepped - began)
        self.preparing.append(perf_counter() - stepped)
        inputs, self.converged, iterations = self.controller.outcome(move)
        self.iterations.append(iterations)
        self.cost += p.weight * (self._state[p.tracked] - p.set_point) ** 2
        self.cost += p.cost(ChainMap(inputs, p.model.values, states)) if p.cost else 0
        self.cost += sum(penalty * (inputs[n] - self._inputs[n]) ** 2 for n, penalty in p.move_penalty.items())
        plant = p.model.with_values({name: values[sample] for name, values in p.upsets.items()})
        self._state = rk.simulate(plant, duration=p.sample_time, inputs=inputs, initial=self._state, points=2).final
        self._inputs = inputs
        self.tracked.append(self._state[p.tracked])

    def figures(self) -> dict[str, Any]:
        counted = [n for n in self.iterations if n is not None]
        return {
            "converged": self.converged,
            "median": float(np.median(self.seconds)),
            "p95": float(np.percentile(self.seconds, 95)),
            "first": self.seconds[0],
            "slowest": max(self.seconds[1:]),  # of the warm steps
            "prepared_median": float(np.median(np.add(self.seconds, self.preparing))),
            "total": sum(self.seconds),
            "preparing": sum(self.preparing),
            "iterations": float(np.mean(counted)) if counted else None,
            "build": self.build_seconds,
            "cost": float(self.cost),
        }


def alternate(problem: ControlProblem, builders: dict[str, Callable[[ControlProblem], Any]]) -> dict[str, Loop]:
    loops = {name: Loop(problem, build) for name, build in builders.items()}
    for _ in range(problem.samples):
        for loop in loops.values():
            loop.advance()
    return loops
