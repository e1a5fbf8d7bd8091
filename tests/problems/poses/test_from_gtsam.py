"""GTSAM's factors as pose graphs. GTSAM's own error is the judge."""

import numpy as np
import pytest
from pose_scenes import drive, monocular, random_information, random_pose

import graphsync as gs
from graphsync.errors import InputWarning

gtsam = pytest.importorskip("gtsam")
pytestmark = pytest.mark.filterwarnings("ignore::graphsync.errors.InputWarning")
models = gtsam.noiseModel
since_4_3 = pytest.mark.skipif(not hasattr(models.Robust, "noise"), reason="needs GTSAM 4.3")


def as_pose(T):
    return gtsam.Pose3(T) if len(T) == 4 else gtsam.Pose2(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0]))


def odometry_factors(d, poses=12):
    """Factors, and values at the true poses."""
    (source, target, steps, *_), truth = drive(d, poses, 0)
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = models.Isotropic.Sigma(3 * d - 3, 0.02)
    for i, j, step in zip(source, target, steps):
        factors.add(getattr(gtsam, f"BetweenFactorPose{d}")(i, j, as_pose(step), noise))
    for node, at in enumerate(truth):
        values.insert(node, as_pose(at))
    return factors, values


def chi_squared_at_estimate(graph):
    poses = zip(graph.nodes, graph.estimate)
    at = {v: T if k < graph.pose_count else T[:-1, -1] for k, (v, T) in enumerate(poses)}
    return gs.edge_chi2(graph, at).sum()


@since_4_3
@pytest.mark.parametrize("d", [2, 3])
def test_range_factors_between_poses_and_points(d):
    factors, values = odometry_factors(d)
    noise = models.Isotropic.Sigma(1, 0.3)
    values.insert(100, np.ones(d))
    values.insert(101, np.arange(d) - 4.0)
    values.insert(50, as_pose(np.eye(d + 1)))  # a robot that only a range reaches
    factors.add(getattr(gtsam, f"RangeFactor{d}D")(3, 100, 2.0, noise))
    factors.add(getattr(gtsam, f"RangeFactor{d}")(101, 100, 7.0, noise))
    factors.add(getattr(gtsam, f"RangeFactorPose{d}")(50, 7, 1.5, noise))
    sensor = as_pose(random_pose(np.random.default_rng(0), d))
    factors.add(getattr(gtsam, f"RangeFactorWithTransform{d}D")(4, 101, 900.0, noise, sensor))
    factors.add(getattr(gtsam, f"RangeFactorWithTransformPose{d}")(2, 9, 3.0, noise, sensor))
    assert gs.PoseGraph.from_gtsam(factors).pose_count == 13
    factors.add(getattr(gtsam, f"NonlinearEqualityPoint{d}")(100, np.ones(d)))
    graph = gs.PoseGraph.from_gtsam(factors, values)
    assert graph.nodes[graph.pose_count - 1 :] == (50, 100, 101)
    assert [graph.nodes[k] for k in graph.fixed] == [100]
    assert chi_squared_at_estimate(graph) == pytest.approx(2 * factors.error(values))


@since_4_3
@pytest.mark.parametrize("d", [2, 3])
def test_similarity_factors_have_gtsams_error(d):
    (source, target, measured), truth = monocular(d, 12, 0, noise=0.2)
    rng, group = np.random.default_rng(0), getattr(gtsam, f"Similarity{d}")

    def own(T):
        scale = np.linalg.det(T) ** (1 / d)
        return group(T[:d, :d] / scale, T[:d, d] / scale, scale)

    def noise():
        return models.Gaussian.Information(random_information(rng, 3 * d - 2))

    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for i, j, Z in zip(source, target, measured):
        factors.add(getattr(gtsam, f"BetweenFactorSimilarity{d}")(i, j, own(Z), noise()))
    factors.add(getattr(gtsam, f"PriorFactorSimilarity{d}")(2, own(truth[3]), noise()))
    for node, at in enumerate(truth):
        values.insert(node, own(at))
    factors.add(getattr(gtsam, f"NonlinearEqualitySimilarity{d}")(5, own(truth[5])))
    graph = gs.PoseGraph.from_gtsam(factors, values)
    np.testing.assert_allclose(graph.estimate, truth, atol=1e-12)
    assert graph.similarity and list(graph.fixed) == [5]
    assert chi_squared_at_estimate(graph) == pytest.approx(2 * factors.error(values))


@since_4_3
def test_a_robust_loss_marks_its_factor_as_suspect():
    factors, _ = odometry_factors(2)
    plain = models.Diagonal.Sigmas(np.array([0.1, 0.2, 0.5]))
    robust = models.Robust.Create(models.mEstimator.Cauchy.Create(1.0), plain)
    factors.add(gtsam.BetweenFactorPose2(2, 9, gtsam.Pose2(), robust))
    graph = gs.PoseGraph.from_gtsam(factors).with_positions([0], [[0, 0]])
    for same in graph, gs.PoseGraph.from_networkx(graph.to_networkx()):
        (row,) = np.flatnonzero(same.edges.suspect)
        assert same.ends(np.array([row])) == ((2, 9),)
        np.testing.assert_allclose(same.edges.information[row], [100, 0, 0, 25, 0, 4])
    assert gs.optimize_poses(graph, robust=True).outliers == [(2, 9)]
    with pytest.warns(InputWarning) as notices:
        gs.optimize_poses(graph)
    assert "1 measurements are marked as possibly false" in str(notices[0].message)


def test_gps_factors_have_their_noise_in_every_version_of_gtsam():
    factors, values = odometry_factors(3)
    noise = models.Gaussian.Information(random_information(np.random.default_rng(0), 3))
    factors.add(gtsam.GPSFactor(4, np.array([1.0, 2, 3]), noise))
    robust = models.Robust.Create(models.mEstimator.Huber.Create(1.0), noise)
    factors.add(gtsam.GPSFactor(5, values.atPose3(5).translation(), robust))
    graph = gs.PoseGraph.from_gtsam(factors, values)
    assert graph.ends(np.flatnonzero(graph.edges.suspect)) == ((None, 5),)
    np.testing.assert_allclose(graph.edges.information[-1], graph.edges.information[-2])
    assert chi_squared_at_estimate(graph) == pytest.approx(2 * factors.error(values), rel=1e-4)


@pytest.mark.parametrize("exact", [models.Diagonal.Variances, models.Diagonal.Sigmas])
def test_a_prior_with_no_variance_fixes_its_pose(exact):
    factors, _ = odometry_factors(2)
    factors.add(gtsam.PriorFactorPose2(3, gtsam.Pose2(1, 2, 3), exact(np.zeros(3))))
    graph = gs.PoseGraph.from_gtsam(factors)
    np.testing.assert_allclose(graph.fixed[3], gtsam.Pose2(1, 2, 3).matrix())
    factors.add(gtsam.PriorFactorPose2(4, gtsam.Pose2(), exact(np.array([0, 1.0, 1]))))
    with pytest.raises(gs.InputError, match="PriorFactorPose2 on 4, has a sigma of zero"):
        gs.PoseGraph.from_gtsam(factors)


def test_a_factor_that_cannot_be_taken_is_named():
    noise, key = models.Unit.Create(1), gtsam.symbol_shorthand.X
    for factor, message in (
        (gtsam.BearingFactor2D(key(1), key(5), gtsam.Rot2(), noise), "2D on x1, x5, cannot be"),
        (gtsam.RangeFactor2D(1, 5, 2.0, noise), "takes 5 for a Point, and an earlier factor"),
    ):
        factors, _ = odometry_factors(2)
        factors.add(factor)
        with pytest.raises(gs.InputError, match=message):
            gs.PoseGraph.from_gtsam(factors)
