"""Parsing lines of ASCII text into numbers, each rounded exactly as Python's `float` rounds it.

The first 18 digits of a number form an integer mantissa, and any further digits a small tail. The
product with the power of ten is taken in double-double arithmetic (Dekker, "A floating-point
technique for extending the available precision", 1971), which has about 100 correct bits. That
nearly always decides the rounding. Where it does not, the field gets NaN, and the caller parses it
with `float`.
"""

import numpy as np

from graphsync.kernels.jit import kernel, subroutine
from graphsync.kernels.types import bool_1d, f64_1d, f64_2d, i32_1d, u8_1d

NEWLINE, SPACE, TAB, QUOTE, HASH = b'\n \t"#'
ZERO, MINUS, PLUS, POINT, LOWER_E, UPPER_E = b"0-+.eE"
# The largest decimal exponent that is handled, so that no product can overflow or underflow.
REACH = 250
# Multiplying by this splits a float into two halves whose products are exact.
SPLITTER = 2.0**27 + 1
# A bound on the relative error of the double-double product, with ample margin.
PRODUCT_ERROR = 2.0**-90


@subroutine
def scaled(mantissa: int, tail: float, high: float, low: float) -> float:
    """The float nearest to (mantissa + tail)·(high + low).

    The result is NaN if the product is too near the midpoint of two floats to tell which is nearer.
    """
    a = float(mantissa)
    rest = float(mantissa - np.int64(a)) + tail
    a1 = SPLITTER * a - (SPLITTER * a - a)
    b1 = SPLITTER * high - (SPLITTER * high - high)
    a2 = a - a1
    b2 = high - b1
    product = a * high
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2 + (a * low + rest * high)
    error_bound = product * PRODUCT_ERROR
    value = product + (error + error_bound)
    return value if value == product + (error - error_bound) else np.nan


@kernel
def scan(
    text: u8_1d,
    separator: int,
    is_comment: bool_1d,
    powers: f64_2d,
    values: f64_1d,
    widths: i32_1d,
) -> tuple[int, int, int]:
    """Fill `values` with every field (NaN if no number) and `widths` with each line's count.

    `text` ends with a newline. `separator` is a byte, or SPACE for any run of blanks. A comment's
    width is −1. Row k of `powers` is 10^(k − REACH) as a sum of two floats.

    Returns the number of fields, the number of lines, and a mask with a bit set for each column
    that holds anything but plain integers. The number of fields is −1 if Python must split the
    text, because it has quotes, empty fields within a line, or characters outside ASCII.
    """
    # Unsigned positions spare Numba's test for negative indices.
    one = np.uint64(1)
    at = np.uint64(0)
    end = np.uint64(len(text))
    count = 0
    lines = 0
    unplain = 0
    spaced = separator == SPACE
    tab = SPACE if separator == TAB else TAB
    while at < end:
        while text[at] == SPACE or text[at] == tab:
            at += one
        width = -1 if is_comment[text[at]] else 0
        while width >= 0 and text[at] != NEWLINE:
            if spaced and width >= 2 and text[at] == HASH:
                break
            if text[at] == separator:  # an empty field is harmless only at the end of its line
                while text[at] == separator or text[at] == SPACE or text[at] == TAB:
                    at += one
                if text[at] != NEWLINE:
                    return -1, 0, 0
                break
            lead = text[at]
            if text[at] == MINUS or text[at] == PLUS:
                at += one
            first = at
            mantissa = 0
            exponent = 0
            tail = 0.0  # the digits that do not fit the mantissa, in units of its last digit
            unit = 1.0
            while ZERO <= text[at] <= ZERO + 9:
                mantissa = 10 * mantissa + (text[at] - ZERO)
                at += one
            digits = int(np.int64(at - first))
            plain = 0 < digits <= 15 and lead != PLUS
            plain &= text[first] != ZERO or (digits == 1 and lead != MINUS)
            number = digits <= 18
            if text[at] == POINT:
                plain = False
                at += one
                while ZERO <= text[at] <= ZERO + 9:
                    if mantissa < 10**17:
                        mantissa = 10 * mantissa + (text[at] - ZERO)
                        exponent -= 1
                    else:
                        unit *= 0.1
                        tail += unit * (text[at] - ZERO)
                    digits += 1
                    at += one
            if text[at] == LOWER_E or text[at] == UPPER_E:
                plain = False
                at += one
                sign = -1 if text[at] == MINUS else 1
                power = 0
                if text[at] == MINUS or text[at] == PLUS:
                    at += one
                number &= ZERO <= text[at] <= ZERO + 9
                while ZERO <= text[at] <= ZERO + 9:
                    power = min(10 * power + (text[at] - ZERO), 10**9)
                    at += one
                exponent += sign * power
            # Anything but blanks before the end of the field makes it a word.
            while text[at] != separator and text[at] != NEWLINE:
                if text[at] != SPACE and text[at] != TAB:
                    if text[at] == QUOTE or not SPACE < text[at] < 127:
                        return -1, 0, 0
                    number = False
                    plain = False
                elif spaced:
                    break
                at += one
            if not number or digits == 0 or abs(exponent) > REACH:
                value = np.nan
            elif exponent == 0 and tail == 0:
                value = float(mantissa)
            else:
                k = REACH + exponent
                value = scaled(mantissa, tail, powers[k, 0], powers[k, 1])
            values[count] = -value if lead == MINUS else value
            if not plain:
                unplain |= 1 << min(width, 62)
            count += 1
            width += 1
            if text[at] != NEWLINE:
                at += one
            while text[at] == SPACE or text[at] == tab:
                at += one
        while text[at] != NEWLINE:
            at += one
        at += one
        widths[lines] = width
        lines += 1
    return count, lines, unplain
