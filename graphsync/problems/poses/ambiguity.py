"""Notices for the parts of an answer that the measurements do not determine."""

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.node_ids import chosen
from graphsync.linalg.components import components
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.ranges.mirrors import mirror_images
from graphsync.problems.poses.certified.terms import Terms
from graphsync.runtime.arrays import Array

# Points count as in line if their spread across the line is below this fraction of that along it.
COLLINEAR = 1e-6
# A second place for a beacon is plausible if it adds less than this to the cost. For honest
# weights, that is three standard deviations.
PLAUSIBLE_COST = 9.0
# A notice names at most this many nodes.
NAMED = 3


def tell_of_ambiguity(reduction: PoseReduction, rows: Array, poses: Array, refined: bool) -> None:
    """Give the notices for an answer, `poses`, over these `rows` of the graph's edges.

    If the poses were `refined` on χ², measurements of part of a pose have joined their ends too.
    """
    terms = reduction.terms
    if len(rows) < len(terms.source):
        terms = terms.take(rows)
    if refined and (singular := reduction.graph.edges.singular()[rows]).any():
        terms = terms._replace(
            translation_weight=terms.translation_weight + singular[:, 0],
            rotation_weight=terms.rotation_weight + singular[:, 1],
        )
    root = reduction.roots(terms, terms.rotation_weight + terms.position_weight)
    if root.any():
        _tell_of_components(reduction, root)
    if reduction.anchored:
        _tell_of_headings(reduction, terms)
    elif reduction.frame == "input" and reduction.graph.estimate is None:
        notice("the input has no vertices to take a frame from, so it starts at the origin")
    if terms.ranges() is not None:
        _tell_of_beacons(reduction, terms, reduction.reduced(poses))


def _names(reduction: PoseReduction, nodes: Array) -> str:
    names = ", ".join(map(repr, chosen(reduction.labels(), nodes[:NAMED])))
    return names + (", …" if len(nodes) > NAMED else "")


def _pose_slots(reduction: PoseReduction) -> Array:
    """The reduction's numbers of the graph's poses, as opposed to its landmarks."""
    count = reduction.graph.pose_count
    return np.arange(count) if reduction.slot is None else reduction.slot[:count]


def _tell_of_components(reduction: PoseReduction, root: Array) -> None:
    roots = np.unique(root[_pose_slots(reduction)])
    if len(roots) > 1:
        free = roots[roots > 0] if reduction.anchored else roots
        place = "where the input has it" if reduction.frame == "input" else "at the origin"
        notice(
            f"the graph has {len(roots)} parts that no measurement joins. Each part with no "
            f"prior is in its own frame, with its first pose ({_names(reduction, free)}) {place}"
        )


def _tell_of_headings(reduction: PoseReduction, terms: Terms) -> None:
    """A part of the graph that hangs from one point, or in 3D from one line, can still turn."""
    d, size = terms.d, reduction.size
    used = terms.rotation_weight + terms.position_weight > 0
    from_world, to_world = terms.source == 0, terms.target == 0
    anchoring = used & (from_world != to_world)
    root = components(size, terms.source, terms.target, used & ~from_world & ~to_world)
    part = root[(terms.source + terms.target)[anchoring]]  # of each anchoring edge's free end
    has_pose = np.zeros(size, bool)
    has_pose[root[_pose_slots(reduction)]] = True
    has_heading = np.bincount(part, terms.rotation_weight[anchoring], size) > 0
    free = has_pose[part] & ~has_heading[part]
    if not free.any():
        return
    points = terms.measurement[anchoring, :d, d]
    if terms.lever is not None:
        points = np.where(from_world[anchoring, None], points, terms.lever[anchoring])
    parts, first, index = np.unique(part[free], return_index=True, return_inverse=True)
    spokes = points[free] - points[free][first][index]
    scatter = np.zeros((len(parts), d, d))
    np.add.at(scatter, index, spokes[:, :, None] * spokes[:, None, :])
    spread = np.linalg.eigvalsh(scatter)
    unsettled = spread[:, 1] <= COLLINEAR**2 * spread[:, -1]
    if unsettled.any():
        enough = "two different places" if d == 2 else "three places that are not in line"
        notice(
            "the position fixes are too few to settle the heading of pose "
            f"{reduction.labels()[parts[unsettled.argmax()]]!r} and those joined to it, so this "
            f"answer is one of many equally good. Add a prior, or fixes at {enough}"
        )


def _tell_of_beacons(reduction: PoseReduction, terms: Terms, poses: Array) -> None:
    """Ranges from places along one line, or in 3D in one plane, also fit the mirror image."""
    mirrors = mirror_images(terms, poses)
    ambiguous = mirrors.nodes[mirrors.is_distinct & (mirrors.extra_cost < PLAUSIBLE_COST)]
    ambiguous = ambiguous[ambiguous >= reduction.anchored]
    if len(ambiguous):
        flat = "along one line" if terms.d == 2 else "in one plane"
        notice(
            f"the ranges leave the position of {_names(reduction, ambiguous)} ambiguous: they were "
            f"taken from too few places, or from places nearly {flat}, so another position fits "
            "about as well. Add ranges from other directions, or a prior"
        )
    few = _underdetermined_parts(reduction, terms)
    if len(few):
        notice(
            f"too few ranges reach pose {_names(reduction, few)} and those joined to it, so their "
            "place is ambiguous. Add ranges, a loop closure or a prior"
        )


def _underdetermined_parts(reduction: PoseReduction, terms: Terms) -> Array:
    """The first node of each rigid group that has no more ranges than degrees of freedom."""
    assert terms.range_weight is not None
    part = reduction.roots(terms, terms.rotation_weight + terms.translation_weight)
    between = (terms.range_weight > 0) & (part[terms.source] != part[terms.target])
    ends = np.concatenate([part[terms.source[between]], part[terms.target[between]]])
    count = np.bincount(ends, minlength=reduction.size)
    is_group = np.bincount(part, minlength=reduction.size) > 1
    is_frame = reduction.roots(terms, terms.rotation_weight + terms.position_weight) == part
    freedom = terms.d * (terms.d + 1) // 2
    return np.flatnonzero(is_group & ~is_frame & (count > 0) & (count <= freedom))
