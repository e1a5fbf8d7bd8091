"""The groups, each as a set of real orthogonal matrices with a way to its nearest element."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.sdp import manifold


def nearest_orthogonal(M: Array) -> Array:
    """For each of the stacked d×d matrices M, the orthogonal Q with the largest ⟨M, Q⟩."""
    d = M.shape[1]
    if d == 1:
        return np.where(M < 0, -1.0, 1.0)
    return manifold.as_factor(M.reshape(-1, d), d).reshape(M.shape)


def nearest_permutation(M: Array) -> Array:
    d, columns = M.shape[1], M.argmax(axis=2)
    clashing = np.flatnonzero((np.sort(columns, axis=1) != np.arange(d)).any(axis=1))
    if len(clashing):
        from scipy.optimize import linear_sum_assignment  # slow to import

        for i in clashing:
            columns[i] = linear_sum_assignment(M[i], maximize=True)[1]
    return np.eye(d)[columns]


class Group(NamedTuple):
    nearest: Callable[[Array], Array]
    discrete: bool


GROUPS = {
    "O": Group(nearest_orthogonal, False),
    "SO": Group(manifold.nearest_rotations, False),
    "permutation": Group(nearest_permutation, True),
    "phase": Group(manifold.nearest_rotations, False),  # a + ib is the matrix [[a, −b], [b, a]]
    "sign": Group(nearest_orthogonal, True),
}
