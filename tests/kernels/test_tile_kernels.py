"""Each vector kernel against a line of NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from dense import random_cost, random_factor

from graphsync.kernels.tiles import ONE
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.kernels import patterns, products
from graphsync.sdp import manifold
from graphsync.sdp.kernels import stiefel, sweeps

SHAPES = [(1, 1), (1, 8), (1, 24), (2, 2), (3, 6)]
M = 12


def polar(slices):
    U, _, Vt = np.linalg.svd(slices, full_matrices=False)
    return U @ Vt


def off_diagonal(d, rng):
    C = random_cost(M, d, 0.9, rng) * np.kron(1 - np.eye(M), np.ones((d, d)))
    return C, BlockCSR.from_scipy(sp.csr_array(C), d)[0]


@pytest.mark.parametrize(("d", "p"), SHAPES)
def test_products(d, p):
    rng = np.random.default_rng(0)
    (C, matrix), Y = off_diagonal(d, rng), rng.normal(size=(M * d, p))
    out = np.empty((7 * d, p))
    products.product(d, p)(2, 9, matrix.indptr, matrix.indices, matrix.blocks, Y, out, 2)
    assert np.allclose(out, (C @ Y)[2 * d : 9 * d])
    blocks, Z = rng.normal(size=(M, d, d)), Y.copy()
    products.diagonal_product(d, p)(blocks, Y, Z)
    assert np.allclose(Z, Y - sp.block_diag(list(blocks)) @ Y)


@pytest.mark.parametrize(("d", "p"), [*SHAPES, (1, 5), (7, 9)])
def test_projection(d, p):
    rng = np.random.default_rng(1)
    Y, Z, dual = random_factor(M, d, p, rng), rng.normal(size=(M * d, p)), np.empty((M, d, d))
    expected = (Z @ Y.T + Y @ Z.T) / 2 * np.kron(np.eye(M), np.ones((d, d)))
    tangent = Z - expected @ Y
    manifold.project(Y, Z, d, dual)
    assert np.allclose(Z, tangent)
    assert np.allclose(sp.block_diag(list(dual)).toarray(), expected)


@pytest.mark.parametrize(("d", "p"), SHAPES)
def test_polar_factor(d, p):
    Z = np.random.default_rng(2).normal(size=(M, d, p)) * np.logspace(-9, 9, M)[:, None, None]
    expected, Z[0] = polar(Z), 0
    assert stiefel.orthonormalization(d, p)(Z.reshape(-1, p)) == 1
    assert np.allclose(Z[1:], expected[1:], atol=1e-12) and not Z[0].any()


@pytest.mark.parametrize(("d", "p"), [(1, 5), (2, 13), (5, 7), (20, 20)])
def test_polar_factor_of_any_shape(d, p):
    Z = np.random.default_rng(2).normal(size=(M, d, p)) * np.logspace(-9, 9, M)[:, None, None]
    Z[0] = 0
    Z[1, 0] = Z[1, -1]
    expected = polar(Z)
    manifold.orthonormalize(Z.reshape(-1, p), d)
    assert np.allclose(Z[2:], expected[2:], atol=1e-11)
    assert np.allclose(Z @ Z.transpose(0, 2, 1), np.eye(d), atol=1e-13)


@pytest.mark.parametrize(("d", "p", "coupled"), [(1, 8, False), (1, 8, True), (3, 4, False)])
def test_sweep(d, p, coupled):
    rng, omega = np.random.default_rng(3), 1.7
    (C, matrix), Y = off_diagonal(d, rng), random_factor(M, d, p, rng)
    u = np.float32(rng.normal(size=M) if coupled else [])
    single, blocks, scale = np.float32(Y), np.float32(-matrix.blocks), np.ones(M, np.float32)
    total = u @ single if coupled else u
    sweeps.sweep(d, p, "float32")(
        0,
        M,
        matrix.indptr,
        matrix.indices,
        blocks,
        scale,
        single,
        np.r_[omega, omega],
        u,
        total,
        1.0,
    )
    if coupled:
        C = C + np.outer(u, u) - np.diag(u * u)
    for rows in np.tile(np.arange(M * d).reshape(M, d), (2, 1)):
        Y[rows] = polar(Y[rows] + omega * (polar(-C[rows] @ Y) - Y[rows]))
    assert np.allclose(single, Y, atol=1e-3)


def test_rows_are_gathered_in_place():
    rng = np.random.default_rng(4)
    Y, place = rng.normal(size=(50, 3)), rng.permutation(50).astype(np.uint32)
    expected = Y[place]
    patterns.gather_rows(Y, place, np.ones(50, bool))
    assert np.array_equal(Y, expected)


def test_a_sweep_in_fixed_point_follows_the_one_in_float32():
    rng, none = np.random.default_rng(5), np.float32([])
    (_, matrix), Y = off_diagonal(1, rng), random_factor(M, 1, 32, rng)
    single, fixed = np.float32(Y), np.int16(ONE * Y)
    given = matrix.indptr, matrix.indices, np.float32(-matrix.blocks), np.ones(M, np.float32)
    for rows in single, fixed:
        sweeps.sweep(1, 32, rows.dtype.name)(0, M, *given, rows, np.r_[1.5], none, none, 1.0)
    assert np.allclose(fixed / ONE, single, atol=1e-3) and not np.allclose(single, Y, atol=0.1)


@pytest.mark.parametrize("p", [8, 24])
def test_a_sweep_by_colour_follows_the_one_row_by_row(p):
    rng, none, m = np.random.default_rng(6), np.float32([]), 300
    source, target = rng.integers(m - 5, size=(2, 700))
    matrix = BlockCSR.from_edges(m, source, target, rng.normal(size=(700, 1, 1)))
    order, colours = matrix.coloured()
    matrix, Y = matrix.renumbered(order, 1.0)[0], np.float32(random_factor(m, 1, p, rng))
    given = 3, 290, matrix.indptr, matrix.indices, np.float32(matrix.blocks), np.ones(m, np.float32)
    Z, omegas = Y.copy(), np.r_[1.0, 1.8]
    scratch = np.empty((sweeps.GROUP, p), np.float32), np.empty(sweeps.GROUP, np.float32)
    gain = sweeps.sweep_by_colour(p, "float32")(*given, Z, omegas, colours, *scratch)
    assert gain == pytest.approx(
        sweeps.sweep(1, p, "float32")(*given, Y, omegas, none, none, 1.0), 1e-4
    )
    assert np.allclose(Z, Y, atol=1e-4)
