"""A fit as a JSON file. docs/fitting.md describes the format."""

import json
import math
import os
import tempfile
import warnings
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reactorkit import __version__
from reactorkit.core.model.declaration import Arrhenius, Model, Noise, require_model
from reactorkit.core.state import State, declared_state
from reactorkit.errors import InputError, SolveWarning
from reactorkit.estimation.experiments import Experiment, Measurement
from reactorkit.estimation.intervals import Intervals
from reactorkit.estimation.prediction import model_with
from reactorkit.estimation.result import Fit
from reactorkit.estimation.setup import Estimates, Setup
from reactorkit.estimation.unknowns import Unknown
from reactorkit.estimation.validation import Validation
from reactorkit.io.results import plain

FORMAT, VERSION = "reactorkit-fit", 1
MAX_BYTES = 200_000_000
_BUILT_IN = "reactorkit.models"
_TABLES = ("parameters", "rate_constants", "conditions", "residuals", "correlation", "covariance", "starts")
_NUMBERS = ("sum_of_squares", "error_factor", "quantile")
FilePath = str | os.PathLike[str]


def as_json(fit: Fit, source: str | None = None) -> str:
    """`source` is `file.py:Name`, from the folder of the JSON file, for the command line to find the model by."""
    setup, estimates, model, validation = fit.setup, fit.estimates, fit.model, fit.validation
    is_built_in = type(model).__module__.startswith(_BUILT_IN) and model.recipe.arguments is not None
    probed = list(fit.residuals["name"].unique())
    document = {
        "format": FORMAT,
        "version": VERSION,
        "reactorkit": __version__,
        "model": {
            "built_in": type(model).__name__ if is_built_in else None,
            "arguments": model.recipe.arguments if is_built_in else None,
            "source": source,
            "values": dict(model.values),
            "units": _units(model),
            "arrhenius": {name: asdict(pair) for name, pair in model.arrhenius.items()},
            "probed": probed,
            "rates": _rates(model, probed).tolist(),
        },
        "notes": fit.notes,
        **{name: getattr(fit, name) for name in (*_NUMBERS, "degrees_of_freedom", "p_value")},
        **{name: _from_table(getattr(fit, name)) for name in _TABLES},
        "information": fit.information.tolist(),
        "validation": validation and _from_result(validation),
        "intervals": {method: _from_result(intervals) for method, intervals in fit.intervals.items()},
        "unknowns": [asdict(unknown) for unknown in setup.unknowns],
        "noise": {name: asdict(level) for name, level in setup.noise.items()},
        "weighted": setup.weighted,
        "initial": setup.start,
        "solver": setup.solver,
        "shared": estimates.shared,
        "runs": [
            {
                "experiment": asdict(experiment),
                "own": estimates.own[experiment.label],
                "mesh": estimates.meshes[experiment.label],
                "state": [*estimates.states[experiment.label].x, *estimates.states[experiment.label].z],
            }
            for experiment in setup.experiments
        ],
        "state_labels": _state_labels(model),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(fit: Fit, path: FilePath, *, overwrite: bool) -> None:
    target, text = Path(path), as_json(fit)
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:  # a failed write must not harm an earlier fit
            Path(folder, "fit").write_text(text, encoding="utf-8")
            Path(folder, "fit").replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Check the path.") from None


def read_document(path: FilePath) -> dict[str, Any]:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB for a fit. Check the path.")
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        document = None
    if (
        not isinstance(document, dict)
        or document.get("format") != FORMAT
        or not isinstance(document.get("model"), dict)
    ):
        raise InputError(f"{path} is not a saved fit. Use the file that Fit.save writes, or the fit.json of a command.")
    if document.get("version") != VERSION:
        raise InputError(
            f"{path} has version {document.get('version')} of the format, not {VERSION}. Upgrade reactorkit."
        )
    return document


def load(path: FilePath, model: Model | None, extend: Any = None) -> Fit:
    document = read_document(path)
    try:
        return _fit_from(document, _model_from(document["model"], model, path))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Restore it, or fit again.") from None


def _units(model: Model) -> dict[str, str]:
    return {name: model.unit(name) for name in model.values} | {"time": model.time_unit}


def _state_labels(model: Model) -> list[str]:
    return [symbol.label for symbol in (*model.equations.states, *model.equations.algebraics)]


def _rates(model: Model, names: list[str]) -> np.ndarray:
    """The equations and some quantities at an arbitrary point, by which to tell whether they have been changed."""
    equations, state = model.equations, declared_state(model)
    x, z, known = (
        values + 0.01 * np.array([symbol.scale for symbol in symbols]) * (2 + np.sin(np.arange(len(values))))
        for values, symbols in zip(
            (state.x, state.z, state.known), (equations.states, equations.algebraics, equations.knowns), strict=True
        )
    )
    slots = [*(row.slot for row in (*equations.rates, *equations.residuals)), *map(equations.scalar, names)]
    return equations.evaluate(slots, x, z, known)


def _model_from(saved: dict[str, Any], model: Model | None, path: FilePath) -> Model:
    if model is None:
        models = import_module(_BUILT_IN)
        if saved["built_in"] not in models.__all__:
            raise InputError(f"{path} is a fit of your own model. Pass that too, as in Fit.load(path, model).")
        model = getattr(models, saved["built_in"])(**saved["arguments"])
    assert model is not None
    require_model("model", model)
    for name, unit in saved["units"].items():
        if (found := _units(model).get(name)) != unit:
            fault = f"has no {name}" if found is None else f"has {name} in {found!r}, not {unit!r}"
            raise InputError(f"{path} is a fit of another model: this one {fault}. Pass the model that was fitted.")
    if saved["arrhenius"] != {name: asdict(pair) for name, pair in model.arrhenius.items()}:
        pairs = {name: Arrhenius(**pair) for name, pair in saved["arrhenius"].items()}
        raise InputError(f"The covariance in {path} is for a model with arrhenius={pairs}. Declare it so.")
    model = model.with_values(saved["values"])
    then, now = np.array(saved["rates"], dtype=float), _rates(model, saved["probed"])
    if then.shape != now.shape or not np.allclose(then, now, rtol=1e-6, atol=0, equal_nan=True):
        message = f"The equations, the grid or the starting values are not those fitted in {path}. Check the fit."
        warnings.warn(message, SolveWarning, stacklevel=4)
    return model


def _from_table(table: pd.DataFrame) -> dict[str, Any]:
    levels = [name for name in table.index.names if name]
    return {"levels": levels, "index": table.index.tolist(), "columns": table.to_dict("list")}


def _to_table(saved: dict[str, Any]) -> pd.DataFrame:
    levels, entries = saved["levels"], saved["index"]
    index = (
        pd.MultiIndex.from_tuples(map(tuple, entries), names=levels)
        if levels[1:]
        else pd.Index(entries, name=(levels or [None])[0])
    )
    columns = {name: [math.nan if v is None else v for v in values] for name, values in saved["columns"].items()}
    return pd.DataFrame(columns, index)


def _from_result(result: Validation | Intervals) -> dict[str, Any]:
    return {
        key: _from_table(value) if isinstance(value, pd.DataFrame) else value for key, value in vars(result).items()
    }


def _to_result(kind: Any, saved: dict[str, Any]) -> Any:
    return kind(**{key: _to_table(value) if isinstance(value, dict) else value for key, value in saved.items()})


def _fit_from(document: dict[str, Any], model: Model) -> Fit:
    experiments, estimates = [], Estimates(document["shared"])
    for run in document["runs"]:
        experiment = Experiment(**run["experiment"])
        experiments.append(
            replace(experiment, measurements=[Measurement(**m) for m in run["experiment"]["measurements"]])
        )
        estimates.own[experiment.label], estimates.meshes[experiment.label] = run["own"], run["mesh"]
        saved = dict(zip(document["state_labels"], run["state"], strict=True))
        declared = declared_state(model_with(model, estimates.of(experiment)))
        values = [saved.get(k, v) for k, v in zip(_state_labels(model), [*declared.x, *declared.z], strict=True)]
        x, z = np.split(np.array(values, dtype=float), [len(declared.x)])
        estimates.states[experiment.label] = State(declared.model, x, z, declared.known)
    unknowns = [Unknown(**unknown) for unknown in document["unknowns"]]
    noise = {name: Noise(**level) for name, level in document["noise"].items()}
    shared = len(document["shared"])
    return Fit(
        model=model,
        **{name: _to_table(document[name]) for name in _TABLES},
        **{name: math.nan if document[name] is None else document[name] for name in _NUMBERS},
        degrees_of_freedom=document["degrees_of_freedom"],
        p_value=document["p_value"],
        information=np.array(document["information"], dtype=float).reshape(shared, shared),
        setup=Setup(model, unknowns, experiments, document["weighted"], noise, document["initial"], document["solver"]),
        estimates=estimates,
        notes=document["notes"],
        validation=document["validation"] and _to_result(Validation, document["validation"]),
        intervals={method: _to_result(Intervals, saved) for method, saved in document["intervals"].items()},
    )
