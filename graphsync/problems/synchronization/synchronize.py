"""`synchronize`: validation, a loss, its relaxation, and a rounding."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from numbers import Real
from typing import Any, Unpack

import numpy as np

from graphsync.distributed.problem import DistributedProblem, over_all_nodes
from graphsync.errors import InputError
from graphsync.graphs.matrix_edges import Measurements
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.synchronization.gauge import Components, from_first
from graphsync.problems.synchronization.groups import GROUPS, Group
from graphsync.problems.synchronization.light_edges import clusters, with_light_edges
from graphsync.problems.synchronization.losses import STAGE_TOL, Loss, relax_in_stages
from graphsync.problems.synchronization.rounding import SHARP, Rounding, descend
from graphsync.problems.synchronization.validation import checked_measurements
from graphsync.results.partition import as_ended
from graphsync.results.result import Result
from graphsync.results.solution import Solution
from graphsync.results.verdict import Bound, Goal
from graphsync.runtime.arrays import Array
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options, is_number
from graphsync.runtime.run import Run, open_run

LOSSES = "squared", "pseudo-huber", "geman-mcclure"
SMALLEST_EPSILON = 1e-8  # under √eps, ε² vanishes beside the cost's other terms
START_TIME = 0.8  # of a time limit, for the start of a redescending loss


@dataclass(frozen=True, eq=False, repr=False)
class SyncResult(Result):
    """Group elements, and what is proven about them.

    Attributes:
        elements: Each node's Q; `elements.array` stacks them in the order of `nodes`. The first
            node of each connected component has the identity.
        value: The sum over edges of w·loss(‖H_uv − Q_u Q_vᵀ‖).
        bound: No elements cost less. None for the robust losses, as is `gap`.
        optimal: Whether the bound proves that `elements` are a global optimum.
        relaxation: The solution of the semidefinite relaxation, in the same units. For
            Geman-McClure it is that of the pseudo-Huber start.
        scale: Geman-McClure's c, as taken from the data; otherwise None.
    """

    nodes: Sequence[Hashable]
    elements: NodeMap
    value: float
    bound: float | None
    gap: float | None
    optimal: bool
    seconds: float
    relaxation: Solution
    scale: float | None = None

    def __repr__(self) -> str:
        bound = "None" if self.bound is None else f"{self.bound:.9g}"
        return (
            f"SyncResult({len(self.nodes):,} nodes, value={self.value:.9g}, bound={bound}, "
            f"optimal={self.optimal})"
        )


def synchronize(
    G: Any,
    group: str = "O",
    loss: str = "squared",
    *,
    weight: Hashable | None = "weight",
    measurement: Hashable = "measurement",
    epsilon: float = 1e-3,
    **options: Unpack[Options],
) -> SyncResult:
    """Find an element Q of `group` for each node, where the edge u→v measures Q_u Q_vᵀ.

    `G` is a networkx graph, a `PoseGraph`, or a tuple of arrays (source, target, measurement) with
    weights as an optional fourth. `group` is "O", "SO" or "permutation" for matrices, and "phase"
    or "sign" for numbers. `loss` is "squared", which comes with a bound; "pseudo-huber",
    √(r² + epsilon²) − epsilon, which withstands outliers; or "geman-mcclure", c²r²/(c² + r²),
    which starts from that answer, takes c from its residuals, and ignores gross errors. The
    default `tol` is 1e-6.
    """
    with open_run(**options) as run:
        with run.comm.together():
            check_choices(group, loss, epsilon)
            if run.comm.distributed and loss != "squared":
                raise InputError('across ranks, only loss="squared" is covered. Leave comm out.')
            edges = checked_measurements(G, group, weight, measurement)
        if isinstance(run.comm, MPICommunicator):
            edges = over_all_nodes(edges, run.comm)
        task: dict[str, Any] = {"kind": "synchronization", "group": group, "loss": loss}
        task |= {"epsilon": None if loss == "squared" else float(epsilon)}
        return synchronized(edges, task | {"weight": weight, "measurement": measurement}, run)


def check_choices(group: Any, loss: Any, epsilon: Any) -> None:
    for name, choice, known in ("group", group, GROUPS), ("loss", loss, LOSSES):
        if not isinstance(choice, str) or choice not in known:
            raise InputError(f"{name}={choice!r} is unknown: give {', '.join(map(repr, known))}.")
    if not is_number(epsilon, Real) or not SMALLEST_EPSILON <= epsilon <= 1 / SMALLEST_EPSILON:
        raise InputError(
            f"epsilon={epsilon!r} is out of range: give a number from {SMALLEST_EPSILON:g} to "
            f"{1 / SMALLEST_EPSILON:g}, or leave it out."
        )


def synchronized(edges: Measurements, task: dict[str, Any], run: Run) -> SyncResult:
    group, epsilon, phases = GROUPS[task["group"]], task["epsilon"], task["group"] == "phase"
    loss = Loss.of_phases(edges, epsilon) if phases else Loss(edges, epsilon)
    redescending, scale = task["loss"] == "geman-mcclure", None
    with run.clock.until(run.clock.after(START_TIME if redescending else 1)):
        Q, relaxation = minimised(loss, group, run, only_a_start=redescending)
        if not run.comm.distributed and not run.stopped():
            afresh = replace(run, options=run.options._replace(init=None))
            Q = with_light_edges(loss, Q, lambda light: minimised(light, group, afresh)[0])
    if redescending and len(Q):
        loss = loss.redescending(Q)
        Q = descended(loss, group, run, Q)
        Q = with_light_edges(loss, Q, lambda light: descended(light, group, run))
        scale = (loss.epsilon or 0) / (sqrt(2) if phases else 1)
        task = task | {"scale": scale}
    value = float(run.comm.allreduce(loss.by_edge(Q).sum()))
    if phases:
        Q = Q[:, :1, :1] + 1j * Q[:, 1:, :1]
    elements = NodeMap(tuple(edges.nodes), Q.ravel() if edges.scalar else Q)
    bounds = [*Bound.of(relaxation), Bound(0.0, "sum of squares")] if epsilon is None else []
    goal = Goal(False, run.options.tol, noise=relaxation.noise)
    verdict = goal.judge(value, bounds, as_ended(relaxation, run), task)
    seconds = run.clock.elapsed()
    return SyncResult(edges.nodes, elements, seconds=seconds, scale=scale, **vars(verdict))


def minimised(
    loss: Loss, group: Group, run: Run, only_a_start: bool = False
) -> tuple[Array, Solution]:
    """Elements for the squared or the pseudo-Huber loss, and the relaxation that gave them."""
    if only_a_start and run.options.tol is None:
        run = replace(run, options=run.options._replace(tol=STAGE_TOL))
    problem = loss.problem()
    if isinstance(run.comm, MPICommunicator):
        problem = DistributedProblem.from_parts(problem, run.comm)
    relaxation = relax_in_stages(problem, run)
    if not len(loss.edges.nodes):
        return np.zeros((0, problem.d, problem.d)), relaxation
    rounding = Rounding(loss, problem, group, run)
    Q = rounding.elements(relaxation, sharpen=not only_a_start)
    if loss.epsilon is None:
        relaxation = replace(relaxation, noise=rounding.noise())
    return Q, relaxation


def descended(loss: Loss, group: Group, run: Run, Q: Array | None = None) -> Array:
    """The local minimum of a redescending loss that is next to Q, or to the identities."""
    edges = loss.edges
    if Q is None:
        Q = np.tile(np.eye(edges.H.shape[1]), (len(edges.nodes), 1, 1))
    parts = Components.of(edges, run.comm)
    if found := clusters(edges):  # a step that harmed only light edges would go unnoticed
        loss = replace(loss, edges=replace(edges, weight=edges.weight * ~found[1]))
    rounding = Rounding(loss, loss.problem(), group, run)
    rounding.offer(Q)
    if rounding.smooth:
        rounding.offer(descend(rounding.cost, Q, SHARP, run))
    elif not run.stopped():
        rounding.improve(Q)
    # Each cluster is turned back to where it was, since nothing held it during the descent.
    own = rounding.parts
    back = group.nearest(own.gram(rounding.Q, Q))
    return from_first(own.times(rounding.Q, back), parts)
