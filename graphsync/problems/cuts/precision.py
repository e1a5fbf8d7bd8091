"""How exactly a cut must be known to be called optimal, and its weights as integers.

If the coefficients are whole numbers, any two cuts differ by a multiple of their common divisor, so
a bound that leaves less room than that *step* proves a cut to be exactly the best. The same holds
for decimals such as prices in cents. Float64 cannot hold those exactly, so their step is reduced by
the total error of their representation. Other coefficients have no step, and a cut then counts as
optimal if it is within `TOLERANCE` times the sum of their absolute values of the bound. A few huge
penalties can make that more than the best cut itself, so the gap must also be within `OF_THE_GAIN`
times the cut's own gain.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.cuts.integer_graph import INT64_BITS, IntegerGraph
from graphsync.results.partition import common_step
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator

TOLERANCE = 1e-12
OF_THE_GAIN = 1e-6
MOST_DECIMALS = 22  # the largest power of ten that float64 holds exactly
DECIMAL_ERROR = 2 * EPS  # the relative distance from a decimal that a few roundings explain
# The errors of all decimals together may be this fraction of their last place. Under a third, an
# exact method still brings the bound within a step of the best cut.
MOST_TOTAL_ERROR = 0.25
SAMPLE = 64  # coefficients, which rule out most numbers of decimal places at no cost

# Weights that are neither whole nor decimal are rounded to integers. That must leave this many bits
# of a light weight.
LIGHT_BITS = 30
LIGHT_QUANTILE = 0.05  # the fraction of the weights that may be under a light one
MOST_BITS = 900  # of the sum of the integers, so that it can still be converted to float64


class Precision(NamedTuple):
    """When a gap counts as closed.

    Attributes:
        decimals: The number of decimal places of the coefficients, or None if they have too many.
        step: If not zero, a cut that is better at all is better by at least this much.
        tolerance: The largest gap that can count as closed if there is no step.
        lightest: The least size of a coefficient, if there is no step.
    """

    decimals: int | None
    step: Fraction
    tolerance: float
    lightest: float = 0.0

    @classmethod
    def of(
        cls, coefficients: Array, comm: Communicator = ONE_PROCESS, *, repeats: int = 1
    ) -> "Precision":
        """For sums of some of these coefficients, each of which is listed `repeats` times."""
        if step := common_step(coefficients, comm):
            return cls(0, Fraction(step), 0.0)
        total = exact_sum(np.abs(coefficients), comm, toward=-1) / repeats
        for decimals in range(1, MOST_DECIMALS + 1):
            scale = 10.0**decimals
            if total * scale * EPS / 2 > MOST_TOTAL_ERROR:
                break
            if comm.allreduce_max(not _are_nearly_whole(scale * coefficients[:SAMPLE])):
                continue
            scaled = scale * coefficients
            if comm.allreduce_max(not _are_nearly_whole(scaled)):
                continue
            whole = np.rint(scaled)
            # The second term covers the rounding of the products, with some to spare.
            error = exact_sum(np.abs(scaled - whole), comm) / repeats + 0.6 * EPS * total * scale
            if error <= MOST_TOTAL_ERROR:
                step_in_places = Fraction(common_step(whole, comm)) - Fraction(error)
                return cls(decimals, step_in_places / 10**decimals, 0.0)
        lightest = np.abs(coefficients).min(initial=math.inf, where=coefficients != 0)
        return cls(None, Fraction(), TOLERANCE * total, -comm.allreduce_max(-float(lightest)))

    def tolerance_at(self, gain: Fraction | float) -> float:
        """The gap that counts as closed for a cut of that gain, if there is no step.

        A gain of zero could never be proven to a relative precision, so it counts as `lightest`.
        """
        return min(self.tolerance, OF_THE_GAIN * max(float(gain), self.lightest))

    def doubled(self) -> "Precision":
        """For sums in which every coefficient counts twice or not at all, as with spins."""
        return self._replace(step=2 * self.step)


class Scaled(NamedTuple):
    """The weights as even integers.

    No cut weighs more than `excess`, plus `unit` times its weight in `graph`.

    Attributes:
        exponents: The weights were multiplied by 2 and by 10 to these powers, rounded to the
            nearest integer, and doubled. The reductions need even weights, since they halve sums.
    """

    graph: IntegerGraph
    unit: Fraction
    excess: Fraction
    exponents: tuple[int, int]

    @classmethod
    def of(cls, n: int, i: Array, j: Array, weights: Array, decimals: int | None) -> "Scaled":
        """For weights that are multiples of half a decimal place, as those of a QUBO model are."""
        tens = decimals or 0
        twos = _binary_places(weights) if decimals is None else 1
        scaled = np.ldexp(weights * 10.0**tens, twos)
        whole = np.rint(scaled)
        total = float(np.abs(whole).sum())
        if total < 2.0**INT64_BITS:
            integers = whole.astype(np.int64)
        else:
            integers = np.array([int(weight) for weight in whole.tolist()], object)
        excess = exact_sum(np.maximum(scaled - whole, 0), toward=1)
        # A multiplication by ten may have rounded, and one by a power of two may have underflowed.
        if decimals != 0:
            excess += 0.6 * EPS * (total + 1 if tens else 1)
        scale = Fraction(2) ** twos * 10**tens
        graph = IntegerGraph.merged(n, i, j, 2 * integers)
        return cls(graph, 1 / (2 * scale), Fraction(excess) / scale, (twos, tens))


def light_weight(weights: Array) -> float:
    """The size of a light weight: one that few others are under. At least one must be nonzero."""
    return float(np.quantile(np.abs(weights[weights != 0]), LIGHT_QUANTILE, method="lower"))


def _are_nearly_whole(numbers: Array) -> bool:
    return bool((np.abs(numbers - np.rint(numbers)) <= DECIMAL_ERROR * np.abs(numbers)).all())


def _binary_places(weights: Array) -> int:
    """As many binary places as fit int64, or more if the light weights would be lost."""
    total_bits = math.frexp(1.001 * float(np.abs(weights).sum()))[1]
    light_bits = math.frexp(light_weight(weights))[1]
    fitting = INT64_BITS - 1 - total_bits
    return min(max(fitting, LIGHT_BITS - light_bits), MOST_BITS - total_bits)
