"""The checks that admit a user's arrays to a table of `Edges`.

Each function takes a `place`, which names the edge or the line of a file that a row came from, so
that an error can point to it.
"""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError, notice
from graphsync.graphs.reals import checked_reals
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.graph.information import ROUNDED, Place
from graphsync.problems.poses.graph.kernels import worst_distortion
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.lie_group import freedom, homogeneous, identities, scales

# The source and the target of each edge, as positions in the graph's nodes.
Ends = tuple[np.ndarray, np.ndarray]

# Limits that keep a weight times a squared length, and products of a few such, within float64.
LARGEST_LENGTH = 1e30
LARGEST_WEIGHT = 1e60
# No camera's scale changes by more than this factor. The limit keeps products of scales finite.
LARGEST_SCALE = 1e12

# A rotation R is left as it is if no entry of RRᵀ − I is larger than this.
EXACT = 1e-13
# Up to this size it is replaced by the nearest rotation, with a notice if it is beyond `ROUNDED`.
DISTORTED = 2e-2

USE_SIMILARITIES = (
    "If the poses have a scale, as with one camera, build the graph with similarity=True"
)


def both_kinds(place: str, node: Hashable) -> str:
    """The message for an id that names two kinds of node."""
    return (
        f"{place}: id {node!r} is used for both a pose and a landmark. "
        "Give the landmarks ids that no pose has"
    )


def refuse(faulty: np.ndarray, place: Place, cause: str) -> None:
    """Raise an error for the first row that is faulty, if there is one."""
    if faulty.any():
        raise InputError(f"{place(int(faulty.argmax()))}: {cause}")


def floats(values: ArrayLike, name: str, place: Place | None = None) -> np.ndarray:
    """A float64 copy. NaN and infinity pass, since the checks below have better messages."""
    return checked_reals(values, name, place, finite=False)


def rigid(poses: np.ndarray, name: str, place: Place) -> np.ndarray:
    """Check a stack of homogeneous matrices, and make its rotations exact, in place."""
    distortion = worst_distortion(poses, LARGEST_LENGTH)
    if distortion > ROUNDED:
        distortion = _diagnose(poses, name, place)
    if distortion > EXACT:
        R = poses[:, :-1, :-1].copy()
        while distortion > EXACT:  # Each Newton-Schulz step about squares the distortion.
            R = 1.5 * R - 0.5 * R @ (R.transpose(0, 2, 1).copy() @ R)
            distortion = 3 * distortion**2
        poses[:, :-1, :-1] = R
    return poses


def _check_entries(poses: np.ndarray, name: str, place: Place) -> None:
    """Refuse matrices that are not finite, or not homogeneous."""
    d = poses.shape[1] - 1
    refuse(
        ~np.isfinite(poses).all(axis=(1, 2)),
        place,
        f"the {name} holds a NaN or an infinity. Correct or remove it",
    )
    refuse(
        np.abs(poses).max(axis=(1, 2)) > LARGEST_LENGTH,
        place,
        f"the {name} holds a number above {LARGEST_LENGTH:g}. Correct it, or use a larger unit",
    )
    refuse(
        np.abs(poses[:, d, :d]).max(axis=1) > ROUNDED,
        place,
        f"the {name} does not end in the row {'0 ' * d}1. Give homogeneous matrices [R t; 0 1], "
        "not their transposes",
    )
    refuse(
        np.abs(poses[:, d, d] - 1) > ROUNDED,
        place,
        f"the {name} does not end in the row {'0 ' * d}1. Divide it by its last entry. If that is "
        "1/scale, as in GTSAM's Similarity3, also build the graph with similarity=True",
    )


def _diagnose(poses: np.ndarray, name: str, place: Place) -> float:
    """Refuse the first pose that is beyond repair, or return the worst distortion."""
    _check_entries(poses, name, place)
    d = poses.shape[1] - 1
    R = poses[:, :d, :d]
    gram = R @ R.transpose(0, 2, 1)
    distortion = np.abs(gram - np.eye(d)).max(axis=(1, 2))
    worst = int(np.argmax(np.minimum(distortion, 2 * DISTORTED)))
    scale = scales(poses[[worst]])[0]
    is_scaled = np.abs(gram[worst] - scale**2 * np.eye(d)).max() < ROUNDED * scale**2
    if distortion[worst] > DISTORTED:
        cause = "has a block R that is not a rotation. Remove scale and shear"
        if is_scaled:
            cause = f"is not a rotation, but has a scale of {scale:.6g}. {USE_SIMILARITIES}"
        raise InputError(f"{place(worst)}: the {name} {cause}")
    refuse(
        np.linalg.det(R) < 0,
        place,
        f"the {name} is a reflection. Use right-handed frames throughout",
    )
    if distortion[worst] > ROUNDED:
        notice(
            f"{place(worst)}: the {name} is a rotation only to {distortion[worst]:.0e}; it and its "
            "like were replaced by the nearest rotations"
            + (f". {USE_SIMILARITIES}" if is_scaled else "")
        )
    poses[:, d] = np.eye(d + 1)[d]
    return float(distortion[worst])


def similar(poses: np.ndarray, name: str, place: Place) -> np.ndarray:
    """`rigid` for similarities [sR t; 0 1]."""
    with np.errstate(all="ignore"):
        scale = scales(poses)
        unscaled = poses.copy()
        unscaled[:, :-1, :-1] /= scale[:, None, None]
    in_range = (scale <= LARGEST_SCALE) & (scale >= 1 / LARGEST_SCALE)
    if in_range.all() and worst_distortion(unscaled, LARGEST_LENGTH) <= EXACT:
        return poses
    _check_entries(poses, name, place)
    refuse(
        ~(np.linalg.det(poses[:, :-1, :-1]) > 0),
        place,
        f"the {name} has a scale that is not positive, or is a reflection. Give [sR t; 0 1] with "
        "s > 0 and a right-handed rotation R",
    )
    refuse(
        ~in_range,
        place,
        f"the {name} has a scale outside {1 / LARGEST_SCALE:g} to {LARGEST_SCALE:g}. Correct it",
    )
    poses[:] = rigid(unscaled, name, place)
    poses[:, :-1, :-1] *= scale[:, None, None]
    return poses


def as_poses(
    values: ArrayLike, count: int, d: int | None, name: str, place: Place, similarity: bool = False
) -> np.ndarray:
    """`count` checked homogeneous matrices, of dimension `d` if that is already known."""
    poses = floats(values, name, place)
    sizes = (3, 4) if d is None else (d + 1,)
    if not any(poses.shape == (count, size, size) for size in sizes):
        shapes = " or ".join(f"({count}, {b}, {b}) in {b - 1}D" for b in sizes)
        raise InputError(f"{name} has shape {poses.shape}: give homogeneous matrices, {shapes}")
    return similar(poses, name, place) if similarity else rigid(poses, name, place)


def as_points(values: ArrayLike, count: int, d: int, name: str, place: Place) -> np.ndarray:
    """`count` checked positions, as poses with the identity for a rotation."""
    points = floats(values, name, place)
    if points.shape != (count, d):
        raise InputError(f"{name} has shape {points.shape}: this {d}D graph needs ({count}, {d})")
    return rigid(homogeneous(None, points), name, place)


def as_offsets(
    on_source: ArrayLike | None, on_target: ArrayLike | None, count: int, d: int, place: Place
) -> np.ndarray | None:
    """The `offsets` column of `Edges`, or None if neither end has a sensor offset.

    Each end's sensors are poses or lever arms, given once for all edges or once for each.
    """
    if on_source is None and on_target is None:
        return None
    offsets = identities(2 * count, d).reshape(count, 2, d + 1, d + 1)
    for end, values in enumerate([on_source, on_target]):
        if values is None:
            continue
        given = floats(values, "offset")
        if given.shape in ((d,), (d + 1, d + 1)):
            given = np.broadcast_to(given, (count, *given.shape))
        convert = as_points if given.ndim == 2 else as_poses
        offsets[:, end] = convert(given, count, d, "offset", place)
    return offsets


def as_weights(values: ArrayLike | None, count: int, name: str, place: Place) -> np.ndarray:
    """A checked weight for each edge, from as many numbers or from one. None means 1."""
    weights = floats(1.0 if values is None else values, name, place)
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


def as_information(values: ArrayLike, count: int, size: int, of: str, place: Place) -> np.ndarray:
    """Packed information from one symmetric matrix, or from one for each edge.

    `of` says what was measured, for an error message.
    """
    matrices = floats(values, "information")
    if matrices.shape not in ((size, size), (count, size, size)):
        raise InputError(
            f"{place(0)}: information has shape {matrices.shape}. A {of} needs a {size}×{size} "
            "matrix"
        )
    matrices = matrices.reshape(-1, size, size)
    upper = info.packed(matrices)
    lower = info.packed(matrices.transpose(0, 2, 1))
    check_information(np.maximum(np.abs(upper), np.abs(lower)), place)
    refuse(
        np.abs(upper - lower).max(axis=1) > ROUNDED * np.abs(upper).max(axis=1),
        place,
        "the information matrix is not symmetric. Give the whole inverse of the covariance, not a "
        "triangle or a square root",
    )
    return np.array(np.broadcast_to((upper + lower) / 2, (count, upper.shape[1])), order="C")


def check_information(information: np.ndarray, place: Place) -> None:
    """Refuse packed information that is not finite, or so large that costs would overflow."""
    if not (information.min() >= -LARGEST_WEIGHT and information.max() <= LARGEST_WEIGHT):
        refuse(
            ~(np.abs(information) <= LARGEST_WEIGHT).all(axis=1),
            place,
            f"the information holds a NaN, an infinity or a number above {LARGEST_WEIGHT:g}. "
            "Give finite information; a pose known exactly can be fixed",
        )


def weighed(
    ends: Ends,
    measurement: np.ndarray,
    weights: tuple[ArrayLike | None, ArrayLike | None],
    information: ArrayLike | None,
    convention: str,
    place: Place,
    positional: bool = False,
    offsets: np.ndarray | None = None,
) -> Edges:
    """A table of poses or of positions, whose `measurement` is already checked.

    `weights` are κ and τ. One that is None comes from `information`, or is 1 if that is None too.
    """
    count, d = len(measurement), measurement.shape[1] - 1
    kappa, tau = weights
    if positional:
        kappa = 0.0
    packed = None
    if information is not None:
        if positional:
            packed = info.padded(as_information(information, count, d, f"{d}D position", place), d)
        else:
            packed = as_information(information, count, freedom(d), f"{d}D pose", place)
        implied_kappa, implied_tau = info.to_weights(packed, d, convention, place)
        kappa = implied_kappa if kappa is None else kappa
        tau = implied_tau if tau is None else tau
    return Edges(
        *ends,
        measurement,
        as_weights(kappa, count, "rotation_weight", place),
        as_weights(tau, count, "weight" if positional else "translation_weight", place),
        all_of(Kind.POSITION if positional else Kind.POSE, count),
        packed,
        offsets,
    )


def range_edges(
    ends: Ends,
    distances: ArrayLike,
    weight: ArrayLike | None,
    d: int,
    place: Place,
    offsets: np.ndarray | None = None,
) -> Edges:
    """A table of checked ranges, in a graph of dimension d. Of `offsets`, only positions matter."""
    count = len(ends[0])
    distances = floats(distances, "distance", place)
    if distances.shape != (count,):
        raise InputError(f"distances has shape {distances.shape}: give {count}, one for each range")
    refuse(
        distances < 0,
        place,
        "the range is negative. Give the measured distance; if the sensor reports a failure this "
        "way, remove the range",
    )
    refuse(
        ~(distances <= LARGEST_LENGTH),
        place,
        f"the range is NaN, infinite or above {LARGEST_LENGTH:g}. Correct or remove it",
    )
    refuse(
        ends[0] == ends[1],
        place,
        "the range is from a node to itself. Correct one of the two ids, or remove the range",
    )
    measurement = identities(count, d)
    measurement[:, 0, d] = distances
    information = np.zeros((count, freedom(freedom(d))))
    information[:, 0] = as_weights(weight, count, "weight", place)
    if offsets is not None:
        offsets[:, :, :d, :d] = np.eye(d)
    kind = all_of(Kind.RANGE, count)
    return Edges(*ends, measurement, np.zeros(count), np.zeros(count), kind, information, offsets)


def similarity_edges(
    ends: Ends, measurement: np.ndarray, information: ArrayLike | None, place: Place
) -> Edges:
    """A table of similarities, whose `measurement` is already checked. No information means I."""
    count, d = len(measurement), measurement.shape[1] - 1
    size = freedom(d) + 1
    given = np.eye(size) if information is None else information
    packed = as_information(given, count, size, f"{d}D similarity", place)
    distinct = packed[:1] if np.ndim(given) == 2 else packed
    refuse(
        ~info.is_semidefinite(distinct[:, info.columns(size)]),
        place,
        "the information matrix is negative in some direction. Give the inverse of the covariance "
        "of translation, rotation and log scale",
    )
    kappa, tau = (np.full(count, part) for part in info.to_weights(distinct, d, "gtsam", place))
    return Edges(*ends, measurement, kappa, tau, all_of(Kind.SIMILARITY, count), packed)


def tell_of_singular_blocks(edges: Edges) -> None:
    """Give one notice for all the information that the two weights of an edge cannot carry."""
    if not edges.similarity and (count := int(edges.singular().sum())):
        notice(
            f"{count} blocks of information are singular, as for a gravity prior or a planar "
            "constraint. They get weight zero, so the chordal cost leaves those terms out, and "
            "only χ² (cost='chi2' or refine=True; --cost chi2 or --refine) uses them"
        )
