"""`reactorkit new`: a model, a study file and synthetic data to start from."""

from pathlib import Path

import numpy as np

from reactorkit.core.analysis.steady import steady_state
from reactorkit.errors import InputError, listed
from reactorkit.resources import bundled
from reactorkit.studies.own.loading import from_file
from reactorkit.utils.files import explained, write_together

_TRUE = {"k1": 0.22, "k2": 0.024, "E": 7400}  # assumed, and unlike the model's


def _synthetic_runs() -> str:
    plant = from_file(f"{bundled('data/starter/reactor.py')}:Reactor", {}).with_values(_TRUE)
    random = np.random.default_rng(1)
    lines = ["run,TIC-101,dilution [1/min],TI-102,AI-103,AI-104"]
    for n, (coolant, dilution) in enumerate([(c, d) for d in (0.1, 0.2, 0.3) for c in (45, 55, 65, 75)], 1):
        state = steady_state(plant.with_values(T_coolant=coolant + 273.15, dilution=dilution))
        T, A, B = random.normal([state["T"] - 273.15, state["A"], state["B"]], [0.1, 0.01, 0.01])
        lines.append(f"synthetic {n},{coolant},{dilution},{T:.2f},{A:.3f},{B:.3f}")
    return "\n".join(lines) + "\n"


def write_starter(folder: Path) -> list[Path]:
    texts = {name: bundled(f"data/starter/{name}").read_text("utf-8") for name in ("reactor.py", "study.yaml")}
    texts["plant_synthetic.csv"] = _synthetic_runs()
    try:
        if taken := [name for name in texts if (folder / name).exists()]:
            raise InputError(f"{folder} already has {listed(taken)}. Name another folder.")
        write_together(folder, texts)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {explained(error, 'Name another folder.')}") from None
    return [folder / name for name in texts]
