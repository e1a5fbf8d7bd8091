"""A pose graph as plain relative measurements between free nodes, and the way back.

Priors become edges from one more node, the world, and fixed poses merge into it. Sensor offsets
fold into the measurements, and into a lever on the target.
"""

from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import Labels, chosen
from graphsync.linalg.components import components
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import identities, inverse, turned
from graphsync.runtime.arrays import EPS

# Points whose spread across a line is below this fraction of their spread along it are in line.
COLLINEAR = 1e-6

FRAMES = ("origin", "input")


class Terms(NamedTuple):
    """The cost Σ κ‖Rⱼ − RᵢRᵢⱼ‖² + τ‖tⱼ + Rⱼ·lever − tᵢ − Rᵢtᵢⱼ‖²."""

    source: np.ndarray
    target: np.ndarray
    measurement: np.ndarray
    rotation_weight: np.ndarray
    translation_weight: np.ndarray
    lever: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Terms":
        parts: Any = (part if part is None else part[rows] for part in self)
        return Terms(*parts)

    def scaled(self, factors: np.ndarray) -> "Terms":
        kappa, tau = self.rotation_weight * factors, self.translation_weight * factors
        return self._replace(rotation_weight=kappa, translation_weight=tau)

    def costs(self, poses: np.ndarray) -> np.ndarray:
        """Each term's cost at these homogeneous matrices."""
        tail, head = poses[self.source, :-1], poses[self.target, :-1]
        # Subtracting the positions first keeps large coordinates from rounding the residual.
        head[:, :, -1] -= tail[:, :, -1]
        if self.lever is not None:
            head[:, :, -1] += turned(head[:, :, :-1], self.lever)
        head -= tail[:, :, :-1] @ self.measurement[:, :-1]
        squares = np.einsum("eij,eij->je", head, head)
        return (
            self.rotation_weight * squares[:-1].sum(axis=0) + self.translation_weight * squares[-1]
        )


class Reduction:
    """`terms` has one row for each edge of `graph`, over nodes 0…size−1.

    `slot` gives each of the graph's nodes its number here, and is None where nothing changed. If
    `anchored`, node 0 is the world, with its origin moved to `centre`. `frame` says where
    `restore` puts a part with no prior.
    """

    def __init__(
        self, graph: PoseGraph, rotations_only: bool = False, frame: str = "origin"
    ) -> None:
        if not isinstance(frame, str) or frame not in FRAMES:
            raise InputError(f"frame={frame!r} is not known: use one of {', '.join(FRAMES)}")
        edges, d = graph.edges, graph.dimension
        self.graph, self.size, self.rotations_only = graph, len(graph.nodes), rotations_only
        self.slot: np.ndarray | None = None
        self.centre = np.zeros(d)
        self.anchored = bool(graph.fixed) or int(edges.source.min()) == WORLD
        self.held, self.frame = graph.fixed, frame
        # For each term, bounds on how far rounding has moved its two residuals.
        self._turned_by: Any = 0.0
        self._shifted_by: Any = 0.0
        measurement, lever = edges.measurement, None
        if edges.offsets is not None:
            on_source, on_target = edges.offsets[:, 0], edges.offsets[:, 1]
            measurement = on_source @ measurement
            measurement[:, :d, :d] = measurement[:, :d, :d] @ on_target[:, :d, :d].swapaxes(1, 2)
            lever = on_target[:, :d, d].copy()
            self._count_rounding(slice(None), on_source, edges.measurement[:, :d, d])
            self._count_rounding(slice(None), on_target, np.zeros(lever.shape))
        tau = np.zeros(len(edges)) if rotations_only else edges.translation_weight
        self.terms = Terms(
            edges.source, edges.target, measurement, edges.rotation_weight, tau, lever
        )
        if self.anchored or graph.same:
            self._merge()
        if self.terms.lever is not None and not self.terms.lever.any():
            self.terms = self.terms._replace(lever=None)

    def _merge(self) -> None:
        graph, terms, count = self.graph, self.terms, self.size
        root = components(count, *np.array(graph.same, np.int64).reshape(-1, 2).T)
        held = {int(root[node]): pose for node, pose in graph.fixed.items()}
        for node, pose in graph.fixed.items():
            if not np.allclose(pose, held[root[node]], rtol=1e-9, atol=1e-9):
                raise InputError(
                    f"node {graph.nodes[node]!r} and another id of the same pose are fixed in "
                    "different places. Fix only one of them"
                )
        fixed = np.isin(root, list(held))
        self.held = {node: held[root[node]] for node in np.flatnonzero(fixed).tolist()}
        own = (root == np.arange(count)) & ~fixed
        self.slot = np.where(fixed, 0, (np.cumsum(own) - 1 + self.anchored)[root])
        self.size = int(own.sum()) + self.anchored
        slot = np.append(self.slot, 0)  # the world is −1
        moved = self._in_the_world(terms, np.append(fixed, True)) if self.anchored else terms
        self.terms = moved._replace(source=slot[terms.source], target=slot[terms.target])

    def _in_the_world(self, terms: Terms, fixed: np.ndarray) -> Terms:
        """The terms with each fixed end spelled as the world, which is centred among them."""
        d = self.graph.dimension
        pose = identities(len(self.held) + 1, d)
        row = np.full(len(fixed), len(self.held))
        if self.held:
            row[list(self.held)], pose[:-1] = range(len(self.held)), list(self.held.values())
        measurement = terms.measurement.copy()
        lever = np.zeros((len(measurement), d)) if terms.lever is None else terms.lever
        tails, heads = fixed[terms.source], fixed[terms.target]
        # Weighting the centre minimises Σ τ‖p‖², on which the bound's rounding error depends.
        for tau in terms.translation_weight * [tails != heads, heads]:
            if tau.any():
                holder = pose[row[np.where(tails, terms.source, terms.target)]]
                arm = np.where(tails[:, None], measurement[:, :d, d], lever)
                self.centre = tau @ (holder[:, :d, d] + turned(holder[:, :d, :d], arm)) / tau.sum()
                break
        # The centre comes off first, so that far coordinates cancel before anything is rounded.
        pose[:, :d, d] -= self.centre
        starts, ends = pose[row[terms.source[tails]]], pose[row[terms.target[heads]]]
        self._count_rounding(tails, starts, measurement[tails, :d, d])
        self._count_rounding(heads, ends, lever[heads])
        measurement[tails] = starts @ measurement[tails]
        measurement[heads, :d, :d] = measurement[heads, :d, :d] @ ends[:, :d, :d].swapaxes(1, 2)
        lever[heads] = ends[:, :d, d] + turned(ends[:, :d, :d], lever[heads])
        for node, rows in (terms.source, tails), (terms.target, heads):  # taking off the centre
            centred = np.linalg.norm(pose[row[node[rows]], :d, d], axis=1)
            self._shifted_by[rows] += EPS * centred * (node[rows] != WORLD)
        return terms._replace(measurement=measurement, lever=lever)

    def _count_rounding(self, rows: Any, poses: np.ndarray, points: np.ndarray) -> None:
        """Allow for applying these poses, whose rotations are not exact, to the terms at `rows`."""
        d, zeros = self.graph.dimension, np.zeros(len(self.graph.edges))
        R, t = poses[:, :d, :d], poses[:, :d, d]
        turns = (np.eye(d) != R).any(axis=(1, 2))
        distortion = np.linalg.norm(R @ R.swapaxes(1, 2) - np.eye(d), axis=(1, 2))
        moved = t + turned(R, points)
        # Without a turn there is one addition, whose error Knuth's TwoSum gives exactly.
        taken = moved - t
        lost = np.where(turns[:, None], EPS * moved, (t - (moved - taken)) + (points - taken))
        self._turned_by, self._shifted_by = self._turned_by + zeros, self._shifted_by + zeros
        self._turned_by[rows] += turns * (4 * distortion + 32 * EPS)
        self._shifted_by[rows] += np.linalg.norm(lost, axis=1) * points.any(axis=1)
        self._shifted_by[rows] += 4 * EPS * turns * np.linalg.norm(points, axis=1)

    def bound_for_graph(self, bound: float) -> float:
        """A lower bound for the graph's own cost, from one for any subset of `terms`.

        The root of a cost is a norm of residuals, so it is off by at most that of their errors.
        """
        kappa, tau = self.terms.rotation_weight, self.terms.translation_weight
        if not np.ndim(self._turned_by) or bound <= 0:
            return bound
        error = np.sqrt(kappa @ self._turned_by**2 + tau @ self._shifted_by**2) * (1 + 1e-6)
        return float(max(np.sqrt(bound) * (1 - 4 * EPS) - error, 0.0) ** 2)

    def labels(self) -> Labels:
        """The id of each node here: the first of its ids, or None for the world."""
        if self.slot is None:
            return self.graph.nodes
        first = np.full(self.size, -1)
        first[self.slot[::-1]] = np.arange(len(self.slot))[::-1]
        if self.anchored:
            first[0] = -1
        return chosen((*self.graph.nodes, None), first)

    def restore(self, poses: np.ndarray, terms: Terms) -> np.ndarray:
        """A pose for each of the graph's nodes, in its final frame, from a minimiser of `terms`."""
        d, kappa, tau = self.graph.dimension, terms.rotation_weight, terms.translation_weight
        origin = self._joined_by(terms, tau)
        connected = not origin.any()
        root = origin if connected else self._joined_by(terms, kappa + tau)
        if connected:  # the usual case, as one matrix product over all poses
            back, eye = np.linalg.inv(poses[0]), np.eye(d + 1)
            action = (back.T[:, None, :, None] * eye[:, None]).reshape(eye.size, eye.size)
            poses = (poses.reshape(-1, eye.size) @ action).reshape(poses.shape)
            poses[0], poses[:, d] = eye, eye[d]
        else:
            poses = poses.copy()
            poses[:, :d, d] -= poses[origin, :d, d]
            poses[:, :d] = poses[root, :d, :d].swapaxes(1, 2) @ poses[:, :d]
            poses[root, :d, :d] = np.eye(d)
        if self.anchored:
            poses[origin == 0, :d, d] += self.centre
        if self.frame == "input":
            self._move_to_the_input(poses, root, origin)
        if self.slot is not None:
            poses = poses[self.slot]
        if self.held:
            poses[list(self.held)] = list(self.held.values())
        if self.rotations_only:
            poses[:, :d, d] = 0
        return poses

    def _move_to_the_input(self, poses: np.ndarray, root: np.ndarray, origin: np.ndarray) -> None:
        """Turn each `root`'s nodes and shift each `origin`'s, so that a first vertex stays put."""
        graph, d = self.graph, self.graph.dimension
        if graph.estimate is None:
            return
        known = np.flatnonzero(~np.isnan(graph.estimate[:, 0, 0]))
        slots = known if self.slot is None else self.slot[known]

        def firsts(group: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The nodes that move, and for each the slot and the estimate that lead it."""
            groups, first = np.unique(group[slots], return_index=True)
            rows = np.flatnonzero(np.isin(group, groups[groups >= self.anchored]))
            leader = first[np.searchsorted(groups, group[rows])]
            return rows, slots[leader], graph.estimate[known[leader]]  # type: ignore[index]

        rows, leader, wanted = firsts(root)
        poses[rows, :d] = (wanted @ inverse(poses[leader]))[:, :d, :d] @ poses[rows, :d]
        rows, leader, wanted = firsts(origin)
        poses[rows, :d, d] = (poses[rows, :d, d] - poses[leader, :d, d]) + wanted[:, :d, d]

    def tell_of_freedom(self, terms: Terms) -> None:
        """Notices for the parts that the terms of positive weight leave free to move."""
        root = self._joined_by(terms, terms.rotation_weight + terms.translation_weight)
        if root.any():
            self._tell_of_components(root)
        if self.anchored:
            self._tell_of_headings(terms)
        elif self.frame == "input" and self.graph.estimate is None:
            notice("the input has no vertices to take a frame from, so it starts at the origin")

    def _joined_by(self, terms: Terms, weights: np.ndarray) -> np.ndarray:
        return components(self.size, terms.source, terms.target, weights > 0)

    def _tell_of_components(self, root: np.ndarray) -> None:
        poses = np.arange(self.graph.pose_count) if self.slot is None else self.slot
        roots = np.unique(root[poses[: self.graph.pose_count]])
        loose = roots[roots > 0] if self.anchored else roots
        if len(roots) > 1:
            firsts = ", ".join(map(repr, chosen(self.labels(), loose[:3])))
            place = "where the input has it" if self.frame == "input" else "at the origin"
            notice(
                f"the graph has {len(roots)} parts that no measurement joins. Each part with no "
                f"prior is in its own frame, with its first pose ({firsts}"
                f"{', …' if len(loose) > 3 else ''}) {place}"
            )

    def _tell_of_headings(self, terms: Terms) -> None:
        """A part of the graph that hangs from one point, or in 3D from one line, can still turn."""
        d, size = self.graph.dimension, self.size
        used = terms.rotation_weight + terms.translation_weight > 0
        tails, heads = terms.source == 0, terms.target == 0
        inner, ties = used & ~tails & ~heads, used & (tails != heads)
        root = components(size, terms.source[inner], terms.target[inner])
        part = root[(terms.source + terms.target)[ties]]
        has_pose = np.zeros(size, bool)
        has_pose[root[self.slot[: self.graph.pose_count]]] = True  # type: ignore[index]
        free = has_pose[part] & (np.bincount(part, terms.rotation_weight[ties], size)[part] == 0)
        if not free.any():
            return
        points = terms.measurement[ties, :d, d]
        if terms.lever is not None:
            points = np.where(tails[ties, None], points, terms.lever[ties])
        parts, first, index = np.unique(part[free], return_index=True, return_inverse=True)
        spokes = points[free] - points[free][first][index]
        scatter = np.zeros((len(parts), d, d))
        np.add.at(scatter, index, spokes[:, :, None] * spokes[:, None, :])
        spread = np.linalg.eigvalsh(scatter)
        if (unsettled := spread[:, 1] <= COLLINEAR**2 * spread[:, -1]).any():
            enough = "two different places" if d == 2 else "three places that are not in line"
            notice(
                "the position fixes are too few to settle the heading of pose "
                f"{self.labels()[parts[unsettled.argmax()]]!r} and those joined to it, so this "
                f"answer is one of many equally good. Add a prior, or fixes at {enough}"
            )
