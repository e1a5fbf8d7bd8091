"""Lines of ASCII text to numbers, each rounded exactly as `float` rounds it."""

import numpy as np

from graphsync.kernels.jit import kernel

NEWLINE, SPACE, TAB, QUOTE, HASH = b'\n \t"#'
ZERO, MINUS, PLUS, POINT, LOWER_E, UPPER_E = b"0-+.eE"
# Powers of ten reach this far either way; products then stay clear of overflow and underflow.
REACH = 250
SPLITTER = 2.0**27 + 1


@kernel
def scaled(mantissa: int, tail: float, high: float, low: float) -> float:
    """(mantissa + tail)·(high + low), in double-double arithmetic (Dekker, 1971).

    NaN if the product is too near the middle between two floats to tell which is nearer.
    """
    a = float(mantissa)
    rest = float(mantissa - np.int64(a)) + tail
    a1, b1 = SPLITTER * a, SPLITTER * high
    a1, b1 = a1 - (a1 - a), b1 - (b1 - high)
    a2, b2 = a - a1, high - b1
    product = a * high
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2 + (a * low + rest * high)
    doubt = product * 2.0**-90
    value = product + (error + doubt)
    return value if value == product + (error - doubt) else np.nan


@kernel
def scan(
    text: np.ndarray,
    separator: int,
    is_comment: np.ndarray,
    powers: np.ndarray,
    values: np.ndarray,
    widths: np.ndarray,
) -> tuple[int, int, int]:
    """Fill `values` with every field (NaN if no number) and `widths` with each line's count.

    `text` ends with a newline. `separator` is a byte, or SPACE for any run of blanks. A comment's
    width is -1. Row k of `powers` is 10^(k − REACH) as a sum of two floats. Returns the number
    of fields, of lines, and a bit for each column that holds more than plain whole numbers.
    The first is -1 if the text needs a more careful reader: quotes, gaps, anything but ASCII.
    """
    one = np.uint64(1)  # unsigned positions spare the test for negative indices
    at, end = np.uint64(0), np.uint64(len(text))
    count = lines = unplain = 0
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
            first, mantissa, exponent, tail, unit = at, 0, 0, 0.0, 1.0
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
                sign, power = (-1 if text[at] == MINUS else 1), 0
                if text[at] == MINUS or text[at] == PLUS:
                    at += one
                number &= ZERO <= text[at] <= ZERO + 9
                while ZERO <= text[at] <= ZERO + 9:
                    power = min(10 * power + (text[at] - ZERO), 10**9)
                    at += one
                exponent += sign * power
            while text[at] != separator and text[at] != NEWLINE:
                if text[at] != SPACE and text[at] != TAB:
                    if text[at] == QUOTE or not SPACE < text[at] < 127:
                        return -1, 0, 0
                    number = plain = False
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
