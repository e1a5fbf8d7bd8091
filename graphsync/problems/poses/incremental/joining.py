"""Which measurements are connected to the map so far, and in which order they can be used.

Measurements may arrive in any order. One with both ends on the map *closes a loop*. One with a
single end on the map *places* its other end. Any other waits until one of its ends is placed.

The world counts as a node. It is placed by the first prior or position fix on the map. From then
on, further priors and fixes close loops, or bring in other robots.
"""

from collections import deque
from collections.abc import Iterable, Iterator

from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.measurements import MeasurementTable


class Joining:
    """The nodes that are on the map, and for each other node the rows that wait for it."""

    def __init__(self, measurements: MeasurementTable) -> None:
        self.measurements = measurements
        self.placed: set[int] = set()
        self.waiting: dict[int, dict[int, None]] = {}  # the inner dicts are ordered sets

    def begin(self, node: int) -> list[int]:
        """Start the map at this node. Returns the rows that were waiting for it."""
        self.placed.add(node)
        return list(self.waiting.pop(node, ()))

    def join(self, rows: Iterable[int]) -> Iterator[tuple[int, int | None]]:
        """Yield each of these rows that can be used, and each waiting row that can follow.

        A row comes with the node that it places, or with None if it closes a loop.
        """
        queue = deque(rows)
        used = set()
        while queue:
            row = queue.popleft()
            if row in used:  # it was waiting for both of its ends
                continue
            i, j = self.measurements.ends[row].tolist()
            has_source, has_target = i in self.placed, j in self.placed
            new = j if has_source else i
            if has_source and has_target:
                used.add(row)
                yield row, None
            elif (has_source or has_target) and self._can_place(row, new):
                used.add(row)
                self.placed.add(new)
                queue.extend(self.waiting.pop(new, ()))
                yield row, new
            else:
                queue.extend(self._wait(row, {i, j} - self.placed))

    def unplaced(self) -> list[int]:
        """The nodes that some measurement is waiting for."""
        return [v for v in self.waiting if v != WORLD]

    def _can_place(self, row: int, node: int) -> bool:
        """Whether this row, whose other end is on the map, should place the node.

        A position gives a pose no heading. So a lone pose waits for its odometry. Only one that has
        odometry of its own, as another robot's does, is placed with a heading still to be found.
        """
        measurements = self.measurements
        if node == WORLD or measurements.has_rotation(row):
            return True
        if measurements.roles[node] is Role.LANDMARK:
            return True
        return any(map(measurements.has_rotation, self.waiting.get(node, ())))

    def _wait(self, row: int, nodes: set[int]) -> list[int]:
        """Let a row wait for these nodes. Returns waiting rows that are worth another try."""
        has_rotation = self.measurements.has_rotation
        again: list[int] = []
        for node in nodes:
            rows = self.waiting.setdefault(node, {})
            if node != WORLD and has_rotation(row) and not any(map(has_rotation, rows)):
                again += rows
            rows[row] = None
        return again
