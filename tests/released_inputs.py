"""The inputs of the proofs in check/released/, which earlier releases saved. Never change them."""

import networkx as nx
import numpy as np

import graphsync as gs


def pose(x, y, angle):
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, -s, x], [s, c, y], [0, 0, 1]])


STEPS = [pose(1, 0.1 * k, 1.5 + 0.05 * k) for k in range(4)]
SQUARE = gs.PoseGraph.from_arrays([0, 1, 2, 3], [1, 2, 3, 0], STEPS, 100, 10)
INPUTS = {
    "cut": nx.petersen_graph(),
    "odd_cycles": nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5, periodic=True)),
    "exact_cut": nx.circulant_graph(23, [1, 3, 7, 8]),
    "qubo": {("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4},
    "ising": ({"a": 1, "b": -0.5}, {("a", "b"): 2}),
    "communities": nx.barbell_graph(4, 1),
    "two_groups": nx.barbell_graph(4, 0),
    "exact_communities": nx.petersen_graph(),
    "rotations": ([0, 1, 2, 3], [1, 2, 3, 0], np.array(STEPS)[:, :2, :2]),
    "poses": SQUARE.with_fixed([0], [pose(448_250, 5_411_931, 0.3)]),
}
