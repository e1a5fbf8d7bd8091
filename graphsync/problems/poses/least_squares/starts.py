"""Poses from which to descend on χ², with no initial guess.

All of them come from the chordal cost, whose minimum is easier to find than that of χ² and usually
lies near it. In the order of their price, they are its linear approximation (Carlone, Tron,
Daniilidis and Dellaert, "Initialization techniques for 3D SLAM", 2015), a local minimum of it, and
the rounded solution of its semidefinite relaxation.

Each function returns one homogeneous matrix for each node of the graph, in the answer's frame. For
similarities the scales are found first, and the start is that of the rigid graph that is left.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.problems.poses.certified import local
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.cost import PoseCost, plan
from graphsync.problems.poses.certified.solve import certified_poses, local_poses
from graphsync.problems.poses.certified.terms import Terms
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.kinds import IN_CHORDAL_COST
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.scales import at_fitted_scales
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp.manifold import nearest_rotations

# The relative gap to which a relaxation is solved when it only serves as a start.
START_GAP = 1e-3
# Groups of poses are oriented in at most this many rounds. Each takes the groups on which the pull
# is at least the fraction `FIRM` of the strongest.
ORIENTING_ROUNDS = 20
FIRM = 0.1
# A pull below this fraction of the strongest is rounding error.
TIE_BREAK = 1e-9

# Finds a pose for each node of the reduction, from the chordal cost with these terms.
Method = Callable[[PoseReduction, Terms, Analysis, Run], Array]


def initial_poses(cost: ChiSquared, run: Run) -> Array:
    """The cheapest start that uses all of the chordal cost: with ranges, a local minimum."""
    return _start(cost, _linear if cost.terms.range_weight is None else _local, run)


def locally_optimal_start(cost: ChiSquared, run: Run) -> Array:
    """A local minimum of the chordal cost."""
    return _start(cost, _local, run)


def relaxed_start(cost: ChiSquared, run: Run) -> Array:
    """The rounded solution of the chordal cost's relaxation, which avoids its local minima."""
    return _start(cost, _relaxed, run)


def start_from_completed_weights(cost: ChiSquared, run: Run) -> Array | None:
    """A start that believes the axes that partial measurements do not measure, if any suit that.

    For planar odometry in 3D, and for GPS with no height, the values given for those axes are about
    right. Such a start has none of the drift that a rigid fit to the measurements leaves.
    """
    reduction = cost.reduction
    edges = cost.edges
    rows = np.flatnonzero(cost.partial & IN_CHORDAL_COST[edges.kind])
    if edges.information is None or edges.similarity or not len(rows):
        return None
    on_shift, on_turn = map(np.linalg.eigvalsh, info.blocks(edges.information[rows], cost.terms.d))
    is_relative = ~edges.absolute[rows]
    # A prior must measure at least two axes of the position. A height alone says too little.
    is_believed = is_relative | (info.LOPSIDED * on_shift[:, -2] > on_shift[:, -1])
    if not is_believed.any() or run.stopped():
        return None
    tau = cost.terms.translation_weight.copy()
    tau[rows[is_believed]] = on_shift[is_believed].mean(axis=1)
    kappa = cost.terms.rotation_weight.copy()
    kappa_per_unit = info.CONVENTIONS[reduction.graph.weights][cost.terms.d]
    kappa[rows[is_relative]] = kappa_per_unit * on_turn[is_relative].mean(axis=1)
    edges = replace(edges, rotation_weight=kappa, translation_weight=tau)
    completed = PoseReduction(replace(reduction.graph, edges=edges), frame=reduction.frame)
    return _solved(completed, completed.terms, cost, _local, run)


def _start(cost: ChiSquared, method: Method, run: Run) -> Array:
    if not cost.edges.similarity:
        return _solved(cost.reduction, cost.terms, cost, method, run)
    graph, scale = at_fitted_scales(cost)
    rigid = PoseReduction(graph)
    poses = _solved(rigid, rigid.terms, cost, method, run)
    poses[:, :-1, :-1] *= scale[:, None, None]
    for node, pose in cost.reduction.held.items():
        poses[node] = pose
    return poses


def _solved(
    reduction: PoseReduction, terms: Terms, cost: ChiSquared, method: Method, run: Run
) -> Array:
    """The poses that `method` finds for terms on the same edges as those of `cost`."""
    analysis = cost.equations.analysis
    if reduction.size != len(analysis.order):
        # The edges of `cost` leave out all of the graph's priors, so the world is not a node here.
        analysis = plan(reduction.size, terms.source, terms.target, terms.d)
    return reduction.restore(method(reduction, terms, analysis, run), terms)


def _linear(reduction: PoseReduction, terms: Terms, analysis: Analysis, run: Run) -> Array:
    """Rotations by linear least squares, and then the best positions for them."""
    chordal = PoseCost(analysis, terms.squares(), run.pool)
    Y = local.start(chordal, None, run)
    if not terms.rotation_weight.all():
        Y = _oriented_by_positions(chordal, Y, reduction, terms)
    return local.as_answer(chordal, chordal.at(Y)).poses


def _oriented_by_positions(
    chordal: PoseCost, Y: Array, reduction: PoseReduction, terms: Terms
) -> Array:
    """Turn the groups of poses that no rotation measurement joins to the rest of their component.

    Only position fixes or shared landmarks orient such a group. With all other rotations held and
    the positions at their best, the chordal cost is linear in one rotation of the whole group. So
    the best one is the nearest rotation to a matrix (Procrustes' problem). Groups are placed in
    rounds, the most firmly oriented first, and those not yet placed are given rotations of zero.
    """
    d = terms.d
    count = reduction.graph.pose_count
    group = reduction.roots(terms, terms.rotation_weight)
    is_loose = np.zeros(reduction.size, bool)  # for the first node of each group
    is_loose[group[:count] if reduction.slot is None else group[reduction.slot[:count]]] = True
    is_loose[reduction.roots(terms, terms.rotation_weight + terms.translation_weight)] = False
    slices = Y.reshape(-1, d, d).copy()
    for rounds_left in reversed(range(ORIENTING_ROUNDS)):
        if not is_loose.any():
            break
        placed = slices * ~is_loose[group, None, None]
        forces = chordal.apply(placed.reshape(-1, d)).reshape(-1, d, d)
        pulls = np.zeros(slices.shape)
        np.add.at(pulls, group, -slices.transpose(0, 2, 1) @ forces)
        firmness = np.linalg.norm(pulls, axis=(1, 2)) * is_loose
        chosen = is_loose & (firmness >= FIRM * firmness.max()) if rounds_left else is_loose
        turns = np.tile(np.eye(d), (reduction.size, 1, 1))
        # Where the pull leaves some rotation open, the identity decides.
        preference = TIE_BREAK * (firmness.max() or 1) * np.eye(d)
        turns[chosen] = nearest_rotations(pulls[chosen] + preference)
        slices = slices @ turns[group]
        is_loose = is_loose & ~chosen
    return slices.reshape(-1, d)


def _local(_: PoseReduction, terms: Terms, analysis: Analysis, run: Run) -> Array:
    return local_poses(analysis, terms, run).poses


def _relaxed(reduction: PoseReduction, terms: Terms, analysis: Analysis, run: Run) -> Array:
    loose = replace(run, options=run.options._replace(tol=START_GAP))
    return certified_poses(analysis, terms, reduction.labels(), loose)[0].poses
