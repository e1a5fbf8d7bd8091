"""When the gap between a cut and its bound counts as closed."""

import math
from fractions import Fraction

import numpy as np

from graphsync.check.cuts.relaxations import EdgeList
from graphsync.check.replay import EPS, Array, total

TOLERANCE = 1e-12  # of the sum of the absolute coefficients, if they are neither whole nor decimal
OF_THE_GAIN = 1e-6  # the gap must then also be within this fraction of the answer's gain
MOST_DECIMALS = 22  # the largest power of ten that float64 holds exactly


def exact_total(terms: Array) -> Fraction:
    """The sum of the terms, with no rounding at all."""
    parts = terms.tolist()
    result = Fraction()
    while leading := math.fsum(parts):
        result += Fraction(leading)
        parts.append(-leading)
    return result


def closed_gap(
    coefficients: Array, gain: Fraction, cut: EdgeList | None, spin: bool = False
) -> tuple[Fraction, float]:
    """(the step by which a better answer must be better, or 0; the tolerance if there is no step).

    Values are sums of some of the coefficients, or with `spin` of all of them with either sign. If
    the coefficients are the weights of the graph `cut`, or in proportion to them, pass that too.
    `gain` is the answer's value without any offset, and negated if the problem minimises.
    """
    size = total(abs(coefficients))
    step = decimal_step(coefficients, size) * (2 if spin else 1)
    if cut is not None and is_whole(coefficients):
        # A cut is a sum of degrees less twice some edges, so it is even if all degrees are.
        odd_edges = cut.weights % (2 * float(step)) != 0
        if not (cut.by_node(odd_edges) % 2).any():
            step *= 2
    lightest = abs(coefficients).min(initial=math.inf, where=coefficients != 0)
    tolerance = min(TOLERANCE * size, OF_THE_GAIN * max(float(gain), float(lightest)))
    return step, tolerance * (1 + 8 * EPS)


def decimal_step(coefficients: Array, size: float) -> Fraction:
    """The common divisor of whole or decimal numbers, less their errors in float64."""
    if is_whole(coefficients):
        return Fraction(common_divisor(coefficients))
    for decimals in range(1, MOST_DECIMALS + 1):
        scale = 10.0**decimals
        product_error = 0.55 * EPS * size * scale
        if product_error > 0.25:
            break
        scaled = scale * coefficients
        errors = abs(scaled - np.rint(scaled))
        if (errors <= 2 * EPS * abs(scaled)).all() and total(errors) + product_error <= 0.25:
            divisor = common_divisor(np.rint(scaled))
            return (divisor - Fraction(total(errors) + product_error)) / 10**decimals
    return Fraction()


def is_whole(numbers: Array) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def common_divisor(whole: Array) -> int:
    return math.gcd(*map(int, np.unique(whole).tolist())) or 1
