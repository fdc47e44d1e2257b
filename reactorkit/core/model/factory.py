"""How to build a model again: on a finer grid, or from a saved fit."""

import inspect
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from reactorkit.core.model.space import MAX_ELEMENTS, Grid
from reactorkit.utils.muting import without_pyomo_log


@dataclass
class ModelFactory:
    kind: type
    arguments: dict[str, Any] | None  # of a subclass, if JSON can hold them
    grid: Grid | None = None
    spare: dict[str, Any] = field(default_factory=dict)  # arguments of `Model`, with a block not yet discretised

    @classmethod
    def of(cls, kind: type, positional: tuple[Any, ...], named: dict[str, Any]) -> "ModelFactory":
        try:
            return cls(kind, None if positional else json.loads(json.dumps(named, allow_nan=False)))
        except (TypeError, ValueError):
            return cls(kind, None)

    @property
    def _takes_a_grid(self) -> bool:
        return self.arguments is not None and "grid" in inspect.signature(self.kind.__init__).parameters  # type: ignore[misc]

    def keep(self, builder: type, block: Any, grid: Grid, options: dict[str, Any]) -> None:
        """Call this before space is discretised."""
        self.grid = grid
        if not self._takes_a_grid:
            with without_pyomo_log():
                self.spare = {"builder": builder, "block": block.clone(), **options}

    @cached_property
    def finer(self) -> Any:
        """The model with twice the elements. None if it cannot be built, as when a rule uses a global block."""
        if self.grid is None or 2 * self.grid[0] > MAX_ELEMENTS:
            return None
        grid = 2 * self.grid[0], self.grid[1]
        try:
            with without_pyomo_log():
                if not self.spare:
                    return self.kind(**(self.arguments or {}) | {"grid": grid})
                options: dict[str, Any] = dict(
                    self.spare, time=self.spare["block"].find_component(self.spare["time"]), grid=grid
                )
                return options.pop("builder")(**options)
        except Exception:  # the user's rules run again here
            return None


class Rebuildable:
    """Notes the arguments of its constructor. As a base class, it leaves the signature of a subclass visible."""

    factory: ModelFactory

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        made.factory = ModelFactory.of(cls, args, kwargs)
        return made

    @property
    def recipe(self) -> ModelFactory:
        """Another name of `factory`."""
        return self.factory
