"""Covariances as text: one line for each node, with its id and then its matrix by rows."""

from collections.abc import Hashable, Mapping

from graphsync.errors import printable
from graphsync.runtime.arrays import Array
from graphsync.tables.decoding import PathLike
from graphsync.tables.writing import whole_file


def write_covariances(path: PathLike, covariances: Mapping[Hashable, Array]) -> None:
    """Write what `pose_covariances` returned, under a comment that describes the lines."""
    with whole_file(path) as file:
        file.write("# id, then the covariance by rows: in the pose's frame, translation first\n")
        for node, matrix in covariances.items():
            print(printable(node), *matrix.ravel().tolist(), file=file)
