"""The shape of a scenario tree. A deterministic horizon is a tree with one branch."""

from dataclasses import dataclass, field
from typing import Any

from reactorkit.controllers.mpc.robust import ScenarioTree


@dataclass(eq=False)
class Node:
    """One sample of all the scenarios that begin with `path`. `Horizon` fills in the Pyomo parts."""

    sample: int
    path: tuple[int, ...]  # the branch taken at each fork so far; the last is in force
    probability: float
    parent: "Node | None"
    block: Any = None
    inputs: dict[str, Any] = field(default_factory=dict)  # shared with its siblings
    end: Any = None  # the CollocationPoint at the end of the sample
    cost: Any = 0.0

    def lineage(self) -> list["Node"]:
        """The nodes from the first sample to this one."""
        nodes = [self]
        while nodes[-1].parent:
            nodes.append(nodes[-1].parent)
        return nodes[::-1]


def width(tree: ScenarioTree, sample: int) -> int:
    return len(tree.scenarios) ** min(sample + 1, tree.robust_horizon)


def grow(tree: ScenarioTree, horizon: int) -> list[list[Node]]:
    """The nodes of each sample, with siblings side by side."""
    branches = list(enumerate(tree.scenarios.probabilities))
    stages = [[Node(0, (branch,), chance, None) for branch, chance in branches]]
    for k in range(1, horizon):
        forks: Any = [((branch,), chance) for branch, chance in branches] if k < tree.robust_horizon else [((), 1.0)]
        stages.append(
            [Node(k, up.path + taken, up.probability * chance, up) for up in stages[-1] for taken, chance in forks]
        )
    return stages
