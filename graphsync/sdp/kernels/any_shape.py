"""The staircase's kernels for slices of a shape that has no specialised ones."""

import numpy as np

from graphsync.kernels.jit import summing_kernel
from graphsync.kernels.small_blocks import POLAR_STEPS
from graphsync.kernels.types import f64_2d, f64_3d


@summing_kernel
def project(Y: f64_3d, Z: f64_3d, dual: f64_3d) -> None:
    """Z[i] −= Λ Y[i] with Λ = sym(Z[i] Y[i]ᵀ). `dual` receives every Λ, or holds only one."""
    d = np.uint64(Z.shape[1])
    p = np.uint64(Z.shape[2])
    for i in range(np.uint64(len(Z))):
        at = i if len(dual) > 1 else np.uint64(0)
        for a in range(d):
            for b in range(a + np.uint64(1)):
                twice = 0.0
                for c in range(p):
                    twice += Z[i, a, c] * Y[i, b, c] + Z[i, b, c] * Y[i, a, c]
                dual[at, a, b] = dual[at, b, a] = twice / 2
        for a in range(d):
            for b in range(d):
                weight = dual[at, a, b]
                for c in range(p):
                    Z[i, a, c] -= weight * Y[i, b, c]


@summing_kernel
def orthonormalize(Z: f64_3d, work: f64_3d, gram: f64_2d) -> int:
    """Replace each slice Z[i] by its polar factor, by the iteration of `small_blocks.polar`.

    Returns how many slices lacked full rank. Those are left as they were. `work` is scratch space
    for two slices, and `gram` for a d×d matrix.
    """
    d = np.uint64(Z.shape[1])
    p = np.uint64(Z.shape[2])
    singular = 0
    for i in range(len(Z)):
        old = Z[i]
        converged = False
        for step in range(POLAR_STEPS):
            error = 0.0
            largest = 0.0  # Gershgorin's bound on the largest squared singular value
            for a in range(d):
                row = 0.0
                for b in range(d):
                    entry = 0.0
                    if b < a:
                        entry = gram[b, a]
                    else:
                        for c in range(p):
                            entry += old[a, c] * old[b, c]
                    gram[a, b] = entry
                    row += abs(entry)
                    error += (entry - (a == b)) * (entry - (a == b))
                largest = row if row > largest else largest
            # Only the first step scales, to a norm of at most 1. A single row is then finished.
            square = 1 / largest if step == 0 else 1.0
            scale = np.sqrt(square)
            new = work[step % 2]
            for a in range(d):
                for c in range(p):
                    new[a, c] = 1.5 * scale * old[a, c]
                for b in range(d):
                    weight = 0.5 * scale * square * gram[a, b]
                    for c in range(p):
                        new[a, c] -= weight * old[b, c]
            old = new
            converged = error < 1e-17 or (d == 1 and 1e-300 < largest < np.inf)
            if converged or not error < np.inf:
                break
        if converged:
            for a in range(d):
                for c in range(p):
                    Z[i, a, c] = old[a, c]
        else:
            singular += 1
    return singular
