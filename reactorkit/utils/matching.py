"""Pairs equations with unknowns.

SciPy's `maximum_bipartite_matching` can take exponential time on chains, such as a discretised tube's equations
(https://github.com/scipy/scipy/issues/26147). A maximum flow cannot.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow


def row_of_each_column(incidence: Any) -> np.ndarray:
    """As many pairs as the entries of a sparse matrix allow. A column that is left over gets -1."""
    entries, (rows, columns) = incidence.tocoo(), incidence.shape
    source, sink = rows + columns, rows + columns + 1
    tails = np.concatenate([np.full(rows, source), entries.row, rows + np.arange(columns)])
    heads = np.concatenate([np.arange(rows), rows + entries.col, np.full(columns, sink)])
    network = sparse.csr_matrix((np.ones(len(tails), np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink).flow.tocoo()
    paired = (flow.data > 0) & (flow.row < rows)
    row_of = np.full(columns, -1)
    row_of[flow.col[paired] - rows] = flow.row[paired]
    return row_of
