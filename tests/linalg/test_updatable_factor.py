"""`RowFactor` against dense least squares."""

import numpy as np
import pytest

from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.cholesky.updatable import RowFactor

FIRST, LATER = 30, 10


def dense(ends, blocks):
    count, _, b, _ = blocks.shape
    J = np.zeros((count, b, FIRST + LATER + 1, b))  # the last node takes the ends of −1
    for side in 0, 1:
        J[np.arange(count), :, ends[:, side]] = blocks[:, side]
    return J[:, :, :-1].reshape(count * b, -1)


def started(b, rng, spare_blocks):
    """A factor of I + JᵀJ for a chain, and the rows of that problem as a dense matrix."""
    ends = np.column_stack([np.arange(FIRST - 1), np.arange(1, FIRST)])
    blocks = rng.normal(size=(len(ends), 2, b, b))
    diagonal = np.tile(np.eye(b), (FIRST, 1, 1))
    np.add.at(diagonal, ends, blocks.swapaxes(2, 3) @ blocks)
    analysis = analyse(incidence(FIRST, *ends.T.copy()), b)
    cholesky = Cholesky(analysis, diagonal, blocks[:, 0].swapaxes(1, 2) @ blocks[:, 1])
    rows = np.vstack([np.eye(FIRST * b, (FIRST + LATER) * b), dense(ends, blocks)])
    return RowFactor(cholesky, LATER, spare_blocks), rows


@pytest.mark.parametrize("b", [3, 6])
def test_new_rows_and_nodes_give_the_least_squares_solution(b):
    rng = np.random.default_rng(b)
    factor, A = started(b, rng, 5000)
    target, minimum = np.zeros(len(A)), 0.0
    for node in range(FIRST, FIRST + LATER):
        ends = np.array([[node - 1, node], [node, rng.integers(node)], [-1, rng.integers(node)]])
        blocks, errors = rng.normal(size=(3, 2, b, b)), rng.normal(size=(3, b))
        x = factor.solve_at(np.arange(FIRST + LATER)).ravel()
        A = np.vstack([A, dense(ends, blocks)])
        target = np.r_[target, dense(ends, blocks) @ x - errors.ravel()]
        minimum += factor.add_rows(ends, blocks, errors).sum()
    solution, (least,), *_ = np.linalg.lstsq(A, target, rcond=None)
    assert minimum == pytest.approx(least)
    np.testing.assert_allclose(factor.solve_at(np.array([4]))[4], solution[4 * b : 5 * b])

    inverse = np.linalg.inv(A.T @ A)
    for n, covariance in enumerate(factor.covariances(ends, blocks)):
        J = dense(ends[n : n + 1], blocks[n : n + 1])
        np.testing.assert_allclose(covariance, J @ inverse @ J.T, atol=1e-9)
    gradient = rng.normal(size=(FIRST + LATER, b))
    step = -inverse @ gradient.ravel()
    assert factor.set_gradient(gradient) == pytest.approx(-step @ gradient.ravel())
    np.testing.assert_allclose(factor.solve_at(np.arange(FIRST + LATER)).ravel(), step, atol=1e-9)


@pytest.mark.parametrize("spare_blocks", [0, 150, 400])
def test_a_full_pool_leaves_the_factor_whole(spare_blocks):
    rng = np.random.default_rng(0)
    factor, A = started(3, rng, spare_blocks)
    ends = np.argsort(rng.random((200, FIRST)))[:, :2].copy()
    blocks, errors = rng.normal(size=(200, 2, 3, 3)), rng.normal(size=(200, 3))
    added = len(factor.add_rows(ends, blocks, errors))
    assert added < 200
    target = np.r_[np.zeros(len(A)), -errors[:added].ravel()]
    A = np.vstack([A, dense(ends, blocks)[: 3 * added]])
    x = factor.solve_at(np.arange(FIRST + LATER)).ravel()
    np.testing.assert_allclose(x, np.linalg.lstsq(A, target, rcond=None)[0], atol=1e-9)
