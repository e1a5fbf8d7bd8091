"""The order of the steps that find the elements, for each loss.

1. Solve the semidefinite relaxation of the squared or the pseudo-Huber loss.
2. Round its factor to group elements, and improve those (`rounding.py`).
3. Align the clusters that only edges of very small weight join (`light_edges.py`).
4. For the Geman-McClure loss, estimate its scale from that answer and descend from there. That loss
   has many local minima, so it needs the start that the pseudo-Huber loss gives.
"""

from dataclasses import replace
from math import ceil, log10
from typing import NamedTuple

import numpy as np

from graphsync.distributed.problem import DistributedProblem
from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.synchronization.gauge import Components, with_first_as_identity
from graphsync.problems.synchronization.groups import GROUPS, Group
from graphsync.problems.synchronization.light_edges import fit_light_edges, heavy_clusters
from graphsync.problems.synchronization.losses import Loss, RobustProblem
from graphsync.problems.synchronization.rounding import Rounding
from graphsync.relaxation.problem import Problem
from graphsync.relaxation.relax import relax
from graphsync.results.solution import OPTIMAL_GAP, Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.run import Run
from graphsync.sdp.manifold import leading_columns

# The share of a time limit for the relaxation. The rest is for the rounding.
RELAXATION_TIME = 0.8
# The share of a time limit for finding the start of the Geman-McClure loss.
START_TIME = 0.8
# The share of the time left for a stage of the pseudo-Huber continuation other than the last.
STAGE_TIME = 0.4
# The tolerance of a solve whose answer only serves as the start of another.
START_TOL = 1e-3


class Found(NamedTuple):
    """The stacked elements, the relaxation that led to them, and Geman-McClure's scale or None."""

    Q: Array
    relaxation: Solution
    scale: float | None


def best_elements(
    edges: Measurements, group_name: str, loss_name: str, epsilon: float | None, run: Run
) -> Found:
    """Minimise a loss. The elements and the scale are in the user's terms: phases are complex."""
    group = GROUPS[group_name]
    loss = Loss.of_phases(edges, epsilon) if group_name == "phase" else Loss(edges, epsilon)
    is_geman_mcclure = loss_name == "geman-mcclure"
    with run.clock.until(run.clock.after(START_TIME if is_geman_mcclure else 1)):
        Q, relaxation = _relax_and_round(loss, group, run, roughly=is_geman_mcclure)
        if not run.comm.distributed and not run.stopped():
            without_init = replace(run, options=run.options._replace(init=None))
            Q = fit_light_edges(
                loss, Q, lambda light: _relax_and_round(light, group, without_init)[0]
            )
    scale = None
    if is_geman_mcclure and len(Q):
        loss = loss.as_geman_mcclure(Q)
        Q = _descend(loss, group, run, Q)
        Q = fit_light_edges(loss, Q, lambda light: _descend(light, group, run))
        scale = loss.scale_for_user()
    if group_name == "phase":
        Q = Q[:, :1, :1] + 1j * Q[:, 1:, :1]
    return Found(Q, relaxation, scale)


def _relax_and_round(
    loss: Loss, group: Group, run: Run, roughly: bool = False
) -> tuple[Array, Solution]:
    """Minimise the squared or the pseudo-Huber loss. With `roughly`, to a loose tolerance."""
    if roughly and run.options.tol is None:
        run = replace(run, options=run.options._replace(tol=START_TOL))
    problem = loss.problem()
    if isinstance(run.comm, MPICommunicator):
        problem = DistributedProblem.from_parts(problem, run.comm)
    relaxation = _relax_in_stages(problem, run)
    if not len(loss.edges.nodes):
        return np.zeros((0, problem.d, problem.d)), relaxation
    rounding = Rounding(loss, problem, group, run)
    Q = rounding.elements(relaxation, polishes=not roughly)
    if loss.epsilon is None:
        relaxation = replace(relaxation, noise=rounding.noise())
    return Q, relaxation


def _relax_in_stages(problem: Problem, run: Run) -> Solution:
    """Solve the relaxation. For the pseudo-Huber loss, use continuation in ε.

    As in section 6 of Boumal (2015), ε starts near 1 and falls tenfold in each stage. Each stage
    starts from the answer of the one before.
    """
    init = run.options.init
    if isinstance(problem, RobustProblem) and len(problem.nodes):
        # The small term keeps the rounding of log10(0.001) from adding a stage.
        stages = ceil(-log10(problem.epsilon) - 1e-9)
        for decades in range(stages, 0, -1):
            if run.stopped():
                break
            stage = replace(problem, epsilon=problem.epsilon * 10**decades)
            solution = relax(stage, run, START_TOL, init=init, time_fraction=STAGE_TIME)
            init = leading_columns(solution.factor, solution.rank, run.comm)
    return relax(problem, run, OPTIMAL_GAP, init=init, time_fraction=RELAXATION_TIME)


def _descend(loss: Loss, group: Group, run: Run, Q: Array | None = None) -> Array:
    """Return the local minimum of the loss that is reached from Q, or from identities."""
    edges = loss.edges
    if Q is None:
        Q = np.tile(np.eye(edges.H.shape[1]), (len(edges.nodes), 1, 1))
    clusters = heavy_clusters(edges)
    if clusters is not None:
        # The descent would not notice a step that harmed only the light edges between clusters,
        # so they are left out here, and `fit_light_edges` treats them afterwards.
        loss = replace(loss, edges=replace(edges, weight=edges.weight * ~clusters.joining_edges))
    rounding = Rounding(loss, loss.problem(), group, run)
    rounding.offer(Q)
    if rounding.is_continuous:
        rounding.polish()
    elif not run.stopped():
        rounding.improve(Q)
    # Without the light edges, each cluster's gauge was free to drift during the descent. Restore
    # the gauge in which the cluster is nearest to the starting elements.
    parts = rounding.parts
    gauges = group.nearest(parts.gram(rounding.Q, Q))
    return with_first_as_identity(parts.times(rounding.Q, gauges), Components.of(edges, run.comm))
