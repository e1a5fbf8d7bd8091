"""From information matrices to the two weights of the certified cost, and back.

Matrices are packed as g2o lists them: the upper triangle by rows, translation first.
"""

from collections.abc import Callable
from functools import cache
from math import isqrt

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph.lie_group import freedom

# Names the file and line, or the edge, of a row that is at fault.
Place = Callable[[int], str]

# κ for a rotation block I, by dimension. ‖R − I‖² is about 2θ², and the tools measure a rotation
# error as θ (GTSAM), as θ/2 in 3D (g2o), or by a concentration (SE-Sync).
CONVENTIONS = {
    "se-sync": {2: 1.0, 3: 0.5},
    "gtsam": {2: 0.5, 3: 0.5},
    "g2o": {2: 0.5, 3: 0.125},
}

# Printed with six digits, a singular block can show an eigenvalue this far below zero, relatively.
PRINTING_ERROR = 1e-5

# Numbers that went through float32, or were printed with six digits, agree to this fraction.
ROUNDED = 1e-4

# A determinant below this fraction of the diagonal's product is rounding error.
SINGULAR = 1e-14

# One weight cannot stand for a prior whose axes differ in information by more than this factor.
LOPSIDED = 100


def check_convention(weights: str) -> str:
    if not isinstance(weights, str) or weights not in CONVENTIONS:
        raise InputError(f"weights={weights!r} is not known: use one of {', '.join(CONVENTIONS)}")
    return weights


def size_of(information: np.ndarray) -> int:
    """The number of rows of the matrices that are packed here."""
    return isqrt(2 * information.shape[-1])


@cache
def columns(size: int) -> np.ndarray:
    """The packed column of each entry of a symmetric matrix."""
    rows, across = np.triu_indices(size)
    table = np.empty((size, size), int)
    table[rows, across] = table[across, rows] = np.arange(len(rows))
    return table


def packed(matrices: np.ndarray) -> np.ndarray:
    rows, across = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, across]


def padded(position_information: np.ndarray, d: int) -> np.ndarray:
    """Packed information on a position, as information on a pose with none on its rotation."""
    whole = np.zeros((len(position_information), freedom(freedom(d))))
    whole[:, packed(columns(freedom(d))[:d, :d])] = position_information
    return whole


def diagonal_information(rotation: np.ndarray, translation: np.ndarray, d: int) -> np.ndarray:
    """Packed matrices whose two blocks are these multiples of the identity."""
    diagonal = np.diagonal(columns(freedom(d)))
    whole = np.zeros((len(rotation), freedom(freedom(d))))
    whole[:, diagonal[:d]], whole[:, diagonal[d:]] = translation[:, None], rotation[:, None]
    return whole


def to_weights(
    information: np.ndarray, d: int, convention: str, place: Place
) -> tuple[np.ndarray, np.ndarray]:
    """κ and τ of each packed matrix. A singular block gives zero, the limit of the formula."""
    table = columns(size_of(information))
    angles = slice(d, freedom(d))
    tau = _harmonic_mean(information, table[:d, :d], "translation", place)
    rotation = _harmonic_mean(information, table[angles, angles], "rotation", place)
    return rotation * CONVENTIONS[convention][d], tau


def angle_scale(d: int, convention: str) -> np.ndarray:
    """What turns packed information on angles into the convention's. g2o's 3D error is θ/2."""
    factors = np.repeat([1.0, 2.0 if convention == "g2o" and d == 3 else 1.0], [d, freedom(d) - d])
    return packed(np.outer(factors, factors))


def blocks(information: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The translation and rotation blocks of packed matrices."""
    table = columns(size_of(information))
    angles = slice(d, freedom(d))
    return information[:, table[:d, :d]], information[:, table[angles, angles]]


def is_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Which matrices have no eigenvalue further below zero than printing explains."""
    diagonal = np.einsum("eii->ei", matrices)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = np.clip(matrices / scale[:, :, None] / scale[:, None, :], -2, 2)
    lowest = np.linalg.eigvalsh(balanced)[:, 0]
    return (lowest >= -PRINTING_ERROR * len(matrices.T)) & (diagonal >= 0).all(axis=1)


def _harmonic_mean(
    information: np.ndarray, block: np.ndarray, name: str, place: Place
) -> np.ndarray:
    """size / trace(B⁻¹) for the block B at these packed columns, of size 1, 2 or 3."""
    entries = information.T[packed(block)]
    with np.errstate(all="ignore"):
        if len(block) == 1:
            mean, definite = entries[0], entries[0] > 0
        elif len(block) == 2:
            a, b, c = entries
            determinant = a * c - b * b
            mean = 2 * determinant / (a + c)
            definite = (a > 0) & (c > 0) & (determinant > SINGULAR * a * c)
        else:
            a, b, c, e, f, g = entries
            corner, last = a * e - b * b, e * g - f * f
            determinant = a * last - b * (b * g - c * f) + c * (b * f - c * e)
            mean = 3 * determinant / (corner + last + a * g - c * c)
            definite = (a > 0) & (g > 0) & (corner > 0) & (determinant > SINGULAR * a * e * g)
        if len(block) > 1:  # the rounding of a singular block that is turned off the axes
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
