"""Seeded problems, for benchmarks and tests."""

import numpy as np
from judges import Edges, adjacency, homogeneous, simple
from scipy.spatial.transform import Rotation

from graphsync import generators


def random_graph(nodes, edges, seed):
    i, j = np.random.default_rng(seed).integers(nodes, size=(2, edges))
    return adjacency(i, j, 1.0, nodes)


def spin_glass(side, seed):
    """A side-by-side torus with weights of +1 and -1, like Gset's grids."""
    return adjacency(*generators.spin_glass(side, seed), side * side)


def planted_halves(nodes, degree, signal, cliques, seed):
    """Two hidden groups, detectable when signal > 1, plus random 8-cliques. Returns (A, labels)."""
    rng = np.random.default_rng(seed)
    labels, count = np.arange(nodes) % 2, int(nodes * degree / 2)
    i = rng.integers(nodes, size=count)
    inside = rng.random(count) < (1 + signal / np.sqrt(degree)) / 2
    j = 2 * rng.integers(nodes // 2, size=count) + np.where(inside, labels[i], 1 - labels[i])
    a, b = np.triu_indices(8, 1)
    members = rng.integers(nodes, size=(cliques, 8))
    A = simple(np.r_[i, members[:, a].ravel()], np.r_[j, members[:, b].ravel()], nodes)
    order = rng.permutation(nodes)
    return A[order][:, order], labels[order]


def towns(nodes, edges, seed):
    """Groups of very unequal sizes, with 70% of the edges inside them."""
    return simple(*generators.towns(nodes, edges, seed), nodes)


def lfr(nodes, mixing, seed, degree=20, sizes=(20, 100)):
    """The benchmark of Lancichinetti, Fortunato and Radicchi (2008). Returns (A, labels).

    Degrees follow a power law with exponent 2 and a mean of about `degree`, and the sizes of the
    groups one with exponent 1. The fraction `mixing` of each node's edges leaves its group. The
    ends of the edges are paired at random, and loops and repeats are dropped.
    """
    rng = np.random.default_rng(seed)
    degrees = 1 / rng.uniform(1 / (2.5 * degree), 2 / degree, nodes)
    inside = np.rint((1 - mixing) * degrees).astype(int)
    outside = np.rint(degrees).astype(int) - inside
    ends = np.cumsum(np.exp(rng.uniform(*np.log(sizes), nodes // sizes[0])).astype(int))
    room = np.diff([0, *ends[ends <= nodes - sizes[0]], nodes])
    # Nodes with many edges inside their group tend to get the places in the large groups.
    places = np.repeat(np.arange(len(room)), room)
    labels = np.empty(nodes, int)
    labels[np.argsort(inside)] = places[np.argsort(room[places] * rng.uniform(0.3, 1, nodes))]

    stubs = rng.permutation(np.repeat(np.arange(nodes), inside))
    stubs = stubs[np.argsort(labels[stubs], kind="stable")]
    others = rng.permutation(np.repeat(np.arange(nodes), outside))
    i = np.r_[stubs[:-1:2], others[:-1:2]]
    j = np.r_[stubs[1::2], others[1::2]]
    return simple(i, j, nodes), labels


def planar(angles, t):
    return homogeneous(Rotation.from_euler("z", angles[:, None]).as_matrix()[:, :2, :2], t)


def ring(poses, seed):
    """One lap in steps of a metre, closed by one loop: the worst case for float64."""
    rng, node = np.random.default_rng(seed), np.arange(poses)
    turns = 2 * np.pi / poses + rng.normal(0, 0.002, poses)
    steps = planar(turns, [1, 0] + rng.normal(0, 0.02, (poses, 2)))
    weights = np.full(poses, 0.5 / 0.002**2), np.full(poses, 1 / 0.02**2)
    return Edges(node, (node + 1) % poses, steps, *weights)


def corridor(sightings, length, sigma, seed):
    """A robot lingers at both ends of a corridor, and at each sights one landmark many times.

    The landmarks are the last two nodes; the edges to them have no rotation weight.
    """
    rng, k = np.random.default_rng(seed), np.arange(sightings)
    x = np.r_[0, length / 2, length + k / 1000, length / 2, 0, -length / 2, -length - k / 1000]
    m, x = len(x), np.r_[x, length + 2, -length - 2]
    i = np.r_[np.arange(m - 1), 2 + k, m - sightings + k]
    j = np.r_[np.arange(1, m), np.repeat([m, m + 1], sightings)]
    error = np.where(j < m, 0.1, sigma)
    t = np.c_[x[j] - x[i], 0 * i] + error[:, None] * rng.normal(size=(len(i), 2))
    return Edges(i, j, planar(rng.normal(0, 0.01, len(i)), t), 5000.0 * (j < m), error**-2)


def city(poses, seed):
    """A 3D drive on a street grid, about 1.75 edges a pose. Returns (edges, true poses)."""
    i, j, measurement, truth = generators.city(poses, seed)
    rotation_weight = np.full(len(i), 0.5 / generators.TURN_NOISE**2)
    translation_weight = np.full(len(i), 1 / generators.SHIFT_NOISE**2)
    return Edges(i, j, measurement, rotation_weight, translation_weight), truth


def with_false_loops(edges, fraction, seed):
    """The planar `edges` and then random loop closures, as that `fraction` of all loops."""
    rng = np.random.default_rng(seed)
    loops = np.flatnonzero(abs(edges.source - edges.target) > 1)
    count = round(len(loops) * fraction / (1 - fraction))
    i, j = rng.choice(np.unique(edges.source), size=(2, 2 * count))
    apart = np.flatnonzero(abs(i - j) > 1)[:count]
    R = Rotation.from_euler("z", rng.uniform(-np.pi, np.pi, (count, 1))).as_matrix()[:, :2, :2]
    like = rng.choice(loops, count)
    weights = edges.rotation_weight[like], edges.translation_weight[like]
    false = i[apart], j[apart], homogeneous(R, rng.normal(0, 2, (count, 2))), *weights
    return Edges(*(np.concatenate(pair) for pair in zip(edges, false)))
