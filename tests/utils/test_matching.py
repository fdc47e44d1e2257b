from itertools import permutations

import numpy as np
import pytest
from scipy import sparse

from reactorkit.utils.matching import row_of_each_column


@pytest.mark.parametrize("seed", range(20))
def test_no_assignment_has_more_pairs(seed):
    incidence = np.random.default_rng(seed).random((6, 5)) < 0.25
    row_of = row_of_each_column(sparse.csr_matrix(incidence))
    paired = np.flatnonzero(row_of >= 0)
    assert incidence[row_of[paired], paired].all()
    most = max(incidence[rows, range(5)].sum() for rows in permutations(range(6), 5))
    assert len(set(row_of[paired])) == len(paired) == most


@pytest.mark.parametrize("shape", [(0, 0), (0, 2), (2, 0)])
def test_nothing_to_pair(shape):
    assert row_of_each_column(sparse.csr_matrix(shape)).tolist() == [-1] * shape[1]
