"""The table of the records that g2o, its dialects, TORO, iSAM and GTSAM write.

A record is one line: a tag, some ids, the numbers of a pose or of another measurement, and the
upper triangle of a matrix. To read a new tag, add a row here. If its numbers mean something new,
also add a `RecordLayout`, and its conversion to `measurements.py`.
"""

from enum import Enum, auto
from typing import NamedTuple

from graphsync.problems.poses.graph.kinds import Kind


class RecordLayout(Enum):
    """What the numbers of a record are, and what its matrix is about."""

    # A position, followed by nothing, by angles or by a quaternion. Translation comes first.
    PLAIN = auto()
    # A position and a quaternion. The matrix is on a twist, with the rotation first.
    EXPMAP = auto()
    # The logarithm of a similarity, and a matrix on it: rotation, translation, log scale.
    SIMILARITY = auto()
    # A bearing, a range, and their two standard deviations.
    BEARING = auto()
    # hdl_graph_slam's parts of a pose.
    XY = auto()  # a position with no height
    ORIENTATION = auto()  # a quaternion, w first
    DIRECTION = auto()  # a direction in the world, and the same on the robot
    PLANE = auto()  # the coefficients of a plane as the robot sees it


class Record(NamedTuple):
    """The form of the lines with one tag.

    Attributes:
        role: "vertex", "edge", "prior", "offset", "plane", "switch", "same" or "fix".
        dimension: 2 or 3, or 0 if the record suits both.
        ids: A letter for each id: p is a pose, l a landmark, s a switch, f a plane, and o the
            offset that is being declared. a and b are the offsets on the source and target.
        values: How many numbers the measurement has.
        information: How many numbers follow it, usually those of a matrix.
        legacy: Whether the tag is older than g2o. Its matrix is then on true angles, and may be a
            covariance or a square root.
        layout: What the numbers mean.
    """

    role: str
    dimension: int
    ids: str
    values: int
    information: int = 0
    legacy: bool = False
    layout: RecordLayout = RecordLayout.PLAIN

    @property
    def is_measurement(self) -> bool:
        return self.role in ("edge", "prior")

    @property
    def node_ids(self) -> str:
        """The letters of the leading ids, which name poses and landmarks."""
        return self.ids.rstrip("absof")

    @property
    def positional(self) -> bool:
        """Whether it gives a position and no rotation."""
        if self.layout is RecordLayout.PLAIN:
            return self.values == self.dimension
        return self.layout in (RecordLayout.XY, RecordLayout.BEARING)

    @property
    def kind(self) -> Kind:
        """The kind of the measurements in the graph."""
        if self.layout is RecordLayout.SIMILARITY:
            return Kind.SIMILARITY
        if self.layout is RecordLayout.BEARING:
            return Kind.BEARING_RANGE
        if self.positional:
            return Kind.POSITION
        return Kind.EULER_POSE if self.legacy and self.values == 6 else Kind.POSE


RECORDS = {
    "VERTEX_SE2": Record("vertex", 2, "p", 3),
    "VERTEX_SE3:QUAT": Record("vertex", 3, "p", 7),
    "VERTEX_XY": Record("vertex", 2, "l", 2),
    "VERTEX_TRACKXYZ": Record("vertex", 3, "l", 3),
    "PARAMS_SE2OFFSET": Record("offset", 2, "o", 3),
    "PARAMS_SE3OFFSET": Record("offset", 3, "o", 7),
    "EDGE_SE2": Record("edge", 2, "pp", 3, 6),
    "EDGE_SE3:QUAT": Record("edge", 3, "pp", 7, 21),
    "EDGE_SE2_OFFSET": Record("edge", 2, "ppab", 3, 6),
    "EDGE_SE3_OFFSET": Record("edge", 3, "ppab", 7, 21),
    "EDGE_SE2_XY": Record("edge", 2, "pl", 2, 3),
    "EDGE_SE2_POINTXY_OFFSET": Record("edge", 2, "pla", 2, 3),
    "EDGE_SE3_TRACKXYZ": Record("edge", 3, "pla", 3, 6),
    "EDGE_PRIOR_SE2": Record("prior", 2, "p", 3, 6),
    "EDGE_PRIOR_SE2_XY": Record("prior", 2, "p", 2, 3),
    "EDGE_PRIOR_XY": Record("prior", 2, "l", 2, 3),
    "EDGE_SE3_PRIOR": Record("prior", 3, "pb", 7, 21),
    "EDGE_SE3_XYZ_PRIOR": Record("prior", 3, "pb", 3, 6),
    "EDGE_POINTXYZ_PRIOR": Record("prior", 3, "l", 3, 6),
    "VERTEX_SE3:EXPMAP": Record("vertex", 3, "p", 7, layout=RecordLayout.EXPMAP),
    "EDGE_SE3:EXPMAP": Record("edge", 3, "pp", 7, 21, layout=RecordLayout.EXPMAP),
    # The last four numbers of this vertex are the focal lengths and the principal point.
    "VERTEX_SIM3:EXPMAP": Record("vertex", 3, "p", 7, 4, layout=RecordLayout.SIMILARITY),
    "EDGE_SIM3:EXPMAP": Record("edge", 3, "pp", 7, 28, layout=RecordLayout.SIMILARITY),
    # hdl_graph_slam
    "EDGE_SE3_PRIORXYZ": Record("prior", 3, "p", 3, 6),
    "EDGE_SE3_PRIORXY": Record("prior", 3, "p", 2, 3, layout=RecordLayout.XY),
    "EDGE_SE3_PRIORQUAT": Record("prior", 3, "p", 4, 6, layout=RecordLayout.ORIENTATION),
    "EDGE_SE3_PRIORVEC": Record("prior", 3, "p", 6, 6, layout=RecordLayout.DIRECTION),
    "EDGE_SE3_PLANE": Record("prior", 3, "pf", 4, 6, layout=RecordLayout.PLANE),
    "VERTEX_PLANE": Record("plane", 3, "f", 4, 3),  # the last three numbers are a colour
    # RTAB-Map
    "EDGE_SE3": Record("edge", 3, "pp", 7, 21),
    # GTSAM
    "LANDMARK2": Record("edge", 2, "pl", 2, 3),
    "BR": Record("edge", 2, "pl", 4, legacy=True, layout=RecordLayout.BEARING),
    # Vertigo
    "EDGE_SE2_SWITCHABLE": Record("edge", 2, "pps", 3, 6),
    "EDGE_SE3_SWITCHABLE": Record("edge", 3, "pps", 7, 21),
    "EDGE_SE3:QUAT_SWITCHABLE": Record("edge", 3, "pps", 7, 21),
    "VERTEX_SWITCH": Record("switch", 0, "s", 1),
    "EDGE_SWITCH_PRIOR": Record("switch", 0, "s", 2),
    # TORO and iSAM
    "VERTEX2": Record("vertex", 2, "p", 3, legacy=True),
    "VERTEX": Record("vertex", 2, "p", 3, legacy=True),
    "VERTEX3": Record("vertex", 3, "p", 6, legacy=True),
    "EDGE2": Record("edge", 2, "pp", 3, 6, legacy=True),
    "EDGE": Record("edge", 2, "pp", 3, 6, legacy=True),
    "EDGE3": Record("edge", 3, "pp", 6, 21, legacy=True),
    "ODOMETRY": Record("edge", 2, "pp", 3, 6, legacy=True),
    "CONSTRAINT2": Record("edge", 2, "pp", 3, 6, legacy=True),
    "LANDMARK": Record("edge", 2, "pl", 2, 3, legacy=True),
    "POINT3": Record("edge", 3, "pl", 3, 6, legacy=True),
    "EQUIV": Record("same", 0, "pp", 0),
    "FIX": Record("fix", 0, "p", 0),
}
