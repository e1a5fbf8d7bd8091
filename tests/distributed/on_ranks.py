"""Checks that every rank runs, under mpiexec. Each gives every size-th edge of one problem.

With more ranks than free cores, the time is that of the exchanges, so long solves are kept out.
"""

from unittest.mock import patch

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dense import planted_cost, random_cost, random_factor
from mpi4py import MPI

import graphsync as gs
from graphsync.distributed import bipartition, cost, halo
from graphsync.problems.communities.search import levels
from graphsync.runtime import mpi

comm = MPI.COMM_WORLD


def matrix_part(C):
    upper = sp.triu(sp.coo_array(C), 1, format="coo")
    own = slice(comm.rank, None, comm.size)
    part = sp.coo_array((upper.data[own], (upper.row[own], upper.col[own])), shape=C.shape)
    return part + part.conj().T + sp.diags_array(C.diagonal() * (comm.rank == comm.size - 1))


def graph_part(G):
    part = type(G)()
    part.add_edges_from(list(G.edges(data=True))[comm.rank :: comm.size])
    return part


def check_solution(C, d, **options):
    part = gs.Problem.from_matrix(matrix_part(C), d)
    solution = gs.solve(part, comm=comm, **options)
    C = C.toarray() if sp.issparse(C) else C
    Y = np.concatenate(comm.allgather(solution.factor))
    dual = np.concatenate(comm.allgather(solution.certificate.dual))
    assert sum(comm.allgather(list(solution.nodes)), []) == list(range(len(C) // d))
    assert np.vdot(Y, C @ Y).real == pytest.approx(solution.value)
    assert np.linalg.eigvalsh(C - scipy.linalg.block_diag(*dual))[0] > -1e-12
    assert np.einsum("iaa->", dual).real == pytest.approx(solution.bound)
    if not options:
        assert solution.status == "converged"
        alone = gs.solve(gs.Problem.from_matrix(C, d))
        assert solution.value == pytest.approx(alone.value, rel=2e-6)
        assert gs.solve(part, comm=comm, init=solution).status == "converged"
        assert gs.solve(part, comm=comm, init=alone.factor).status == "converged"
    return solution


def solves():
    rng = np.random.default_rng(0)
    check_solution(random_cost(60, 1, 0.1, rng), 1)
    check_solution(random_cost(12, 3, 0.4, rng), 3)
    assert check_solution(planted_cost(40, 3, 100, 0.2, rng), 3).rank == 3
    check_solution(random_cost(2, 3, 1.0, rng), 3)  # a rank may have no rows
    skew = rng.normal(size=(8, 8))
    check_solution(random_cost(8, 1, 1.0, rng) + 1j * (skew - skew.T), 1)
    C = random_cost(40, 1, 0.3, rng)
    assert check_solution(C, 1, method="rtr").status == "converged"
    assert check_solution(C, 1, max_rank=2).status == "rank_limit"
    assert check_solution(C, 1, time_limit=0).status == "time_limit"


def partitions(**options):
    for G, best in (nx.petersen_graph(), 12), (nx.grid_2d_graph(4, 5), 31), (nx.path_graph(2), 1):
        cut = gs.max_cut(graph_part(G), comm=comm, **options)
        assert cut.value == nx.cut_size(G, *cut.partition) == best and cut.optimal
    karate = nx.karate_club_graph()
    found = gs.detect_communities(graph_part(karate), k=2, weight=None, comm=comm, **options)
    modularity = nx.community.modularity(karate, found.communities, weight=None)
    assert found.value == pytest.approx(modularity) == pytest.approx(0.371795, abs=1e-6)
    alone = gs.detect_communities(karate, k=2, weight=None)
    assert found.relaxation.value == pytest.approx(alone.relaxation.value, rel=2e-6)


def communities():
    """With every level shared among the ranks, and with the small ones gathered."""
    G = nx.planted_partition_graph(6, 15, 0.6, 0.03, seed=0)
    planted = sorted(map(sorted, G.graph["partition"]))
    part = graph_part(G)
    for gathered in 0, 300:
        with patch.object(levels, "GATHERED_ENTRIES", gathered):
            found = gs.detect_communities(part, effort=0.25, comm=comm)
        assert sorted(map(sorted, found.communities)) == planted
        assert found.value == pytest.approx(nx.community.modularity(G, planted))
    assert gs.detect_communities(part, resolution="auto", bound=False, comm=comm).value > 0

    limits = {"k": 4, "min_size": 20, "fixed": {0: "a", 1: "b", 89: "a"}}
    with patch.object(levels, "GATHERED_ENTRIES", 300):
        found = gs.detect_communities(
            part, effort=0.1, objective="cpm", resolution=0.1, comm=comm, **limits
        )
    groups = found.membership
    assert groups[0] == groups[89] != groups[1]
    assert len(found.communities) <= 4 and len(found.communities[-1]) >= 20
    assert comm.allgather(groups) == [groups] * comm.size

    G.add_edge(0, 1, weight=-9)
    found = gs.detect_communities(graph_part(G), bound=False, comm=comm)
    assert found.value == gs.verify(G, found, bound=False).value


def synchronizes():
    rng = np.random.default_rng(1)
    turns = random_factor(20, 3, 3, rng).reshape(-1, 3, 3)
    truths = {
        "SO": turns * np.linalg.det(turns)[:, None, None],
        "O": turns,
        "permutation": np.array([rng.permutation(np.eye(3)) for _ in range(20)]),
        "phase": np.exp(7j * rng.random((20, 1, 1))),
        "sign": rng.choice([-1.0, 1.0], (20, 1, 1)),
    }
    two_parts = nx.disjoint_union(nx.complete_graph(12), nx.complete_graph(8)).edges
    for group, Q in truths.items():
        for pairs in two_parts, [(0, 1)]:
            G = nx.DiGraph()
            for u, v in pairs:
                H = Q[u] @ Q[v].conj().T + 0.2 * rng.normal(size=Q[0].shape)
                G.add_edge(f"n{u}", f"n{v}", measurement=H)
            distributed, alone = (
                gs.synchronize(graph_part(G), group, comm=comm),
                gs.synchronize(G, group),
            )
            found = {node: np.atleast_2d(element) for node, element in distributed.elements.items()}
            misses = [H - found[u] @ found[v].conj().T for u, v, H in G.edges(data="measurement")]
            assert np.linalg.norm(misses) ** 2 == pytest.approx(distributed.value)
            assert distributed.value == pytest.approx(alone.value, rel=1e-5)
            assert distributed.bound <= alone.value and distributed.optimal == alone.optimal


def fails_together():
    last, G = comm.rank == comm.size - 1, graph_part(nx.cycle_graph(30))
    with pytest.raises(gs.InputError, match="exact"):
        gs.detect_communities(G, comm=comm, exact=True)
    with pytest.raises(gs.InputError, match="squared"):
        gs.synchronize(G, loss="pseudo-huber", comm=comm)
    with pytest.raises(gs.InputError, match="nan"):
        gs.max_cut(nx.Graph([(0, 1, {"weight": np.nan if last else 1})]), comm=comm)
    with pytest.raises(gs.InputError, match="tol"):
        gs.max_cut(G, comm=comm, tol=-1 if last else None)
    if comm.size > 1:
        with pytest.raises(gs.InputError, match="ranks differ"):
            gs.max_cut(G, comm=comm, time_limit=9 if last else None)
        differing = {"k": 3, "resolution": 2, "objective": "cpm", "min_size": 2, "bound": False}
        for name, value in (differing | {"effort": 2, "fixed": {0: 1}}).items():
            with pytest.raises(gs.InputError, match=f"ranks differ.*{name}"):
                gs.detect_communities(G, comm=comm, **{name: value} if last else {})
        with pytest.raises(gs.InputError, match="ranks differ in effort"):
            gs.max_cut(G, effort=1 + last, comm=comm)
        with pytest.raises(gs.InputError, match="ranks differ in resolution"):
            gs.detect_communities(G, k=2, resolution=1 + last, comm=comm)

    def interrupt(_):
        if last:
            raise KeyboardInterrupt

    assert gs.max_cut(G, comm=comm, progress=interrupt).relaxation.status == "interrupted"
    with pytest.raises(ZeroDivisionError):
        gs.max_cut(G, comm=comm, progress=lambda _: 1 / (not last))


def at_large_sizes():
    """The ways of graphs too large to gather, and of exchanges too long for one message."""
    assert gs.max_cut(graph_part(nx.path_graph(2000)), comm=comm, tol=1e-2).value == 1999
    with patch.object(bipartition, "GATHERED", 0), patch.object(halo, "BUFFER_BYTES", 500):
        partitions(effort=0.1)
    with patch.object(cost, "KEPT_GRADIENT", 0):
        C = random_cost(20, 1, 0.3, np.random.default_rng(2))
        assert check_solution(C, 1, method="rtr").status == "converged"
        karate = graph_part(nx.karate_club_graph())
        assert gs.detect_communities(karate, k=2, weight=None, comm=comm).gap < 0.013
    with patch.object(mpi, "MOST_ELEMENTS", 40):
        assert gs.max_cut(graph_part(nx.path_graph(90)), comm=comm, tol=0.1).value == 89
        assert gs.max_cut(graph_part(nx.petersen_graph()), comm=comm, tol=0.1).value == 12
        C = random_cost(20, 1, 0.3, np.random.default_rng(2))
        assert check_solution(C, 1, tol=0.1).status == "converged"


for check in solves, partitions, communities, synchronizes, fails_together, at_large_sizes:
    check()
print("passed")
