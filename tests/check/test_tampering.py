"""Altering any one array of a saved file never gets a false statement confirmed.

Each case is a result with a known kind of proof, and the true optimum by an independent method.
"""

import re
from contextlib import suppress

import cut_scenes
import gallery
import networkx as nx
import numpy as np
import partition_oracle
import pytest

import graphsync as gs

pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")


def cut(kind, n, density, **options):
    A = cut_scenes.graph(kind, n, density, 1)
    return A, gs.max_cut(A, **options), float(cut_scenes.best_cut(A)[0])


def torus():
    A, best = cut_scenes.torus("unit", 5, 5, 0)
    return A, gs.max_cut(A), best


def qubo():
    Q = np.random.default_rng(0).integers(-999, 999, (9, 9)) / 100
    x = np.arange(2**9)[:, None] >> np.arange(9) & 1
    return Q, gs.solve_qubo(Q, offset=1e6), 1e6 + ((x @ Q) * x).sum(axis=1).min()


def communities(G, **options):
    best = partition_oracle.values(G, 1, partition_oracle.partitions(len(G))).max()
    return G, gs.detect_communities(G, **options), float(best)


def poses(**options):
    """The optimum is a value that the solver reached, so no true bound can exceed it."""
    source, target, steps, _, _ = gallery.ring(12, 0)
    information = [[900, 200, 50], [200, 400, 0], [50, 0, 3000]]
    graph = gs.PoseGraph.from_arrays(source, target, steps, information=information)
    graph = graph.with_positions([0, 6], [[0, 0], [1, 3.7]], 10)
    if options.pop("ranges", False):
        graph = graph.with_ranges([1, 2], [7, 9], [3.5, 3.9], 100)
    result = gs.optimize_poses(graph, **options)
    return graph, result, result.value


def similarities():
    steps = gallery.ring(8, 0).measurement
    steps[:, :2, :2] *= 1.01
    graph = gs.PoseGraph.from_arrays(range(8), np.roll(range(8), -1), steps, similarity=True)
    result = gs.optimize_poses(graph)
    return graph, result, result.value


def signs():
    u, v = np.triu_indices(7, 1)
    H = np.random.default_rng(0).normal(0.7, 1, len(u))
    x = 1 - 2 * (np.arange(2**7)[:, None] >> np.arange(7) & 1)
    return (u, v, H), gs.synchronize((u, v, H), "sign"), ((H - x[:, u] * x[:, v]) ** 2).sum(1).min()


# For each case: the proof that it must have, and the fixture that leads a small cut to it.
CASES = {
    "elimination": (lambda: cut("signed", 12, 0.4), "variable elimination", None),
    "qubo": (qubo, "variable elimination", None),
    "odd cycles": (torus, "odd cycles", "without_elimination"),
    "branching": (lambda: cut("signed", 14, 0.9, exact=True), "branch and bound", "weak_tree"),
    "stopped cut": (lambda: cut("fractional", 12, 0.9, time_limit=0), None, "without_elimination"),
    "flows": (lambda: communities(nx.cycle_graph(7), effort=0.2), "flows", None),
    "branch and cut": (lambda: communities(nx.wheel_graph(7), exact=True), "branch and cut", None),
    "counting": (lambda: communities(nx.path_graph(6), bound=False), "counting", None),
    "chordal": (poses, "relaxation", None),
    "chi2": (lambda: poses(cost="chi2"), "relaxation", None),
    "ranges": (lambda: poses(ranges=True), "relaxation", None),
    "similarities": (similarities, "scales and rotations", None),
    "signs": (signs, "relaxation", None),
}
# These cases alter every array. The others share their code for the answer and the relaxation with
# one of these, and so alter only the arrays that concern the answer's bound.
ALTERED_WHOLE = "elimination", "qubo", "counting", "chordal", "signs"
ABOUT_THE_BOUND = "evidence_", "answer_bound", "answer_proof", "answer_optimal", "bound"
UNCHECKED = "history", "seconds", "rank", "gap", "rounding", "status", "failure_probability"


def alterations(array, rng):
    """Other contents for one saved array. None stands for deleting it."""
    yield None
    if array.dtype.kind == "U":
        yield from ("branch and bound", "branch and cut", "counting", "relaxation", "lanczos")
    elif array.dtype.kind == "b":
        yield ~array
    elif array.size:
        yield from (0 * array, array[::-1], array[:-1]) if array.ndim else ()
        if array.dtype.kind == "f":
            yield from (array * factor for factor in (-1, 0.9, 1 - 1e-4, 1 + 1e-4, 2, np.nan))
        for change in (1e30, -1e18, 0.01, -0.01) if array.dtype.kind == "f" else (1, -1, 1, 99):
            altered = array.copy()
            altered.flat[rng.integers(array.size)] += np.array(change).astype(array.dtype)
            yield altered


def assert_true(check, arrays, sign, best):
    """Every confirmed sentence is true, and so are the file's claims if all were confirmed."""
    room = 1e-11 * max(abs(best), 1)  # the sentences have twelve digits
    text = "\n".join(check.confirmed)
    for bound in re.findall(r"nothing \w+ (\S+) is possible", text):
        assert sign * (float(bound) - best) >= -room, check
    values = [float(value) for value in re.findall(r"its value is (\S+)", text)]
    if "is optimal" in text:
        assert sign * (best - values[0]) <= 1e-6 * abs(best), check
    if check.ok and not check.not_replayed:
        assert float(arrays["answer_value"]) == pytest.approx(values[0], rel=1e-8), check
        assert sign * (arrays.get("answer_bound", best) - best) >= -room, check
        assert "is optimal" in text or not arrays["answer_optimal"], check


@pytest.mark.parametrize("name", CASES)
def test_no_alteration_gets_a_false_claim_confirmed(name, tmp_path, request):
    make, proof, fixture = CASES[name]
    if fixture:
        request.getfixturevalue(fixture)
    problem, result, best = make()
    assert proof in (None, result.proof.proof)
    sign = 1 if isinstance(result, gs.Cut | gs.Communities) else -1
    path, rng = tmp_path / "proof.npz", np.random.default_rng(0)
    gs.save_solution(path, result)
    honest = gs.check_proof(problem, path)
    assert honest.ok and not honest.not_replayed, honest
    with np.load(path) as file:
        saved = dict(file)
    for key in sorted(saved.keys() - UNCHECKED):
        if name not in ALTERED_WHOLE and not key.startswith(ABOUT_THE_BOUND):
            continue
        for altered in alterations(saved[key], rng):
            arrays = {k: v for k, v in (saved | {key: altered}).items() if v is not None}
            np.savez(path, **arrays)
            with suppress(gs.InputError):
                check = gs.check_proof(problem, path)
                if check.problem == honest.problem:  # otherwise it says that it checked another
                    assert_true(check, arrays, sign, best)


def forged(path, result, delete=(), **changes):
    gs.save_solution(path, result)
    with np.load(path) as file:
        arrays = {key: file[key] for key in file if not key.startswith(delete)}
    np.savez(path, **arrays | changes)
    return path


@pytest.mark.parametrize("make", [poses, signs, qubo, torus])
def test_the_answer_is_required(make, tmp_path):
    problem, result, _ = make()
    gs.save_solution(tmp_path / "a.npz", result)
    with np.load(tmp_path / "a.npz") as file:
        np.savez(tmp_path / "b.npz", **{key: file[key] for key in file if key != "answer"})
    assert "lacks the array 'answer'" in gs.check_proof(problem, tmp_path / "b.npz").failure


@pytest.mark.parametrize("version", [2, 3])
def test_far_positions_excuse_nothing(version, tmp_path):
    graph, result, _ = poses()
    answer = result.poses.array.copy()
    answer[:, :2, 2] = 1e18
    path = forged(tmp_path / "a.npz", result, answer=answer, format_version=version, noise=1e99)
    assert not gs.check_proof(graph, path)


def test_an_idle_cycle_cannot_widen_the_margin(tmp_path, without_elimination):
    A, result, _ = torus()
    multipliers = result.proof.evidence["multipliers"].copy()
    multipliers[0] = 1e30
    assert not gs.check_proof(
        A, forged(tmp_path / "a.npz", result, evidence_multipliers=multipliers)
    )


def test_naming_a_proof_is_not_enough(tmp_path):
    G = nx.petersen_graph()
    claims = {"answer": np.zeros(10, int), "answer_value": 0.0, "answer_bound": 0.0}
    claims |= {"answer_proof": "branch and bound", "answer_optimal": True}
    path = forged(tmp_path / "a.npz", gs.max_cut(G), ("evidence_",), **claims)
    assert "beats the bound" in gs.check_proof(G, path).failure
