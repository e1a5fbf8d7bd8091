"""One pass over a CSR matrix that tells whether it can be used as it is."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import i32_1d, i64_1d, u64_1d

# Odd multipliers with well-mixed bits, from SplitMix64.
FIRST = np.uint64(0xBF58476D1CE4E5B9)
SECOND = np.uint64(0x94D049BB133111EB)
THIRD = np.uint64(0x9E3779B97F4A7C15)
EXPONENT = np.uint64(0x7FF0000000000000)
HALF = np.uint64(32)


@kernel
def is_clean(indptr: i32_1d | i64_1d, indices: i32_1d | i64_1d, bits: u64_1d) -> bool:
    """Whether the rows are strictly sorted, and the matrix is finite and symmetric.

    `bits` holds the float64 values, viewed as integers.

    Each entry adds a 64-bit hash of (pair, value) above the diagonal and subtracts it below, so
    the sum is zero for a symmetric matrix, and with a chance of 2⁻⁶⁴ for any other.
    """
    n = len(indptr) - 1
    total = np.uint64(0)
    faulty = False
    for i in range(n):
        last = -1
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = int(indices[k])
            value = bits[k]
            faulty |= (j <= last) | ((value & EXPONENT) == EXPONENT)
            last = j
            h = np.uint64(min(i, j) * n + max(i, j)) * FIRST
            h = (h ^ (h >> HALF) ^ value ^ (value >> HALF)) * SECOND
            h = (h ^ (h >> HALF)) * THIRD
            total += (h ^ (h >> HALF)) * np.uint64(np.int64(j > i) - np.int64(j < i))
        faulty |= last >= n
    return total == 0 and not faulty
