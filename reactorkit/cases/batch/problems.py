"""The plants of the batch study, and its two problems: P1 is the most product, and P2 the least time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from reactorkit.cases.settings import CommaSeparated, StudySettings
from reactorkit.controllers.specification import Limit
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError, SolveError
from reactorkit.models.batch_reactor import BatchCalorimeter, BatchReactor
from reactorkit.optimization.offline import optimize
from reactorkit.optimization.optimum import Optimum

# What is added to a2, and the factor of b2. The published plants have a2 = 38.2125, b2 = 20400 K, or both.
PLANTS = {"nominal": (0.0, 1.0), "a": (-0.6932, 1.0), "b": (0.0, 1.2), "c": (-0.6932, 1.2)}
HIGHEST_SET_POINT = 120.0
Scheme = Literal["off-line", "on-line", "nmpc"]
_full, _kinetics, _calorimeter = cache(BatchReactor), cache(lambda: BatchReactor(jacket=False)), cache(BatchCalorimeter)


class BatchSettings(StudySettings):
    model_config = ConfigDict(frozen=True)  # so that a `Setup` can be the key of a cache
    controllers: Annotated[tuple[Scheme, ...], CommaSeparated] = ("off-line", "on-line", "nmpc")
    problems: Annotated[tuple[Literal["P1", "P2"], ...], CommaSeparated] = ("P1", "P2")
    plants: Annotated[tuple[Literal["nominal", "a", "b", "c"], ...], CommaSeparated] = ("nominal", "a", "b", "c")
    hazard: bool = True
    limit: float = Field(default=100.0, gt=20, le=HIGHEST_SET_POINT)  # degC [assumed]
    target: float = Field(default=6.0, gt=0)  # kmol
    duration: float = Field(default=200.0, ge=10, le=2000)  # min


@dataclass(frozen=True)
class Setup:
    """All that a case needs. `values` are those that differ from the published ones."""

    settings: BatchSettings
    values: tuple[tuple[str, float], ...] = ()
    solver: str = "default"

    def _with_values(self, model: Model, plant: str = "nominal") -> Model:
        model = model.with_values({name: value for name, value in self.values if name in model.values})
        shift, factor = PLANTS[plant]
        nominal: Mapping[str, float] = model.values
        return model.with_values(a2=nominal["a2"] + shift, b2=nominal["b2"] * factor) if "a2" in nominal else model

    def full(self, plant: str) -> Model:
        return self._with_values(_full(), plant)

    def kinetics(self, plant: str) -> Model:
        return self._with_values(_kinetics(), plant)

    def calorimeter(self) -> Model:
        return self._with_values(_calorimeter())

    def _optimize(self, model: Model, problem: str, limits: list[Limit], **options: Any) -> Optimum:
        longest = self.settings.duration
        if problem == "P1":
            return optimize(model, duration=longest, maximize="MC", limits=limits, solver=self.solver, **options)
        target = self.settings.target
        to_target = [Limit("MC", lower=target, at="end"), *limits]
        try:
            return optimize(
                model, duration=(0, longest), minimize="time", limits=to_target, solver=self.solver, **options
            )
        except SolveError as error:
            if self._optimize(model, "P1", limits, **options).final["MC"] >= target:
                raise
            raise InputError(f"The target is out of reach. Lower it, or raise duration or limit. {error}") from None

    def best_temperatures(
        self, problem: str, plant: str, cap: float = HIGHEST_SET_POINT, intervals: int | None = None, **options: Any
    ) -> Optimum:
        """As published, with the mole balances alone."""
        limits = [Limit("Tr", upper=cap, at="samples")] * (cap < HIGHEST_SET_POINT)
        intervals = intervals or (20 if problem == "P1" else 10)
        return self._optimize(self.kinetics(plant), problem, limits, intervals=intervals, **options)

    def best_jacket_inlet(self, problem: str, plant: str, limit: float) -> Optimum:
        """With the heat balances too. The limit is soft, so that a plant a little beyond it still gets a plan.

        The move penalty only settles the inputs where they hardly matter. All of this tuning is assumed.
        """
        intervals, move_penalty = (40, 1e-6) if problem == "P1" else (20, 1e-4)
        options = {"intervals": intervals, "move_penalty": move_penalty, "guess": {"Tjs": 70}, "tolerance": 1e-3}
        return self._optimize(self.full(plant), problem, [Limit("Tr", upper=limit, penalty=1.0)], **options)
