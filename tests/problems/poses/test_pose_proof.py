"""Pose bounds on hostile numbers, judged densely in exact arithmetic."""

import warnings
from collections import Counter
from decimal import Decimal

import gallery
import judges
import numpy as np
import pytest
from exactly import assert_dual, digits, precisely
from pose_scenes import random_pose

import graphsync as gs
from graphsync.errors import InputWarning

WEIGHTS = "even", "hard priors", "rigid edges", "spread"
NOISES = 0, 1e-10, 1e-6, 1e-2, 0.7


def scene(seed, weights, noise):
    """(graph, its terms as (source, target, T, lever, κ, τ), rotations_only). None is the world."""
    rng = np.random.default_rng(seed)
    d, m, far = int(rng.integers(2, 4)), int(rng.integers(4, 9)), 10.0 ** rng.choice([0, 3, 6])
    origin = random_pose(rng, d, shift=far)
    truth = [random_pose(rng, d, shift=10) for _ in range(m + 1)]

    def weight(hard=False):
        if weights == "spread":
            return 10 ** rng.uniform(-8, 12)
        return 1e12 if hard else rng.uniform(1, 100)

    def seen(T):
        return T @ random_pose(rng, d, noise, noise)

    split = rng.random() < 0.25  # into two components
    ends = [(i, i + 1) for i in range(m - 1)] + rng.integers(m, size=(m, 2)).tolist()
    ends = [(i, j) for i, j in ends if not split or (i < 2) == (j < 2)]
    terms, none = [], np.zeros(d)
    for i, j in ends:
        hard = weights == "rigid edges" and rng.random() < 0.2
        step = seen(np.linalg.inv(truth[i]) @ truth[j])
        step[d] = np.eye(d + 1)[d]
        terms.append((i, j, step, none, weight(hard), weight(hard)))
    i, j, T, _, kappa, tau = map(np.array, zip(*terms))
    graph = gs.PoseGraph.from_arrays(i, j, T, kappa, tau)
    if rng.random() < 0.5:  # a landmark that is a hub
        for i in rng.integers(2, m, size=30).tolist():
            T, tau = seen(np.linalg.inv(truth[i]) @ truth[m]), weight()
            graph = graph.with_landmarks([i], [m], [T[:d, d]], [tau])
            terms.append((i, m, T, none, 0.0, tau))
    if weights == "hard priors" or rng.random() < 0.4:
        for j in 2, m - 1:
            T, w = seen(origin @ truth[j]), weight(weights == "hard priors")
            graph = graph.with_priors([j], [T], [w], [w])
            terms.append((None, j, T, none, w, w))
        antenna, tau = np.eye(d + 1), weight()
        antenna[:d, d] = rng.normal(size=d)
        T = seen(origin @ truth[3] @ antenna)
        graph = graph.with_positions([3], [T[:d, d]], [tau], offset=antenna)
        terms.append((None, 3, T, antenna[:d, d], 0.0, tau))
    return graph, terms, len(terms) == len(ends) and rng.random() < 0.3


@precisely
def judged(result, terms, rotations_only):
    """Assert that the dual proves the bound. Returns the exact cost of the answer."""
    index = {node: k for k, node in enumerate(result.relaxation.nodes)}
    d = len(terms[0][2]) - 1
    # In the complex form each node has a second position: the first, after a quarter turn.
    is_complex = "complex" in (result.proof.evidence or {})
    turns = [np.eye(d), np.array([[0, -1], [1, 0]])][: 1 + is_complex]
    b = d + len(turns)
    M, Z = digits(np.zeros((len(index) * b,) * 2)), np.zeros((len(index), b, d))
    for node, k in index.items():
        pose = np.eye(d + 1)
        if node in result.landmarks:
            pose[:d, d] = result.landmarks[node]
        elif node is not None:
            pose = result.poses[node]
        Z[k] = [*pose[:d, :d].T, *(turn @ pose[:d, d] for turn in turns)]
    Z, cost = digits(Z.reshape(-1, d)), Decimal(0)
    for i, j, T, lever, kappa, tau in terms:
        head, tail = np.eye(b), np.eye(b)
        head[d:, :d] = [turn @ lever for turn in turns]
        tail[:, :d] = [*T[:d, :d].T, *(turn @ T[:d, d] for turn in turns)]
        B = digits(np.zeros((b, len(M))))
        B[:, index[j] * b :][:, :b] += digits(head)
        B[:, index[i] * b :][:, :b] -= digits(tail)
        tau = 0.0 if rotations_only else tau / len(turns)
        w = digits(np.array([kappa] * d + [tau] * len(turns)))[:, None]
        used = np.flatnonzero((B != 0).any(axis=0))
        M[np.ix_(used, used)] += B[:, used].T @ (w * B[:, used])
        cost += (w * (B[:, used] @ Z[used]) ** 2).sum()
    assert_dual(M, result.relaxation.certificate.dual, result.relaxation.bound, b)
    return float(cost)


def outcome(seed, weights, noise, path):
    graph, terms, rotations_only = scene(seed, weights, noise)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        result = gs.optimize_poses(graph, rotations_only)
    notes, relaxation = [str(note.message) for note in notes], result.relaxation
    cost = judged(result, terms, rotations_only)
    gs.save_solution(path, result)
    assert gs.check_proof(graph, path).failure is None
    assert relaxation.bound <= min(result.value, relaxation.value)
    assert not any("contradicts" in note or "encountered" in note for note in notes)
    if result.optimal and result.value - result.bound > 1e-6 * result.value:
        # Only data whose last digits explain the value is excused.
        largest = max(abs(T).max() for _, _, T, *_ in terms)
        total = sum(kappa + tau for *_, kappa, tau in terms)
        assert noise <= 1e-6 and result.value <= total * (1e-14 * largest) ** 2
    elif result.optimal and noise >= 1e-2:
        assert cost - result.bound <= 1.1e-6 * cost
    elif relaxation.status == "stalled" and relaxation.gap > 1e-6:
        assert any("with_fixed" in note for note in notes)
    return "optimal" if result.optimal else relaxation.status


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("noise", NOISES)
def test_no_bound_is_false_and_no_verdict_unearned(weights, noise, tmp_path):
    ends = Counter(outcome(seed, weights, noise, tmp_path / "p.npz") for seed in range(4))
    if weights in ("even", "hard priors") and noise in (0, 1e-2):
        assert ends == {"optimal": 4}


@pytest.mark.parametrize(("sightings", "length"), [(1000, 100), (2000, 1000)])
def test_landmarks_seen_thousands_of_times_from_afar(sightings, length):
    edges = gallery.corridor(sightings, length, 0.006, 0)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges))
    polished = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), init=result, tol=1e-9)
    assert result.optimal and 0 < result.gap <= 1e-6
    assert result.bound <= judges.pose_cost(edges, polished.poses)


def test_landmarks_too_far_for_the_true_graphs_factor(tmp_path):
    graph = gs.PoseGraph.from_arrays(*gallery.corridor(2000, 10_000, 0.006, 0))
    result = gs.optimize_poses(graph)
    gs.save_solution(tmp_path / "far.npz", result)
    check = gs.check_proof(graph, tmp_path / "far.npz")
    assert result.optimal and check.ok and not check.not_replayed


def test_one_long_lap_is_certified():
    edges = gallery.ring(20_000, 0)
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges))
    assert result.optimal and result.bound >= (1 - 1e-6) * judges.pose_cost(edges, result.poses)


@pytest.mark.parametrize("firmness", [1e15, 1e17])
def test_positions_whose_rounding_exceeds_the_stiffness_of_the_headings(firmness):
    source, target, steps, kappa, tau = gallery.ring(30, 0)
    kappa[:], tau[:] = 50, firmness
    result = gs.optimize_poses(gs.PoseGraph.from_arrays(source, target, steps, kappa, tau))
    terms = list(zip(source.tolist(), target.tolist(), steps, np.zeros((30, 2)), kappa, tau))
    assert result.optimal and result.bound >= (1 - 1e-6) * judged(result, terms, False)


def test_residuals_near_the_last_digits_are_not_called_optimal():
    with pytest.warns(InputWarning, match="too few digits.*with_fixed"):
        result = gs.optimize_poses(scene(0, "even", 1e-11)[0])
    assert not result.optimal and "too few digits" in result.reason
    assert 0 <= result.bound < result.value


def test_hard_priors_at_the_optimum_change_nothing(data):
    graph = gs.read_pose_graph(data / "poses" / "kitti_00.g2o")
    free = gs.optimize_poses(graph, tol=1e-8)
    ends = [free.nodes[0], free.nodes[2000]]
    held = graph.with_priors(ends, [free.poses[n] for n in ends], information=1e12 * np.eye(3))
    result = gs.optimize_poses(held)
    assert result.optimal and result.bound == pytest.approx(125.693515, rel=1e-6)
    moved = {node: pose.copy() for node, pose in result.poses.items()}
    moved[100][0, 2] += 0.01
    assert not gs.verify(held, moved).optimal


@pytest.mark.parametrize("places", [5, 7, 9, 11, 13])
def test_exact_data_written_with_few_digits_is_optimal(places):
    source, target, _, kappa, tau = gallery.city(200, 0)[0]
    truth = gallery.city(200, 0)[1]
    steps = np.linalg.inv(truth[source]) @ truth[target]
    steps[:, :3, 3] = steps[:, :3, 3].round(places)
    assert gs.optimize_poses(gs.PoseGraph.from_arrays(source, target, steps, kappa, tau)).optimal
