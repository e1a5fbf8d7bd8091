"""The function `synchronize`, its result, and the verdict on the elements that it returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

from graphsync.distributed.problem import over_all_nodes
from graphsync.errors import InputError
from graphsync.graphs.matrix_edges import Measurements
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.synchronization.final_value import final_value
from graphsync.problems.synchronization.groups import GROUPS
from graphsync.problems.synchronization.losses import PROFILES
from graphsync.problems.synchronization.minimise import best_elements
from graphsync.problems.synchronization.validation import checked_measurements
from graphsync.results.result import Bound, Result
from graphsync.results.solution import Solution
from graphsync.results.verdict import Goal
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.options import Options, is_number
from graphsync.runtime.run import Run, as_ended, open_run

LOSSES = "squared", *PROFILES
# The square of a smaller epsilon would vanish beside the other terms of the cost in float64.
SMALLEST_EPSILON = 1e-8
LARGEST_EPSILON = 1e8


@dataclass(frozen=True, eq=False, repr=False)
class SyncResult(Result):
    """Group elements, and what is proven about them.

    Attributes:
        nodes: The graph's nodes.
        elements: A mapping from each node to its Q. `elements.array` stacks them in the order of
            `nodes`. The first node of each connected component has the identity.
        value: The sum over the edges of w·loss(‖H_uv − Q_u Q_vᵀ‖).
        bound: No elements cost less. It is None for the robust losses, as is `gap`.
        gap: The relative distance between `value` and `bound`.
        optimal: Whether the bound proves that `elements` are a global optimum.
        seconds: The time that the call took.
        relaxation: The solution of the semidefinite relaxation, in the same units. For the
            Geman-McClure loss, it belongs to the pseudo-Huber solve that gave the start.
        scale: The Geman-McClure loss's c, as estimated from the data. Otherwise None.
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
    """Find an element Q of a group for each node, given that each edge u→v measures Q_u Q_vᵀ.

    Args:
        G: A networkx graph, a `PoseGraph`, or a tuple of arrays (source, target, measurement) with
            the weights as an optional fourth.
        group: "O", "SO" or "permutation" if the measurements are matrices, and "phase" or "sign"
            if they are numbers.
        loss: The cost of a residual r. "squared" comes with a proven bound. "pseudo-huber" is
            √(r² + epsilon²) − epsilon, which withstands outliers. "geman-mcclure" is
            c²r²/(c² + r²), which ignores gross errors; it starts from the pseudo-Huber answer, and
            estimates c from the residuals there.
        weight: The networkx attribute that holds an edge's weight. None ignores weights.
        measurement: The networkx attribute that holds an edge's measurement.
        epsilon: The scale of the pseudo-Huber loss, and the least c.
        **options: The common options. The default `tol` is 1e-6.

    Returns:
        The elements, their total loss, and for the squared loss a bound on the least possible.

    Example:
        >>> result = synchronize(([0, 1, 0], [1, 2, 2], [-1.0, -1.0, 1.0]), group="sign")
        >>> result.elements.array.tolist(), result.optimal
        ([1.0, -1.0, 1.0], True)
    """
    with open_run(**options) as run:
        with run.comm.together():
            _check_choices(group, loss, epsilon)
            if loss != "squared":
                run.comm.require_one_process('any loss but loss="squared"')
            edges = checked_measurements(G, group, weight, measurement)
        run.comm.require_equal(group=group, weight=weight, measurement=measurement)
        if isinstance(run.comm, MPICommunicator):
            edges = over_all_nodes(edges, run.comm)
        task = {
            "kind": "synchronization",
            "group": group,
            "loss": loss,
            "epsilon": None if loss == "squared" else float(epsilon),
            "weight": weight,
            "measurement": measurement,
        }
        return _solve_and_judge(edges, task, run)


def _check_choices(group: object, loss: object, epsilon: Any) -> None:
    for name, choice, known in ("group", group, GROUPS), ("loss", loss, LOSSES):
        if not isinstance(choice, str) or choice not in known:
            raise InputError(f"{name}={choice!r} is unknown: give {', '.join(map(repr, known))}.")
    if not is_number(epsilon, Real) or not SMALLEST_EPSILON <= epsilon <= LARGEST_EPSILON:
        raise InputError(
            f"epsilon={epsilon!r} is out of range: give a number from {SMALLEST_EPSILON:g} to "
            f"{LARGEST_EPSILON:g}, or leave it out."
        )


def _solve_and_judge(edges: Measurements, task: dict[str, Any], run: Run) -> SyncResult:
    Q, relaxation, scale = best_elements(edges, task["group"], task["loss"], task["epsilon"], run)
    if scale is not None:
        task = task | {"scale": scale}
    value, noise = final_value(edges, Q, task["loss"], scale or task["epsilon"], run.comm)
    bounds = []
    if task["loss"] == "squared":
        bounds = [*Bound.of(relaxation), Bound(0.0, "sum of squares")]
    goal = Goal(False, run.options.tol, noise=noise)
    verdict = goal.judge(value, bounds, as_ended(relaxation, run), task)
    elements = NodeMap(tuple(edges.nodes), Q.ravel() if edges.scalar else Q)
    seconds = run.clock.elapsed()
    return SyncResult(edges.nodes, elements, seconds=seconds, scale=scale, **vars(verdict))
