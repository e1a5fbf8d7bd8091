"""Every kernel that a live map can call, loaded before its first step.

A kernel is normally compiled, or read from the cache, when it is first called. On a robot that
would be a stall of seconds at the first loop, or when the map first grows large. `certify` is not
covered, since it solves the whole graph anyway. A test checks that the list is complete.
"""

from functools import cache

from graphsync.kernels.compiler.dispatch import preload
from graphsync.linalg.cholesky import numeric
from graphsync.linalg.cholesky.kernels import panels, short_rows, symbolic, updates
from graphsync.linalg.cholesky.kernels.inversion import inversion
from graphsync.linalg.cholesky.kernels.layout import solve_widths
from graphsync.linalg.kernels.patterns import join_components
from graphsync.problems.poses.graph import kernels as graph
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.incremental import kernels as live
from graphsync.problems.poses.least_squares import kernels as least_squares
from graphsync.sdp.kernels.stiefel import orthonormalization


@cache
def load_kernels(d: int) -> None:
    """Load the kernels of a map in d dimensions, and compile those that the cache lacks."""
    k = freedom(d)
    numeric.load_kernels(k)
    preload(
        graph.compose_outwards,
        graph.worst_distortion,
        join_components,
        least_squares.evaluation(d, k),
        least_squares.normal_blocks(k),
        least_squares.packed_cholesky,
        least_squares.retraction(d, k),
        live.jacobian_conversion(d, k),
        live.move_all,
        live.plain_square_root,
        live.vector_conversion(d, k),
        inversion(k),
        orthonormalization(d, d),
        symbolic.add_up_subtrees,
        symbolic.inherit,
        updates.back_substitution(k),
        updates.forward_substitution(k),
        updates.propagation(k),
        updates.unpacking(k),
        updates.update(k),
    )
    # Covariances and the outlier test solve for several columns at once.
    preload(*(short_rows.substitution(k, p, "float64") for p in solve_widths(k, "float64")))
    preload(*(panels.substitution(p, "float64") for p in solve_widths(k, "float64", paneled=True)))
