"""The factor on twists, and the fall back from float32."""

import gallery
import judges
import numpy as np
import pytest
from pose_scenes import random_pose

import graphsync as gs
from graphsync.linalg.cholesky import analysis as supernodes
from graphsync.problems.poses.certified import preconditioners
from graphsync.problems.poses.certified.kernels import twists
from graphsync.problems.poses.certified.terms import Squares
from graphsync.problems.poses.graph.lie_group import homogeneous
from graphsync.sdp.cost import Point

CITY = gallery.city(300, 0)[0]


def solve(edges):
    return gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), threads=1)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("measured", [True, False])
def test_the_form_on_motions_is_the_squared_change_of_the_residuals(d, measured):
    rng, r = np.random.default_rng(0), twists.rotational_freedom(d)
    i, j = np.array([0, 1, 2, 2]), np.array([1, 2, 0, 2])
    poses, T = (np.array([random_pose(rng, d) for _ in range(count)]) for count in (3, 4))
    A, (kappa, tau) = homogeneous(None, rng.normal(size=(4, d))), rng.uniform(1, 2, (2, 4))
    Y, t = poses[:, :d, :d].transpose(0, 2, 1).copy(), poses[:, :d, d].copy()
    x, V = rng.normal(size=(3, r + d)), np.zeros((3, d, d))
    twists.conversion(d)(Y, V, x, True)
    skew = V @ Y.transpose(0, 2, 1)
    assert np.allclose(skew, -skew.transpose(0, 2, 1))
    twists.conversion(d)(Y, V, back := np.zeros_like(x), False)
    assert np.allclose(back[:, :r], 2 * x[:, :r])
    dual = rng.normal(size=(3, d, d))
    form = np.einsum("ik,ikl,il", x[:, :r], twists.on_rotations(dual), x[:, :r])
    assert form == pytest.approx(np.vdot(V, dual @ V))

    diagonal, blocks = np.zeros((3, r + d, r + d)), np.empty((4, r + d, r + d))
    edges, work = Squares(i, j, T, A, kappa.copy(), tau.copy(), d), np.empty((5, d, d))
    twists.restriction(d)(edges, Y, t, measured, work, diagonal, blocks)
    diagonal[:, :r, r:] = diagonal[:, r:, :r].transpose(0, 2, 1)
    diagonal[:, r:, r:] = (tau[:3] + tau[[2, 0, 1]])[:, None, None] * np.eye(d)
    form = np.einsum("ik,ikl,il", x, diagonal, x)
    form += 2 * np.einsum("ek,ekl,el", x[i[:3]], blocks[:3], x[j[:3]])
    motion = np.concatenate([V.transpose(0, 2, 1), x[:, r:, None]], axis=2)
    used = T if measured else np.linalg.inv(poses[i]) @ poses[j] @ A
    squares = ((motion[j] @ A - motion[i] @ used) ** 2).sum(axis=1)
    assert form == pytest.approx(kappa @ squares[:, :d].sum(axis=1) + tau @ squares[:, d])


def test_rigid_motions_reach_the_same_optimum_in_far_fewer_products(monkeypatch):
    products, hessian = [], Point.hessian
    monkeypatch.setattr(Point, "hessian", lambda *given: products.append(1) or hessian(*given))
    stiff = CITY._replace(translation_weight=1000 * CITY.translation_weight)
    rigid, few = solve(stiff), len(products)
    monkeypatch.setattr(preconditioners, "SAVED_PRODUCTS", -np.inf)
    damped = solve(stiff)
    assert rigid.optimal and damped.optimal
    assert rigid.value == pytest.approx(damped.value, rel=1e-6)
    assert 2 * few < len(products) - few


@pytest.mark.parametrize("unit, spread", [(1, 0), (1e-44, 0), (1e44, 0), (1e-18, 0), (1, 3)])
def test_weights_beyond_float32_still_give_the_optimum(monkeypatch, unit, spread):
    edges = CITY
    factors = 10 ** np.random.default_rng(0).uniform(-spread, spread, len(edges.source))
    edges = judges.Edges(*edges[:3], *(factors * weights for weights in edges[3:]))
    expected = solve(edges).value
    monkeypatch.setattr(
        supernodes, "short_rows", lambda counts, b: (4, supernodes.Work.of(counts, 4))
    )
    result = solve(judges.Edges(*edges[:3], *(unit * weights for weights in edges[3:])))
    assert result.optimal
    assert judges.pose_cost(edges, result.poses) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("stiffness, changes", [(1, False), (1e4, True)])
def test_a_small_graph_turns_to_rigid_motions_only_if_it_is_slow(monkeypatch, stiffness, changes):
    calls, restriction, edges = [], twists.restriction, gallery.city(100, 0)[0]
    monkeypatch.setattr(twists, "restriction", lambda d: calls.append(d) or restriction(d))
    result = solve(edges._replace(translation_weight=stiffness * edges.translation_weight))
    assert result.relaxation.status == "converged"
    assert bool(calls) == changes
