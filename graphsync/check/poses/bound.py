"""Checks the lower bound on the cost of a pose graph.

The cost is first bounded from below by a constant plus a sum of squares, with one term for each
edge. The chordal cost has that form already. χ² and ranges get it from the saved minorants and
springs. The saved dual then bounds the sum of squares, through `lagrangian.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from graphsync.check import inputs, lagrangian
from graphsync.check.lagrangian import WIDE, WIDE_EPS
from graphsync.check.noise import LAST_DIGITS
from graphsync.check.poses import minorants
from graphsync.check.poses.frames import Motions, Slots
from graphsync.check.replay import EPS, Array, Refuted, Replay, require, total

AGREE = 1e-9  # the fraction by which the solver's sums may differ from the checker's
# The dual is for the terms as the solver rounded them. Their errors are at most this fraction of
# their size, mostly because a stored rotation is orthogonal only to about 1e-13.
STATING = 1e-12


class Squares(NamedTuple):
    """A lower bound on the cost: `constant` plus κ‖ΔR‖² + τ‖Δt‖² for each edge.

    [ΔR Δt] is Tⱼ·head − Tᵢ·tail, where Tᵢ and Tⱼ are the unknowns at the ends of the edge.
    """

    tail: Motions
    head: Motions
    kappa: Array
    tau: Array
    constant: WIDE


def check_bound(replay: Replay, graph: Any, edges: Any, poses: Array | None) -> None:
    """Confirm the relaxation's bound. The answer's `poses`, if any, only help with rounding."""
    slots = Slots(graph, edges, replay.saved["nodes"])
    if confirm_if_trivial(replay):
        return
    squares = _squares(replay, graph, edges, slots)
    try:
        check_squares(replay, squares, edges, slots, poses, "evidence_complex" in replay.saved)
    except Refuted:
        if replay.has_answer or graph.dimension != 2:
            raise
        # A relaxation that was saved without its result does not say which form it has.
        check_squares(replay, squares, edges, slots, poses, is_complex=True)


def confirm_if_trivial(replay: Replay) -> bool:
    """Confirm the relaxation's bound if it is not positive, and return whether that was so."""
    claimed = float(replay.claim("bound"))
    if claimed <= 0:
        replay.confirm_bound("relaxation", claimed, 0, "the form of the cost")
    return claimed <= 0


def check_squares(
    replay: Replay,
    squares: Squares,
    edges: Any,
    slots: Slots,
    poses: Array | None,
    is_complex: bool,
) -> float | None:
    """Confirm the relaxation's bound on these squares. Returns its margin, unless it stays open.

    `is_complex` says that the dual is for the complex form of the planar relaxation.
    """
    claimed = float(replay.claim("bound"))
    dual = replay.numbers("dual", (slots.count, edges.dimension, edges.dimension))
    value = float(replay.claim("answer_value")) if replay.has_answer else claimed
    replay.scale = _scale(edges, value)
    if confirm_if_trivial(replay):
        return 0.0

    terms = _terms(squares, edges, slots, is_complex)
    traces = total(np.einsum("iaa->ia", dual))
    size = float(
        (abs(terms.weights) * (terms.A**2 + terms.B**2)[:, :, : edges.dimension].sum(2)).sum()
    )
    # The claim is refuted only if the dual falls short of it by more than the solver's rounding.
    room = AGREE * claimed + STATING * np.sqrt(size * abs(traces)) + LAST_DIGITS * total(abs(dual))
    if not squares.constant:
        replay.require_equal("bound", "the sum of the dual's traces", traces, room)

    enough = float(claimed - room - squares.constant)
    positions = None if poses is None else slots.positions(poses)
    found = lagrangian.minimum(terms, dual, enough, positions)
    if found is None:
        raise Refuted("the dual is not feasible: its matrix is not positive semidefinite")
    most = float(found.upper + squares.constant)
    message = f"the dual proves only {most:.12g}, and the file claims {claimed:.12g}"
    require(found.upper >= enough, message)
    if found.lower < enough:
        replay.leave_open("relaxation", "it appears to hold, but the checker's rounding hides that")
        return None
    margin = max(float(claimed - (found.lower + squares.constant)), 0) + 2 * EPS * claimed
    replay.confirm_bound("relaxation", claimed, margin, "a Cholesky factorization")
    return margin


def _scale(edges: Any, value: float) -> float:
    """About the cost of poses that fit no measurement. `value` has been confirmed."""
    squares = (edges.measurement[:, :-1, -1] ** 2).sum(axis=1) * (edges.source >= 0)
    return value + total(edges.rotation_weight + edges.translation_weight * squares)


def _squares(replay: Replay, graph: Any, edges: Any, slots: Slots) -> Squares:
    offsets = edges.filled("offsets")
    ranges = edges.ranges()
    measurement = edges.measurement.copy()
    measurement[ranges.rows] = np.eye(graph.dimension + 1)
    tail = slots.frames(edges.source)
    head = slots.frames(edges.target)
    rotations_only = replay.task.get("rotations_only")

    if replay.task.get("cost") == "chi2":
        W, kind = inputs.information(edges, graph.weights)
        found = _saved_minorants(replay, W, edges.measurement[:, :-1, -1])
        constant = minorants.constant(found, kind)
        tail = tail.made_rigid().then_rigid(offsets[:, 0]).then_rigid(measurement)
        head = head.made_rigid().then_rigid(offsets[:, 1])
        tail = tail.then(_homogeneous(found.tail))
        head = head.then(_homogeneous(found.head))
        kappa, tau = found.kappa, found.tau.copy()
        at_sensors = not (
            found.tail[ranges.rows, :, -1].any() or found.head[ranges.rows, :, -1].any()
        )
        require(at_sensors, "a range's spring is not attached to its sensors")
    else:
        constant = WIDE(0)
        tail = tail.then(offsets[:, 0]).then(measurement)
        head = head.then(offsets[:, 1])
        kappa, tau = edges.rotation_weight, edges.translation_weight * (not rotations_only)

    if len(ranges.rows) and not rotations_only:
        tau[ranges.rows] = replay.numbers("evidence_springs", ranges.rows.shape)
        constant += _constant_of_springs(tau[ranges.rows], ranges.distances, ranges.weights)
    return Squares(tail, head, kappa, tau, constant)


def _saved_minorants(replay: Replay, information: Array, measured: Array) -> minorants.Minorants:
    count, k, _ = information.shape
    d = measured.shape[1]
    shapes = {
        "weights": (2,),
        "tail": (d, d + 1),
        "head": (d, d + 1),
        "touch": (k,),
        "isotropic": (1 + k - d,),
        "balances": (3,),
    }
    saved = {name: replay.numbers(f"evidence_{name}", (count, *shapes[name])) for name in shapes}
    return minorants.Minorants(
        information=information,
        measured=measured,
        kappa=saved["weights"][:, 0],
        tau=saved["weights"][:, 1],
        tail=saved["tail"],
        head=saved["head"],
        touch=saved["touch"],
        curvature=saved["isotropic"][:, 0],
        torque=saved["isotropic"][:, 1:],
        balances=saved["balances"],
    )


def _homogeneous(rows: Array) -> Array:
    matrices = np.tile(np.eye(rows.shape[2]), (len(rows), 1, 1))
    matrices[:, :-1] = rows
    return matrices


def _constant_of_springs(springs: Array, distances: Array, weights: Array) -> WIDE:
    """For any distance D and any s < w, w(D − ℓ)² ≥ sD² − wℓ²·s/(w − s)."""
    at_zero = distances == 0
    allowed = np.where(at_zero, springs <= weights, springs < weights) | (springs == 0)
    require(allowed.all(), "a spring is stiffer than its range")
    used = ~at_zero & (springs != 0)
    s, length, w = (part[used].astype(WIDE) for part in (springs, distances, weights))
    constants = -w * length**2 * s / (w - s)
    return constants.sum() - 64 * WIDE_EPS * abs(constants).sum()


def _terms(squares: Squares, edges: Any, slots: Slots, is_complex: bool) -> lagrangian.Terms:
    """The squares as residuals in the slices Zᵢ = [Rᵢ tᵢ]ᵀ."""
    tail, head = squares.tail, squares.head
    d = edges.dimension
    A = tail.matrices.transpose(0, 2, 1)
    B = head.matrices.transpose(0, 2, 1)
    turned = tail.rotation_error + head.rotation_error
    shifted = tail.translation_error + head.translation_error
    weights = [*[squares.kappa] * d, squares.tau]
    errors = [*[turned] * d, shifted]
    if is_complex:
        require(d == 2, "the complex relaxation is only for the plane")
        A, B = _with_quarter_turn(A), _with_quarter_turn(B)
        weights[d:] = [squares.tau / 2] * 2
        errors.append(shifted)
    ends = slots.slot[edges.source], slots.slot[edges.target]
    return lagrangian.Terms(*ends, A, B, np.column_stack(weights), np.column_stack(errors))


def _with_quarter_turn(A: Array) -> Array:
    """Add a residual for the position turned by a quarter, as if that were an unknown of its own.

    Planar rotations commute with the quarter turn, so the two residuals are equally long.
    """
    wider = np.pad(A, [(0, 0), (0, 1), (0, 1)])
    wider[:, 3, 0] = -A[:, 2, 1]
    wider[:, 3, 1] = A[:, 2, 0]
    wider[:, 3, 3] = 1
    return wider
