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

from functools import cache
from math import atan2, sqrt
from typing import Any

from graphsync.kernels import tiles
from graphsync.kernels.fixed_matrix import (
    block,
    dot,
    identity_like,
    load,
    part,
    store,
    zeros,
    zeros_like,
)
from graphsync.kernels.jit import Kernel, kernel
from graphsync.problems.poses.graph.information import SINGULAR
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.least_squares.geometry import (
    exponential_coefficients,
    inlined,
    lever,
    logarithm_coefficients,
    on_rotation_vectors,
    rotation_vector,
    rotation_vector_slope,
    skew,
)
from graphsync.runtime.arrays import Array

Table = tuple[Array, Array, Array, Array, Array]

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
    across = lever(along)
    arc = measured_range * atan2(dot(across, seen), dot(along, seen))
    error = (seen_range - measured_range) * along + arc * across
    if seen_range == 0:
        return error, identity_like(along @ along.T)
    sight = 1 / seen_range * seen
    return error, along @ sight.T + measured_range / seen_range * across @ lever(sight).T


@inlined
def _distance_error(seen: Any, measured: Any) -> tuple[Any, Any]:
    """The error of a distance, in the first entry, and its derivative by the position `seen`."""
    first = identity_like(seen)
    distance = sqrt(dot(seen, seen))
    direction = 1 / distance * seen if distance > 0 else first
    return distance * first - measured, first @ direction.T


@inlined
def _inverse_adjoint(R: Any, t: Any) -> Any:
    """Ad(T⁻¹) for the pose T = (R, t). It takes a twist δ to δ′ with exp(δ)·T = T·exp(δ′)."""
    arm = lever(t)
    return block(((R.T, R.T @ arm), (zeros_like(arm).T, on_rotation_vectors(R.T, 1.0))))


@cache
def evaluation(d: int, k: int) -> Kernel:
    """The kernel that returns χ² of the edges `rows`, and fills whichever outputs are not empty.

    `errors[n]` gets the error of edge `rows[n]`, and `jacobians[n]` its two Jacobians, by the twist
    of its source and of its target. Jᵀe, which is half the gradient of χ², is added to `gradient`.
    The Jacobian by a held node or the world is zero, as are both Jacobians of a self-loop.
    """
    size = d + 1
    angles = k - d

    @kernel
    def evaluate(
        rows: Array,
        table: Table,
        poses: Array,
        variable: Array,
        errors: Array,
        jacobians: Array,
        gradient: Array,
    ) -> float:
        ends, residuals, measurements, offsets, roots = table
        total = 0.0
        for n in range(len(rows)):
            e = rows[n]
            i, j, residual = ends[e, 0], ends[e, 1], residuals[e]
            target = load(poses, j, size, size)
            R = part(target, 0, 0, d, d)
            t = part(target, 0, d, d, 1)
            if i >= 0:
                # Subtracting the positions first keeps large coordinates from rounding the error.
                source = load(poses, i, size, size)
                R = part(source, 0, 0, d, d).T @ R
                t = part(source, 0, 0, d, d).T @ (t - part(source, 0, d, d, 1))
            # A distance does not change when the source turns about its own position.
            to_target = _inverse_adjoint(R, zeros(d, 1) if residual == DISTANCE else t)

            sensor_R = identity_like(R)
            sensor_t = zeros(d, 1)
            if len(offsets):
                A = load(offsets, 2 * e, size, size)
                B = load(offsets, 2 * e + 1, size, size)
                sensor_R = part(B, 0, 0, d, d)
                sensor_t = part(B, 0, d, d, 1)
                t = part(A, 0, 0, d, d).T @ (t - part(A, 0, d, d, 1) + R @ sensor_t)
                R = part(A, 0, 0, d, d).T @ R @ sensor_R

            Z = load(measurements, e, size, size)
            measured = part(Z, 0, d, d, 1)
            if residual < TRANSLATION:
                undo = part(Z, 0, 0, d, d).T
                error, slope = _pose_error(residual, undo @ R, undo @ (t - measured))
            else:
                miss = t - measured
                by_position = identity_like(R)
                if residual == DISTANCE:
                    miss, by_position = _distance_error(t, measured)
                if d == 2:  # noqa: SIM102, since Numba removes only a branch on a lone constant
                    if residual == POLAR:
                        miss, by_position = _polar_error(t, measured)
                error = block(((miss,), (zeros(angles, 1),)))
                slope = block(((by_position @ R, zeros(d, angles)), (zeros(angles, k),)))
            if len(offsets):
                slope = slope @ _inverse_adjoint(sensor_R, sensor_t)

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


@cache
def normal_blocks(k: int) -> Kernel:
    """The kernel that forms JᵀJ from the two Jacobians of each edge.

    `blocks[n]` gets the block between the edge's `ends`. Their own blocks are added to `diagonal`.
    """

    @kernel
    def assemble(ends: Array, jacobians: Array, diagonal: Array, blocks: Array) -> None:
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


@cache
def retraction(d: int, k: int) -> Kernel:
    """The kernel that writes poses[v]·exp(length·steps[variable[v]]) to out[v], for v in `nodes`.

    The exponential moves a pose along an arc. So a step that turns a whole part of the map keeps
    that part rigid, however far it turns.
    """
    size = d + 1
    angles = k - d

    @kernel
    def retract(
        nodes: Array, variable: Array, poses: Array, steps: Array, length: float, out: Array
    ) -> None:
        for node in nodes:
            pose = load(poses, node, size, size)
            if variable[node] >= 0:
                twist = length * load(steps, variable[node], k, 1)
                v = part(twist, 0, 0, d, 1)
                omega = part(twist, d, 0, angles, 1)
                a, b, c = exponential_coefficients(dot(omega, omega))
                W = skew(omega)
                R = part(pose, 0, 0, d, d)
                t = part(pose, 0, d, d, 1) + R @ (v + W @ (b * v + c * (W @ v)))
                pose = block(((R + R @ (a * W + b * (W @ W)), t), (zeros(1, d), 1.0)))
            store(out, node, pose)

    return retract


@kernel
def packed_cholesky(information: Array, roots: Array, inexact: Array) -> None:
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
                    allowed = SINGULAR**2 * original * information[e, diagonal]
                    inexact[e] |= roots[e, a, c] ** 2 > allowed or original < 0
                    diagonal += k - c
            for c in range(a, k):
                roots[e, a, c] *= scale
