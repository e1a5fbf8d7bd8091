"""GTSAM's factor graphs as networkx pose graphs, and poses as its `Values`. GTSAM is optional."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.runtime.arrays import Array

TAKEN = (
    "BetweenFactor, PriorFactor, NonlinearEquality, PoseTranslationPrior and PoseRotationPrior on "
    "Pose2 and Pose3; PriorFactor on points; GPSFactor and GPSFactorArm; and BearingRangeFactor2D"
)
HIDDEN = "hides its pose from Python. Pass values that satisfy it"


def _gtsam() -> Any:
    try:
        import gtsam
    except ImportError:
        raise InputError("this needs the package gtsam. Run pip install gtsam") from None
    return gtsam


def as_digraph(factors: Any, values: Any) -> Any:
    """A `MultiDiGraph` with the attributes that `PoseGraph.from_networkx` reads."""
    import networkx as nx

    gtsam, G = _gtsam(), nx.MultiDiGraph(weights="gtsam")
    if not isinstance(factors, gtsam.NonlinearFactorGraph):
        raise InputError(
            f"a {type(factors).__name__} is not a gtsam.NonlinearFactorGraph. Give one"
        )
    if not isinstance(values, gtsam.Values | None):
        raise InputError(f"values is a {type(values).__name__}. Give gtsam.Values, or leave it out")
    present = [(k, factors.at(k)) for k in range(factors.size()) if factors.exists(k)]
    G.add_nodes_from(sorted({key for _, factor in present for key in factor.keys()}))  # noqa: SIM118
    points: set[int] = set()
    for k, factor in present:
        kind, keys = type(factor).__name__, list(factor.keys())
        try:
            _add(G, kind, keys, factor, values)
        except InputError as error:
            names = ", ".join(map(gtsam.DefaultKeyFormatter, keys))
            raise InputError(f"factor {k}, a {kind} on {names}, {error}") from None
        if kind.startswith(("BearingRange", "PriorFactorPoint")):
            points.add(keys[-1])
    if values is not None:
        for key, attributes in G.nodes(data=True):
            if values.exists(key):
                attributes["estimate"] = _value(values, key, key in points)
    return G


def _add(G: Any, kind: str, keys: list[int], factor: Any, values: Any) -> None:
    """Add one factor. An error's text goes on from the factor's name."""
    gtsam, node = _gtsam(), G.nodes[keys[0]]
    if kind in ("NonlinearEqualityPose2", "NonlinearEqualityPose3"):
        if values is None or not values.exists(keys[0]):
            raise InputError(HIDDEN)
        pose, moved = _value(values, keys[0], False), gtsam.Values()
        moved.insert(keys[0], _as_pose(pose + np.eye(len(pose), k=len(pose) - 1)))
        if factor.error(moved) < 1e300:
            raise InputError("has an error gain, so it is not exact. Make it a PriorFactor")
        if factor.error(values) != 0:
            raise InputError(HIDDEN)
        _fix(node, pose)
        return
    if kind in ("BetweenFactorPose2", "BetweenFactorPose3"):
        measurement = factor.measured().matrix()
    elif kind in ("PriorFactorPose2", "PriorFactorPose3"):
        measurement = factor.prior().matrix()
    elif kind in ("PriorFactorPoint2", "PriorFactorPoint3"):
        measurement = node["estimate"] = np.array(factor.prior())  # which marks it as a landmark
    elif kind in ("GPSFactor", "GPSFactorArm"):
        measurement = np.array(factor.measurementIn())
    elif kind in ("PoseTranslationPrior2D", "PoseTranslationPrior3D"):
        measurement = np.array(factor.measured())
    elif kind in ("PoseRotationPrior2D", "PoseRotationPrior3D"):
        R = factor.measured().matrix()
        measurement = motions.homogeneous(R[None], np.zeros((1, len(R))))[0]
    elif kind == "BearingRangeFactor2D":
        ray, distance = factor.measured().bearing().matrix(), factor.measured().range()
        measurement = distance * ray[:, 0]
    else:
        raise InputError(f"cannot be taken. Remove it; those that can are {TAKEN}")

    noise = factor.noiseModel()
    if isinstance(noise, gtsam.noiseModel.Robust):
        raise InputError(
            "has a robust loss, which has no proof. Give it its plain noise model, and "
            "solve with robust=True"
        )
    if isinstance(noise, gtsam.noiseModel.Constrained) and not np.all(noise.sigmas()):
        if not kind.startswith("PriorFactor") or np.any(noise.sigmas()):
            raise InputError(
                "has a sigma of zero. Give a positive one; only a whole prior can be exact"
            )
        _fix(node, measurement)
        return
    attributes: dict[str, Any] = {"measurement": measurement}
    information, d = np.array(noise.information()), len(measurement) - (measurement.ndim == 2)
    if kind.startswith("PoseRotationPrior"):
        information = np.pad(information, (d, 0))
    elif measurement.shape == (4, 4):  # GTSAM lists the rotation first
        information = np.roll(information, 3, (0, 1))
    elif kind == "BearingRangeFactor2D":
        if not distance > 0:
            raise InputError("has a range of zero, and so no bearing. Remove it")
        to_polar = np.array([[0, 1 / distance], [1, 0]]) @ ray.T
        information, attributes["polar"] = to_polar.T @ information @ to_polar, True
    elif kind == "GPSFactorArm":
        attributes["offset"] = factor.evaluateError(gtsam.Pose3()) + measurement
    attributes["information"] = information
    if len(keys) == 2:
        G.add_edge(*keys, **attributes)
    else:
        node.setdefault("prior", []).append(attributes)


def _fix(node: dict[str, Any], at: Array) -> None:
    if not np.allclose(node.setdefault("fixed", at), at, rtol=0, atol=1e-9):
        raise InputError("contradicts an earlier exact constraint. Remove one of them")


def _as_pose(T: Array) -> Any:
    if len(T) == 3:
        return _gtsam().Pose2(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0]))
    return _gtsam().Pose3(T)


def _value(values: Any, key: int, is_point: bool) -> Array:
    """`Values` does not say what type it holds, so each is tried."""
    for getter in (
        (values.atPoint2, values.atPoint3) if is_point else (values.atPose2, values.atPose3)
    ):
        try:
            return np.array(getter(key) if is_point else getter(key).matrix())
        except RuntimeError:
            continue
    name = _gtsam().DefaultKeyFormatter(key)
    raise InputError(f"values holds no {'point' if is_point else 'pose'} at {name}. Correct it")


def as_values(poses: Mapping[Hashable, Array], landmarks: Mapping[Hashable, Array]) -> Any:
    values = _gtsam().Values()
    for node, matrix in [*poses.items(), *landmarks.items()]:
        if not (isinstance(node, Integral) and 0 <= int(node) < 2**64):
            raise InputError(
                f"the id {node!r} is no GTSAM key. Number the nodes from 0, or by gtsam.symbol"
            )
        values.insert(int(node), matrix if matrix.ndim == 1 else _as_pose(matrix))
    return values
