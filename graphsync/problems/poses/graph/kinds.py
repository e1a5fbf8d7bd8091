"""The kinds of measurement that a pose graph can hold, in one table.

Every measurement is stored as a homogeneous matrix Z, with an information matrix on a whole twist,
so that all kinds share one set of arrays (`Edges`). A kind that measures less than a pose leaves
the rest of Z as the identity, and the rest of the information zero.

A prior is not a kind of its own. It is a measurement of any kind whose source is the world.

To add a kind, give it a row in `TRAITS`. If none of the existing residuals fits it, also add a
`Residual`, and its formula to `least_squares/kernels.py`.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Kind(IntEnum):
    """What a row of `Edges` measures. Pickles store these numbers, so they must not change."""

    POSE = 0  # the pose of the target in the frame of the source
    EULER_POSE = 1  # the same, from a file that gives its information on roll, pitch and yaw
    POSITION = 2  # the position of the target in the frame of the source
    BEARING_RANGE = 3  # the same in 2D, measured as a bearing and a range
    RANGE = 4  # the distance between the two, stored as the translation (distance, 0, …)
    SIMILARITY = 5  # a pose with a scale, [sR t; 0 1]


class Residual(IntEnum):
    """How an error vector is computed from the misfit D = Z⁻¹E, for the actual relative pose E."""

    LOGARITHM = 0  # the logarithm of D in its Lie group, as in GTSAM
    TRANSLATION_ANGLE = 1  # the translation of D, then its rotation vector, as in g2o in 2D
    TRANSLATION_QUATERNION = 2  # the translation, then twice the quaternion's vector part (g2o)
    TRANSLATION = 3  # the translation of D alone
    POLAR = 4  # the errors of range and of arc length, along and across the measured ray
    DISTANCE = 5  # the length of E's translation, minus the measured distance


class Traits(NamedTuple):
    """What the rest of the package needs to know about one kind.

    Attributes:
        has_rotation: Whether it measures a rotation. If so, its target must be a pose.
        in_chordal_cost: Whether two scalar weights can represent it in the chordal cost.
        residual: Its residual under the conventions "gtsam" and "se-sync".
        g2o_residuals: Its residuals under the convention "g2o", in 2D and in 3D.
    """

    has_rotation: bool
    in_chordal_cost: bool
    residual: Residual
    g2o_residuals: tuple[Residual, Residual] | None = None


TRAITS = {
    Kind.POSE: Traits(
        has_rotation=True,
        in_chordal_cost=True,
        residual=Residual.LOGARITHM,
        g2o_residuals=(Residual.TRANSLATION_ANGLE, Residual.TRANSLATION_QUATERNION),
    ),
    Kind.EULER_POSE: Traits(
        has_rotation=True,
        in_chordal_cost=True,
        residual=Residual.LOGARITHM,
        g2o_residuals=(Residual.TRANSLATION_ANGLE, Residual.TRANSLATION_ANGLE),
    ),
    Kind.POSITION: Traits(has_rotation=False, in_chordal_cost=True, residual=Residual.TRANSLATION),
    Kind.BEARING_RANGE: Traits(has_rotation=False, in_chordal_cost=False, residual=Residual.POLAR),
    Kind.RANGE: Traits(has_rotation=False, in_chordal_cost=True, residual=Residual.DISTANCE),
    Kind.SIMILARITY: Traits(has_rotation=True, in_chordal_cost=True, residual=Residual.LOGARITHM),
}

# The table's columns, to be indexed by an array of kinds.
HAS_ROTATION = np.array([TRAITS[kind].has_rotation for kind in Kind])
IN_CHORDAL_COST = np.array([TRAITS[kind].in_chordal_cost for kind in Kind])
RESIDUALS = np.array([TRAITS[kind].residual for kind in Kind], np.uint8)
G2O_RESIDUALS = {
    d: np.array(
        [(TRAITS[kind].g2o_residuals or [TRAITS[kind].residual] * 2)[d - 2] for kind in Kind],
        np.uint8,
    )
    for d in (2, 3)
}


def all_of(kind: Kind, count: int) -> np.ndarray:
    """The `kind` column of `count` measurements of one kind."""
    return np.full(count, kind, np.uint8)


def residual_codes(kind: np.ndarray, partial: np.ndarray, convention: str, d: int) -> np.ndarray:
    """The `Residual` of each measurement, under a convention for `weights`.

    A `partial` measurement, such as a height with no position, always gets g2o's residual. The
    logarithm mixes the axes, so an error on an axis that was not measured would leak into the
    others.
    """
    if convention == "g2o":
        return G2O_RESIDUALS[d][kind]
    return np.where(partial, G2O_RESIDUALS[d][kind], RESIDUALS[kind])
