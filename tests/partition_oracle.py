"""Brute force over every partition of a small graph, in exact arithmetic."""

import tempfile
from fractions import Fraction
from functools import cache
from itertools import combinations
from math import lcm
from pathlib import Path

import networkx as nx
import numpy as np

import graphsync as gs

WEIGHTS = {
    "whole": lambda rng, count: rng.integers(1, 4, count) + 0.0,
    "real": lambda rng, count: rng.lognormal(size=count),
    "wide": lambda rng, count: 10 ** rng.uniform(-8, 12, count),
    "one heavy": lambda rng, count: np.r_[1e12, rng.uniform(1e-8, 1e-7, count - 1)],
}


@cache
def partitions(n):
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def random_graph(seed, weights, signed, directed, n=7):
    """With loops, and often with an isolated node."""
    rng = np.random.default_rng(seed)
    G = nx.gnm_random_graph(n, int(rng.integers(3, 2 * n)), seed, directed=directed)
    G.add_edges_from((node, node) for node in range(n) if rng.random() < 0.15)
    sizes = WEIGHTS[weights](rng, len(G.edges))
    signs = np.where(rng.random(len(G.edges)) < 0.3 * signed, -1, 1)
    nx.set_edge_attributes(G, dict(zip(G.edges, (sizes * signs).tolist())), "weight")
    return G


def pair_values(G, resolution, objective):
    """What each ordered pair within a group adds to the value, from the definitions."""
    A = np.vectorize(Fraction)(nx.to_numpy_array(G))
    if objective == "cpm":
        B = A - Fraction(resolution) * (1 - np.eye(len(A), dtype=int))
        return B if G.is_directed() else np.triu(B)
    A = A if G.is_directed() else A + np.diag(A.diagonal())
    B = A
    for sign in 1, -1:  # Gómez, Jensen and Arenas's formula
        part = np.maximum(sign * A, 0)
        if part.any():
            null = np.outer(part.sum(axis=1), part.sum(axis=0)) * Fraction(resolution) / part.sum()
            B = B - sign * null
    return B / (abs(A).sum() or 1)


def values(G, resolution, labels, objective="modularity"):
    """The exact value of each row of `labels`."""
    B = pair_values(G, resolution, objective)
    common = lcm(*(entry.denominator for entry in B.flat))
    whole = np.array([int(entry * common) for entry in B.flat], object)
    together = (labels[:, :, None] == labels[:, None]).reshape(len(labels), -1)
    return np.array([Fraction(whole[mask].sum(), common) for mask in together])


def allowed(labels, nodes, k=None, min_groups=1, max_size=None, min_size=1, fixed=None):
    sizes = np.bincount(labels)
    group = dict(zip(nodes, labels))
    return (
        min_groups <= len(sizes) <= (k or len(labels))
        and min_size <= min(sizes) <= max(sizes) <= (max_size or len(labels))
        and all(
            (group[u] == group[v]) == (fixed[u] == fixed[v])
            for u, v in combinations(fixed or {}, 2)
        )
    )


def checked(G, found):
    """The result of saving `found` and checking the file."""
    with tempfile.TemporaryDirectory() as folder:
        gs.save_solution(Path(folder, "proof.npz"), found)
        return gs.check_proof(G, Path(folder, "proof.npz"))


def judged(G, resolution=1, objective="modularity", exact=False, bound=True, **limits):
    """The result and the best value, once every claim of the result is true and confirmed."""
    options = {"objective": objective, "directed": G.is_directed(), "exact": exact, "bound": bound}
    found = gs.detect_communities(
        G, resolution=resolution, effort=0.5, threads=1, **options, **limits
    )
    feasible = np.array([labels for labels in partitions(len(G)) if allowed(labels, G, **limits)])
    best = values(G, resolution, feasible, objective).max()
    assert allowed(found.labels, G, **limits)
    assert found.value == float(values(G, resolution, found.labels[None], objective)[0])
    assert found.bound >= best and found.relaxation.bound >= best
    assert not found.optimal or best - Fraction(found.value) <= 1e-6 * abs(best)
    check = checked(G, found)
    assert check.ok and not check.not_replayed, check
    return found, best
