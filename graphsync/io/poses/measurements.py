"""The numbers of one tag's lines as poses and information, whatever form the tag gives them in."""

from math import isqrt

import numpy as np

from graphsync.errors import notice
from graphsync.io.poses.fields import Table
from graphsync.io.poses.records import RECORDS, Record
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.graph.validation import LARGEST_LENGTH, check_information

UNCERTAINTIES = {
    "information": "information",
    "sqrt": "square roots of the information, as iSAM writes them",
    "covariance": "covariances, as GTSAM writes them",
}
# These tags show that a file is iSAM's or GTSAM's, and not TORO's.
NOT_TORO = {"ODOMETRY", "CONSTRAINT2", "LANDMARK", "POINT3"}

# TORO lists xx xy yy θθ xθ yθ; these columns put that in row order.
FROM_TORO = [0, 1, 4, 2, 5, 3]

# A quaternion or a direction shorter than this is zero, as far as its printed digits can tell.
SHORTEST = 1e-6


def to_poses(values: np.ndarray, d: int) -> np.ndarray:
    """Homogeneous matrices from a position and then nothing, angles, or a quaternion.

    A zero quaternion gives NaN.
    """
    turn = values[:, d:]
    if turn.shape[1] < 4:
        return motions.homogeneous(motions.from_angles(turn) if turn.size else None, values[:, :d])
    rotations = motions.from_quaternions(turn)
    rotations[np.einsum("ei,ei->e", turn, turn) < SHORTEST**2] = np.nan
    return motions.homogeneous(rotations, values[:, :d])


def pose_columns(poses: np.ndarray) -> np.ndarray:
    """x y θ, or x y z qx qy qz qw."""
    turn = motions.headings if poses.shape[1] == 3 else motions.to_quaternions
    return np.hstack([poses[:, :-1, -1], turn(poses[:, :-1, :-1])])


def table_poses(table: Table, values: np.ndarray, d: int, zero_allowed: bool = False) -> np.ndarray:
    """`to_poses` for columns of a table, with its lines named in errors."""
    _check_size(table, values)
    with np.errstate(all="ignore"):
        poses = to_poses(values, d)
    if not zero_allowed:
        cause = "the quaternion is zero, which is no rotation. Write it as x y z w; no turn at all"
        table.refuse(np.isnan(poses[:, 0, 0]), f"{cause} is 0 0 0 1")
    return poses


def _check_size(table: Table, values: np.ndarray) -> None:
    if max(values.max(), -values.min()) > LARGEST_LENGTH:
        huge = np.abs(values).max(axis=1) > LARGEST_LENGTH
        table.refuse(huge, f"a value is above {LARGEST_LENGTH:g}. Correct the line")


def guess_uncertainty(tables: dict[str, Table]) -> str:
    """What the matrices are in a file of TORO, iSAM or GTSAM, which use the same tags."""
    listed = {
        tag: table.values[:, RECORDS[tag].values :]
        for tag, table in tables.items()
        if RECORDS[tag].legacy and table.values.shape[1] > RECORDS[tag].values
    }
    if all(np.isin(matrices, (0, 1)).all() for matrices in listed.values()):
        return "information"  # the identity reads the same in every way
    tag = min(listed, key=lambda tag: RECORDS[tag].positional)
    matrices, planar = listed[tag], listed[tag].shape[1] == 6 and not RECORDS[tag].positional
    toro_order = planar and _in_toro_order(matrices, tables[tag], "sqrt", quiet=True)
    found = "information"
    if NOT_TORO & tables.keys() or "BR" in tables:
        # No heading is uncertain by a radian, so an entry under one on it is a variance.
        if np.median(matrices[:, 3 if toro_order else -1]) < 1:
            found = "covariance"
        elif NOT_TORO & tables.keys() and not toro_order:
            found = "sqrt"
    elif toro_order if planar else "VERTEX3" in tables:
        return found
    others = " or ".join(name for name in UNCERTAINTIES if name != found)
    notice(
        f"{tables[tag].name} does not say what its matrices are; they were read as "
        f"{UNCERTAINTIES[found]}. If that is wrong, set uncertainty (--uncertainty) to {others}"
    )
    return found


def information_of(record: Record, table: Table, uncertainty: str) -> np.ndarray:
    """The information of the table's own matrices, in row order; the identity where it has none."""
    listed, size = table.values[:, record.values :], isqrt(2 * record.information)
    if not listed.shape[1]:
        return np.tile(info.packed(np.eye(size)), (len(table.rows), 1))
    listed = np.ascontiguousarray(listed)
    check_information(listed, table.place)
    if record.legacy and record.values == 3 > record.dimension:
        listed = listed[:, FROM_TORO] if _in_toro_order(listed, table, uncertainty) else listed
    if uncertainty == "information":
        return listed
    matrices = listed[:, info.columns(size)]
    if uncertainty == "sqrt":
        matrices = np.triu(matrices).transpose(0, 2, 1) @ np.triu(matrices)
    else:
        cause = (
            "the covariance is not positive definite. Give every axis a variance, or if these are "
            "not covariances, set uncertainty (--uncertainty)"
        )
        variances = np.einsum("eii->ei", matrices)
        table.refuse(~(variances > 1e-100).all(axis=1), cause)
        scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
        table.refuse(np.linalg.eigvalsh(matrices / scale)[:, 0] <= info.SINGULAR, cause)
        matrices = np.linalg.inv(matrices / scale) / scale
    check_information(information := info.packed(matrices), table.place)
    return information


def _in_toro_order(listed: np.ndarray, table: Table, uncertainty: str, quiet: bool = False) -> bool:
    """TORO and iSAM use one tag and two orders. The right one is positive definite.

    A square root is only known to have a positive diagonal, and is by rows if in doubt.
    """

    def sound(rows: np.ndarray) -> tuple[int, int]:
        a, b, c, e, f, g = rows.clip(-1e100, 1e100).T
        determinant = a * (e * g - f * f) - b * (b * g - c * f) + c * (b * f - c * e)
        positive = (a > 0) & (e > 0) & (g > 0)
        return int(positive.sum()), int(np.sum(positive & (a * e > b * b) & (determinant > 0)))

    toro, by_rows = sound(listed[:, FROM_TORO]), sound(listed)
    if quiet:
        return toro >= by_rows
    if uncertainty == "sqrt":
        return toro[0] > by_rows[0]
    if toro[1] == by_rows[1]:
        notice(
            f"{table.place(0)}: the information fits both TORO's order and iSAM's, or neither, and "
            "was read in TORO's (xx xy yy θθ xθ yθ). For row order, rename the tag to EDGE_SE2; "
            "for iSAM's square roots, set uncertainty='sqrt' (--uncertainty sqrt)"
        )
    return toro[1] >= by_rows[1]


def measurements(
    record: Record, table: Table, uncertainty: str, convention: str, planes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each line as a pose, and packed information on a whole pose in the terms of `convention`.

    `planes` has the coefficients, in the world, of the plane that each line sees.
    """
    d, values = record.dimension, np.asfortranarray(table.values[:, : record.values])
    if record.form == "bearing":
        return _bearings(table)
    information, scale = information_of(record, table, uncertainty), info.angle_scale(d, convention)
    if not record.form:
        if record.positional:
            information = info.padded(information, d)
        return table_poses(table, values, d), information * scale if record.legacy else information
    # The slopes are those of the record's own errors, by a twist from the pose that it stands for.
    _check_size(table, values)
    count, size = len(values), isqrt(2 * record.information)
    slopes = np.zeros((count, size, 6))
    if record.form == "xy":
        poses, slopes[:] = motions.homogeneous(None, values @ np.eye(2, 3)), np.eye(2, 6)
    elif record.form == "orientation":  # w x y z; its matrix means what EDGE_SE3:QUAT's does
        poses = table_poses(table, np.hstack([np.zeros((count, 3)), values[:, [1, 2, 3, 0]]]), 3)
        slopes[:], scale = np.eye(3, 6, 3), np.ones(len(scale))
    elif record.form == "direction":
        world, own = (_axes(_unit(table, part)) for part in (values[:, :3], values[:, 3:]))
        poses = motions.homogeneous(world @ own.transpose(0, 2, 1), np.zeros((count, 3)))
        slopes[:, :, 3:] = motions.skew(own[:, :, 0])
    else:  # a plane n·x + c = 0; the errors are of azimuth, elevation and distance
        assert planes is not None
        _check_size(table, planes)
        planes, values = _unit(table, planes), _unit(table, values)
        world, own = _axes(planes), _axes(values)
        height = (values[:, 3:] - planes[:, 3:]) * planes[:, :3]
        poses = motions.homogeneous(world @ own.transpose(0, 2, 1), height)
        slopes[:, 0, 3:], slopes[:, 1, 3:] = own[:, :, 2], -own[:, :, 1]
        slopes[:, 2, :3] = -own[:, :, 0]
    matrices = slopes.transpose(0, 2, 1) @ information[:, info.columns(size)] @ slopes
    return poses, info.packed(matrices) * scale


def _bearings(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """GTSAM's bearing, range and their standard deviations, as a position and its information."""
    bearing, distance, *deviations = table.values.T
    _check_size(table, table.values)
    table.refuse(
        table.values[:, 1:].min(axis=1) < 1 / LARGEST_LENGTH,
        "the range and both standard deviations must be positive. Correct or remove the line",
    )
    rays = motions.from_angles(bearing[:, None])
    roots = rays / np.column_stack([deviations[1], distance * deviations[0]])[:, None]
    information = info.padded(info.packed(roots @ roots.transpose(0, 2, 1)), 2)
    check_information(information, table.place)
    return motions.homogeneous(None, distance[:, None] * rays[:, :, 0]), information


def _unit(table: Table, rows: np.ndarray) -> np.ndarray:
    """The rows, scaled so that their first three entries have length one."""
    length = np.linalg.norm(rows[:, :3], axis=1)
    table.refuse(length < SHORTEST, "a direction or a normal is zero. Correct or remove the line")
    return rows / length[:, None]


def _axes(directions: np.ndarray) -> np.ndarray:
    """Rotations whose columns point along each direction, up its azimuth and up its elevation."""
    x, y, z = directions[:, :3].T
    level = np.hypot(x, y)
    cos, sin = np.divide([x, y], level, np.outer([1.0, 0], np.ones(len(x))), where=level > 0)
    return np.array([[x, -sin, -z * cos], [y, cos, -z * sin], [z, 0 * z, level]]).transpose(2, 0, 1)
