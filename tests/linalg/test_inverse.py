"""Selected inversion against a dense inverse."""

import numpy as np
import pytest

from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky import inverse
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import analyse


@pytest.mark.parametrize("b", [3, 6])
@pytest.mark.parametrize(
    ("edges", "dense_rows"), [(0, 0), (150, 0), (400, 0), (400, 70), (400, 120)]
)
def test_the_diagonal_blocks_are_those_of_the_dense_inverse(b, edges, dense_rows, monkeypatch):
    monkeypatch.setattr(inverse, "_dense_rows", lambda *_: dense_rows)
    monkeypatch.setattr(inverse, "PRODUCTS_PER_CALL", 500)
    m, rng = 120, np.random.default_rng(edges)
    source = rng.integers(m, size=edges)
    target = (source + rng.integers(1, m, edges)) % m
    blocks = rng.normal(size=(edges, b, b))
    grid = np.zeros((m, m, b, b))
    np.add.at(grid, (source, target), blocks)
    A = grid.transpose(0, 2, 1, 3).reshape(m * b, m * b)
    A = A + A.T
    shift = 1 - np.linalg.eigvalsh(A)[0]
    diagonal = np.tile(shift * np.eye(b), (m, 1, 1))
    expected = np.linalg.inv(A + shift * np.eye(m * b)).reshape(m, b, m, b)

    factor = Cholesky(analyse(incidence(m, source, target), b), diagonal, blocks)
    for wanted in rng.permutation(m), np.array([7, 3]), np.arange(m):
        found = inverse.inverse_blocks(factor, wanted, lambda: None)
        np.testing.assert_allclose(found, expected[wanted, :, wanted], atol=1e-12)
