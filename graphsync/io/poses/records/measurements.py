"""The numbers of a record as poses and information matrices, and poses as numbers.

The graph stores every measurement as a pose, with information on a whole twist. A record that
measures something else, such as a direction or a plane, becomes one pose that agrees with it. Its
information Ω becomes JᵀΩJ, where J is the derivative of the record's own error by a twist of that
pose. The two then have the same χ² to first order.
"""

from math import isqrt, log

import numpy as np

from graphsync.io.poses.records.fields import Rows
from graphsync.io.poses.records.tags import Record, RecordLayout
from graphsync.io.poses.records.uncertainty import information_of
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.graph.validation import (
    LARGEST_LENGTH,
    LARGEST_SCALE,
    check_information,
)

# A quaternion or a direction shorter than this is zero, as far as its printed digits can tell.
SHORTEST = 1e-6
# Two declarations of one vertex or offset, printed with six digits, may differ by this fraction.
PRINTED = 1e-5
# Takes a twist from rotation first to translation first, and back. The log scale stays last.
SWAP = [3, 4, 5, 0, 1, 2, 6]


def pose_columns(poses: np.ndarray) -> np.ndarray:
    """Rigid poses as rows x y θ, or x y z qx qy qz qw."""
    turn = lie_group.headings if poses.shape[1] == 3 else lie_group.to_quaternions
    return np.hstack([poses[:, :-1, -1], turn(poses[:, :-1, :-1])])


def record_columns(record: Record, poses: np.ndarray) -> np.ndarray:
    """The reverse of `record_poses`, for the records that graphsync writes."""
    if record.layout is RecordLayout.SIMILARITY:
        return lie_group.logarithm(poses, similarity=True)[:, SWAP]
    return pose_columns(poses)[:, : record.values]


def swapped(information: np.ndarray) -> np.ndarray:
    """Packed 3D information with its rotation and its translation exchanged."""
    order = SWAP[: info.size_of(information)]
    return information[:, info.packed(info.columns(len(order))[order][:, order])]


def table_poses(table: Rows, values: np.ndarray, d: int, zero_allowed: bool = False) -> np.ndarray:
    """Homogeneous matrices from rows of a position and then nothing, angles, or a quaternion.

    The `table` names the line of a fault. A zero quaternion is one, unless `zero_allowed`; then
    its rotation is NaN.
    """
    _check_size(table, values)
    position = values[:, :d]
    turn = values[:, d:]
    if turn.shape[1] < 4:
        return lie_group.homogeneous(lie_group.from_angles(turn) if turn.size else None, position)
    with np.errstate(all="ignore"):
        rotations = lie_group.from_quaternions(turn)
    is_zero = np.einsum("ei,ei->e", turn, turn) < SHORTEST**2
    if not zero_allowed:
        table.refuse(
            is_zero,
            "the quaternion is zero, which is no rotation. Write it as x y z w; no turn at all is "
            "0 0 0 1",
        )
    rotations[is_zero] = np.nan
    return lie_group.homogeneous(rotations, position)


def record_poses(record: Record, table: Rows, zero_allowed: bool = False) -> np.ndarray:
    """The pose, position or similarity on each line, as a homogeneous matrix."""
    values = np.asfortranarray(table.values[:, : record.values])
    if record.layout is not RecordLayout.SIMILARITY:
        return table_poses(table, values, record.dimension, zero_allowed)
    _check_size(table, values)
    table.refuse(
        (np.abs(values[:, 6]) > log(LARGEST_SCALE))
        | (np.abs(values[:, :3]).max(axis=1) > 2 * np.pi),
        "the rotation or the scale is out of range. Give the logarithm of the similarity: its "
        "rotation vector, its translation part and the logarithm of its scale",
    )
    return lie_group.exponential(values[:, SWAP], 3)


def differ(poses: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Which poses differ from the `earlier` ones by more than printing explains. NaN never does."""
    return np.asarray((np.abs(poses - earlier) > PRINTED * (1 + np.abs(earlier))).any(axis=(1, 2)))


def measurements(
    record: Record, table: Rows, uncertainty: str, convention: str, planes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each line as a pose, and its packed information on a whole twist under `convention`.

    `planes` has the coefficients, in the world, of the plane that each line sees.
    """
    if record.layout is RecordLayout.BEARING:
        return _bearings(table)
    information = information_of(record, table, uncertainty)
    from_angles = info.angle_scale(record.dimension, convention)
    if record.layout is RecordLayout.SIMILARITY:
        return record_poses(record, table), swapped(information)
    if record.layout is RecordLayout.EXPMAP:
        return record_poses(record, table), swapped(information) * from_angles
    if record.layout is RecordLayout.PLAIN:
        if record.positional:
            information = info.padded(information, record.dimension)
        if record.legacy:
            information = information * from_angles
        return record_poses(record, table), information

    values = table.values[:, : record.values]
    _check_size(table, values)
    poses, slopes = _part_of_a_pose(record.layout, table, values, planes)
    matrices = information[:, info.columns(isqrt(2 * record.information))]
    information = info.packed(slopes.transpose(0, 2, 1) @ matrices @ slopes)
    if record.layout is RecordLayout.ORIENTATION:
        # Its matrix means what that of EDGE_SE3:QUAT does.
        return poses, information
    return poses, information * from_angles


def _part_of_a_pose(
    layout: RecordLayout, table: Rows, values: np.ndarray, planes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For hdl_graph_slam's records, poses that agree with them, and the derivatives J."""
    count = len(values)
    origin = np.zeros((count, 3))
    if layout is RecordLayout.XY:
        poses = lie_group.homogeneous(None, values @ np.eye(2, 3))
        return poses, np.broadcast_to(np.eye(2, 6), (count, 2, 6))
    slopes = np.zeros((count, 3, 6))
    if layout is RecordLayout.ORIENTATION:
        slopes[:, :, 3:] = np.eye(3)
        return table_poses(table, np.hstack([origin, values[:, [1, 2, 3, 0]]]), 3), slopes
    if layout is RecordLayout.DIRECTION:
        in_world = _axes(_normalised(table, values[:, :3]))
        on_robot = _axes(_normalised(table, values[:, 3:]))
        slopes[:, :, 3:] = lie_group.skew(on_robot[:, :, 0])
        return lie_group.homogeneous(in_world @ on_robot.transpose(0, 2, 1), origin), slopes

    # A plane is n·x + c = 0. Its errors are in the azimuth and elevation of n, and in distance.
    assert planes is not None
    _check_size(table, planes)
    planes = _normalised(table, planes)
    seen = _normalised(table, values)
    on_robot = _axes(seen)
    slopes[:, 0, 3:] = on_robot[:, :, 2]
    slopes[:, 1, 3:] = -on_robot[:, :, 1]
    slopes[:, 2, :3] = -on_robot[:, :, 0]
    position = (seen[:, 3:] - planes[:, 3:]) * planes[:, :3]
    return lie_group.homogeneous(_axes(planes) @ on_robot.transpose(0, 2, 1), position), slopes


def _bearings(table: Rows) -> tuple[np.ndarray, np.ndarray]:
    """GTSAM's bearing, range and their standard deviations, as a position and its information."""
    _check_size(table, table.values)
    table.refuse(
        table.values[:, 1:].min(axis=1) < 1 / LARGEST_LENGTH,
        "the range and both standard deviations must be positive. Correct or remove the line",
    )
    bearing, distance, bearing_sigma, range_sigma = table.values.T
    rays = lie_group.from_angles(bearing[:, None])
    roots = rays / np.column_stack([range_sigma, distance * bearing_sigma])[:, None]
    information = info.padded(info.packed(roots @ roots.transpose(0, 2, 1)), 2)
    check_information(information, table.place)
    return lie_group.homogeneous(None, distance[:, None] * rays[:, :, 0]), information


def _check_size(table: Rows, values: np.ndarray) -> None:
    if max(values.max(), -values.min()) > LARGEST_LENGTH:
        huge = np.abs(values).max(axis=1) > LARGEST_LENGTH
        table.refuse(huge, f"a value is above {LARGEST_LENGTH:g}. Correct the line")


def _normalised(table: Rows, rows: np.ndarray) -> np.ndarray:
    """The rows, scaled so that their first three entries have length one."""
    length = np.linalg.norm(rows[:, :3], axis=1)
    table.refuse(length < SHORTEST, "a direction or a normal is zero. Correct or remove the line")
    return rows / length[:, None]


def _axes(directions: np.ndarray) -> np.ndarray:
    """Rotations whose columns point along each direction, up its azimuth and up its elevation."""
    x, y, z = directions[:, :3].T
    level = np.hypot(x, y)
    # The azimuth of a vertical direction is taken as zero.
    cos = np.divide(x, level, out=np.ones(len(x)), where=level > 0)
    sin = np.divide(y, level, out=np.zeros(len(x)), where=level > 0)
    rotations = [[x, -sin, -z * cos], [y, cos, -z * sin], [z, np.zeros(len(x)), level]]
    return np.array(rotations).transpose(2, 0, 1)
