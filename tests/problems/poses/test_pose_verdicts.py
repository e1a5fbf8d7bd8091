"""A verdict is about the poses as returned or given, and rounding excuses no real error."""

from decimal import Decimal

import numpy as np
import pytest
from exactly import assert_dual, digits, precisely
from pose_scenes import pose

import graphsync as gs
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.data_matrix import DataMatrix
from graphsync.problems.poses.certified.proof import PoseProof
from graphsync.problems.poses.certified.terms import Terms
from graphsync.runtime.threads import ONE_THREAD

EAST, NORTH = 448_250.0, 5_411_931.0
COSTS = pytest.mark.parametrize("cost", ["chordal", "chi2"])


def at(x, y):
    return pose([0], [x, y])


@pytest.mark.filterwarnings("ignore:float64 has too few digits")
@COSTS
def test_stiff_translations_do_not_excuse_an_error_of_heading(cost):
    """A square of rigid sides with one corner off by e. The best rhombus costs 0.75 e²/σ²."""
    steps = [pose([np.pi / 2 + e], [30_000, 0]) for e in (0, 1e-3, 0, 0)]
    information = np.diag([1.111e11, 1.111e11, 250_000])
    ends = [0, 1, 2, 3], [1, 2, 3, 0]
    graph = gs.PoseGraph.from_arrays(*ends, steps, information=information, weights="gtsam")
    result = gs.optimize_poses(graph, cost=cost)
    assert result.bound <= 0.1875 * (1 + 1e-6)
    assert not result.optimal or result.value == pytest.approx(0.1875, rel=1e-5)
    square = {k: pose([k * np.pi / 2], 30_000 * np.array([k in (1, 2), k > 1])) for k in range(4)}
    verdict = gs.verify(graph, square, cost=cost)
    assert verdict.value == pytest.approx(0.25, rel=1e-4) and not verdict.optimal


@pytest.mark.filterwarnings("ignore:float64 has too few digits")
@COSTS
@precisely
def test_the_value_is_the_cost_of_the_poses_after_their_move_to_far_coordinates(cost):
    ends, weights = [(0, 1), (1, 2), (0, 2)], [1e12, 1, 1]
    steps = [at(1.1, 0.3), at(1, 0), at(2.1, 0.301)]
    graph = gs.PoseGraph.from_arrays(*zip(*ends), steps, weights, weights)
    graph = graph.with_fixed([0], [at(EAST, NORTH)])
    result = gs.optimize_poses(graph, cost=cost)
    exact = sum(
        Decimal(w) * ((digits(result.poses[j]) - digits(result.poses[i]) @ digits(T)) ** 2).sum()
        for (i, j), T, w in zip(ends, steps, weights)
    )
    assert result.value == pytest.approx(float(exact), rel=1e-6, abs=0)
    assert result.value == gs.verify(graph, result).value
    assert not result.optimal and result.bound < result.value


@COSTS
@pytest.mark.parametrize("moved", [50, 0.01])
def test_a_fixed_pose_that_was_moved_is_refused(cost, moved):
    steps = [at(10, 0), at(10, 0), at(20.3, 0)]
    graph = gs.PoseGraph.from_arrays([0, 1, 0], [1, 2, 2], steps, 1000, 100)
    graph = graph.with_fixed([0], [at(EAST, NORTH)])
    poses = dict(gs.optimize_poses(graph, cost=cost).poses)
    assert gs.verify(graph, poses, cost=cost).optimal
    with pytest.raises(gs.InputError, match="is fixed"):
        gs.verify(graph, poses | {0: at(EAST, NORTH + moved)}, cost=cost)


@COSTS
@pytest.mark.parametrize(("miss", "optimal"), [(0, True), (1e-6, False), (0.019, False)])
def test_a_stiff_prior_far_away_excuses_no_other_measurement(cost, miss, optimal):
    graph = gs.PoseGraph.from_arrays([0, 1], [1, 2], [at(1, 0)] * 2)
    graph = graph.with_priors([0], [at(EAST, NORTH)], 1e12, 1e12)
    poses = {0: at(EAST, NORTH), 1: at(EAST + 1, NORTH), 2: at(EAST + 2, NORTH + miss)}
    assert gs.verify(graph, poses, cost=cost).optimal == optimal


@pytest.mark.parametrize("weight", [0.1, 0.3, 0.7, 1 / 3])
@precisely
def test_the_proof_allows_for_rounding_in_the_data_matrix(weight):
    """Adding up many equal edges rounds the same way each time, by more than any factor does.

    Nodes 1 and 2 turn together against one weak edge to the held node 0. A dual that is just too
    large for that edge must not be proven.
    """
    count, weak = 30_000, 1e-3
    source, target = np.r_[0, 0, np.full(count, 1)], np.r_[3, 1, np.full(count, 2)]
    kappa = np.r_[1e6, weak, np.full(count, weight)]
    identities = np.tile(np.eye(3), (count + 2, 1, 1))
    terms = Terms(source, target, identities, kappa, np.zeros(count + 2), None)
    proof = PoseProof(DataMatrix(plan(4, source, target, 2), terms.squares()), ONE_THREAD)
    exact = digits(np.zeros((4, 4)))
    for i, j, w in (0, 3, Decimal(1e6)), (0, 1, Decimal(weak)), (1, 2, count * Decimal(weight)):
        exact[[i, j, i, j], [i, j, j, i]] += [w, w, -w, -w]

    proven = []
    for excess in -1e-2, 1e-7:
        dual = np.zeros((4, 2, 2))
        dual[1] = weak * (1 + excess) * np.eye(2)
        Y, t = np.tile(np.eye(2), (4, 1)), np.zeros((4, 2))
        found = proof.prove(Y, t, dual, proof.image, lambda: None).dual
        proven.append(found is not None)
        if found is not None:
            bound = float(np.einsum("iaa->", digits(found)) - Decimal(1e-20))
            assert_dual(np.kron(exact, np.eye(2, dtype=int)), found, np.nextafter(bound, -np.inf))
    assert proven == [True, False]
