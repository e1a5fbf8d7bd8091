"""Solve a Max-Cut relaxation, then check its bound with nothing but NumPy."""

import networkx as nx
import numpy as np

import graphsync as gs

G = nx.gnm_random_graph(300, 1500, seed=1)
C = nx.laplacian_matrix(G) / 4
solution = gs.solve(gs.Problem.from_matrix(C, maximize=True))
print(solution)

dual = solution.certificate.dual.ravel()
lowest = np.linalg.eigvalsh(np.diag(dual) - C.toarray())[0]
assert lowest >= 0
print(f"diag(dual) - C has no eigenvalue under {lowest:.1e}, so no cut exceeds {dual.sum():.2f}.")
print(f"The best cut found weighs {gs.max_cut(G, init=solution).value:g}.")
