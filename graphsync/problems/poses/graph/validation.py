"""The checks that admit a user's arrays to a table of `Edges`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.graph.information import ROUNDED, Place
from graphsync.problems.poses.graph.kernels import worst_distortion
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.lie_group import freedom, homogeneous, identities

# Limits that keep a weight times a squared length, and products of a few such, within float64.
LARGEST_LENGTH = 1e30
LARGEST_WEIGHT = 1e60

# A rotation is left as it is if RRᵀ is this close to I.
EXACT = 1e-13
# Up to this distance it is replaced by the nearest rotation, and beyond it refused.
DISTORTED = 2e-2


def both_kinds(place: str, node: Hashable) -> str:
    """The message for an id that names two kinds of node."""
    return (
        f"{place}: id {node!r} is used for both a pose and a landmark. "
        "Give the landmarks ids that no pose has"
    )


def floats(values: Any, name: str) -> np.ndarray:
    """A private float64 copy."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold real numbers, in one shape: {error}") from None


def rigid(poses: np.ndarray, name: str, place: Place) -> np.ndarray:
    """Check a stack of homogeneous matrices, and make its rotations exact, in place."""
    distortion = worst_distortion(poses, LARGEST_LENGTH)
    if distortion > ROUNDED:
        distortion = _diagnose(poses, name, place)
    if distortion > EXACT:
        R = poses[:, :-1, :-1].copy()
        while distortion > EXACT:  # Newton and Schulz: each step about squares the distortion
            R = 1.5 * R - 0.5 * R @ (R.transpose(0, 2, 1).copy() @ R)
            distortion = 3 * distortion**2
        poses[:, :-1, :-1] = R
    return poses


def _diagnose(poses: np.ndarray, name: str, place: Place) -> float:
    """Refuse the first pose that is beyond repair, or return the worst distortion."""
    d = poses.shape[1] - 1
    R = poses[:, :d, :d]

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            raise InputError(f"{place(int(faulty.argmax()))}: the {name} {cause}")

    refuse(~np.isfinite(poses).all(axis=(1, 2)), "holds a NaN or an infinity. Correct or remove it")
    refuse(
        np.abs(poses).max(axis=(1, 2)) > LARGEST_LENGTH,
        f"holds a number above {LARGEST_LENGTH:g}. Correct it, or use a larger unit",
    )
    refuse(
        np.abs(poses[:, d] - np.eye(d + 1)[d]).max(axis=1) > ROUNDED,
        f"does not end in the row {'0 ' * d}1. Give homogeneous matrices [R t; 0 1], "
        "not their transposes",
    )
    distortion = np.abs(R @ R.transpose(0, 2, 1) - np.eye(d)).max(axis=(1, 2))
    refuse(distortion > DISTORTED, "has a block R that is not a rotation. Remove scale and shear")
    refuse(np.linalg.det(R) < 0, "is a reflection. Use right-handed frames throughout")
    if distortion.max() > ROUNDED:
        notice(
            f"{place(int(distortion.argmax()))}: the {name} is a rotation only to "
            f"{distortion.max():.0e}; it and its like were replaced by the nearest rotations"
        )
    poses[:, d] = np.eye(d + 1)[d]
    return float(distortion.max())


def as_poses(values: Any, count: int, d: int | None, name: str, place: Place) -> np.ndarray:
    """`count` checked homogeneous matrices, of dimension `d` where that is already settled."""
    poses = floats(values, name)
    sizes = (3, 4) if d is None else (d + 1,)
    if not any(poses.shape == (count, size, size) for size in sizes):
        shapes = " or ".join(f"({count}, {b}, {b}) in {b - 1}D" for b in sizes)
        raise InputError(f"{name} has shape {poses.shape}: give homogeneous matrices, {shapes}")
    return rigid(poses, name, place)


def as_points(values: Any, count: int, d: int, name: str, place: Place) -> np.ndarray:
    """`count` checked positions, as poses that do not turn."""
    points = floats(values, name)
    if points.shape != (count, d):
        raise InputError(f"{name} has shape {points.shape}: this {d}D graph needs ({count}, {d})")
    return rigid(homogeneous(None, points), name, place)


def as_offsets(values: Any, count: int, d: int, end: int, place: Place) -> np.ndarray | None:
    """Sensor poses for one end of each edge, from poses or lever arms: one, or one an edge."""
    if values is None:
        return None
    given = floats(values, "offset")
    if given.shape in ((d,), (d + 1, d + 1)):
        given = np.broadcast_to(given, (count, *given.shape))
    offsets = identities(2 * count, d).reshape(count, 2, d + 1, d + 1)
    offsets[:, end] = (as_points if given.ndim == 2 else as_poses)(given, count, d, "offset", place)
    return offsets


def as_weights(values: Any, count: int, name: str, place: Place) -> np.ndarray:
    """One checked weight an edge, from that or from one number; None means 1."""
    weights = floats(1.0 if values is None else values, name)
    if weights.ndim == 0:
        weights = np.full(count, weights)
    if weights.shape != (count,):
        raise InputError(f"{name} has shape {weights.shape}: give one number, or {count}")
    if not (weights.min() >= 0 and weights.max() <= LARGEST_WEIGHT):
        row = int(np.argmin((weights >= 0) & (weights <= LARGEST_WEIGHT)))
        raise InputError(
            f"{place(row)}: {name} is {weights[row]:g}. "
            f"Give a weight between 0 and {LARGEST_WEIGHT:g}, such as 1/variance"
        )
    return weights


def as_information(values: Any, count: int, d: int, positional: bool, place: Place) -> np.ndarray:
    """Packed information on poses, from one symmetric matrix or from one an edge."""
    size, matrices = d if positional else freedom(d), floats(values, "information")
    if matrices.shape not in ((size, size), (count, size, size)):
        raise InputError(
            f"{place(0)}: information has shape {matrices.shape}. A {d}D "
            f"{'position' if positional else 'pose'} needs a {size}×{size} matrix"
        )
    matrices = np.broadcast_to(matrices, (count, size, size))
    upper, lower = info.packed(matrices), info.packed(matrices.transpose(0, 2, 1))
    check_information(np.maximum(np.abs(upper), np.abs(lower)), place)
    lopsided = np.abs(upper - lower).max(axis=1) > ROUNDED * np.abs(upper).max(axis=1)
    if lopsided.any():
        raise InputError(
            f"{place(int(lopsided.argmax()))}: the information matrix is not symmetric. "
            "Give the whole inverse of the covariance, not a triangle or a square root"
        )
    return info.padded((upper + lower) / 2, d) if positional else (upper + lower) / 2


def check_information(information: np.ndarray, place: Place) -> None:
    if not (information.min() >= -LARGEST_WEIGHT and information.max() <= LARGEST_WEIGHT):
        row = int(np.argmin((np.abs(information) <= LARGEST_WEIGHT).all(axis=1)))
        raise InputError(
            f"{place(row)}: the information holds a NaN, an infinity or a number above "
            f"{LARGEST_WEIGHT:g}. Give finite information; a pose known exactly can be fixed"
        )


def weighed(
    ends: tuple[np.ndarray, np.ndarray],
    measurement: np.ndarray,
    weights: tuple[Any, Any],
    information: Any,
    convention: str,
    place: Place,
    positional: bool = False,
    offsets: np.ndarray | None = None,
) -> Edges:
    """A table of checked measurements. A weight that is None comes from `information`, or is 1."""
    count, d = len(measurement), measurement.shape[1] - 1
    kappa, tau = (0.0, weights[1]) if positional else weights
    if information is not None:
        information = as_information(information, count, d, positional, place)
        implied = info.to_weights(information, d, convention, place)
        kappa, tau = implied[0] if kappa is None else kappa, implied[1] if tau is None else tau
    return Edges(
        *ends,
        measurement,
        as_weights(kappa, count, "rotation_weight", place),
        as_weights(tau, count, "weight" if positional else "translation_weight", place),
        all_of(Kind.POSITION if positional else Kind.POSE, count),
        information,
        offsets,
    )


def tell_of_singular_blocks(edges: Edges) -> None:
    """The one notice for information that the two weights cannot carry."""
    if count := int(edges.singular().sum()):
        notice(
            f"{count} blocks of information are singular, as for a gravity prior or a planar "
            "constraint. They get weight zero, so the certified cost leaves those terms out, and "
            "only refinement (refine, --refine) uses them"
        )
