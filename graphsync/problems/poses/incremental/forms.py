"""The kinds of measurement that a live map takes, and the check of a measured value."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.problems.poses.graph.information import Place
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import homogeneous
from graphsync.problems.poses.graph.validation import DISTORTED, floats, rigid
from graphsync.runtime.arrays import Array

# The dimension of the map, by the shape of its first measurement.
DIMENSIONS = {(3, 3): 2, (4, 4): 3, (2,): 2, (3,): 3}

NO_SIMILARITIES = (
    "the live map does not take similarities, which are poses with a scale. Solve them with "
    "optimize_poses"
)


class Role(Enum):
    """What a node is. One that has only position fixes may still turn out to be either."""

    UNDECIDED = 0
    POSE = 1
    LANDMARK = 2


class MeasurementForm(NamedTuple):
    """What one of the `add_` methods measures.

    Attributes:
        name: The word for it in messages.
        kind: Whether it is a whole pose or a position.
        target: The role that it gives to its target.
        is_absolute: Whether its source is the world.
        is_exact: Whether it holds its target fixed.
    """

    name: str
    kind: Kind
    target: Role
    is_absolute: bool = False
    is_exact: bool = False

    def as_matrix(self, measurement: ArrayLike, map_dimension: int, place: Place) -> Array:
        """The measurement as a checked homogeneous matrix, of the map's dimension if it has one."""
        if type(measurement) is np.ndarray and measurement.dtype == np.float64:
            values = measurement.copy()  # the general conversion takes a tenth of a step's time
        else:
            values = floats(measurement, "measurement")
        d = map_dimension or DIMENSIONS.get(values.shape, 0)
        is_point = self.kind == Kind.POSITION
        if values.shape != ((d,) if is_point else (d + 1, d + 1)) or not d:
            dimensions = [map_dimension] if map_dimension else [2, 3]
            shapes = [str((n,) if is_point else (n + 1, n + 1)) for n in dimensions]
            raise InputError(f"{place(0)} has shape {values.shape}. Give {' or '.join(shapes)}")
        matrices = homogeneous(None, values[None]) if is_point else values[None]
        try:
            return rigid(matrices, "measurement", place)[0]
        except InputError:
            if _is_similarity(matrices[0]):
                raise InputError(f"{place(0)}: {NO_SIMILARITIES}") from None
            raise


EDGE = MeasurementForm("edge", Kind.POSE, Role.POSE)
SIGHTING = MeasurementForm("sighting", Kind.POSITION, Role.LANDMARK)
PRIOR = MeasurementForm("prior", Kind.POSE, Role.POSE, is_absolute=True)
POSITION = MeasurementForm("position", Kind.POSITION, Role.UNDECIDED, is_absolute=True)
FIXED_POSE = MeasurementForm("fixed pose", Kind.POSE, Role.POSE, is_absolute=True, is_exact=True)
FIXED_POINT = MeasurementForm(
    "fixed position", Kind.POSITION, Role.LANDMARK, is_absolute=True, is_exact=True
)


class NoiseArguments(NamedTuple):
    """The optional arguments of an `add_` method, as the user gave them."""

    rotation_weight: float | None = None
    translation_weight: float | None = None
    information: ArrayLike | None = None
    offset: ArrayLike | None = None


def _is_similarity(matrix: Array) -> bool:
    """Whether a homogeneous matrix is [sR t; 0 1] for a scale s other than one."""
    if not np.isfinite(matrix).all() or matrix[-1, -1] != 1:
        return False
    with np.errstate(all="ignore"):
        gram = matrix[:-1, :-1] @ matrix[:-1, :-1].T
        is_conformal = np.abs(gram / gram[0, 0] - np.eye(len(gram))).max() <= DISTORTED
    return bool(is_conformal and abs(gram[0, 0] - 1) > DISTORTED)
