"""The paper's sections 2 and 3: the feasible set, its faces, and lowering the rank in a face.

    python examples/faces_of_the_elliptope.py [--full]

The elliptope is the set of positive semidefinite matrices whose diagonal entries are all 1.
With --full the graphs have 40 nodes. Writes faces_of_the_elliptope.png.
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import graphsync as gs
from graphsync import geometry


def cut_problem(G):
    return gs.Problem.from_matrix(nx.laplacian_matrix(G) / 4, maximize=True)


def main(full):
    m = 40 if full else 12
    print(f"{m} nodes: {geometry.rank_bounds(m)}")

    # Every X whose rows add up to zero solves the relaxed Max-Cut of a complete graph.
    problem = cut_problem(nx.complete_graph(m))
    centre = np.linalg.svd(np.eye(m) - 1 / m)[0][:, :-1] * np.sqrt(m / (m - 1))
    for name, Y in ("centre", centre), ("reduced", geometry.reduce_rank(problem, centre)):
        value = gs.verify(problem, Y).value
        dimension = geometry.face_dimension(Y)
        print(f"{name}: rank {Y.shape[1]}, value {value:.9g}, in a face of dimension {dimension}")
    for G in nx.complete_graph(m), nx.cycle_graph(m + 1):
        problem = cut_problem(G)
        print(f"{G}: shown to be unique? {geometry.is_unique(problem, gs.solve(problem))}")

    figure = plt.figure(figsize=(14, 4.2), layout="constrained")
    figure.get_layout_engine().set(wspace=0.1)
    # A 3×3 X of rank 2 has a factor whose rows are unit vectors at the angles 0, alpha and beta.
    angles = np.linspace(-np.pi, np.pi, 81)
    alpha, beta = np.meshgrid(angles, angles)
    a = np.cos(alpha)
    b = np.cos(beta)
    c = np.cos(alpha - beta)
    norm = np.sqrt(3 + 2 * (a * a + b * b + c * c))
    shell = figure.add_subplot(1, 3, 1, projection="3d")
    shell.plot_surface(a, b, c, facecolors=plt.cm.viridis(plt.Normalize()(norm)), shade=False)
    shell.set(xlabel="X₁₂", ylabel="X₁₃", zlabel="X₂₃", title="3×3 correlation matrices")
    shell.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
    shell.set_box_aspect(None, zoom=0.85)
    torus = figure.add_subplot(1, 3, 2)
    figure.colorbar(torus.pcolormesh(alpha, beta, norm), label="‖X‖")
    torus.set(xlabel="angle of Y₂", ylabel="angle of Y₃", title="Those of rank 2 or less, by Y")

    ranks = np.arange(1, m + 1)
    rng = np.random.default_rng(0)
    found = [geometry.face_dimension(rng.standard_normal((m, p))) for p in ranks]
    panel = figure.add_subplot(1, 3, 3)
    triangle = ranks * (ranks + 1) // 2
    panel.plot(ranks, triangle - ranks, label="upper bound")
    panel.plot(ranks, np.maximum(triangle - m, 0), label="lower bound")
    panel.plot(ranks, found, "k.", label="a random X")
    panel.set(xlabel="rank p", ylabel="dimension", title=f"Faces for m = {m}")
    panel.legend()
    figure.savefig("faces_of_the_elliptope.png", dpi=120)


if __name__ == "__main__":
    main("--full" in sys.argv)
