"""The groups. Each is a set of real orthogonal matrices, with a projection onto that set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.sdp import manifold


def nearest_orthogonal(M: Array) -> Array:
    """For each d×d matrix in the stack M, return the orthogonal Q with the largest ⟨M, Q⟩."""
    d = M.shape[1]
    if d == 1:
        return np.where(M < 0, -1.0, 1.0)
    return manifold.as_factor(M.reshape(-1, d), d).reshape(M.shape)


def nearest_permutation(M: Array) -> Array:
    """For each d×d matrix in the stack M, return the permutation Q with the largest ⟨M, Q⟩."""
    d = M.shape[1]
    # The largest entry of each row is the answer, unless two of them are in one column.
    columns = M.argmax(axis=2)
    clashing = np.flatnonzero((np.sort(columns, axis=1) != np.arange(d)).any(axis=1))
    if len(clashing):
        from scipy.optimize import linear_sum_assignment  # slow to import

        for k in clashing:
            columns[k] = linear_sum_assignment(M[k], maximize=True)[1]
    return np.eye(d)[columns]


class Group(NamedTuple):
    """`nearest` maps a stack of matrices to the nearest elements of the group."""

    nearest: Callable[[Array], Array]
    discrete: bool


GROUPS = {
    "O": Group(nearest_orthogonal, discrete=False),
    "SO": Group(manifold.nearest_rotations, discrete=False),
    "permutation": Group(nearest_permutation, discrete=True),
    # The phase a + ib is handled as the rotation [[a, −b], [b, a]].
    "phase": Group(manifold.nearest_rotations, discrete=False),
    "sign": Group(nearest_orthogonal, discrete=True),
}
