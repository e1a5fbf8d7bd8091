"""What a pickle of `IncrementalPoses` holds, now and in release 0.2.

A pickle holds the measurements and the estimate as plain arrays, and nothing of the solver. So it
stays small, and a later release can change the solver without a migration.
"""

from typing import Any, NamedTuple

import numpy as np

from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import identities
from graphsync.problems.poses.incremental.arrivals import LiveTrust
from graphsync.problems.poses.incremental.forms import Role
from graphsync.problems.poses.incremental.live_map import LiveMap, Snapshot
from graphsync.problems.poses.incremental.measurements import MeasurementTable
from graphsync.problems.poses.outliers.trust import Trust
from graphsync.runtime.options import Options

State = dict[str, Any]


class Former:
    """Stands in for the internal classes of release 0.2. It only receives their attributes."""


class Loaded(NamedTuple):
    """The parts from which an `IncrementalPoses` is rebuilt. `trust` is None without `robust`."""

    measurements: MeasurementTable
    snapshot: Snapshot
    trust: LiveTrust | None
    options: Options


def saved(live_map: LiveMap, trust: LiveTrust | None) -> State:
    """The state to pickle. It leaves out the option `stop`, since an event cannot be pickled."""
    measurements = live_map.measurements
    rows = np.arange(measurements.count)
    same_numbers = np.append(np.arange(len(measurements.labels)), WORLD)
    return {
        "format": 1,
        "convention": measurements.convention,
        "labels": list(measurements.labels),
        "numbers": dict(measurements.number),
        "roles": [role.value for role in measurements.roles[: len(measurements.labels)]],
        "edges": measurements.edges(rows, same_numbers) if len(rows) else None,
        "is_exact": measurements.is_exact[rows],
        "removed": measurements.removed[rows],
        "snapshot": live_map.snapshot()._asdict(),
        "trust": None if trust is None else (trust.trust._asdict(), list(trust.is_suspect)),
        "options": {name: value for name, value in live_map.options.items() if name != "stop"},
    }


def loaded(state: State) -> Loaded:
    """The parts of a pickled map, from any release."""
    if "format" not in state:
        state = _from_release_0_2(state)
    measurements = MeasurementTable(state["convention"])
    measurements.labels = state["labels"]
    measurements.number = state["numbers"]
    measurements.roles = [Role(value) for value in state["roles"]]
    if (edges := state["edges"]) is not None:
        measurements.append(np.column_stack([edges.source, edges.target]), edges)
        measurements.is_exact[: len(edges)] = state["is_exact"]
        measurements.removed[: len(edges)] = state["removed"]
    trust = None
    if state["trust"] is not None:
        fields, is_suspect = state["trust"]
        trust = LiveTrust(Trust(**fields), is_suspect)
    return Loaded(measurements, Snapshot(**state["snapshot"]), trust, state["options"])


def _from_release_0_2(state: State) -> State:
    """Convert the attributes of that release's object. Its node 0 was the world."""
    table, solver = state["_edges"], state["_solver"]
    count = table.count
    ends = table.ends[:count] - 1
    positional = table.positional[:count]
    # The table had each offset folded into its measurement, and kept the original row beside it.
    measurement = table.terms[:count].copy()
    size = measurement.shape[1]
    offsets = identities(2 * count, size - 1).reshape(count, 2, size, size) if table.given else None
    has_heading = ~positional
    for row, given in table.given.items():
        if row < count and offsets is not None:
            measurement[row] = given.measurement[0]
            offsets[row] = given.filled("offsets")[0]
            has_heading[row] |= ends[row, 0] == WORLD
    kind = np.where(positional, Kind.POSITION, Kind.POSE).astype(np.uint8)
    kappa, tau = table.weights[:count].T
    edges = Edges(
        ends[:, 0], ends[:, 1], measurement, kappa, tau, kind, table.information[:count], offsets
    )

    roles = np.full(len(table.labels), Role.UNDECIDED.value)  # the last entry is the world's
    roles[np.r_[ends[:, 0], ends[has_heading, 1]]] = Role.POSE.value
    roles[:-1][table.is_landmark[1 : len(roles)]] = Role.LANDMARK.value

    nodes = np.array(list(state["_placed"]), np.int64)
    poses = np.empty(0)
    if solver is not None:
        # The solver had a frame of its own, in which its `anchor` was not at the user's pose.
        poses = (
            solver.anchor_pose @ np.linalg.inv(solver.poses[solver.anchor]) @ solver.poses[nodes]
        )
    origin = state["_origin"] - 1 if state["_origin"] else None
    snapshot = Snapshot(state["_seen"], origin, None, nodes - 1, poses, np.empty(0, np.int64))
    return {
        "convention": table.convention,
        "labels": table.labels[1:],
        "numbers": {label: number - 1 for label, number in table.number.items()},
        "roles": roles[:-1].tolist(),
        "edges": edges if count else None,
        "is_exact": np.zeros(count, bool),
        "removed": table.removed[:count],
        "snapshot": snapshot._asdict(),
        "trust": None,
        "options": state["_options"],
    }
