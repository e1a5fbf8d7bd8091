"""The answer for a pose graph."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from graphsync.graphs.node_ids import Labels, NodeMap
from graphsync.problems.poses.graph.from_gtsam import as_values
from graphsync.results.result import Result

if TYPE_CHECKING:
    from graphsync.results.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class PoseResult(Result):
    """Poses, and what is proven about them.

    Attributes:
        nodes: The ids of the poses, then those of the landmarks.
        poses: Each pose as a homogeneous matrix; `poses.array` stacks them in order.
        landmarks: The position of each landmark; `landmarks.array` stacks them.
        value: The cost of `certified_poses`, over the edges that were kept. With `cost="chi2"`
            that is χ², and `certified_poses` are `poses`.
        bound: No poses cost less than this on those edges.
        gap: How far `value` is above `bound`, relatively.
        optimal: Whether the bound proves that `certified_poses` are a global optimum.
        seconds: The time that the whole call took.
        relaxation: The solution of the semidefinite relaxation.
        outliers: The edges that `robust` rejected, as (u, v); u is None for a prior.
        rejected: The positions of those edges in the graph, which tell parallel edges apart.
        certified_poses: `poses`, or after refinement the poses that the proof is about.
        refined_value: After refinement, half of χ² at `poses`: a local minimum, with no proof.
        certified_landmarks: The landmarks that go with `certified_poses`.
        partial: How many measurements `value` and `bound` cover only in part, or not at all.
        skipped: How many measurements of the input's files were not read, and count nowhere.
        chi2: The χ² of `poses` over the edges that were kept, under either cost. It is None with
            `rotations_only`.
    """

    nodes: Labels
    poses: NodeMap
    landmarks: NodeMap
    value: float
    bound: float
    gap: float
    optimal: bool
    seconds: float
    relaxation: "Solution"
    outliers: list[tuple[Hashable, Hashable]]
    rejected: np.ndarray
    certified_poses: NodeMap
    refined_value: float | None
    certified_landmarks: NodeMap | None = None
    partial: int = 0
    skipped: int = 0
    chi2: float | None = None

    def to_gtsam(self) -> Any:
        """The poses and landmarks as `gtsam.Values`, with their ids for keys."""
        similarity = bool((self.task or {}).get("similarity"))
        return as_values(self.poses, self.landmarks, similarity)

    def __repr__(self) -> str:
        parts = [f"{len(self.poses)} poses"]
        if self.landmarks:
            parts.append(f"{len(self.landmarks)} landmarks")
        if self.outliers:
            parts.append(f"{len(self.outliers)} outliers")
        if self.skipped:
            parts.append(f"{self.skipped} measurements skipped")
        parts += [f"value={self.value:.7g}", f"bound={self.bound:.7g}", f"optimal={self.optimal}"]
        if self.refined_value is not None:
            parts.append(f"refined_value={self.refined_value:.7g}")
        return f"PoseResult({', '.join(parts)})"
