"""Sums that lose nothing to cancellation, however unequal their terms."""

from math import frexp, fsum, inf, isfinite, ldexp, nextafter

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator

CHUNK_BITS = 16  # a chunk of 2¹⁶ terms stays in the cache
FEW_TERMS = 200  # up to so many, `math.fsum` alone is faster than splitting them with NumPy


def exact_parts(terms: Array) -> list[float]:
    """A few numbers whose exact sum is that of `terms`.

    Adding and subtracting a large power of two keeps only a term's leading bits, and those add up
    without error (Rump, Ogita and Oishi, 2008). The rest is split again until nothing is left.
    """
    terms = np.asarray(terms, float).ravel()
    parts = []
    for at in range(0, len(terms), 1 << CHUNK_BITS):
        rest = terms[at : at + (1 << CHUNK_BITS)]
        while len(rest) > FEW_TERMS and 0 < (largest := float(np.abs(rest).max())) < 1e300:
            power = ldexp(1.0, frexp(largest)[1] + CHUNK_BITS + 1)
            leading = (rest + power) - power
            parts.append(float(leading.sum()))
            rest = (rest - leading)[rest != leading]
        parts += rest[rest != 0].tolist()
    return parts


def exact_sum(terms: Array, comm: Communicator = ONE_PROCESS, toward: int = 0) -> float:
    """The sum of the terms of all ranks, rounded only once.

    It is rounded up if `toward` is 1, down if it is −1, and otherwise to the nearest float.
    A sum that overflows is infinite.
    """
    parts = [part for own in comm.allgather(exact_parts(terms)) for part in own]
    try:
        total = fsum(parts)
    except (OverflowError, ValueError):
        return inf
    if isfinite(total) and toward * fsum([*parts, -total]) > 0:
        return nextafter(total, toward * inf)
    return total
