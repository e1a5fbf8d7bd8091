"""Seeded QUBO models whose constraints are written as penalties, for benchmarks and tests.

Each function returns an upper triangular matrix Q and a constant. For an assignment x that meets
the constraints, xᵀQx plus the constant is the cost of the original problem.
"""

import numpy as np


def penalised(costs, A, b, penalty):
    """The model of xᵀ·costs·x + penalty·‖Ax − b‖²."""
    A, b = np.atleast_2d(A), np.atleast_1d(b)
    Q = costs + penalty * (A.T @ A - 2 * np.diag(b @ A))
    return np.triu(Q) + np.tril(Q, -1).T, float(penalty * (b @ b))


def knapsack(items, seed):
    """Fill half of the total weight. Binary slack variables take up the unused capacity."""
    rng = np.random.default_rng(seed)
    weights, values = rng.integers(10, 100, (2, items))
    capacity = int(weights.sum()) // 2
    slack = 2 ** np.arange(capacity.bit_length() - 1)
    slack = np.r_[slack, capacity - slack.sum()]
    costs = np.diag(np.r_[-values, 0 * slack])
    return penalised(costs, np.r_[weights, slack], capacity, 10 * values.max())


def permutation_model(costs, n, penalty):
    """Variable n·i + k says that i takes the place k."""
    ones, identity = np.ones((1, n)), np.eye(n)
    A = np.r_[np.kron(identity, ones), np.kron(ones, identity)]
    return penalised(costs, A, np.ones(2 * n), penalty)


def distances(n, rng):
    points = rng.uniform(0, 100, (n, 2))
    return np.rint(np.linalg.norm(points[:, None] - points, axis=2))


def tour(cities, seed):
    """The travelling salesman's problem on random points in a square."""
    D = distances(cities, np.random.default_rng(seed))
    return permutation_model(np.kron(D, np.roll(np.eye(cities), 1, 1)), cities, 4 * D.max())


def assignment(sites, seed):
    """The quadratic assignment problem: place facilities so that their flows travel least."""
    rng = np.random.default_rng(seed)
    D, flows = distances(sites, rng), np.triu(rng.integers(0, 10, (sites, sites)), 1)
    return permutation_model(np.kron(flows, D), sites, D.max() * (flows + flows.T).sum(1).max())


def market_split(variables, seed):
    """Solve Ax = b, with one row for every ten variables and one more. A solution is planted."""
    rng = np.random.default_rng(seed)
    A = rng.integers(0, 50, (variables // 10 + 1, variables))
    return penalised(0, A, A @ rng.integers(0, 2, variables), 1)


def portfolio(assets, seed):
    """Choose three assets from each sector of twenty, for return and against shared risk."""
    rng = np.random.default_rng(seed)
    risks = rng.integers(-300, 1000, (assets, assets)) * (rng.random((assets, assets)) < 0.05)
    costs = np.triu(risks, 1) + np.diag(rng.integers(-3000, 3000, assets))
    sectors = np.kron(np.eye(assets // 20), np.ones(20))
    return penalised(costs, sectors, np.full(len(sectors), 3), 10**7)


def random_edges(nodes, degree, rng):
    return np.triu(rng.random((nodes, nodes)) < degree / nodes, 1)


def bisection(nodes, seed):
    """Split a random graph into equal halves with the fewest edges between them."""
    edges = random_edges(nodes, 6, np.random.default_rng(seed))
    adjacency = 1 * (edges | edges.T)
    return penalised(np.diag(adjacency.sum(1)) - adjacency, np.ones(nodes), nodes // 2, 10)


def colouring(nodes, seed):
    """Give each node of a random graph one of four colours, with few edges inside a colour."""
    edges = random_edges(nodes, 10, np.random.default_rng(seed))
    one_each = np.kron(np.eye(nodes), np.ones(4))
    return penalised(np.kron(edges, np.eye(4)), one_each, np.ones(nodes), 10)


def independent_set(nodes, seed):
    """Choose nodes of the greatest weight, no two of which are neighbours."""
    rng = np.random.default_rng(seed)
    return 1000.0 * random_edges(nodes, 10, rng) - np.diag(rng.integers(1, 100, nodes)), 0.0
