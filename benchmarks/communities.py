"""detect_communities and community_hierarchy: their bounds, speed and accuracy beside their peers.

    pip install igraph networkit graspologic-native infomap scikit-learn
    GRAPHSYNC_DATA=... python benchmarks/communities.py [PART ...] [--only GRAPH ...]

Each part is a function below, and prints one table. A peer that is not installed is skipped. Graphs
are taken without weights or loops. Runs are on one thread unless a column says otherwise, and
compilation is left out. Our time is from the SciPy matrix to the result. Contestants run in turn,
and each figure is a median over seeds.

`--gve PROGRAM` names the main program of GVE-Leiden (puzzlef/leiden-communities-openmp), compiled
for one thread. `--release FOLDER` names another graphsync, which `default` then compares with.
"""

import argparse
import random
import re
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gallery
import judges
import numpy as np
import scipy.io
import scipy.sparse as sp
from public import DATA, present
from scipy.sparse.linalg import LinearOperator, eigsh
from units import ROOT, Worker, installed, package_folder, timed

import graphsync as gs

SMALL = "karate.graph", "dolphins_gt.gml", "lesmis.graph", "polbooks.gml", "football.gml"
MEDIUM = (
    "email-Eu-core.txt",
    "polblogs.gml",
    "CA-GrQc.txt",
    "facebook_combined.txt",
    "cora_full.edges",
)
LARGE = "email-Enron.txt.gz", "com-dblp.csv.gz"
GENERATED = {
    "towns": lambda: gallery.towns(1_000_000, 10_000_000, seed=0),
    "villages": lambda: gallery.towns(3_000, 25_000, seed=0),
    "LFR-200": lambda: gallery.lfr(200, 0.3, seed=0)[0],
    "LFR-1000": lambda: gallery.lfr(1_000, 0.3, seed=0)[0],
    "LFR-10000": lambda: gallery.lfr(10_000, 0.3, seed=0)[0],
}
SEEDS = (2e4, 101), (1e5, 21), (1e7, 7), (np.inf, 1)  # up to so many matrix entries, so many seeds
detect = partial(gs.detect_communities, threads=1)
SOLVE = """
import graphsync, scipy.sparse

def prepare(path, seed):
    A = scipy.sparse.load_npz(path)
    return lambda: graphsync.detect_communities(A, seed=seed, threads=1).value
"""


def read_graph(name):
    with warnings.catch_warnings(action="ignore"):
        return gs.read_graph(DATA / "graphs" / name, weight=None)


def read_simple(name):
    if name in GENERATED:
        return GENERATED[name]()
    edges = read_graph(name).adjacency.tocoo()
    return judges.simple(edges.row, edges.col, edges.shape[0])


def heading(titles):
    print("\n| graph |", " | ".join(titles), "|\n" + "| --- " * (len(titles) + 1) + "|")


def table(titles, names, only):
    """Print the heading, and yield the name and the adjacency of each row's graph."""
    heading(titles)
    for name in names:
        if (not only or name in only) and (name in GENERATED or present(f"graphs/{name}")):
            yield name, read_simple(name)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def edge_list(A):
    edges = sp.triu(A).tocoo()
    return list(zip(edges.row.tolist(), edges.col.tolist()))


# A contestant takes a graph, and returns a function from a seed to (seconds, modularity).


def timing(A, find_labels):
    def run(seed):
        seconds, labels = timed(partial(find_labels, seed), 1)
        return seconds, judges.modularity(A, np.array(labels))

    return run


def ours(A, **options):
    return timing(A, lambda seed: detect(A, seed=seed, bound=False, **options).labels)


def leiden(A):
    """igraph's Leiden with its default of two iterations. The time includes building its graph."""
    import igraph

    edges = edge_list(A)

    def find_labels(seed):
        random.seed(seed)
        return igraph.Graph(A.shape[0], edges).community_leiden("modularity").membership

    return timing(A, find_labels)


def plm(A):
    """NetworKit's Louvain method, without its refinement, on a graph that is already built."""
    import networkit

    networkit.setNumberOfThreads(1)
    edges = sp.triu(A).tocoo()
    graph = networkit.Graph(A.shape[0])
    graph.addEdges((edges.row.astype(np.uint64), edges.col.astype(np.uint64)))

    def find_labels(seed):
        networkit.setSeed(seed, False)
        return networkit.community.PLM(graph).run().getPartition().getVector()

    return timing(A, find_labels)


def gve_leiden(A, program, folder):
    """The modularity and the time that GVE-Leiden prints, without reading or building the graph."""
    path = Path(folder, "graph.mtx")
    scipy.io.mmwrite(path, A, symmetry="symmetric", field="pattern")

    def run(_):
        out = subprocess.check_output([program, path, "0", "0"], text=True)
        figures = re.search(r"\{([\d.]+)ms,.* ([\d.]+) modularity.*leidenStatic", out)
        return float(figures[1]) / 1000, float(figures[2])

    return run


def graspologic(A, max_size):
    """The hierarchy of graspologic-native, with the modularity of its top level."""
    import graspologic_native

    edges = [(str(i), str(j), 1.0) for i, j in edge_list(A)]

    def run(seed):
        # It splits the groups that have at least `max_cluster_size` nodes.
        options = {"max_cluster_size": max_size + 1, "seed": seed + 1}
        seconds, entries = timed(
            lambda: graspologic_native.hierarchical_leiden(edges, **options), 1
        )
        labels = A.shape[0] + np.arange(A.shape[0])  # it leaves out nodes without edges
        for entry in entries:
            if entry.level == 0:
                labels[int(entry.node)] = entry.cluster
        return seconds, judges.modularity(A, labels)

    return run


def contest(A, contestants, seeds=None):
    """For each contestant, the medians of its seconds and its modularity."""
    seeds = seeds or next(count for entries, count in SEEDS if A.nnz < entries)
    return np.median([[run(seed) for run in contestants] for seed in range(seeds)], axis=0)


def cells(figures):
    return [
        f"{value:.4f} in {1000 * seconds:.3g} ms"
        if seconds < 1
        else f"{value:.4f} in {seconds:.3g} s"
        for seconds, value in figures
    ]


def speed_table(names, only, contestants, ratios):
    """`contestants` maps a title to a contestant, and `ratios` a title to two of those titles."""
    ratios = {title: pair for title, pair in ratios.items() if set(pair) <= set(contestants)}
    for name, A in table([*contestants, *ratios], names, only):
        figures = contest(A, [contestant(A) for contestant in contestants.values()])
        seconds = dict(zip(contestants, figures[:, 0]))
        row(name, *cells(figures), *(f"{seconds[a] / seconds[b]:.2f}" for a, b in ratios.values()))


def small(args):
    """The default bound and the exact search, on graphs whose optimum is known."""
    titles = ["optimum", "default bound", "above it by", "s", "`exact=True`, s"]
    for name, A in table(titles + ["igraph's exact, s"] * args.igraph_exact, SMALL, args.only):
        seconds, found = timed(partial(detect, A), 2)
        exact_seconds, best = timed(partial(detect, A, exact=True), 2)
        assert best.optimal and np.isclose(best.value, judges.modularity(A, best.labels))
        figures = [f"{best.value:.5f}", f"{found.bound:.5f}", f"{found.bound / best.value - 1:.1%}"]
        figures += [f"{seconds:.2f}", f"{exact_seconds:.2f}"]
        if args.igraph_exact:
            import igraph

            graph = igraph.Graph(A.shape[0], edge_list(A))
            its_seconds, its = timed(graph.community_optimal_modularity, 1)
            assert np.isclose(its.modularity, best.value)
            figures.append(f"{its_seconds:.1f}")
        row(name, *figures)


def solved_and_checked(A, **options):
    """The result, the seconds of the solve, and the seconds of a check that confirms everything."""
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        seconds, found = timed(partial(detect, A, **options), 1)
        gs.save_solution(path := Path(folder, "proof.npz"), found)
        check_seconds, check = timed(partial(gs.check_proof, A, path), 1)
    assert check.ok and not check.not_replayed, check
    return found, seconds, check_seconds


def bounds(args):
    """The default bound and a longer effort on it, with the time that `check` takes for each."""
    titles = ["modularity", "default bound", "s", "check, s", f"`exact=True`, {args.seconds:g} s"]
    for name, A in table([*titles, "check, s"], [*MEDIUM, "villages"], args.only):
        found, seconds, check_seconds = solved_and_checked(A)
        longer, _, longer_check = solved_and_checked(A, exact=True, time_limit=args.seconds)
        figures = (
            f"{found.value:.4f}",
            f"{found.bound:.4f}",
            f"{seconds:.2f}",
            f"{check_seconds:.2f}",
        )
        row(name, *figures, f"{longer.bound:.4f}", f"{longer_check:.1f}")


def quick(args):
    """`effort=0.25` beside igraph."""
    contestants = {"`effort=0.25`": partial(ours, effort=0.25)}
    if installed("igraph"):
        contestants["igraph"] = leiden
    names = "LFR-200", "LFR-1000", "LFR-10000", *LARGE
    speed_table(names, args.only, contestants, {"times as fast": ("igraph", "`effort=0.25`")})


def hasty(args):
    """`effort=0.05` beside the fastest peers."""
    one = "`effort=0.05`"
    contestants = {one: partial(ours, effort=0.05)}
    with tempfile.TemporaryDirectory() as folder:
        if args.gve:
            contestants["GVE-Leiden"] = partial(gve_leiden, program=args.gve, folder=folder)
        if installed("networkit"):
            contestants["PLM"] = plm
        ratios = {"times as fast as GVE-Leiden": ("GVE-Leiden", one), "as PLM": ("PLM", one)}
        speed_table(LARGE, args.only, contestants, ratios)


def threads(args):
    """One thread and two, at the two quick settings."""
    contestants = {}
    ratios = {}
    for effort in 0.05, 0.25:
        one = f"`effort={effort}`"
        two = f"{one}, two threads"
        contestants[one] = partial(ours, effort=effort)
        contestants[two] = partial(ours, effort=effort, threads=2)
        ratios[f"gain at {effort}"] = one, two
    speed_table(LARGE, args.only, contestants, ratios)


def hierarchy(args):
    """A hierarchy with `max_size=10` beside graspologic-native, and the top level's modularity."""

    def nested(A):
        return timing(A, lambda seed: gs.community_hierarchy(A, 10, seed=seed, threads=1).levels[0])

    contestants = {"`community_hierarchy`": nested}
    if installed("graspologic_native"):
        contestants["graspologic"] = partial(graspologic, max_size=10)
    ratios = {"times as fast": ("graspologic", "`community_hierarchy`")}
    speed_table(["CA-GrQc.txt", "cora_full.edges", "villages"], args.only, contestants, ratios)


def default(args):
    """The defaults, with their bound, beside another release."""
    workers = [Worker(folder, SOLVE) for folder in [ROOT] + [args.release] * bool(args.release)]
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "graph.npz"))

        def turns(A, seeds=None):
            sp.save_npz(path, A, compressed=False)
            return contest(A, [partial(worker.time, path) for worker in workers], seeds)

        for warm_up in "LFR-1000", "LFR-10000":
            turns(read_simple(warm_up), 1)
        titles = ["default", "the other release"][: len(workers)]
        for name, A in table(titles, ["LFR-1000", *LARGE, "towns"], args.only):
            row(name, *cells(turns(A, 7 if A.nnz < 1e6 else 3 if A.nnz < 1e7 else 1)))
    for worker in workers:
        worker.close()


def infomap_labels(A):
    import infomap

    method = infomap.Infomap(two_level=True, silent=True, seed=1)
    method.add_nodes(range(A.shape[0]))
    method.add_links(edge_list(A))
    method.run()
    with warnings.catch_warnings(action="ignore"):  # version 3 will rename this
        modules = method.get_modules()
    return [modules[node] for node in range(A.shape[0])]


def graphs_with_known_groups():
    """Yield the name of each row, and its list of graphs with their groups."""
    for nodes in 1_000, 10_000:
        for mixing in 0.3, 0.5, 0.65:
            graphs = [gallery.lfr(nodes, mixing, seed) for seed in range(5)]
            yield f"LFR, {nodes:,} nodes, mixing {mixing}", graphs
    departments = "email-Eu-core-department-labels.txt"
    if present("graphs/email-Eu-core.txt") and present(f"graphs/{departments}"):
        known = dict(np.loadtxt(DATA / "graphs" / departments, int).tolist())
        labels = [known[node] for node in read_graph("email-Eu-core.txt").nodes]
        yield "email-Eu-core", [(read_simple("email-Eu-core.txt"), labels)]


def auto(_):
    """The mean adjusted mutual information with the known groups, beside Infomap."""
    if not installed("sklearn"):
        return
    from sklearn.metrics import adjusted_mutual_info_score

    methods = {
        '`"auto"`': lambda A: detect(A, resolution="auto", bound=False).labels,
        "resolution 1": lambda A: detect(A, bound=False).labels,
    }
    if installed("infomap"):
        methods["Infomap"] = infomap_labels
    heading([*methods, 'the worst of `"auto"`'])
    for name, graphs in graphs_with_known_groups():
        scores = [
            [adjusted_mutual_info_score(known, method(A)) for A, known in graphs]
            for method in methods.values()
        ]
        row(name, *(f"{score:.3f}" for score in [*np.mean(scores, axis=1), min(scores[0])]))


def spectral(A):
    """The signs of the modularity matrix's leading eigenvector."""
    degrees = A.sum(axis=1)
    B = LinearOperator(A.shape, lambda x: A @ x - degrees * (degrees @ x / degrees.sum()))
    start = np.random.default_rng(0).normal(size=A.shape[0])
    return (eigsh(B, 1, which="LA", v0=start, tol=1e-6)[1][:, 0] > 0).astype(int)


def overlap(labels, hidden):
    """Twice the fraction placed right, less one, with the two largest groups as the answer."""
    first, second = (labels == label for label in np.argsort(-np.bincount(labels, minlength=2))[:2])
    side = hidden == 1
    right = max(np.sum(first & a) + np.sum(second & ~a) for a in (side, ~side))
    return max(2 * right / len(labels) - 1, 0)


def planted(_):
    """The overlap with a faint planted bipartition of 40,000 nodes of mean degree 3."""
    heading(["`k=2`", "`k=2, bound=False`", "any `k`", "spectral bisection"])
    for cliques in 0, 20:
        A, hidden = gallery.planted_halves(40_000, 3, 1.3, cliques, seed=0)
        settings = {"k": 2}, {"k": 2, "bound": False}, {"bound": False}
        answers = [detect(A, **options).labels for options in settings] + [spectral(A)]
        row(f"with {cliques} cliques", *(f"{overlap(labels, hidden):.3f}" for labels in answers))


if __name__ == "__main__":
    functions = small, bounds, quick, hasty, threads, hierarchy, default, auto, planted
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    graphs = [*SMALL, *MEDIUM, *LARGE, *GENERATED]
    parser.add_argument("--only", nargs="+", metavar="GRAPH", choices=graphs)
    parser.add_argument("--seconds", type=float, default=20, help="the time limit of `bounds`")
    parser.add_argument("--igraph-exact", action="store_true", help="in `small`; it is slow")
    parser.add_argument("--gve", metavar="PROGRAM", help="in `hasty`")
    parser.add_argument("--release", type=package_folder, metavar="FOLDER", help="in `default`")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"{min(unknown)} is no part; choose from {', '.join(parts)}")
    detect(read_simple("LFR-1000"))  # compiles the kernels
    detect(gallery.towns(50_000, 400_000, seed=0), effort=0.25, bound=False)
    for part in args.parts:
        print(f"\n{parts[part].__doc__}")
        parts[part](args)
