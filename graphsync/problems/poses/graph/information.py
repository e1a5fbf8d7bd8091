"""Information matrices, and the two weights that stand for one in the chordal cost.

Matrices are *packed* as g2o lists them: the upper triangle by rows, translation first. One row of
an array holds one matrix.

The chordal cost has one weight τ for an edge's translation and one weight κ for its rotation. Each
is the harmonic mean of the eigenvalues of its block of the information, as in SE-Sync (Rosen,
Carlone, Bandeira and Leonard, 2019). That keeps the total variance of the block.
"""

from collections.abc import Callable
from functools import cache
from math import isqrt

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph.lie_group import freedom

# Names the edge, or the file and the line, that a row came from.
Place = Callable[[int], str]

# The weight κ for a rotation block that is the identity, in 2D and in 3D. For a small angle θ,
# ‖R − I‖² is about 2θ². GTSAM's rotation error is θ, and g2o's is θ/2 in 3D. SE-Sync reads the
# block as the concentration of a distribution on rotations.
CONVENTIONS = {
    "se-sync": {2: 1.0, 3: 0.5},
    "gtsam": {2: 0.5, 3: 0.5},
    "g2o": {2: 0.5, 3: 0.125},
}

# Printed with six digits, a singular matrix with a unit diagonal can show an eigenvalue this far
# below zero for each of its rows.
PRINTING_ERROR = 1e-5
# Numbers that went through float32, or were printed with six digits, agree to this fraction.
ROUNDED = 1e-4
# A pivot or a determinant below this fraction of its size without cancellation is rounding error.
SINGULAR = 1e-14
# One weight cannot stand for a prior whose axes differ in information by more than this factor.
LOPSIDED = 100


def check_convention(weights: str) -> str:
    """The argument `weights`, if it names a convention."""
    if not isinstance(weights, str) or weights not in CONVENTIONS:
        raise InputError(f"weights={weights!r} is not known: use one of {', '.join(CONVENTIONS)}")
    return weights


def size_of(information: np.ndarray) -> int:
    """The number of rows of the matrices that are packed here."""
    return isqrt(2 * information.shape[-1])


@cache
def _upper(size: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(size)


@cache
def columns(size: int) -> np.ndarray:
    """The packed column of each entry of a matrix. `information[:, columns(size)]` unpacks."""
    rows, across = _upper(size)
    table = np.empty((size, size), int)
    table[rows, across] = np.arange(len(rows))
    table[across, rows] = np.arange(len(rows))
    table.flags.writeable = False
    return table


def packed(matrices: np.ndarray) -> np.ndarray:
    """The upper triangles of a matrix or of a stack of them."""
    rows, across = _upper(matrices.shape[-1])
    return matrices[..., rows, across]


def blocks(information: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The translation blocks and the rotation blocks of packed matrices, unpacked."""
    translation, rotation = _block_columns(information, d)
    return information[:, translation], information[:, rotation]


def _block_columns(information: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    table = columns(size_of(information))
    angles = slice(d, freedom(d))
    return table[:d, :d], table[angles, angles]


def padded(position_information: np.ndarray, d: int) -> np.ndarray:
    """Packed information on a position, as information on a pose with none on its rotation."""
    whole = np.zeros((len(position_information), freedom(freedom(d))))
    whole[:, packed(columns(freedom(d))[:d, :d])] = position_information
    return whole


def diagonal_information(rotation: np.ndarray, translation: np.ndarray, d: int) -> np.ndarray:
    """Packed matrices whose two blocks are these multiples of the identity."""
    diagonal = np.diagonal(columns(freedom(d)))
    whole = np.zeros((len(rotation), freedom(freedom(d))))
    whole[:, diagonal[:d]] = translation[:, None]
    whole[:, diagonal[d:]] = rotation[:, None]
    return whole


def angle_scale(d: int, convention: str) -> np.ndarray:
    """The factors that turn packed information on true angles into the convention's."""
    on_rotation = 2.0 if convention == "g2o" and d == 3 else 1.0
    factors = np.repeat([1.0, on_rotation], [d, freedom(d) - d])
    return packed(np.outer(factors, factors))


def is_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Which unpacked matrices have no eigenvalue further below zero than printing explains."""
    diagonal = np.einsum("eii->ei", matrices)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    # A correlation of 2 shows an indefinite matrix as well as a larger one, which might overflow.
    correlations = np.clip(matrices / scale[:, :, None] / scale[:, None, :], -2, 2)
    lowest = np.linalg.eigvalsh(correlations)[:, 0]
    return (lowest >= -PRINTING_ERROR * matrices.shape[1]) & (diagonal >= 0).all(axis=1)


def to_weights(
    information: np.ndarray, d: int, convention: str, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    """κ and τ of each packed matrix. A singular block gives zero, and a negative one an error."""
    translation, rotation = _block_columns(information, d)
    tau = _block_weights(information, translation, "translation", place)
    kappa = _block_weights(information, rotation, "rotation", place)
    return kappa * CONVENTIONS[convention][d], tau


def _block_weights(
    information: np.ndarray, block: np.ndarray, name: str, place: Place
) -> np.ndarray:
    """The harmonic mean of the eigenvalues of the block at these packed columns."""
    with np.errstate(all="ignore"):
        mean, definite = _harmonic_mean(information.T[packed(block)])
        if len(block) > 1:
            # A singular block that has been rotated may look definite because of rounding. A
            # diagonal block is exact, however far apart its entries are.
            trace = information[:, np.diagonal(block)].sum(axis=1)
            faint = np.flatnonzero(mean < SINGULAR * trace)
            definite[faint] &= ~np.triu(information[faint][:, block], 1).any(axis=(1, 2))
    if definite.all():
        return mean
    doubtful = np.flatnonzero(~definite)
    negative = doubtful[~is_semidefinite(information[doubtful][:, block])]
    if len(negative):
        raise InputError(
            f"{place(negative[0])}: the {name} block of the information matrix is negative in "
            "some direction. Give the inverse of the covariance, translation first; a file lists "
            "its upper triangle by rows. For iSAM's square roots, pass uncertainty='sqrt' "
            "(--uncertainty sqrt)"
        )
    return np.where(definite, mean, 0.0)


def _harmonic_mean(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """size / trace(B⁻¹) of blocks B of size 1, 2 or 3, and whether each is positive definite.

    `entries` has a row for each packed entry. Closed forms are much faster than LAPACK here.
    """
    if len(entries) == 1:
        return entries[0], entries[0] > 0
    if len(entries) == 3:
        xx, xy, yy = entries
        determinant = xx * yy - xy * xy
        definite = (xx > 0) & (yy > 0) & (determinant > SINGULAR * xx * yy)
        return 2 * determinant / (xx + yy), definite
    xx, xy, xz, yy, yz, zz = entries
    minor_x = yy * zz - yz * yz
    minor_y = xx * zz - xz * xz
    minor_z = xx * yy - xy * xy
    determinant = xx * minor_x - xy * (xy * zz - xz * yz) + xz * (xy * yz - xz * yy)
    definite = (xx > 0) & (zz > 0) & (minor_z > 0) & (determinant > SINGULAR * xx * yy * zz)
    return 3 * determinant / (minor_x + minor_y + minor_z), definite
