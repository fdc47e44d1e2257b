"""Writes a result's file, and `load`."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from reactorkit.campaigns.comparison import load_comparison
from reactorkit.campaigns.records import HEADER_FILE
from reactorkit.core.analysis.bifurcation.branches import Branches, SteadyState
from reactorkit.core.analysis.cycle import Cycle
from reactorkit.core.analysis.linearization import Linearization
from reactorkit.core.model.declaration import Model
from reactorkit.core.results.result import Result
from reactorkit.core.results.state import State
from reactorkit.core.results.trajectory import SampleEnds, Trajectory
from reactorkit.core.transcription.extension import Extension, checked_extension
from reactorkit.errors import InputError
from reactorkit.estimation.filters.estimates import Replay, StateEstimate
from reactorkit.estimation.fitting.inference.bands import Prediction
from reactorkit.estimation.fitting.inference.design.result import Design
from reactorkit.estimation.fitting.inference.forecast import Forecast
from reactorkit.estimation.fitting.inference.intervals import Intervals
from reactorkit.estimation.fitting.inference.ranking import Ranking
from reactorkit.estimation.fitting.inference.validation import Validation
from reactorkit.estimation.fitting.result import Fit
from reactorkit.loops.run import Run
from reactorkit.optimization.optimum import Optimum
from reactorkit.saved import fits, states, trajectories, values
from reactorkit.saved.models import from_model, to_model
from reactorkit.utils.files import explained, write_whole
from reactorkit.utils.json_values import plain

FORMAT = "reactorkit-result"
MAX_BYTES = 200_000_000
FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class _Kind:
    of: type
    write: Callable[[Any], dict[str, Any]]
    read: Callable[..., Any]
    model: Callable[[Any], Model] | None = lambda result: result.model
    is_extensible: bool = False
    is_new: bool = False  # in version 2


def _tables(of: type, *, is_new: bool = False) -> _Kind:
    return _Kind(of, values.from_tables, partial(values.to_tables, of), None, is_new=is_new)


# Each stands before its base class.
_KINDS = {
    "fit": _Kind(Fit, fits.from_fit, fits.to_fit, is_extensible=True),
    "run": _Kind(Run, trajectories.from_run, trajectories.to_run),
    "optimum": _Kind(Optimum, trajectories.from_optimum, trajectories.to_optimum, is_extensible=True),
    "sample-ends": _Kind(
        SampleEnds, trajectories.from_trajectory, partial(trajectories.to_trajectory, kind=SampleEnds)
    ),
    "trajectory": _Kind(Trajectory, trajectories.from_trajectory, trajectories.to_trajectory),
    "estimate": _Kind(StateEstimate, states.from_estimate, states.to_estimate),
    "steady-state": _Kind(SteadyState, values.from_state, states.to_steady_state),
    "state": _Kind(State, values.from_state, values.to_state),
    "branches": _Kind(Branches, states.from_branches, states.to_branches),
    "cycle": _Kind(Cycle, states.from_cycle, states.to_cycle, lambda cycle: cycle.state.model),
    "replay": _Kind(Replay, states.from_replay, states.to_replay, lambda replay: replay.final.model),
    "linearization": _tables(Linearization),
    "intervals": _tables(Intervals),
    "validation": _tables(Validation),
    "design": _tables(Design),
    "prediction": _tables(Prediction, is_new=True),
    "forecast": _tables(Forecast, is_new=True),
    "ranking": _tables(Ranking, is_new=True),
}


def _version(kind: str, content: dict[str, Any]) -> int:
    """The lowest that can hold it, so that earlier releases open what they can."""
    parts = (part for part in (content, content.get("model")) if isinstance(part, dict))
    return 2 if _KINDS[kind].is_new or any(values.LATER in part for part in parts) else 1


def as_json(result: Result) -> str:
    """A line for each key, with what people look for first."""
    name, kind = next((name, kind) for name, kind in _KINDS.items() if isinstance(result, kind.of))
    content = kind.write(result)  # may add formulas to the model's equations
    model = kind.model and from_model(kind.model(result))
    document = {
        "format": FORMAT,
        "version": _version(name, content | {"model": model}),
        "kind": name,
        "packages": result.packages,
    }
    document |= {"settings": result.settings, **content, "model": model}
    encode = partial(json.dumps, allow_nan=False, default=str, separators=(",", ":"))
    text = "{\n" + ",\n".join(f"{encode(key)}: {encode(plain(value))}" for key, value in document.items()) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise InputError(f"The file would pass the limit of {MAX_BYTES / 1e6:g} MB. Write to_frame() with pandas.")
    return text


def save(result: Result, path: FilePath, overwrite: bool) -> None:
    target = Path(path)
    try:
        if target.exists() and not overwrite:
            raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")
        write_whole(target, as_json(result))
    except OSError as error:
        raise InputError(f"Cannot write {target}: {explained(error, 'Check the path.')}") from None


def load(path: FilePath, model: Model | None = None, *, extend: Extension = None) -> Any:
    """Opens what `save` or a command has written, with this release or an earlier one.

    The file holds the model's equations as data, and no code is run.

    Args:
        path: A result's JSON file, or the folder of a campaign.
        model: For a fit, the model to carry its values in place of the saved equations. A change gives a warning.
        extend: The rule that a fit or an optimum had, if it is to be solved again.

    Returns:
        The result, of the type that was saved.

    Raises:
        InputError: The file is absent, damaged or too large, or a later release wrote it.

    Examples:
        >>> import tempfile
        >>> import reactorkit as rk
        >>> state = rk.steady_state(rk.models.VanDeVusse())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     state.save(f"{folder}/state.json")
        ...     rk.load(f"{folder}/state.json")["CB"] == state["CB"]
        True
    """
    path = Path(path)
    try:
        if path.is_dir() or path.name == HEADER_FILE:
            return load_comparison(path if path.is_dir() else path.parent)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    document = _read(path)
    if model is not None and document["kind"] != "fit":
        raise InputError(f"{path} is a saved {document['kind']}, which has its own model. Leave out model=.")
    try:
        result = _result(document, model, checked_extension(extend), str(path))
        vars(result).update(settings=dict(document["settings"]), packages=dict(document["packages"]))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, NotImplementedError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy.") from None
    return result


def _read(path: Path) -> dict[str, Any]:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            sizes = f"{size / 1e6:g} MB, and so is larger than the limit of {MAX_BYTES / 1e6:g} MB for a result"
            raise InputError(f"{path} has {sizes}. Check the path, or save a shorter run or fewer points.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            cause = "is cut off or damaged, and so is not a saved result any more"
            raise InputError(f"{path} {cause}. Restore it from a copy.") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved result. Use a file that save wrote, or the fit.json of a command.")
    if str(document.get("kind")) not in _KINDS or document.get("version") != _version(document["kind"], document):
        what = f"version {document.get('version')} of the format, for a {document.get('kind')}"
        raise InputError(f"{path} has {what}, which this release does not know. Upgrade reactorkit.")
    return document


def _lost_rule(where: str, block: Any) -> None:
    raise InputError(f"{where} was solved with an extend= rule, which no file can hold. Give it to load as well.")


def _result(document: dict[str, Any], given: Model | None, extend: Extension, where: str) -> Any:
    kind = _KINDS[document["kind"]]
    if kind.model is None:
        header = "format", "version", "kind", "packages", "settings", "model"
        return kind.read({key: part for key, part in document.items() if key not in header})
    model = to_model(document["model"])
    if kind.of is Fit:
        model = fits.fitted_model(document, model, given, where)
    if not kind.is_extensible:
        return kind.read(document, model)
    return kind.read(
        document, model, extend or (partial(_lost_rule, where) if document["settings"]["extend"] else None)
    )
