"""The checker's Cholesky factorization, against dense NumPy and exact arithmetic."""

from fractions import Fraction

import gallery
import numpy as np
import pytest
import scipy.sparse as sp

from graphsync.check import cholesky


def star(n):
    hub = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return (hub + hub.T).tocsr()


@pytest.mark.parametrize(
    "A",
    [
        gallery.spin_glass(20, 0),
        star(600),
        sp.block_diag([gallery.random_graph(4, 5, seed) for seed in range(150)], format="csr"),
        sp.csr_array((300, 300)),
    ],
    ids=["grid", "hub", "many components", "no edges"],
)
@pytest.mark.parametrize("rows_per_node", [1, 3])
def test_it_solves_and_tells_definite_from_not(A, rows_per_node):
    n = A.shape[0]
    least = np.linalg.eigvalsh(A.toarray())[0]
    groups = cholesky.elimination_groups(A, np.arange(n) // rows_per_node)
    assert sorted(np.concatenate(groups)) == list(range(n))
    assert cholesky.factor(A - (least + 1e-7) * sp.eye_array(n), groups) is None
    assert cholesky.factor(A - (least - 1e-7) * sp.eye_array(n), groups) is not None
    S = A + (1 - least) * sp.eye_array(n)
    right_side = np.random.default_rng(0).normal(size=(n, 2))
    solution = cholesky.factor(S, groups).solve(right_side)
    assert np.allclose(solution, np.linalg.solve(S.toarray(), right_side), atol=1e-8)


def is_definite(S):
    rows = np.vectorize(Fraction, [object])(S)
    while len(rows):
        if rows[0, 0] <= 0:
            return False
        rows = rows[1:, 1:] - np.outer(rows[1:, 0], rows[0, 1:]) / rows[0, 0]
    return True


def test_rounding_never_makes_an_indefinite_matrix_pass():
    """Rounding leaves a singular matrix on either side, and a plain factorization cannot tell."""
    rng, groups, fooled = np.random.default_rng(0), np.split(np.arange(6), [2, 4]), 0
    for _ in range(200):
        B = rng.normal(size=(6, 5)) * 10.0 ** rng.integers(-6, 6, (6, 1))
        S = sp.csr_array(B @ B.T)
        if not is_definite(S.toarray()):
            assert cholesky.factor(S, groups) is None
            fooled += cholesky.factor(S, groups, proven=False) is not None
    assert fooled
