"""Small graphs with awkward weights, and their best cuts in exact arithmetic."""

from fractions import Fraction

import numpy as np

import graphsync as gs


def penalties(*sizes):
    def draw(rng, count):
        heavy = rng.random(count) < rng.choice([0.1, 0.4])
        return np.where(heavy, rng.choice(sizes, count), rng.integers(-3, 10, count))

    return draw


WEIGHTS = {
    "unit": lambda rng, count: np.ones(count),
    "signed": lambda rng, count: rng.integers(-9, 10, count),
    "fractional": lambda rng, count: rng.normal(size=count),
    "together": penalties(-1e12, -1e15),
    "apart": penalties(1e9),
    "both": penalties(-1e12, 1e9, 1e12),
    "wide": lambda rng, count: rng.choice([-1, 1], count) * 10 ** rng.uniform(-8, 12, count),
    "wide negative": lambda rng, count: np.where(
        rng.random(count) < 0.2, -(10 ** rng.uniform(0, 12, count)), 1e-8 * rng.random(count)
    ),
}


def graph(kind, n, density, seed):
    rng = np.random.default_rng(seed)
    i, j = np.nonzero(np.triu(rng.random((n, n)) < density, 1))
    A = np.zeros((n, n))
    A[i, j] = A[j, i] = WEIGHTS[kind](rng, len(i))
    return A


def weight(A, labels):
    labels = np.asarray(labels, bool)
    return sum(map(Fraction, A[np.ix_(labels, ~labels)].ravel().tolist()), Fraction(0))


def best_cut(A):
    """(the weight, the labels). Exact sums decide among the cuts that float64 cannot tell apart."""
    n = len(A)
    sides = np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1
    gains, losses = (((sides @ np.maximum(B, 0)) * (1 - sides)).sum(axis=1) for B in (A, -A))
    values, errors = gains - losses, 1e-14 * (gains + losses)
    near = sides[values + errors >= (values - errors).max()]
    best = max(near, key=lambda side: weight(A, side))
    return weight(A, best), best


def torus(kind, rows, columns, seed):
    """(a grid that wraps around both ways, its best cut by dynamic programming over columns)."""
    rng, nodes = np.random.default_rng(seed), np.arange(rows * columns).reshape(columns, rows)
    down, across = WEIGHTS[kind](rng, 2 * nodes.size).reshape(2, columns, rows)
    A = np.zeros((nodes.size, nodes.size))
    A[nodes, np.roll(nodes, -1, 1)], A[nodes, np.roll(nodes, -1, 0)] = down, across
    sides = np.arange(2**rows)[:, None] >> np.arange(rows) & 1
    best = np.where(np.eye(len(sides)), 0, -np.inf)  # by the first column's sides, and the last's
    for inside, onward in zip(down, across):
        gains = ((sides != np.roll(sides, -1, 1)) @ inside)[:, None]
        best = (best[:, :, None] + gains + (sides[:, None] != sides) @ onward).max(axis=1)
    return A + A.T, best.diagonal().max()


def slack(A):
    """The gap that `optimal` allows for these weights."""
    return 0 if (np.rint(A) == A).all() else Fraction(abs(A).sum() / 2) / 10**12


def strictly_checked(problem, result, folder):
    """Save the result, and require that the checker confirms every claim."""
    gs.save_solution(folder / "proof.npz", result)
    check = gs.check_proof(problem, folder / "proof.npz")
    assert check.failure is None and not check.not_replayed
    return " ".join(check.confirmed)
