"""The shapes of a factor for which the staircase has specialised kernels.

A factor consists of slices of d rows and p columns. A kernel that holds a slice in registers must
be compiled for each pair (d, p), so the solver prefers the widths that are listed here. Any other
shape goes through code that takes its sizes at run time, and is somewhat slower.
"""

# For each block size d, the widths p. A rounded answer has d columns, the trust region on its own
# starts with d + 1, and the eigenvalue solvers use 4. The other widths fill whole vector registers.
WIDTHS = {
    1: (1, 2, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256),
    2: (2, 3, 4, 6, 8, 12, 16),
    3: (3, 4, 6, 8, 12, 16),
    4: (4, 5, 6, 8),
    5: (5, 6, 8),
}
SHAPES = [(d, p) for d, widths in WIDTHS.items() for p in widths]


def is_specialised(d: int, p: int) -> bool:
    return p in WIDTHS.get(d, ())
