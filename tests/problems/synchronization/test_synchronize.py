"""`synchronize` against dense NumPy, brute force and closed forms."""

import itertools
import pickle
from functools import reduce

import networkx as nx
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import block_diag, expm, logm
from scipy.spatial.transform import Rotation
from sync_scenes import (
    adjoint,
    as_digraph,
    assert_certified,
    assert_in_group,
    loss_of,
    random_elements,
    residuals,
    scene,
    squared_cost,
)

import graphsync as gs

GROUPS = [("O", 3), ("SO", 3), ("SO", 2), ("permutation", 3), ("phase", 1), ("sign", 1)]
LOSSES = ["squared", "pseudo-huber"]
ALL_LOSSES = [*LOSSES, "geman-mcclure"]


@pytest.mark.parametrize("loss", ALL_LOSSES)
@pytest.mark.parametrize(("group", "d"), GROUPS)
def test_exact_measurements_give_the_truth(group, d, loss):
    truth, edges = scene(group, 12, d, seed=1, density=0.3)
    result = gs.synchronize(edges, group, loss)
    assert_in_group(result.elements.array, group)
    assert np.allclose(result.elements.array, truth @ adjoint(truth[0]), atol=1e-6)
    assert result.value < 1e-8 and result.relaxation.status == "converged"
    assert result.optimal == (loss == "squared")


@pytest.mark.parametrize("noise", [0.2, 1.5])
@pytest.mark.parametrize(("group", "d"), GROUPS)
def test_value_and_bound_are_in_the_problems_units(group, d, noise):
    truth, edges = scene(group, 14, d, seed=2, noise=noise, density=0.6)
    result = gs.synchronize(edges, group)
    Q, relaxation = result.elements.array, result.relaxation
    assert_in_group(Q, group)
    assert result.value == pytest.approx(loss_of(edges, Q), rel=1e-12)
    assert result.bound <= result.value <= loss_of(edges, truth) * (1 + 1e-12)
    C, constant = squared_cost(edges, 14)
    halves = edges[3] * (np.linalg.norm(edges[2], axis=(1, 2)) ** 2 + d) / (2 * d)
    shares = np.bincount(edges[0], halves, 14) + np.bincount(edges[1], halves, 14)
    assert d * shares.sum() == pytest.approx(constant)
    assert_certified(C + np.diag(np.repeat(shares, d)), [np.eye(d)] * 14, relaxation)
    assert result.optimal == (result.gap <= 1e-6)
    if noise < 1 and group != "permutation":
        assert result.optimal and relaxation.rank == d


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("group", "m", "d"), [("sign", 11, 1), ("permutation", 5, 3)])
def test_discrete_groups_against_brute_force_on_pure_noise(group, m, d, loss):
    members = [np.eye(d)[list(order)] for order in itertools.permutations(range(d))]
    members = np.array([[[1.0]], [[-1.0]]] if group == "sign" else members)
    found = 0
    for seed in range(6):
        _, edges = scene(group, m, d, seed, wrong=1.0)
        choices = itertools.product(range(len(members)), repeat=m - 1)
        best = min(loss_of(edges, members[[0, *choice]], loss) for choice in choices)
        result = gs.synchronize(edges, group, loss)
        reached = result.value == pytest.approx(best, rel=1e-9)
        assert loss != "squared" or result.bound <= best + 1e-9
        assert reached or (result.value > best and not result.optimal)
        found += reached
    assert found >= (6 if group == "sign" else 4)  # annealing, and mere local moves


def test_a_loose_relaxation_still_ends_at_a_critical_point():
    _, edges = scene("SO", 20, 3, seed=3, wrong=1.0)
    result = gs.synchronize(edges, "SO")
    Q, (C, _) = result.elements.array, squared_cost(edges, 20)
    torque = (C @ Q.reshape(-1, 3)).reshape(Q.shape) @ adjoint(Q)
    assert result.relaxation.rank > 3 and not result.optimal
    assert np.abs(torque - adjoint(torque)).max() < 1e-6 * np.abs(torque).max()


def test_rotations_are_not_called_optimal_when_reflections_fit_better():
    _, edges = scene("O", 10, 3, seed=4, noise=0.05)
    assert gs.synchronize(edges, "O").optimal
    rotations = gs.synchronize(edges, "SO")
    assert_in_group(rotations.elements.array, "SO")
    assert not rotations.optimal


@pytest.mark.parametrize("m", [3, 20, 500])
def test_a_cycle_agrees_with_the_closed_form(m):
    H, i = random_elements("SO", m, 3, np.random.default_rng(m)), np.arange(m)
    result = gs.synchronize((i, (i + 1) % m, H), "SO")
    turn = logm(reduce(np.matmul, H)).real
    tails = np.array(list(itertools.accumulate(H[::-1], lambda Q, step: step @ Q))[::-1])
    closed = tails @ np.array([expm(turn * k / m) for k in i])
    angles = np.angle(np.linalg.eigvals(expm(turn)))
    assert result.value == pytest.approx(2 * m * (1 - np.cos(angles / m)).sum(), rel=1e-9)
    assert np.abs(result.elements.array - closed @ closed[0].T).max() < 1e-5
    assert result.optimal and result.relaxation.rank == 3


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("group", "d"), GROUPS)
def test_components_loops_and_parallel_edges(group, d, loss):
    parts = [scene(group, 6, d, seed, noise=0.05)[1] for seed in range(3)]
    separate = sum(gs.synchronize(part, group, loss).value for part in parts)
    G = nx.disjoint_union_all([as_digraph(part) for part in parts])
    G.add_node("alone")
    G.add_edge(0, 6, measurement=parts[0][2][0], weight=0)
    G.add_edge(1, 1, measurement=2 * np.eye(d, dtype=parts[0][2].dtype), weight=3)
    G.edges[0, 1, 0]["weight"] /= 2
    G.add_edge(1, 0, measurement=adjoint(parts[0][2][0]), weight=G.edges[0, 1, 0]["weight"])
    result = gs.synchronize(G, group, loss)
    loop = d if loss == "squared" else np.hypot(np.sqrt(d), 1e-3) - 1e-3
    assert result.value == pytest.approx(separate + 3 * loop, rel=1e-5)
    assert result.relaxation.value <= result.value * (1 + 1e-5)
    for first in 0, 6, 12, "alone":
        assert np.array_equal(result.elements[first], np.eye(d))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_weights_only_change_the_units(unit, loss):
    _, (i, j, H, w) = scene("SO", 12, 3, seed=5, noise=0.2)
    plain, scaled = (gs.synchronize((i, j, H, k * w), "SO", loss) for k in (1, unit))
    assert scaled.value == pytest.approx(unit * plain.value, rel=2e-6)
    assert scaled.optimal == plain.optimal and scaled.relaxation.status == "converged"


def test_the_robust_loss_recovers_permutations_among_outliers():
    truth, edges = scene("permutation", 50, 3, seed=6, wrong=0.6)
    result = gs.synchronize(edges, "permutation", "pseudo-huber")
    assert np.array_equal(result.elements.array, truth @ truth[0].T)
    assert result.bound is result.gap is result.relaxation.bound is None and not result.optimal


@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1)])
def test_the_robust_answer_is_a_kkt_point_whose_error_falls_with_epsilon(group, d):
    truth, edges = scene(group, 30, d, seed=7, wrong=0.4)
    for epsilon in 1e-1, 1e-3:
        result = gs.synchronize(edges, group, "pseudo-huber", epsilon=epsilon)
        Q = result.elements.array
        assert result.value == pytest.approx(loss_of(edges, Q, "robust", epsilon), rel=1e-12)
        assert np.abs(Q - truth @ adjoint(truth[0])).max() < 2 * epsilon
        Y = result.relaxation.factor.reshape(30, d, -1)
        r = np.linalg.norm(edges[2] @ Y[edges[1]] - Y[edges[0]], axis=(1, 2))
        gradient, _ = squared_cost((*edges[:3], 0.5 / np.hypot(r, epsilon)), 30)
        S, Y = gradient - block_diag(*result.relaxation.certificate.dual), Y.reshape(30 * d, -1)
        assert np.linalg.eigvalsh(S)[0] > -1e-9
        assert np.vdot(Y, S @ Y).real < 2e-6 * result.value


def test_photographs_are_fitted_better_by_the_robust_loss(data):
    table = np.loadtxt(data / "poses" / "madrid_EGs.txt")
    ids, ends = np.unique(table[:, :2].astype(int), return_inverse=True)
    edges = *ends.reshape(-1, 2).T, table[:, 2:11].reshape(-1, 3, 3)
    with pytest.warns(UserWarning, match="1DSfM"):
        graph = gs.read_pose_graph(data / "poses" / "madrid_EGs.txt")
    squared, robust = (gs.synchronize(graph, "SO", loss) for loss in LOSSES)
    medians = [
        np.median(residuals(edges, np.array([result.elements[v] for v in ids])))
        for result in (squared, robust)
    ]
    assert squared.optimal and robust.relaxation.status == "converged"
    assert medians[1] < medians[0]


@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1)])
def test_geman_mcclure_ends_at_a_stationary_point_nearer_the_truth(group, d):
    truth, edges = scene(group, 40, d, seed=7, noise=0.02, wrong=0.5)
    huber, result = (gs.synchronize(edges, group, loss) for loss in ALL_LOSSES[1:])
    Q, c, w = result.elements.array, result.scale, edges[3]
    r = residuals(edges, Q)
    assert result.value == pytest.approx(w @ (c**2 * r**2 / (c**2 + r**2)), rel=1e-12)
    assert result.bound is None and not result.optimal and result.task["scale"] == c
    assert 0.5 < c / np.median(r[r < 0.3]) < 5
    # A stationary point is the least-squares answer for the weights that it gives the edges.
    reweighted = gs.synchronize((*edges[:3], w / (c**2 + r**2) ** 2), group)
    assert np.allclose(reweighted.elements.array, Q, atol=1e-4)
    i, j = np.triu_indices(40, 1)
    errors = [
        np.abs(X[i] @ adjoint(X[j]) - truth[i] @ adjoint(truth[j])).mean()
        for X in (Q, huber.elements.array)
    ]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("loss", ALL_LOSSES)
@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1), ("sign", 1)])
def test_heavy_edges_do_not_erase_light_ones(group, d, loss):
    truth, (i, j, H, _) = scene(group, 24, d, seed=1, density=0.4)
    weight = np.array([1e12, 1, 1e-8])[np.maximum(i, j) // 8]
    result = gs.synchronize((i, j, H, weight), group, loss)
    assert np.allclose(result.elements.array, truth @ adjoint(truth[0]), atol=1e-5)


@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1), ("sign", 1)])
def test_the_checker_recomputes_the_geman_mcclure_value(group, d, tmp_path):
    edges = scene(group, 12, d, seed=7, noise=0.02, wrong=0.2)[1]
    gs.save_solution(tmp_path / "a.npz", gs.synchronize(edges, group, "geman-mcclure"))
    assert gs.check_proof(edges, tmp_path / "a.npz").ok
    assert not gs.check_proof((*edges[:3], 1.001 * edges[3]), tmp_path / "a.npz")


def test_ellis_island_is_within_its_published_error(data):
    file = loadmat(data / "robots" / "Ellis.mat")
    (j, i), H = file["I"].astype(int) - 1, np.moveaxis(file["RR"], 2, 0)
    Q = gs.synchronize((i, j, H), "SO", "geman-mcclure").elements.array
    reference = np.moveaxis(file["Rgt"], 2, 0)
    known = np.linalg.det(np.nan_to_num(reference)) > 0.5
    turns = Rotation.from_matrix(adjoint(Q[known]) @ reference[known])
    medians = [np.median((turns * frame.inv()).magnitude()) for frame in turns]
    assert np.degrees(min(medians)) <= 0.55  # in the frame of the best camera


def test_labels_and_the_result():
    _, edges = scene("phase", 8, 1, seed=8, noise=0.1)
    G = as_digraph((*edges[:2], edges[2].ravel().tolist(), edges[3]), lambda k: ("node", k))
    result = pickle.loads(pickle.dumps(gs.synchronize(G, "phase")))
    assert list(result.elements) == list(result.nodes) == list(G)
    z = result.elements
    assert all(isinstance(element, complex) for element in z.values())
    misses = [
        e["weight"] * abs(e["measurement"] - z[u] * z[v].conjugate()) ** 2
        for u, v, e in G.edges(data=True)
    ]
    assert type(result.value) is type(result.bound) is float
    assert result.value == pytest.approx(sum(misses)) and len(repr(result)) < 100
    with pytest.raises(AttributeError):
        result.value = 0


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1)])
def test_options(group, d, loss):
    _, edges = scene(group, 15, d, seed=9, noise=0.3)
    best = gs.synchronize(edges, group, loss)
    assert gs.synchronize(edges, group, loss).elements == best.elements
    smaller = gs.synchronize(tuple(part[edges[1] < 12] for part in edges), group, loss)
    for options in {"method": "rtr"}, {"init": smaller}, {"seed": 1}:
        other = gs.synchronize(edges, group, loss, **options)
        assert other.value == pytest.approx(best.value, rel=2e-6)
    hurried = gs.synchronize(edges, group, loss, time_limit=0)
    assert_in_group(hurried.elements.array, group)
    assert hurried.value == pytest.approx(loss_of(edges, hurried.elements.array, loss))
    assert hurried.relaxation.status == "time_limit" and not hurried.optimal
    assert loss != "squared" or hurried.bound <= best.value


def test_a_loose_tolerance_never_makes_an_answer_optimal():
    _, edges = scene("O", 15, 3, seed=10, noise=0.3)
    result = gs.synchronize(edges, tol=1e-2)
    assert result.optimal == (result.value - result.bound <= 1.001e-6 * result.value)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("group", ["O", "SO", "permutation", "phase", "sign"])
@pytest.mark.parametrize("m", [0, 1, 3])
def test_graphs_with_no_edges(m, group, loss):
    result = gs.synchronize(nx.empty_graph(m, nx.DiGraph), group, loss)
    assert list(result.elements.values()) == [1] * m and result.value == 0


def spoiled(**attributes):
    G = nx.DiGraph()
    G.add_edge("a", "b", measurement=np.eye(2))
    G.add_edge("b", "c", **attributes)
    return G


@pytest.mark.parametrize(
    ("G", "arguments", "words"),
    [
        (spoiled(), {}, r"\('b', 'c'\).*missing"),
        (spoiled(measurement=np.eye(3)), {}, r"\('b', 'c'\).*same shape"),
        (spoiled(measurement=np.ones((2, 3))), {}, r"\('b', 'c'\).*square"),
        (spoiled(measurement="I"), {}, r"\('b', 'c'\).*not numbers"),
        (spoiled(measurement=np.full((2, 2), np.nan)), {}, r"\('b', 'c'\).*NaN"),
        (spoiled(measurement=1j * np.eye(2)), {}, r"\('b', 'c'\).*complex"),
        (spoiled(measurement=1e200 * np.eye(2)), {}, r"\('b', 'c'\).*Scale"),
        (spoiled(measurement=np.eye(2), weight=-1), {}, r"\('b', 'c'\).*negative"),
        (spoiled(measurement=np.eye(2), weight="x"), {}, r"\('b', 'c'\).*weight"),
        (nx.Graph(spoiled(measurement=[[0, 1], [-1, 0]])), {}, r"\('b', 'c'\).*DiGraph"),
        (spoiled(measurement=np.eye(2)), {"group": "sign"}, "takes numbers"),
        (spoiled(measurement=np.eye(2)), {"group": "SE"}, "unknown"),
        (spoiled(measurement=np.eye(2)), {"loss": "huber"}, "pseudo-huber"),
        (spoiled(measurement=np.eye(2)), {"epsilon": 0}, "epsilon"),
        (([0, 1], [1, 2], [np.eye(2)]), {}, "measurement does not have one entry"),
        (([0, 1], [1, 2], [1, 1], 2.0), {}, "weight does not have one entry"),
        (([0, 1], [1, 2], [np.eye(2), np.eye(3)]), {}, r"\(1, 2\).*same shape"),
        (np.eye(3), {}, "networkx"),
    ],
)
def test_bad_input_is_named(G, arguments, words):
    with pytest.raises(gs.InputError, match=words):
        gs.synchronize(G, **arguments)


def test_angles_in_place_of_phases_get_a_notice():
    with pytest.warns(UserWarning, match="angles"):
        gs.synchronize(([0, 1], [1, 2], [0.3, -0.2]), "phase")


@pytest.mark.parametrize("G", [spoiled(measurement=np.eye(2), weight=2), ([0], [1], [1.0], [2.0])])
def test_a_misspelt_weight_gets_a_notice(G):
    with pytest.warns(UserWarning, match="wieght"):
        gs.synchronize(G, weight="wieght")


@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("phase", 1)])
def test_heavy_exact_edges_do_not_excuse_noise_in_light_ones(group, d):
    _, (i, j, H, _) = scene(group, 12, d, seed=1)
    _, (_, _, noisy, _) = scene(group, 12, d, seed=1, noise=1e-7)
    light = j >= 6
    edges = i, j, np.where(light[:, None, None], noisy, H), np.where(light, 1, 1e20)
    result = gs.synchronize(edges, group)
    assert not result.optimal or result.value <= result.bound * (1 + 1e-6)
    assert gs.synchronize((i, j, H, edges[3]), group).optimal


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("group", "d"), [("SO", 3), ("O", 2), ("permutation", 3), ("phase", 1)])
def test_long_paths_take_few_steps(group, d, noise):
    rng = np.random.default_rng(0)
    truth = random_elements(group, 3001, d, rng)
    # Two paths of 1,500 nodes with three chords each, and one node that only has an idle edge.
    i = np.r_[np.arange(1499), np.arange(1500, 2999), 5, 90, 700, 1600, 1700, 2500, 0]
    j = np.r_[i[:2998] + 1, 800, 1400, 1000, 2900, 2000, 2990, 3000]
    H = truth[i] @ adjoint(truth[j]) + noise * rng.standard_normal((len(i), d, d))
    edges = i, j, H, 1.0 * (j < 3000)
    result = gs.synchronize(edges, group)
    assert result.value == pytest.approx(loss_of(edges, result.elements.array), 1e-9, 1e-20)
    assert result.value <= loss_of(edges, truth) * (1 + 1e-9) + 1e-20
    assert result.optimal or group == "permutation"
    assert len(result.relaxation.history) < 30


@pytest.mark.parametrize(("nodes", "noise"), [(1, 0), (1, 1e-3), (5, 0), (5, 1e-9), (5, 1e-3)])
def test_self_loops_keep_the_proof_of_a_tiny_cost(nodes, noise, tmp_path):
    rng = np.random.default_rng(0)
    i = np.r_[np.arange(nodes), np.arange(nodes - 1)]
    j = np.r_[np.arange(nodes), np.arange(1, nodes)]
    H = np.eye(2) + noise * rng.normal(size=(len(i), 2, 2))
    edges = i, j, H, rng.random(len(i))
    result = gs.synchronize(edges, "O")
    Q = result.elements.array
    cost = edges[3] @ ((H - Q[i] @ Q[j].transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
    assert result.value == pytest.approx(cost, rel=1e-5, abs=1e-28)
    assert 0.99 * cost - 1e-28 <= result.bound <= result.value
    gs.save_solution(tmp_path / "proof.npz", result)
    assert gs.check_proof(edges, tmp_path / "proof.npz")
