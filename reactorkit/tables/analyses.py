"""Tells a laboratory's analysis of the feed from a condition that is logged when it changes."""

from collections.abc import Mapping

import numpy as np

from reactorkit.core.model.declaration import Model


def analyses_among(
    model: Model, filled: Mapping[str, np.ndarray], is_dense: Mapping[str, bool], files: np.ndarray | None
) -> set[str]:
    """The sparse conditions that share most of their rows with sparse measurements, or a file without dense ones.

    `filled` has a mask of the rows for each name.
    """
    sparse = [name for name in filled if not is_dense[name] and filled[name].any()]
    if not (results := [filled[name] for name in sparse if name not in model.values]):
        return set()
    is_result, found = np.any(results, axis=0), set()
    laboratories = set() if files is None else set(files[is_result])
    if files is not None:
        laboratories -= {files[filled[name].argmax()] for name in filled if is_dense[name]}
    for name in (name for name in sparse if name in model.values):
        is_from_one = files is not None and files[filled[name].argmax()] in laboratories
        found |= {name} if is_from_one or 2 * (filled[name] & is_result).sum() > filled[name].sum() else set()
    return found
