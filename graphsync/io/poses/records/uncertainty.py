"""What the matrix at the end of a line is, and the information matrix that it stands for.

g2o's tags hold information. TORO, iSAM and GTSAM share a set of older tags, and put different
things under them: TORO the information, in an order of its own; iSAM the upper triangular square
root of the information; and GTSAM the covariance. A file does not say which it has, so unless the
caller does, that is guessed from its other records and its numbers, with a notice.
"""

from math import isqrt

import numpy as np

from graphsync.errors import notice
from graphsync.io.poses.records.fields import Rows
from graphsync.io.poses.records.tags import RECORDS, Record
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.validation import check_information

UNCERTAINTIES = {
    "information": "information",
    "sqrt": "square roots of the information, as iSAM writes them",
    "covariance": "covariances, as GTSAM writes them",
}
# These tags show that a file is iSAM's or GTSAM's, and not TORO's.
NOT_TORO = {"ODOMETRY", "CONSTRAINT2", "LANDMARK", "POINT3"}
# TORO lists xx xy yy θθ xθ yθ. Taking these columns puts that in the order of rows.
FROM_TORO = [0, 1, 4, 2, 5, 3]
# Products of three numbers between these limits neither overflow nor underflow.
TINY = 1e-100
HUGE = 1e100


def guess_uncertainty(tables: dict[str, Rows]) -> str:
    """The key of `UNCERTAINTIES` that fits the older tags among a file's tables."""
    listed = {
        tag: table.values[:, RECORDS[tag].values :]
        for tag, table in tables.items()
        if RECORDS[tag].legacy and table.values.shape[1] > RECORDS[tag].values
    }
    if all(np.isin(matrices, (0, 1)).all() for matrices in listed.values()):
        return "information"  # The identity is the same under every reading.
    tag = min(listed, key=lambda tag: RECORDS[tag].positional)  # a tag of poses, if there is one
    matrices = listed[tag]
    is_planar = matrices.shape[1] == 6 and not RECORDS[tag].positional
    in_toro_order = is_planar and _soundness(matrices[:, FROM_TORO]) >= _soundness(matrices)
    is_isam_or_gtsam = bool(NOT_TORO & tables.keys())

    found = "information"
    if is_isam_or_gtsam or "BR" in tables:
        # No heading is uncertain by a whole radian, so an entry under one is its variance.
        heading = matrices[:, 3 if in_toro_order else -1]
        if np.median(heading) < 1:
            found = "covariance"
        elif is_isam_or_gtsam and not in_toro_order:
            found = "sqrt"
    elif in_toro_order or (not is_planar and "VERTEX3" in tables):
        return found  # This is TORO's own file, so there is no doubt.
    others = " or ".join(name for name in UNCERTAINTIES if name != found)
    notice(
        f"{tables[tag].name} does not say what its matrices are; they were read as "
        f"{UNCERTAINTIES[found]}. If that is wrong, set uncertainty (--uncertainty) to {others}"
    )
    return found


def information_of(record: Record, table: Rows, uncertainty: str) -> np.ndarray:
    """The packed information that the table's matrices stand for; with none, the identity."""
    listed = np.ascontiguousarray(table.values[:, record.values :])
    size = isqrt(2 * record.information)
    if not listed.shape[1]:
        return np.tile(info.packed(np.eye(size)), (len(table), 1))
    check_information(listed, table.place)
    is_planar_pose = record.dimension == 2 and record.values == 3
    if record.legacy and is_planar_pose and _is_in_toro_order(listed, table, uncertainty):
        listed = listed[:, FROM_TORO]
    if uncertainty == "information":
        return listed
    matrices = listed[:, info.columns(size)]
    if uncertainty == "sqrt":
        roots = np.triu(matrices)
        information = info.packed(roots.transpose(0, 2, 1) @ roots)
    else:
        information = info.packed(_inverted(matrices, table))
    check_information(information, table.place)
    return information


def _inverted(covariances: np.ndarray, table: Rows) -> np.ndarray:
    """The inverses, computed from the correlation matrices so that units do not matter."""
    cause = (
        "the covariance is not positive definite. Give every axis a variance, or if these are "
        "not covariances, set uncertainty (--uncertainty)"
    )
    variances = np.einsum("eii->ei", covariances)
    table.refuse(~(variances > TINY).all(axis=1), cause)
    scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
    correlations = covariances / scale
    table.refuse(np.linalg.eigvalsh(correlations)[:, 0] <= info.SINGULAR, cause)
    return np.linalg.inv(correlations) / scale


def _soundness(matrices: np.ndarray) -> tuple[int, int]:
    """How many packed 3×3 matrices have a positive diagonal, and how many are positive definite."""
    a, b, c, e, f, g = matrices.clip(-HUGE, HUGE).T
    determinant = a * (e * g - f * f) - b * (b * g - c * f) + c * (b * f - c * e)
    positive = (a > 0) & (e > 0) & (g > 0)
    return int(positive.sum()), int(np.sum(positive & (a * e > b * b) & (determinant > 0)))


def _is_in_toro_order(listed: np.ndarray, table: Rows, uncertainty: str) -> bool:
    """TORO and iSAM use one tag with two orders. The right one makes the matrices definite.

    Of a square root, only the diagonal must be positive. In doubt it is taken to be by rows.
    """
    toro_positive, toro_definite = _soundness(listed[:, FROM_TORO])
    rows_positive, rows_definite = _soundness(listed)
    if uncertainty == "sqrt":
        return toro_positive > rows_positive
    if toro_definite == rows_definite:
        notice(
            f"{table.place(0)}: the information fits both TORO's order and iSAM's, or neither, and "
            "was read in TORO's (xx xy yy θθ xθ yθ). For row order, rename the tag to EDGE_SE2; "
            "for iSAM's square roots, set uncertainty='sqrt' (--uncertainty sqrt)"
        )
    return toro_definite >= rows_definite
