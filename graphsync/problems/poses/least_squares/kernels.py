"""The kernels of least squares on poses: errors, Jacobians, normal equations and steps.

Refinement, the cost "chi2", covariances and the live map all use these.

An edge from node i to node j, with sensors at the poses A on i and B on j, sees the relative pose
E = (TᵢA)⁻¹TⱼB. Its error is a function of the misfit D = Z⁻¹E, where Z is the measurement;
`graph/kinds.py` lists those functions. Errors and Jacobians are *whitened*: they are multiplied by
a square root of the information matrix, so that χ² is a plain sum of squares.

A pose moves as T·exp(δ), where the twist δ has k entries and is in the pose's own frame. In these
coordinates the Jacobians depend only on relative poses. Those hardly change while the map as a
whole bends, so a Cholesky factor of JᵀJ stays useful for many steps.

The kernels take the measurements as a `Table`, whose arrays may be longer than the part in use:

- `ends`, n×2: the source and the target of each edge, as rows of `poses`. The world is −1.
- `residual`, n: each edge's `Residual`, as uint8.
- `measurement`, n×(d+1)×(d+1): Z.
- `offsets`, n×2×(d+1)×(d+1): A and B. An empty array means that no edge has any.
- `roots`, n×k×k: matrices W with WᵀW equal to the information, as from `residuals.square_roots`.

`variable[v]` is the row of node v in a gradient or a step, and is −1 for a node that is held.
"""

from math import atan2, exp, sqrt
from typing import Any

from graphsync.kernels import tiles
from graphsync.kernels.fixed_matrix import (
    block,
    dot,
    entries,
    identity_like,
    load,
    part,
    store,
    zeros,
    zeros_like,
)
from graphsync.kernels.jit import Kernel, inlined, kernel, variants
from graphsync.kernels.types import bool_1d, f64_2d, f64_3d, f64_4d, i64_1d, i64_2d, u8_1d
from graphsync.problems.poses.graph.information import SINGULAR
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.least_squares.geometry import (
    exponential_coefficients,
    inverse_adjoint,
    lever,
    linear_part,
    logarithm_coefficients,
    on_rotation_vectors,
    perpendicular,
    rotation_vector,
    rotation_vector_slope,
    similarity_inverse_adjoint,
    similarity_logarithm,
    similarity_shift,
    skew,
    squared_scale,
    translation,
    unskew,
)

Table = tuple[i64_2d, u8_1d, f64_3d, f64_4d, f64_3d]

# The dimension d and the length k of a twist, for SE(2), SE(3), Sim(2) and Sim(3).
GROUPS = [(2, 3), (3, 6), (2, 4), (3, 7)]

# Kernels compare plain integers, which compile faster than members of an enumeration.
LOGARITHM = int(Residual.LOGARITHM)
TRANSLATION_QUATERNION = int(Residual.TRANSLATION_QUATERNION)
TRANSLATION = int(Residual.TRANSLATION)
POLAR = int(Residual.POLAR)
DISTANCE = int(Residual.DISTANCE)


@inlined
def _pose_error(residual: int, R: Any, t: Any) -> tuple[Any, Any]:
    """The error of the misfit (R, t), and its derivative by a twist of the target's sensor."""
    omega = rotation_vector(R)
    squared_angle = dot(omega, omega)
    b, b_slope = logarithm_coefficients(squared_angle)
    omega_slope = rotation_vector_slope(omega, b)
    arm = lever(t)
    t_by_v = R
    t_by_omega = zeros_like(arm)
    if residual == LOGARITHM:
        W = skew(omega)
        turned = W @ t
        twice_turned = W @ turned
        by_omega = b * (lever(turned) + W @ arm) - 0.5 * arm + b_slope * twice_turned @ omega.T
        t_by_omega = by_omega @ omega_slope
        t_by_v = R - (0.5 * W - b * (W @ W)) @ R
        t = t - 0.5 * turned + b * twice_turned
    elif residual == TRANSLATION_QUATERNION:
        sinc, versine, _ = exponential_coefficients(squared_angle / 4)
        omega = sinc * omega
        cosine = 1 - versine * squared_angle / 4
        crossing = on_rotation_vectors(skew(omega), 0.0)
        omega_slope = cosine * identity_like(crossing) + 0.5 * crossing
    slope = block(((t_by_v, t_by_omega), (zeros_like(arm).T, omega_slope)))
    return block(((t,), (omega,))), slope


@inlined
def _polar_error(seen: Any, measured: Any) -> tuple[Any, Any]:
    """The error of a planar position in polar coordinates, and its derivative by that position.

    The error in range lies along the measured ray. The error in bearing, times the measured range,
    lies across it.
    """
    measured_range = sqrt(dot(measured, measured))
    seen_range = sqrt(dot(seen, seen))
    along = 1 / measured_range * measured
    across = perpendicular(along)
    arc = measured_range * atan2(dot(across, seen), dot(along, seen))
    error = (seen_range - measured_range) * along + arc * across
    if seen_range == 0:
        return error, identity_like(along @ along.T)
    sight = 1 / seen_range * seen
    return error, along @ sight.T + measured_range / seen_range * across @ perpendicular(sight).T


@inlined
def _distance_error(seen: Any, measured: Any) -> tuple[Any, Any]:
    """The error of a distance, in the first entry, and its derivative by the position `seen`."""
    first = identity_like(seen)
    distance = sqrt(dot(seen, seen))
    direction = 1 / distance * seen if distance > 0 else first
    return distance * first - measured, first @ direction.T


@inlined
def _rigid_edge(
    residual: int, source: Any, target: Any, Z: Any, has_offsets: bool, A: Any, B: Any
) -> tuple[Any, Any, Any]:
    """An edge's error, its derivative by the target's twist, and Ad((Tᵢ⁻¹Tⱼ)⁻¹).

    A twist of the source has the same effect as minus that adjoint times it has on the target.
    """
    # Subtracting the positions first keeps large coordinates from rounding the error.
    t = linear_part(source).T @ (translation(target) - translation(source))
    R = linear_part(source).T @ linear_part(target)
    to_target = inverse_adjoint(R, t)
    if residual == DISTANCE:
        # Only the shift of the source's sensor matters. In this form, the derivative by the
        # rotation of a source with no offset is exactly zero, as a landmark needs.
        arm = lever(translation(A))
        to_target = block(((R.T, R.T @ arm), (zeros_like(arm).T, zeros_like(arm.T @ arm))))
    miss = t - translation(Z)
    if has_offsets:
        # The offsets are added last, after the large coordinates of a prior have cancelled.
        arms = linear_part(A).T @ (R @ translation(B) - translation(A))
        t = linear_part(A).T @ t
        miss = t - translation(Z) + arms
        t = t + arms
        R = linear_part(A).T @ R @ linear_part(B)

    if residual < TRANSLATION:
        error, slope = _pose_error(residual, linear_part(Z).T @ R, linear_part(Z).T @ miss)
    else:
        by_position = identity_like(R)
        if residual == DISTANCE:
            miss, by_position = _distance_error(t, translation(Z))
        elif residual == POLAR:
            miss, by_position = _polar_error(t, translation(Z))
        none = zeros_like(lever(t))
        error = block(((miss,), (zeros_like(unskew(R)),)))
        slope = block(((by_position @ R, none), (none.T, zeros_like(none.T @ none))))
    if has_offsets:
        slope = slope @ inverse_adjoint(linear_part(B), translation(B))
    return error, slope, to_target


@inlined
def _similarity_edge(source: Any, target: Any, Z: Any) -> tuple[Any, Any, Any]:
    """`_rigid_edge` for a similarity, whose error is always the logarithm."""
    undo = 1 / squared_scale(linear_part(source)) * linear_part(source).T
    linear = undo @ linear_part(target)
    t = undo @ (translation(target) - translation(source))
    undo = 1 / squared_scale(linear_part(Z)) * linear_part(Z).T
    error, slope = similarity_logarithm(undo @ linear, undo @ (t - translation(Z)))
    return error, slope, similarity_inverse_adjoint(linear, t)


@variants(GROUPS)
def evaluation(d: int, k: int) -> Kernel:
    """The kernel that returns χ² of the edges `rows`, and fills whichever outputs are not empty.

    `errors[n]` gets the error of edge `rows[n]`, and `jacobians[n]` its two Jacobians, by the twist
    of its source and of its target. Jᵀe, which is half the gradient of χ², is added to `gradient`.
    The Jacobian by a held node or the world is zero, as are both Jacobians of a self-loop.
    """
    size = d + 1
    has_scale = k > freedom(d)

    @kernel
    def evaluate(
        rows: i64_1d,
        table: Table,
        poses: f64_3d,
        variable: i64_1d,
        errors: f64_2d,
        jacobians: f64_4d,
        gradient: f64_2d,
    ) -> float:
        ends, residuals, measurements, offsets, roots = table
        total = 0.0
        for n in range(len(rows)):
            e = rows[n]
            i, j = ends[e, 0], ends[e, 1]
            Z = load(measurements, e, size, size)
            target = load(poses, j, size, size)
            source = load(poses, i, size, size) if i >= 0 else identity_like(Z)
            if has_scale:
                error, slope, to_target = _similarity_edge(source, target, Z)
            else:
                has_offsets = len(offsets) > 0
                A = load(offsets, 2 * e, size, size) if has_offsets else identity_like(Z)
                B = load(offsets, 2 * e + 1, size, size) if has_offsets else identity_like(Z)
                error, slope, to_target = _rigid_edge(
                    residuals[e], source, target, Z, has_offsets, A, B
                )

            root = load(roots, e, k, k)
            whitened = root @ error
            total += dot(whitened, whitened)
            if len(errors):
                store(errors, n, whitened)
            tail = variable[i] if i >= 0 else -1
            head = variable[j]
            if tail == head:
                tail = head = -1
            if len(gradient):
                force = slope.T @ (root.T @ whitened)
                if tail >= 0:
                    store(gradient, tail, load(gradient, tail, k, 1) - to_target.T @ force)
                if head >= 0:
                    store(gradient, head, load(gradient, head, k, 1) + force)
            if len(jacobians):
                by_target = root @ slope
                store(jacobians, 2 * n, by_target @ -to_target if tail >= 0 else zeros(k, k))
                store(jacobians, 2 * n + 1, by_target if head >= 0 else zeros(k, k))
        return total

    return evaluate


@variants(k=[k for _, k in GROUPS])
def normal_blocks(k: int) -> Kernel:
    """The kernel that forms JᵀJ from the two Jacobians of each edge.

    `blocks[n]` gets the block between the edge's `ends`. Their own blocks are added to `diagonal`.
    """

    @kernel
    def assemble(ends: i64_2d, jacobians: f64_4d, diagonal: f64_3d, blocks: f64_3d) -> None:
        for n in range(len(ends)):
            for end in range(2):
                transposed = tiles.transposed(tiles.load_block(jacobians, 2 * n + end, k))
                so_far = tiles.load(diagonal, ends[n, end], k, k)
                own = tiles.load(jacobians, 2 * n + end, k, k)
                tiles.store(diagonal, ends[n, end], tiles.add_product(so_far, transposed, own))
            transposed = tiles.transposed(tiles.load_block(jacobians, 2 * n, k))
            other = tiles.load(jacobians, 2 * n + 1, k, k)
            tiles.store(blocks, n, tiles.add_product(tiles.zeros(blocks, k, k), transposed, other))

    return assemble


@variants(GROUPS)
def retraction(d: int, k: int) -> Kernel:
    """The kernel that writes poses[v]·exp(length·steps[variable[v]]) to out[v], for v in `nodes`.

    The exponential moves a pose along an arc. So a step that turns a whole part of the map keeps
    that part rigid, however far it turns.
    """
    size = d + 1
    angles = freedom(d) - d
    has_scale = k > freedom(d)

    @kernel
    def retract(
        nodes: i64_1d, variable: i64_1d, poses: f64_3d, steps: f64_2d, length: float, out: f64_3d
    ) -> None:
        for node in nodes:
            pose = load(poses, node, size, size)
            if variable[node] >= 0:
                twist = length * load(steps, variable[node], k, 1)
                v = part(twist, 0, 0, d, 1)
                omega = part(twist, d, 0, angles, 1)
                a, b, c = exponential_coefficients(dot(omega, omega))
                W = skew(omega)
                R = linear_part(pose)
                turned = R + R @ (a * W + b * (W @ W))
                if has_scale:
                    sigma = entries(twist)[-1]
                    shift = similarity_shift(omega, sigma) @ v
                    turned = exp(sigma) * turned
                else:
                    shift = v + W @ (b * v + c * (W @ v))
                pose = block(((turned, translation(pose) + R @ shift), (zeros(1, d), 1.0)))
            store(out, node, pose)

    return retract


@kernel
def packed_cholesky(information: f64_2d, roots: f64_3d, inexact: bool_1d) -> None:
    """Write an upper triangular W with WᵀW = Ω to `roots`, for each packed matrix Ω.

    A pivot that is zero to rounding gives a row of zeros. If that leaves more than rounding error
    unaccounted for, as for an indefinite matrix, the edge is marked as `inexact`.
    """
    k = roots.shape[1]
    for e in range(len(roots)):
        inexact[e] = False
        at = 0
        for a in range(k):
            original = information[e, at]
            for c in range(a):
                roots[e, a, c] = 0
            for c in range(a, k):
                rest = information[e, at]
                at += 1
                for above in range(a):
                    rest -= roots[e, above, a] * roots[e, above, c]
                roots[e, a, c] = rest
            scale = 0.0
            if roots[e, a, a] > SINGULAR * original:
                scale = 1 / sqrt(roots[e, a, a])
            else:
                diagonal = at - (k - a)
                for c in range(a, k):
                    allowed = SINGULAR * sqrt(original * information[e, diagonal])
                    inexact[e] |= not abs(roots[e, a, c]) <= allowed
                    diagonal += k - c
            for c in range(a, k):
                roots[e, a, c] *= scale
