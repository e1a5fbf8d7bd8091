"""The measurements of a pose graph as one table, and the checks that admit them to it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.information import Place
from graphsync.problems.poses.graph.kernels import worst_distortion
from graphsync.problems.poses.graph.lie_group import freedom, homogeneous, identities

# The source of a prior or a position fix.
WORLD = -1

# Limits that keep a weight times a squared length, and products of a few such, within float64.
LARGEST_LENGTH = 1e30
LARGEST_WEIGHT = 1e60

# How far RRᵀ may be from I: left as it is; projected, as float32 or six digits need; projected
# with a notice; and beyond that refused.
EXACT, ROUNDED, DISTORTED = 1e-13, 1e-4, 2e-2


@dataclass(frozen=True, eq=False, repr=False)
class Edges:
    """Row e measures node `target[e]` in the frame of node `source[e]`, or of the `WORLD`.

    A `positional` row measures only a position, and has the identity for a rotation. `offsets`
    holds the poses of the sensors on the source and on the target. `information` is packed, with
    NaN in rows that came as weights. A `polar` row is a position in 2D that was measured as a
    bearing and a range, and an `euler` row has its information on angles under every convention.
    Each of these five is None where no row needs it.
    """

    source: np.ndarray
    target: np.ndarray
    measurement: np.ndarray
    rotation_weight: np.ndarray
    translation_weight: np.ndarray
    information: np.ndarray | None = None
    positional: np.ndarray | None = None
    offsets: np.ndarray | None = None
    polar: np.ndarray | None = None
    euler: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.source)

    def __repr__(self) -> str:
        return f"Edges({len(self)} measurements)"

    @property
    def dimension(self) -> int:
        return self.measurement.shape[1] - 1

    def take(self, rows: np.ndarray) -> "Edges":
        return Edges(**{name: part[rows] for name, part in vars(self).items() if part is not None})

    def filled(self, name: str) -> np.ndarray:
        """A field, spelled out where it is None."""
        if (part := getattr(self, name)) is not None:
            return part
        count, d = len(self), self.dimension
        if name == "information":
            return np.full((count, freedom(freedom(d))), np.nan)
        if name in ("positional", "polar", "euler"):
            return np.zeros(count, bool)
        return np.broadcast_to(np.eye(d + 1), (count, 2, d + 1, d + 1))

    def singular(self) -> np.ndarray:
        """For each row, whether its translation and its rotation have information but no weight."""
        found = np.column_stack([self.translation_weight == 0, self.rotation_weight == 0])
        if self.information is None:
            return np.zeros_like(found)
        rows = np.flatnonzero(found.any(axis=1))
        for k, block in enumerate(info.blocks(self.information[rows], self.dimension)):
            found[rows, k] &= np.einsum("eii->e", block) > 0
        return found

    def partial(self) -> np.ndarray:
        """Which rows the certified cost holds only in part, or not at all.

        Those are rows with a singular block, priors whose axes differ widely, and `polar` rows.
        """
        found = self.singular().any(axis=1) | self.filled("polar")
        if self.information is not None:
            priors = np.flatnonzero((self.source == WORLD) & ~np.isnan(self.information[:, 0]))
            for block in info.blocks(self.information[priors], self.dimension):
                axes = np.linalg.eigvalsh(block)
                found[priors] |= axes[:, -1] > (1 + ROUNDED) * info.LOPSIDED * axes[:, 0]
        return found

    def information_or_weights(self, kappa_per_unit: float) -> np.ndarray:
        """Packed information for every row: its own, or else what gives its weights."""
        rotation = self.rotation_weight / kappa_per_unit
        diagonal = info.diagonal_information(rotation, self.translation_weight, self.dimension)
        if self.information is None:
            return diagonal
        return np.where(np.isnan(self.information), diagonal, self.information)


def joined(tables: Sequence[Edges]) -> Edges:
    """The rows of several tables of one dimension."""
    if len(tables) == 1:
        return tables[0]
    names = [field.name for field in fields(Edges)]
    used = [name for name in names if any(getattr(table, name) is not None for table in tables)]
    return Edges(**{name: np.concatenate([t.filled(name) for t in tables]) for name in used})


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
        information,
        np.ones(count, bool) if positional else None,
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
