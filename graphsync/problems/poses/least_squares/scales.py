"""The scales of a graph of similarities, by themselves.

The scale error of an edge from i to j is σ = lⱼ − lᵢ − m, where l is the logarithm of a node's
scale and m that of the measured one. It does not depend on rotations or positions. So the best
scales for Σ weight·σ² come from one linear solve with the graph's Laplacian. With the scales known,
what is left of the problem is a graph of rigid poses.
"""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.components import components
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.lie_group import scales, without_scale
from graphsync.problems.poses.graph.validation import LARGEST_SCALE
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.runtime.arrays import EPS, Array

# Weights that lie very far apart can cancel a pivot of the Laplacian. Then it is damped.
DAMPINGS = [0.0, *damping_ladder(4 * EPS, 1.0)]


class ScaleFit(NamedTuple):
    """The least-squares scales.

    Attributes:
        log_scales: l for each node of the graph. It is zero at the first node of a free component.
        measured: m for each edge, with the known scales of its fixed ends moved into it.
        errors: σ for each edge.
    """

    log_scales: Array
    measured: Array
    errors: Array


def fit_scales(cost: ChiSquared, weights: Array) -> ScaleFit:
    """The scales that minimise Σ weights·σ² over the edges of `cost`."""
    reduction = cost.reduction
    edges = cost.edges
    source = cost.terms.source
    target = cost.terms.target
    m = reduction.size
    known = np.zeros(len(reduction.graph.nodes) + 1)  # The last entry is the world's.
    if reduction.held:
        known[list(reduction.held)] = np.log(scales(np.array(list(reduction.held.values()))))
    measured = cost.measured_log_scales + known[edges.source] - known[edges.target]

    weights = np.where(source != target, weights, 0.0)
    pull = weights * measured
    solution = np.bincount(target, pull, m) - np.bincount(source, pull, m)
    degrees = np.bincount(source, weights, m) + np.bincount(target, weights, m)
    # The pulls on a component add up to zero, so a spring on its first node holds that node at
    # zero.
    degrees[components(m, source, target, weights > 0) == np.arange(m)] *= 2
    laplacian = degrees.reshape(-1, 1, 1), -weights.reshape(-1, 1, 1)
    Cholesky.damped(cost.equations.analysis, *laplacian, DAMPINGS).solve(solution.reshape(-1, 1))

    log_scales = known[:-1] + (solution if reduction.slot is None else solution[reduction.slot])
    if not np.abs(log_scales).max() <= log(LARGEST_SCALE):
        node = reduction.graph.nodes[int(np.abs(log_scales).argmax())]
        raise InputError(
            f"the measured scales multiply to more than a factor of {LARGEST_SCALE:g} at node "
            f"{node!r}. Give each edge the ratio of its two poses' scales, and not a pose's own"
        )
    return ScaleFit(log_scales, measured, solution[target] - solution[source] - measured)


def rigid_graph(graph: PoseGraph, edges: Edges, kappa: Array, tau: Array) -> PoseGraph:
    """The graph with only these edges, which get these weights, and with all scales divided out."""
    measurement = without_scale(edges.measurement)
    kind = all_of(Kind.POSE, len(edges))
    rigid = Edges(edges.source, edges.target, measurement, kappa, tau, kind, suspect=edges.suspect)
    fixed = {node: without_scale(pose[None])[0] for node, pose in graph.fixed.items()}
    estimate = None if graph.estimate is None else without_scale(graph.estimate)
    return replace(graph, edges=rigid, fixed=fixed, estimate=estimate, documents=())


def at_fitted_scales(cost: ChiSquared) -> tuple[PoseGraph, Array]:
    """The rigid problem that is left once the scales are fitted, and each node's scale.

    An edge measures its translation in the units of its source, and its error is in the units of
    its target. Both are converted to the units of the world.
    """
    on_scale = cost.residuals.roots[:, :, -1]
    scale = np.exp(fit_scales(cost, np.einsum("ea,ea->e", on_scale, on_scale)).log_scales)
    with_world = np.append(scale, 1.0)
    edges = cost.edges
    tau = cost.terms.translation_weight / with_world[edges.target] ** 2
    rigid = rigid_graph(cost.reduction.graph, edges, cost.terms.rotation_weight, tau)
    rigid.edges.measurement[:, :-1, -1] *= with_world[edges.source, None]
    return rigid, scale
