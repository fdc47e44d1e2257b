"""The rules of `TCells`, for single cells at random. Each cell draws its own times, so no balance is involved."""

import heapq
from collections.abc import Mapping

import numpy as np
import pandas as pd

from reactorkit.errors import InputError
from reactorkit.models.t_cells import GENERATIONS, LEAVING, TCells, mean_J_cycle

MAX_NAIVE, MAX_CYCLES = 10_000, 200
_MOST_FOLLOWED = 20_000  # cells of a generation; above that a random half stands for all


def one_mouse(model: TCells, times: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """The number of cells of each kind at `times`, which rise."""
    values, stages, end = model.values, model.stages, times[-1]
    if values["naive_cells"] > MAX_NAIVE or end / min(values["J_division"], values["division"]) > MAX_CYCLES:
        raise InputError(f"Single cells are followed for up to {MAX_NAIVE:,} naive ones, and {MAX_CYCLES} divisions.")

    def present(begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """How many of these spans hold each time."""
        changes = [np.bincount(np.searchsorted(times, edge), minlength=len(times) + 1) for edge in (begins, ends)]
        return np.cumsum(changes[0] - changes[1])[:-1].astype(float)

    def stay(cells: int) -> np.ndarray:
        """Until a cell would leave: in the middle of the first step in which it draws that lot."""
        chance = values["leaving"]
        return values["step"] * (random.geometric(chance, cells) - 0.5) if chance else np.full(cells, np.inf)

    naive = round(values["naive_cells"])
    maturing, released, gone = (
        random.gamma(stages, values["maturation"] / stages, naive),
        random.exponential(values["release"], naive),
        stay(naive),
    )
    holding = maturing + np.minimum(released, gone)
    bound_at = _binding_times(values, holding, end, random)
    counts = {"naive": present(np.zeros(naive), bound_at), "bound": present(bound_at, bound_at + holding)}
    counts |= {name: np.zeros(len(times)) for name in GENERATIONS}
    born, weight, generation = (bound_at + holding)[released < gone], 1.0, 0
    while len(born := born[born <= end]):
        if len(born) > _MOST_FOLLOWED:
            born, weight = born[random.random(len(born)) < 0.5], 2 * weight
        name = GENERATIONS[min(generation, len(GENERATIONS) - 1)]
        cycle = mean_J_cycle(values["J_division"], stages) if name == "J" else values["division"]
        divides = random.gamma(stages, cycle / stages, len(born))
        leaves = stay(len(born)) if name in LEAVING else np.full(len(born), np.inf)
        counts[name] += weight * present(born, born + np.minimum(divides, leaves))
        born, generation = np.repeat((born + divides)[divides < leaves], 2), generation + 1
    return pd.DataFrame(counts, pd.Index(times, name="time"))


def _binding_times(
    values: Mapping[str, float], holding: np.ndarray, end: float, random: np.random.Generator
) -> np.ndarray:
    """Gillespie's method, from one arrival, binding or release to the next. A cell that never binds has infinity."""
    sites = round(values["apc"])
    gap, bound_at, releases = values["arrival"] / max(sites, 1), np.full(len(holding), np.inf), [np.inf]
    time, cell = 0.0, 0
    while cell < len(holding) and time <= end:
        # Many sites arrive between two bindings. So the rate is taken a little ahead, and the excess refused.
        ahead = min(time + values["arrival"] / 50 if time < values["arrival"] else np.inf, releases[0], 2 * end)
        occupied = len(releases) - 1
        most = min(int(ahead / gap + 0.5), sites) - occupied
        wait = random.exponential(1 / (values["binding"] * (len(holding) - cell) * most)) if most > 0 else np.inf
        if (time := min(time + wait, ahead)) == releases[0]:
            heapq.heappop(releases)
        elif time < ahead and random.random() * most < min(int(time / gap + 0.5), sites) - occupied:
            bound_at[cell] = time
            heapq.heappush(releases, time + holding[cell])
            cell += 1
    return bound_at


def ensemble(model: TCells, times: np.ndarray, mice: int, seed: int) -> pd.DataFrame:
    """By mouse and time. More mice extend the same ensemble."""
    trajectories = {n: one_mouse(model, times, np.random.default_rng([seed, n])) for n in range(mice)}
    return pd.concat(trajectories, names=["mouse"])
